"""Names the mistakes that OSPF itself does not reject: adjacencies form, and routes are missing or flap."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

from packets.addresses import format_id
from packets.codepoints import RouterLinkType
from packets.lsa import LsaKey
from qosd.base.timers import Timer
from qosd.context import Context

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf
    from qosd.ospf.neighbor import Neighbor

_OVERWRITES = 5  # After a restart, each old LSA comes back once or twice.
_WINDOW = 60.0
_MAX_WATCHED_LSAS = 1000


class Misconfigurations:
    """Logs a duplicate router ID and mismatched network types, and keeps them for `qosd show`."""

    def __init__(self, context: Context, ospf: Ospf) -> None:
        self._context, self._ospf = context, ospf
        self.duplicate_id: str | None = None
        self._overwrites: Counter[LsaKey] = Counter()
        self._window_timer = Timer(context.clock, self._end_window)
        self._mismatched: set[Neighbor] = set()

    def on_own_lsa_overwritten(self, key: LsaKey) -> None:
        """Two routers with one ID keep replacing each other's LSAs (RFC 2328 13.4)."""
        if key in self._overwrites or len(self._overwrites) < _MAX_WATCHED_LSAS:
            self._overwrites[key] += 1
        self._window_timer.fire_within(_WINDOW)
        if self._overwrites[key] >= _OVERWRITES:
            own = format_id(self._ospf.router_id)
            self.duplicate_id = f"duplicate router ID: another router keeps replacing the LSAs of {own}"
            self._context.log.count_fault("ospf.duplicate_router_id", "ospf", self.duplicate_id)

    def on_routes_change(self) -> None:
        found = {each: text for each in self._ospf.neighbors() if (text := self.type_mismatch(each))}
        for neighbor, text in found.items():
            if neighbor not in self._mismatched:
                self._context.log.count_fault("ospf.type_mismatches", neighbor.interface.name, text)
        self._mismatched = set(found)

    def type_mismatch(self, neighbor: Neighbor) -> str | None:
        """A Hello does not give the network type. It shows in a DR election, or in the Router-LSA."""
        interface = neighbor.interface
        if interface.network_type == "point-to-point":
            theirs, differs = "broadcast", bool(neighbor.dr) and not interface.is_virtual
        else:
            area_graph = self._ospf.table.topology.areas.get(interface.area.id)
            links = area_graph.links.get(neighbor.router_id, ()) if area_graph else ()
            wrong = RouterLinkType.POINT_TO_POINT, neighbor.interface_id
            theirs = "point-to-point"
            differs = not neighbor.dr and any((each.type, each.interface_id) == wrong for each in links)
        if not differs:
            return None
        router = format_id(neighbor.router_id)
        return (
            f"network type mismatch: {router} takes this link for {theirs}, we for {interface.network_type}"
        )

    def _end_window(self) -> None:
        if max(self._overwrites.values(), default=0) < _OVERWRITES:
            self.duplicate_id = None
        else:
            self._window_timer.start(_WINDOW)
        self._overwrites.clear()
