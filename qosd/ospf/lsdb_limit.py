"""Bounds the LSAs that neighbours can make this router hold."""

from __future__ import annotations

from typing import TYPE_CHECKING

from packets.codepoints import LsType
from packets.lsa import LsaHeader
from qosd.context import Context

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf
    from qosd.ospf.interface import Interface

_BYTES_PER_LSA = 256
# Intra-area routing must survive a flood of other LSAs, so a tenth of the limit is kept for it.
_ESSENTIAL = frozenset({LsType.ROUTER, LsType.NETWORK, LsType.LINK, LsType.INTRA_AREA_PREFIX, LsType.GRACE})
_NONESSENTIAL_SHARE = 0.9


class LsdbLimit:
    """Enforces `max_lsas` on the number and the total size of the LSAs in all LSDBs."""

    def __init__(self, context: Context, ospf: Ospf) -> None:
        self._context, self._ospf = context, ospf
        self._lsas = self._bytes = 0

    def recount(self) -> None:
        lsdbs = self._ospf.lsdbs()
        self._lsas, self._bytes = sum(map(len, lsdbs)), sum(each.size for each in lsdbs)

    def admit(self, interface: Interface, header: LsaHeader, replaces: LsaHeader | None) -> bool:
        """Returns True if the LSA fits. `recount` must be called before each Link State Update."""
        max_lsas = self._context.settings.max_lsas
        limit = max_lsas if header.type in _ESSENTIAL else max_lsas * _NONESSENTIAL_SHARE
        if header.router == self._ospf.router_id:
            limit = 2 * max_lsas  # It predates a restart, and is kept only to be flushed or replaced.
        lsas, size = (0, header.length - replaces.length) if replaces else (1, header.length)
        if (lsas and self._lsas >= limit) or (size > 0 and self._bytes + size > limit * _BYTES_PER_LSA):
            usage = f"{self._lsas:,} LSAs of {self._bytes:,} bytes"
            interface.drop(
                "dropped.too_many_lsas", f"new LSAs are refused: {usage} fill max_lsas ({max_lsas:,})"
            )
            return False
        self._lsas += lsas
        self._bytes += size
        return True
