"""The former import path of emulation.plan.plan."""

from emulation.plan.plan import Node, Plan, Port, Segment

__all__ = ["Node", "Plan", "Port", "Segment"]
