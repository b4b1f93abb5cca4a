"""Encodes and decodes netlink messages with pyroute2's classes.

They travel on our own sockets. pyroute2's would need an event loop of their own, or make every caller a
coroutine, and the monitor could not tell their changes from another program's.
"""

import struct
from collections.abc import Callable
from typing import Any, TypeVar

from pyroute2.netlink.exceptions import NetlinkDecodeError

from qosd.linux.netlink import HEADER, MalformedReply

T = TypeVar("T")


def encode(message_class: Any, **values: object) -> bytes:
    """Returns a message's payload. Upper-case keywords are attributes, and None leaves one out."""
    message = message_class()
    for name, value in values.items():
        if not name.isupper():
            message[name] = value
        elif value is not None:
            message["attrs"].append((name, value))
    message.encode()
    return bytes(message.data[HEADER.size :])


def decode(message_class: Any, payload: bytes, convert: Callable[[Any], T]) -> T:
    """Returns what `convert` makes of the message. pyroute2 decodes an attribute only when it is read."""
    message = message_class(HEADER.pack(HEADER.size + len(payload), 0, 0, 0, 0) + payload)
    try:
        message.decode()
        return convert(message)
    except (NetlinkDecodeError, struct.error, AttributeError, LookupError, TypeError, ValueError):
        raise MalformedReply from None
