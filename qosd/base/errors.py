"""The error that commands report without a traceback."""


class UserError(Exception):
    """An error that the user can correct. The message names the place and the cause."""
