"""Lists as long as a packet can hold, in which one bad item does not take the rest with it."""

from collections.abc import Callable
from typing import Any

from scapy.fields import PacketListField
from scapy.packet import Packet, Raw

MAX_ITEMS = 65535


class Item(Packet):
    """A list item. The bytes after it go back to the list, and do not become its payload."""

    def extract_padding(self, rest: bytes) -> tuple[bytes, bytes]:
        return b"", rest


class FramedListField(PacketListField):
    """A list of items that state their own size. It runs to the end of the layer."""

    __slots__ = ["frame", "opaque"]

    def __init__(self, name: str, frame: Callable[[bytes], tuple[int, Any]], opaque: Any) -> None:
        """`frame` gives the first item's size, or 0, and its layer. `opaque` can hold any item."""
        super().__init__(name, [], opaque)
        self.frame = frame
        self.opaque = opaque

    def getfield(self, packet: Packet, data: bytes) -> tuple[bytes, list[Packet]]:
        items: list[Packet] = []
        while data:
            size, layer = self.frame(data)
            if not 0 < size <= len(data):
                return b"", [*items, Raw(data)]
            try:
                items.append(layer(data[:size], _parent=packet))
            except Exception:  # Scapy's fields raise whatever their conversions do.
                items.append(self.opaque(data[:size], _parent=packet))
            data = data[size:]
        return b"", items
