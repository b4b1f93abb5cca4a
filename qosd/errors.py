"""The public import path of `UserError`."""

from qosd.base.errors import UserError

__all__ = ["UserError"]
