"""Checks and decodes an LSA once, however many routers of one process hold it."""

from weakref import WeakValueDictionary

from packets.errors import MalformedPacket
from packets.lsa import Lsa
from packets.lsa_bodies import LsaBody, decode_body


class DecodedLsa:
    """An LSA instance with its decoded body. All copies share it, so it says nothing about their age."""

    __slots__ = ("__weakref__", "contents", "error", "key", "lsa")

    def __init__(self, lsa: Lsa) -> None:
        self.lsa = lsa
        """The age in this header is not kept up to date."""
        self.key = lsa.header.key
        self.contents: LsaBody | None = None
        self.error: str | None = None
        try:
            self.contents = decode_body(lsa)
        except MalformedPacket as error:
            self.error = str(error)


# Weak, so that an instance is forgotten once no database holds it.
_in_use: WeakValueDictionary[tuple[int, int, int, int, int, bytes], DecodedLsa] = WeakValueDictionary()


def decode_lsa(lsa: Lsa, *, shared: bool) -> DecodedLsa | None:
    """Returns None if the checksum is wrong. With `shared`, the routers of a process reuse the result."""
    if not shared:
        return DecodedLsa(lsa) if lsa.checksum_ok else None
    header = lsa.header
    identity = header.type, header.id, header.router, header.sequence, header.checksum, lsa.body
    found = _in_use.get(identity)
    if found is None and lsa.checksum_ok:
        found = _in_use[identity] = DecodedLsa(lsa)
    return found
