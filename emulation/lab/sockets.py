"""What a measuring socket needs: large buffers, timestamps, and room for many of them."""

import os
import resource
import socket

SO_SNDBUFFORCE = 32
_SO_RCVBUFFORCE = 33
_SO_TIMESTAMPNS = 35
_BUFFER_BYTES = 32_000_000


def enlarge(opened: socket.socket, forced: int, within_limit: int) -> None:
    try:
        opened.setsockopt(socket.SOL_SOCKET, forced, _BUFFER_BYTES)
    except PermissionError:
        opened.setsockopt(socket.SOL_SOCKET, within_limit, _BUFFER_BYTES)


def prepare_receiver(opened: socket.socket) -> None:
    """The kernel will stamp each packet, and keep many."""
    opened.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    enlarge(opened, _SO_RCVBUFFORCE, socket.SO_RCVBUF)


def allow_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = count + len(os.listdir("/proc/self/fd")) + 256
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(max(soft, wanted), hard), hard))
