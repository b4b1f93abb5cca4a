"""Routers for ordinary Mininet scripts, and Mininet's prompt for a running lab. Start reading at routers.py.

routers           the node classes, and `wait_converged`
routing_domain    addresses the nodes that those routers connect, and holds their daemons
wiring            reads Mininet's links as a lab's plan
attached, prompt  a running lab as a Mininet object, and `qoslab cli`
"""

from mininet.net import Mininet

from emulation.mininet.routers import BirdRouter, FrrRouter, QosdRouter, wait_converged

__all__ = ["BirdRouter", "FrrRouter", "QosdRouter", "wait_converged"]

# The first Mininet() would rewrite a dozen sysctls of the whole machine, and never restore them.
Mininet.inited = True
