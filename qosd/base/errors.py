"""The error that commands report without a traceback."""

import traceback


class UserError(Exception):
    """An error that the user can correct. The message names the place and the cause."""

    @property
    def with_cause(self) -> str:
        """Returns the message, and the traceback of the exception that led to it, as in a plug-in."""
        if self.__cause__ is None:
            return str(self)
        return f"{self}\n{''.join(traceback.format_exception(self.__cause__))}".rstrip()


class PluginError(UserError):
    """A plug-in raised an exception, or returned what it must not."""
