"""Keeps a second router out of the network namespace."""

import errno
import socket

from qosd.base.errors import UserError


def claim_namespace() -> socket.socket:
    """Locks the namespace while the returned socket is open. A second daemon would flush our routes."""
    claim = socket.socket(socket.AF_UNIX)
    try:
        claim.bind("\0qosd")  # Abstract names belong to a network namespace, and die with their process.
    except OSError as error:
        claim.close()
        if error.errno == errno.EADDRINUSE:
            raise UserError("another qosd is running in this network namespace") from None
        raise
    return claim
