"""The error that commands report without a traceback."""


class UserError(Exception):
    """Something the user can mend. The message names the place and the cause."""
