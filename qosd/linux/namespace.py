"""Checks that the network namespace is fit for a router."""

import errno
import socket
from pathlib import Path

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


def forwarding_enabled() -> bool:
    return Path("/proc/sys/net/ipv6/conf/all/forwarding").read_text().strip() != "0"
