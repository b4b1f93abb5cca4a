"""The former import path of emulation.plan.conditions."""

from emulation.plan.faults import Failure

__all__ = ["Failure"]
