"""The former import path of emulation.plan.conditions."""

from emulation.plan.conditions import Failure

__all__ = ["Failure"]
