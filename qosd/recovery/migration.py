"""Migration: a path that each of its routers puts in place of its own route, for a while (son 2.6)."""

from collections.abc import Callable
from typing import NamedTuple

from packets.addresses import Prefix, format_id
from packets.qos_lsa import Hop
from packets.recovery_messages import Destination, Migration
from qosd.base.driver import NextHop
from qosd.base.log import summarize_prefixes
from qosd.base.offers import ClassPrefix
from qosd.context import Context
from qosd.ospf.instance import Ospf
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.states import NeighborState
from qosd.recovery.log import log
from qosd.recovery.soft_state import LIFETIME, SoftStateSender, SoftStateTable, prefixes_of

_LAST_DSCP = 63


class MigrationPath(NamedTuple):
    dscp: int
    path: tuple[Hop, ...]


class Migrations:
    """Sends this router's migrations, and holds and relays those of others."""

    def __init__(self, context: Context, ospf: Ospf, changed: Callable[[], None]) -> None:
        self._context = context
        self._ospf, self._changed = ospf, changed
        self.own = SoftStateSender(context.clock, self._send)
        self._heard: SoftStateTable[tuple[int, ClassPrefix], MigrationPath] = SoftStateTable(
            context.clock, self._expired
        )
        """The keys are the origin and the route. Each path starts at this router."""

    def overrides(self) -> dict[ClassPrefix, tuple[int, MigrationPath]]:
        """Returns each route's origin and path. The lowest ID wins, so crossing paths cannot loop."""
        ospf = self._ospf
        offers = [(origin, key, move) for (origin, key), move in self._heard.entries.items()]
        offers += [
            (ospf.router_id, (move.dscp, p), move)
            for move, prefixes in self.own.current.items()
            for p in prefixes
        ]
        return {key: (origin, move) for origin, key, move in sorted(offers, key=lambda offer: -offer[0])}

    def next_hop(self, move: MigrationPath) -> NextHop | None:
        neighbor = self._next_router(move.path)
        return NextHop(neighbor.interface.id, neighbor.address) if neighbor else None

    def receive(self, sender: Neighbor, message: Migration) -> None:
        ospf, path = self._ospf, message.path
        routers = [hop.router for hop in path]
        if routers[:1] != [ospf.router_id] or len({*routers, sender.router_id}) <= len(routers):
            fault = f"a migration from {format_id(sender.router_id)} lists a path that does not come here"
            sender.interface.drop("dropped.wrong_path", fault)
            return
        known = ospf.table.topology.routers
        if (
            message.dscp > _LAST_DSCP
            or message.origin in routers
            or any(each not in known for each in routers)
        ):
            fault = f"a migration from {format_id(sender.router_id)} lists a path or a DSCP that cannot be"
            sender.interface.drop("dropped.wrong_path", fault)
            return
        if len(path) == 1 or message.origin not in known:
            return
        move = MigrationPath(message.dscp, path)
        routes = ospf.table.routes
        prefixes = [
            each for each in prefixes_of(message.destinations) if each in routes and routes[each].next_hops
        ]
        if not message.lifetime:
            self._cancel(message.origin, move, prefixes)
        elif not self._heard.has_room([(message.origin, (move.dscp, each)) for each in prefixes]):
            sender.interface.drop(
                "dropped.too_many_overrides", "a migration is refused: too many are in force"
            )
            return
        else:
            self._install(message.origin, move, prefixes, message.lifetime)
        self._pass_on(message.origin, move, message.destinations, message.lifetime)

    def _install(self, origin: int, move: MigrationPath, prefixes: list[Prefix], lifetime: float) -> None:
        keys = {prefix: (origin, (move.dscp, prefix)) for prefix in prefixes}
        news = [prefix for prefix, key in keys.items() if self._heard.entries.get(key) != move]
        self._heard.renew(keys.values(), move, lifetime)
        if news:
            self._report(
                f"migration from {format_id(origin)} goes on to {format_id(move.path[1].router)}", move, news
            )

    def _cancel(self, origin: int, move: MigrationPath, prefixes: list[Prefix]) -> None:
        ended = [
            p for p in dict.fromkeys(prefixes) if self._heard.entries.get((origin, (move.dscp, p))) == move
        ]
        for prefix in ended:
            self._heard.forget((origin, (move.dscp, prefix)))
        if ended:
            self._report(f"{format_id(origin)} ended its migration", move, ended)

    def _expired(self, count: int) -> None:
        log(self._context, f"{count} migrated routes expired (nobody renewed them)")
        self._changed()

    def _report(self, what: str, move: MigrationPath, prefixes: list[Prefix]) -> None:
        log(self._context, f"{what}: DSCP {move.dscp} to {summarize_prefixes(prefixes)}")
        self._changed()

    def _send(self, move: MigrationPath, destinations: tuple[Destination, ...], holds: bool) -> None:
        self._pass_on(self._ospf.router_id, move, destinations, LIFETIME if holds else 0.0)

    def _pass_on(
        self, origin: int, move: MigrationPath, destinations: tuple[Destination, ...], lifetime: float
    ) -> None:
        if neighbor := self._next_router(move.path):
            message = Migration(origin, lifetime, move.dscp, move.path[1:], destinations)
            neighbor.send_extension(message, dscp=move.dscp)

    def _next_router(self, path: tuple[Hop, ...]) -> Neighbor | None:
        interface = self._ospf.interface_with(path[0].interface_id)
        neighbor = interface.neighbors.get(path[1].router) if interface else None
        return neighbor if neighbor and neighbor.state >= NeighborState.TWO_WAY else None
