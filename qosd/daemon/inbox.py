"""Fair queueing of received packets, so that a neighbour that floods us delays and loses only its own."""

from collections import deque
from collections.abc import Hashable

from packets.codepoints import PacketType
from qosd.base.driver import Incoming

_OVERHEAD = 300  # A queued packet takes this much memory besides its data.
_MAX_BYTES_PER_SENDER = 2 << 20
_MAX_BYTES = 16 << 20
_MIN_BYTES_PER_SENDER = 16 << 10
_BACKLOG = 32
_HELLO = bytes([PacketType.HELLO])


class _Queue:
    def __init__(self) -> None:
        self.packets: deque[Incoming] = deque()
        self.size = 0


class Inbox:
    """Keeps a bounded queue for each sender, and serves them round-robin."""

    def __init__(self) -> None:
        self._queues: dict[Hashable, _Queue] = {}
        self._size = 0

    def __bool__(self) -> bool:
        return bool(self._queues)

    def add(self, sender: Hashable, incoming: Incoming) -> bool:
        """Queues the packet. Returns False if it is dropped."""
        queue = self._queues.get(sender)
        if queue is None:
            queue = self._queues[sender] = _Queue()
        # RFC 4222 2 (1). Only in a backlog, or a last Hello would overtake the updates before it.
        urgent = len(queue.packets) > _BACKLOG and incoming.data[1:2] == _HELLO
        if queue.size > (_MAX_BYTES_PER_SENDER if self._size < _MAX_BYTES else _MIN_BYTES_PER_SENDER):
            if not urgent:
                return False
            while queue.packets and queue.size > _MAX_BYTES_PER_SENDER - len(incoming.data):
                self._count(queue, queue.packets.pop(), -1)
            if self._size >= _MAX_BYTES and queue.packets:
                self._count(queue, queue.packets.pop(), -1)
        (queue.packets.appendleft if urgent else queue.packets.append)(incoming)
        self._count(queue, incoming, 1)
        return True

    def take(self) -> Incoming:
        """Returns the next packet of the sender whose turn it is."""
        sender = next(iter(self._queues))
        queue = self._queues.pop(sender)
        incoming = queue.packets.popleft()
        self._count(queue, incoming, -1)
        if queue.packets:
            self._queues[sender] = queue
        return incoming

    def _count(self, queue: _Queue, incoming: Incoming, sign: int) -> None:
        size = sign * (len(incoming.data) + _OVERHEAD)
        queue.size += size
        self._size += size
