"""Our own graceful restart: asking the neighbours for time, and taking up again (RFC 3623 2, RFC 5187)."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

from packets.addresses import format_id
from packets.codepoints import LsType, Scope
from packets.lsa import LsaKey
from packets.lsa_bodies import GraceLsa, NetworkLsa, RouterLink, RouterLsa
from qosd.base.driver import RestartState
from qosd.base.errors import UserError
from qosd.base.timers import Timer
from qosd.ospf.interface import Interface
from qosd.ospf.lsdb import Lsdb
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.origination import Slot
from qosd.ospf.states import InterfaceState, NeighborState

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf

_SOFTWARE_RESTART = 1
_AUTHOR = "grace"
_LOOK_INTERVAL = 0.02
_CALM = 0.5  # For the helpers to reach Full too, and for our own LSAs to be worked out.
_WAIT_FOR_ACKNOWLEDGEMENTS = 6.0  # FRR delays them by up to 3 s.


class Restart:
    def __init__(self, ospf: Ospf, grace: RestartState | None) -> None:
        self._ospf = ospf
        self._awaited = grace.adjacencies if grace else ()
        self._deadline = Timer(ospf.clock, lambda: self._finish("the grace period is over"))
        self._calm = Timer(ospf.clock, self._finish_when_ready)
        self.state: Literal["preparing", "in progress", "completed", "given up"] | None = None
        self.in_progress = bool(grace and grace.adjacencies and grace.until > ospf.unix_time)
        """Meanwhile our LSAs from before stand, and the kernel's routes must be left alone."""
        if grace and self.in_progress:
            self.state = "in progress"
            self._deadline.start(grace.until - ospf.unix_time)
            ospf.log.record(f"graceful restart: waiting for {len(self._awaited)} adjacencies")

    def prepare(self, ready: Callable[[RestartState | UserError], None]) -> None:
        """2.1."""
        ospf = self._ospf
        if self.state in ("preparing", "in progress"):
            raise UserError("a graceful restart is already under way")
        full = [each for each in ospf.all_neighbors() if each.state is NeighborState.FULL]
        period = ospf.settings.graceful_restart.period
        body = GraceLsa(int(period), _SOFTWARE_RESTART).encode()
        slots: dict[Neighbor, Slot] = {
            each: (each.interface.lsdb, (LsType.GRACE, each.interface.id, ospf.router_id)) for each in full
        }
        awaited = tuple(
            (each.interface.name, each.router_id) for each in ospf.all_neighbors() if _is_settled(each)
        )
        grace = RestartState(ospf.unix_time + period, awaited)
        give_up_at = ospf.clock.now + min(_WAIT_FOR_ACKNOWLEDGEMENTS, period / 2)

        def look() -> None:
            unaware = [each for each, slot in slots.items() if not _holds(each, slot)]
            if not unaware:
                ready(grace)
            elif ospf.clock.now < give_up_at:
                timer.start(_LOOK_INTERVAL)
            else:
                self.cancel()
                ready(UserError(f"not restarted: {unaware[0]} did not acknowledge the Grace-LSA"))

        self.state = "preparing"
        ospf.originator.publish(_AUTHOR, dict.fromkeys(slots.values(), body))
        timer = Timer(ospf.clock, look)
        timer.start(_LOOK_INTERVAL)

    def cancel(self) -> None:
        """We stay after all."""
        self.state = None
        self._ospf.originator.publish(_AUTHOR, {})

    def is_alone_in(self, database: Lsdb) -> bool:
        """No helper will hand back our LSAs of this area, and the summaries for the others rest on them."""
        if not self.in_progress or database.scope is not Scope.AREA:
            return False
        awaited = {name for name, _ in self._awaited}
        return awaited.isdisjoint(each.name for each in self._ospf.interfaces_of(database))

    def follow_routes(self) -> None:
        """2.2."""
        if not self.in_progress:
            return
        interfaces = {each.name: each for each in self._ospf.all_interfaces()}
        back = 0
        for name, router in self._awaited:
            interface = interfaces.get(name)
            if interface is None or (interface.id and not interface.is_virtual and not interface.link.up):
                self._finish(f"{name} is gone or down")
                return
            if self._has_left(interface, router):
                self._finish(f"{format_id(router)} no longer advertises its link to us")
                return
            back += router in interface.neighbors and _is_settled(interface.neighbors[router])
        if back == len(self._awaited):
            self._calm.fire_within(_CALM)
        else:
            self._calm.stop()

    def _has_left(self, interface: Interface, router: int) -> bool:
        """2.2 (2). Its Router-LSA may come by any way."""
        database, own = interface.area.lsdb, self._ospf.router_id
        links: dict[int, list[RouterLink]] = {}
        for (_, _, origin), lsa in database.live(LsType.ROUTER, RouterLsa):
            if origin in (own, router):
                links.setdefault(origin, []).extend(lsa.links)
        if len(links) < 2:
            return False
        if interface.settings.type == "point-to-point":
            return all(each.neighbor_router != own for each in links[router])
        ours = {_network(each) for each in links[own] if each.interface_id == interface.id}
        networks = (held.contents for held in map(database.get, ours) if held)
        dropped = any(isinstance(each, NetworkLsa) and own not in each.routers for each in networks)
        return dropped or (bool(ours) and ours.isdisjoint(map(_network, links[router])))

    def _finish_when_ready(self) -> None:
        if self._ospf.computing or self._ospf.redistribution.busy:
            self._calm.start(_LOOK_INTERVAL)
        else:
            self._finish(None)

    def _finish(self, failure: str | None) -> None:
        """2.3. The Grace-LSAs came back in the exchange, and go with all else that we no longer say."""
        ospf = self._ospf
        self.in_progress = False
        self._deadline.stop()
        self._calm.stop()
        self.state = "given up" if failure else "completed"
        if failure:
            ospf.log.counters["restart.abandoned"] += 1
            ospf.log.record(f"graceful restart: given up ({failure})", "warning")
        else:
            ospf.log.counters["restart.completed"] += 1
            ospf.log.record("graceful restart: every adjacency is back")
        ospf.local_change()
        ospf.originator.resume()


def _is_settled(neighbor: Neighbor) -> bool:
    """Between DROthers 2-Way is all, and routes need that too."""
    among_others = (
        neighbor.state is NeighborState.TWO_WAY and neighbor.interface.state is InterfaceState.DR_OTHER
    )
    return neighbor.state is NeighborState.FULL or among_others


def _network(link: RouterLink) -> LsaKey:
    return LsType.NETWORK, link.neighbor_interface_id, link.neighbor_router


def _holds(neighbor: Neighbor, slot: Slot) -> bool:
    entry = slot[0].get(slot[1])
    return bool(entry and not entry.flushed) and slot[1] not in neighbor.retransmissions
