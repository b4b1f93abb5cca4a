"""The manual gives this import path for `shape`."""

from emulation.plan.shaping import shape

__all__ = ["shape"]
