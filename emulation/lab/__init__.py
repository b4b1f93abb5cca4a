"""A topology as real namespaces, links and daemons. Start reading at lab.py.

lab, local_site                     the caller's side: the Lab class, and its access to a lab on this machine
status, convergence                 what `qoslab status` shows, and the checks for convergence
supervisor, messages                the detached process that holds a lab and makes every change to it
network, impairment, delay_line     the links that the supervisor builds
rtnetlink, traffic_control          the requests that make those links, and the reading of routes
daemons, processes, launcher        the routers that the supervisor runs
directory, namespace, surroundings  a lab's folder under /run, and the way into its nodes
preflight, ownership, reaper        the checks before a lab is built, and the clean-up after it
instruments/, capture, sockets      test traffic, counters and packet capture
cluster/, share, tunnels            a lab spread over several servers
"""

from qosd.base.imports import import_pyroute2_lazily

import_pyroute2_lazily()
