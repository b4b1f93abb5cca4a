"""Bounds the LSAs that neighbours can make this router hold."""

from __future__ import annotations

from typing import TYPE_CHECKING

from packets.codepoints import LsType
from packets.lsa import LsaHeader

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf
    from qosd.ospf.interface import Interface

_BYTES_PER_LSA = 256
# Routing inside the areas must survive a flood of anything else, so a tenth of the room is kept for it.
_ESSENTIAL = frozenset({LsType.ROUTER, LsType.NETWORK, LsType.LINK, LsType.INTRA_AREA_PREFIX, LsType.GRACE})
_SHARE_OF_THE_REST = 0.9


class Capacity:
    def __init__(self, ospf: Ospf) -> None:
        self._ospf = ospf
        self._lsas = self._bytes = 0

    def recount(self) -> None:
        databases = self._ospf.lsdbs()
        self._lsas, self._bytes = sum(map(len, databases)), sum(each.size for each in databases)

    def admit(self, interface: Interface, header: LsaHeader, replaces: LsaHeader | None) -> bool:
        """Call `recount` before each update."""
        most = self._ospf.settings.max_lsas
        share = most if header.type in _ESSENTIAL else most * _SHARE_OF_THE_REST
        if header.router == self._ospf.router_id:
            share = 2 * most  # From before a restart: it is held only to be flushed or replaced.
        lsas, size = (0, header.length - replaces.length) if replaces else (1, header.length)
        if (lsas and self._lsas >= share) or (size > 0 and self._bytes + size > share * _BYTES_PER_LSA):
            held = f"{self._lsas:,} LSAs of {self._bytes:,} bytes"
            interface.drop("dropped.too_many_lsas", f"new LSAs are refused: {held} fill max_lsas ({most:,})")
            return False
        self._lsas += lsas
        self._bytes += size
        return True
