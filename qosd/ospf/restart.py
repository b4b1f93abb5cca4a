"""This router's own graceful restart (RFC 3623 2, RFC 5187)."""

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
from qosd.context import Context
from qosd.ospf.interface import Interface
from qosd.ospf.lsdb import Lsdb
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.origination import ScopedKey
from qosd.ospf.states import InterfaceState, NeighborState

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf

_SOFTWARE_RESTART = 1
_OWNER = "grace"
_POLL_INTERVAL = 0.02
_SETTLE_TIME = 0.5  # Lets the helpers reach Full too, and our own LSAs be computed.
_ACK_TIMEOUT = 6.0  # FRR delays them by up to 3 s.


class GracefulRestart:
    """Sends Grace-LSAs before a restart, and waits for the old adjacencies after it."""

    def __init__(self, context: Context, ospf: Ospf, grace: RestartState | None) -> None:
        self._context, self._ospf = context, ospf
        self._awaited = grace.adjacencies if grace else ()
        self._grace_timer = Timer(context.clock, lambda: self._finish("the grace period is over"))
        self._settle_timer = Timer(context.clock, self._finish_when_ready)
        self.state: Literal["preparing", "in progress", "completed", "given up"] | None = None
        self.in_progress = bool(grace and grace.adjacencies and grace.until > context.unix_time)
        """During a restart our old LSAs stay in force, and the kernel's routes must be left alone."""
        if grace and self.in_progress:
            self.state = "in progress"
            self._grace_timer.start(grace.until - context.unix_time)
            context.log.record(f"graceful restart: waiting for {len(self._awaited)} adjacencies")

    def prepare(self, ready: Callable[[RestartState | UserError], None]) -> None:
        """Floods Grace-LSAs, and calls `ready` once they are acknowledged or time is up (RFC 3623 2.1)."""
        ospf = self._ospf
        if self.state in ("preparing", "in progress"):
            raise UserError("a graceful restart is already under way")
        full = [each for each in ospf.all_neighbors() if each.state is NeighborState.FULL]
        period = self._context.settings.graceful_restart.period
        body = GraceLsa(int(period), _SOFTWARE_RESTART).encode()
        keys: dict[Neighbor, ScopedKey] = {
            each: (each.interface.lsdb, (LsType.GRACE, each.interface.id, ospf.router_id)) for each in full
        }
        awaited = tuple(
            (each.interface.name, each.router_id) for each in ospf.all_neighbors() if _is_established(each)
        )
        grace = RestartState(self._context.unix_time + period, awaited)
        give_up_at = self._context.clock.now + min(_ACK_TIMEOUT, period / 2)

        def poll() -> None:
            unacknowledged = [each for each, scoped in keys.items() if not _has_acknowledged(each, scoped)]
            if not unacknowledged:
                ready(grace)
            elif self._context.clock.now < give_up_at:
                timer.start(_POLL_INTERVAL)
            else:
                self.cancel()
                ready(UserError(f"not restarted: {unacknowledged[0]} did not acknowledge the Grace-LSA"))

        self.state = "preparing"
        ospf.originator.publish(_OWNER, dict.fromkeys(keys.values(), body))
        timer = Timer(self._context.clock, poll)
        timer.start(_POLL_INTERVAL)

    def cancel(self) -> None:
        """Flushes the Grace-LSAs of a restart that will not take place."""
        self.state = None
        self._ospf.originator.publish(_OWNER, {})

    def has_no_helper_in(self, lsdb: Lsdb) -> bool:
        """An area without a helper needs our new LSAs at once, as the summaries depend on them."""
        if not self.in_progress or lsdb.scope is not Scope.AREA:
            return False
        awaited = {name for name, _ in self._awaited}
        return awaited.isdisjoint(each.name for each in self._ospf.interfaces_of(lsdb))

    def on_routes_change(self) -> None:
        """Ends the restart when all adjacencies are back, or the topology has changed (RFC 3623 2.2)."""
        if not self.in_progress:
            return
        if stranger := next(filter(self._lacks_our_lsas, self._ospf.all_neighbors()), None):
            self._finish(f"{format_id(stranger.router_id)} holds none of our old LSAs")
            return
        interfaces = {each.name: each for each in self._ospf.all_interfaces()}
        restored = 0
        for name, router in self._awaited:
            interface = interfaces.get(name)
            if interface is None or (interface.id and not interface.is_virtual and not interface.link.up):
                self._finish(f"{name} is gone or down")
                return
            if self._dropped_link(interface, router):
                self._finish(f"{format_id(router)} no longer advertises its link to us")
                return
            restored += router in interface.neighbors and _is_established(interface.neighbors[router])
        if restored == len(self._awaited):
            self._settle_timer.fire_within(_SETTLE_TIME)
        else:
            self._settle_timer.stop()

    def _lacks_our_lsas(self, neighbor: Neighbor) -> bool:
        """Returns True if an exchange has ended without our old Router-LSA (RFC 3623 2.2 (2))."""
        own = neighbor.interface.area.lsdb.get((LsType.ROUTER, 0, self._ospf.router_id))
        return neighbor.state is NeighborState.FULL and (own is None or own.flushed)

    def _dropped_link(self, interface: Interface, router: int) -> bool:
        """Returns True if the neighbour's LSAs no longer list its link to us (RFC 3623 2.2 (2))."""
        lsdb, own = interface.area.lsdb, self._ospf.router_id
        links: dict[int, list[RouterLink]] = {}
        for (_, _, origin), lsa in lsdb.live(LsType.ROUTER, RouterLsa):
            if origin in (own, router):
                links.setdefault(origin, []).extend(lsa.links)
        if len(links) < 2:
            return False
        if interface.network_type == "point-to-point":
            return all(each.neighbor_router != own for each in links[router])
        ours = {_network(each) for each in links[own] if each.interface_id == interface.id}
        networks = (entry.contents for entry in map(lsdb.get, ours) if entry)
        dropped = any(isinstance(each, NetworkLsa) and own not in each.routers for each in networks)
        return dropped or (bool(ours) and ours.isdisjoint(map(_network, links[router])))

    def _finish_when_ready(self) -> None:
        if self._ospf.computing or self._ospf.redistribution.busy:
            self._settle_timer.start(_POLL_INTERVAL)
        else:
            self._finish(None)

    def _finish(self, failure: str | None) -> None:
        """Leaves the restart (RFC 3623 2.3). The Grace-LSAs are flushed with our other stale LSAs."""
        log = self._context.log
        self.in_progress = False
        self._grace_timer.stop()
        self._settle_timer.stop()
        self.state = "given up" if failure else "completed"
        if failure:
            log.counters["restart.abandoned"] += 1
            log.record(f"graceful restart: given up ({failure})", "warning")
        else:
            log.counters["restart.completed"] += 1
            log.record("graceful restart: every adjacency is back")
        self._ospf.on_local_change()
        self._ospf.originator.resume()


def _is_established(neighbor: Neighbor) -> bool:
    """Two DROthers stay in 2-Way, and routes through the neighbour need that state too."""
    between_drothers = (
        neighbor.state is NeighborState.TWO_WAY and neighbor.interface.state is InterfaceState.DR_OTHER
    )
    return neighbor.state is NeighborState.FULL or between_drothers


def _network(link: RouterLink) -> LsaKey:
    return LsType.NETWORK, link.neighbor_interface_id, link.neighbor_router


def _has_acknowledged(neighbor: Neighbor, scoped: ScopedKey) -> bool:
    entry = scoped[0].get(scoped[1])
    return bool(entry and not entry.flushed) and scoped[1] not in neighbor.retransmissions
