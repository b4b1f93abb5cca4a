"""Sending and receiving Hellos (RFC 2328 9.5 and 10.5, RFC 5340 4.2.1.1 and 4.2.2.1)."""

from __future__ import annotations

from typing import TYPE_CHECKING

from packets.addresses import format_id
from packets.codepoints import ALL_SPF_ROUTERS, Options, PacketType
from packets.messages import Hello
from qosd.base.driver import Incoming
from qosd.base.timers import Timer
from qosd.base.token_bucket import Throttle
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.states import InterfaceEvent, InterfaceState, NeighborEvent, NeighborState

if TYPE_CHECKING:
    from qosd.ospf.interface import Interface

# These limits bound the size of a Hello, and the state that unknown routers can create.
_MAX_NEIGHBORS = {"broadcast": 250, "point-to-point": 4}
_AREA_TYPES = {Options.E: "a normal area", Options.N: "an NSSA", 0: "a stub area"}


class HelloSender:
    """Sends the periodic and the triggered Hellos of one interface."""

    def __init__(self, interface: Interface) -> None:
        self._interface = interface
        self._periodic = Timer(interface.context.clock, self._send)
        self._triggered = Throttle(interface.context.clock, self._send, burst=4, interval=0.5)

    def send_soon(self) -> None:
        """Sends a triggered Hello, which brings an adjacency up in a few round trips."""
        self._triggered.request()

    def send_empty(self) -> None:
        """A Hello that lists nobody makes the neighbours drop us without waiting."""
        self._interface.send(self._hello(0, 0, ()), ALL_SPF_ROUTERS)

    def stop(self) -> None:
        self._periodic.stop()
        self._triggered.cancel()

    def _send(self) -> None:
        interface = self._interface
        interface.send(self._hello(interface.dr, interface.bdr, tuple(interface.neighbors)), ALL_SPF_ROUTERS)
        # The jitter keeps routers from falling into step.
        self._periodic.start_coalesced(interface.settings.hello, interface.context.random.uniform(0.9, 1.0))

    def _hello(self, dr: int, backup: int, neighbors: tuple[int, ...]) -> Hello:
        interface, settings = self._interface, self._interface.settings
        timers = int(settings.hello), settings.dead_interval
        return Hello(interface.id, settings.priority, interface.options, *timers, dr, backup, neighbors)


def accept_repeated_hello(interface: Interface, incoming: Incoming) -> bool:
    """Returns True for a Full neighbour's unchanged Hello, which counts as received without decoding."""
    neighbor = interface.neighbors.get(int.from_bytes(incoming.data[4:8]))
    if neighbor is None or neighbor.steady_hello != (incoming.source, incoming.data):
        return False
    neighbor.heard_at = max(neighbor.heard_at, incoming.arrived_at)  # The driver may have queued it.
    neighbor.restart_inactivity_timer()
    interface.ospf.count_packet("received", PacketType.HELLO, len(incoming.data))
    return True


def receive_hello(interface: Interface, router_id: int, incoming: Incoming, hello: Hello) -> None:
    source = incoming.source
    if mismatch := _mismatch(interface, router_id, hello):
        interface.drop("dropped.hello_mismatch", f"Hello from {format_id(router_id)}: {mismatch}")
        return
    neighbor = interface.neighbors.get(router_id)
    if neighbor is None:
        neighbor = interface.neighbors[router_id] = Neighbor(interface, router_id)
    identity = source, hello.interface_id, hello.options
    if (neighbor.address, neighbor.interface_id, neighbor.options) != identity:
        neighbor.address, neighbor.interface_id, neighbor.options = identity
        if neighbor.state >= NeighborState.TWO_WAY:
            interface.ospf.on_local_change()
    neighbor.steady_hello = None
    declared_before = neighbor.declarations
    state_before = neighbor.state
    if not neighbor.gr_helper.active:  # RFC 3623 3: a restarting DR stays DR.
        neighbor.priority, neighbor.dr, neighbor.bdr = hello.priority, hello.dr, hello.backup

    neighbor.handle(NeighborEvent.HELLO_RECEIVED)
    two_way = interface.ospf.router_id in hello.neighbors
    if state_before is NeighborState.DOWN or (not two_way and state_before >= NeighborState.TWO_WAY):
        interface.hellos.send_soon()
    if not two_way:
        neighbor.handle(NeighborEvent.ONE_WAY_RECEIVED)
        return
    neighbor.handle(NeighborEvent.TWO_WAY_RECEIVED)
    if neighbor.state is NeighborState.FULL and not (
        neighbor.gr_helper.active or interface.authenticator.key_ids
    ):
        neighbor.steady_hello = source, incoming.data

    backup_seen = hello.backup == router_id or (hello.dr == router_id and not hello.backup)
    if interface.ospf.restart.in_progress and interface.state is InterfaceState.WAITING:
        # RFC 3623 2 (3): the neighbours remember which role we had.
        own = interface.ospf.router_id
        if hello.dr == own or (hello.dr, hello.backup) == (router_id, own):
            interface.dr, interface.bdr, backup_seen = hello.dr, hello.backup, True
    if backup_seen and interface.state is InterfaceState.WAITING:
        interface.handle(InterfaceEvent.BACKUP_SEEN, "the link has a DR")
    elif neighbor.declarations != declared_before:
        interface.handle(InterfaceEvent.NEIGHBOR_CHANGE, "a neighbour's claim changed")


def _mismatch(interface: Interface, router_id: int, hello: Hello) -> str | None:
    settings = interface.settings
    if (hello.hello_interval, hello.dead_interval) != (int(settings.hello), settings.dead_interval):
        return (
            f"it has hello {hello.hello_interval} s and dead {hello.dead_interval} s, "
            f"we have {settings.hello:g} s and {settings.dead_interval} s"
        )
    theirs, ours = (options & (Options.E | Options.N) for options in (hello.options, interface.options))
    if theirs != ours:  # With RFC 3101 2.1.
        return f"it takes this for {_AREA_TYPES.get(theirs, 'two kinds of area')}, we for {_AREA_TYPES[ours]}"
    is_full = len(interface.neighbors) >= _MAX_NEIGHBORS[interface.network_type]
    if is_full and router_id not in interface.neighbors:
        return f"the link already has {len(interface.neighbors)} neighbours"
    return None
