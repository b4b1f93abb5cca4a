"""The whole router, without I/O. A driver passes in events with the time and carries out what comes back."""

from collections.abc import Callable, Mapping
from typing import get_args

from packets.addresses import Prefix
from packets.codepoints import LsType
from packets.extensions import QosState, QosStateAck
from packets.lsa import LsaKey
from packets.path_messages import PathMessage
from packets.recovery_messages import RecoveryMessage
from qosd.base.driver import (
    ROUTED,
    EchoState,
    Forwarding,
    Incoming,
    InterfaceCounters,
    LabelCounters,
    LinkStatus,
    Outgoing,
    PersistentState,
    Plane,
    RestartState,
)
from qosd.base.errors import UserError
from qosd.config.ospf import RouteSource
from qosd.config.settings import Settings
from qosd.context import Context
from qosd.lsp.balance.problem import Problem, Solution
from qosd.lsp.leases import Reply
from qosd.lsp.service import ExplicitPaths
from qosd.ospf.instance import Ospf
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.states import NeighborState
from qosd.qos.advertising import Advertiser
from qosd.qos.class_load import ClassLoad
from qosd.qos.class_routing import ClassRouting
from qosd.qos.link_state import LinkState
from qosd.qos.monitor import LinkMonitor
from qosd.qos.precomputation import Precomputation
from qosd.recovery.bfd import Bfd
from qosd.recovery.echo import EchoMonitor
from qosd.recovery.service import Recovery
from qosd.rib import Rib

_HEAD_START_OF_REPAIRS = 0.15
_CLOCK_STEP = 0.1  # Less is noise from reading two clocks, and must not move the times of past events.


class Router:
    """Wires OSPF and the extensions to each other and to the RIB, and is all that a driver sees of them."""

    def __init__(
        self,
        settings: Settings,
        now: float,
        *,
        seed: int,
        epoch: float = 0.0,
        memory: PersistentState | None = None,
        extensions: bool = True,
    ) -> None:
        """Times are seconds on any monotonic clock, and `epoch` is the Unix time at which it read 0.

        Without `extensions` the router is plain OSPF with BFD, and does not set the Q-bit.
        """
        self.context = context = Context(settings, now, seed, epoch)
        self.clock, self.log = context.clock, context.log
        self.rib = rib = Rib(context)
        memory = memory or PersistentState(sequence=round((epoch + now) * 1e9))
        self.ospf = ospf = Ospf(context, memory, q_bit=extensions)
        self.monitor = LinkMonitor(context, ospf)
        self.advertiser = Advertiser(context, ospf, self.monitor)
        self.class_routing = ClassRouting(context, ospf, rib, self._on_class_routes)
        self.precomputation = Precomputation(context, ospf, lambda: LinkState(ospf.table.topology).graph())
        self._class_load = ClassLoad(context, ospf, self.monitor)
        self.recovery = Recovery(context, ospf, self.monitor, rib, self._on_liveness)
        self.bfd = Bfd(context, ospf, self._on_bfd_failure)
        self.echoes = EchoMonitor(
            context, ospf, self.monitor, self.recovery.detector, self.recovery.can_avoid
        )
        self.paths = ExplicitPaths(context, ospf, self.monitor, rib)
        self.keeps_old_routes = ospf.restart.in_progress
        """After a graceful restart, the kernel's routes must stay until the RIB is complete."""
        self._links: dict[str, LinkStatus] = {}
        self._extensions = extensions
        ospf.route_handlers.append(self._offer_ospf_routes)
        if extensions:
            self._register_extensions()
        else:
            ospf.adjacency_handlers.append(self.bfd.on_adjacency_change)

    @property
    def settings(self) -> Settings:
        return self.context.settings

    # Events in.

    def receive(self, now: float, incoming: Incoming) -> None:
        self.clock.now = now
        (self.bfd if incoming.bfd else self.ospf).receive(incoming)

    def receive_waiting(self, now: float, packets: list[Incoming]) -> None:
        """Handles the Hellos and probe replies that the driver queued until its next wake-up."""
        for incoming in packets:
            self.receive(now, incoming)
        self.recovery.detector.postpone_checks()

    def set_links(self, now: float, links: dict[str, LinkStatus]) -> None:
        """Takes all the system's devices, by name."""
        self.clock.now = now
        self._links = links
        protected, active = self.paths.protection.neighbors(), self.active_interfaces()
        for name, interface in self.ospf.interfaces.items():
            interface.update_link(links.get(name))
        lost = [each for each in protected if each.state is NeighborState.DOWN]
        if lost and self.recovery.has_detours(lost):
            # The detours carry all other traffic meanwhile, and flooding would keep every router busy.
            self.ospf.hold_origination_and_spf(_HEAD_START_OF_REPAIRS)
        # Protection acts now, as it needs none of the work that the timers are about to do.
        self.paths.protection.on_adjacency_change()
        if not lost and active - self.active_interfaces():
            self.ospf.announce_local_change()

    def send_failed(self, now: float, index: int, error: str) -> None:
        """Takes the system's reason for not sending a packet, which is no news if the link is down."""
        self.clock.now = now
        if index == ROUTED:
            self.log.count_fault("daemon.send_errors", "virtual link", f"cannot send: {error}")
        elif (interface := self.ospf.interface_with(index)) and interface.is_active:
            interface.drop("daemon.send_errors", f"cannot send: {error}")

    def set_kernel_routes(self, now: float, routes: Mapping[Prefix, RouteSource]) -> None:
        """Takes the kernel's connected and static routes, for redistribution."""
        self.clock.now = now
        self.ospf.redistribution.set_kernel_routes(routes)

    def set_planes(self, now: float, planes: frozenset[Plane]) -> None:
        """Takes the kinds of label that the system can switch."""
        self.clock.now = now
        if planes != self.recovery.planes:
            self.recovery.planes = self.paths.signalling.planes = planes
            self.ospf.on_local_change()

    def set_strict_rpf(self, now: float, strict: bool) -> None:
        """Takes whether a reverse-path filter here would drop traffic that arrives over a backup."""
        self.clock.now = now
        if strict != self.recovery.strict_rpf:
            self.recovery.strict_rpf = strict
            self.ospf.on_local_change()

    def set_echo_states(self, now: float, states: Mapping[tuple[int, int], EchoState]) -> None:
        """Takes the states of those of `echoes.sessions` that are not idle, whenever one changes."""
        self.clock.now = now
        self.echoes.set_states(states)

    def count_path_traffic(self, now: float, traffic: LabelCounters) -> None:
        """Takes the label counters, just before each `count_traffic`. They matter only if `counts_labels`."""
        self.clock.now = now
        self.paths.count(traffic)
        if not self.settings.qos.measure:
            self.advertiser.check_triggers()  # No `count_traffic` follows, and reservations still change.

    def labels_refused(self, now: float, reasons: dict[int, str]) -> None:
        """Takes the new labels that the kernel refused. Call it before sending what waited for them."""
        self.clock.now = now
        self.paths.labels_refused(reasons)

    def receive_request(self, now: float, interface: str, sender: int, data: bytes, reply: Reply) -> None:
        """Handles an application's Pre_Resv. The reply should wait until the forwarding state is in place."""
        self.clock.now = now
        self.paths.leases.receive(interface, sender, data, reply)

    def count_traffic(self, now: float, traffic: dict[int, InterfaceCounters]) -> None:
        """Takes the byte counters by interface index. Call it every `sample_interval`."""
        self.clock.now = now
        self.monitor.count(traffic)
        self._class_load.count(traffic, self.class_routing.classes)
        self.advertiser.check_triggers()
        self.recovery.on_link_metrics()
        self.echoes.on_link_metrics()

    def receive_solution(self, now: float, result: Solution | str) -> None:
        """Takes the answer to the last `take_problem`, or the reason why the solver has none."""
        self.clock.now = now
        self.paths.balancing.finish(result)

    def handle_timer(self, now: float) -> None:
        """Runs one due timer, so that its packets can leave before the next one computes."""
        self.clock.now = now
        self.clock.fire_next()
        self.commit()

    def reconfigure(self, now: float, settings: Settings) -> None:
        if settings.router_id != self.settings.router_id:
            raise UserError("router_id cannot change while the router runs")
        self.clock.now = now
        self.context.settings = settings
        self.ospf.configure(settings)
        self.set_links(now, self._links)
        self.paths.configure(settings)

    def shut_down(self, now: float) -> None:
        """Withdraws everything. The driver then sends the packets, commits, and drops the router."""
        self.clock.now = now
        self.paths.shut_down()
        self.ospf.shut_down()
        self.rib = Rib(self.context)

    def prepare_restart(self, now: float, ready: Callable[[RestartState | UserError], None]) -> None:
        """Asks the neighbours for a grace period. `ready` gets the state that the next router starts with."""
        self.clock.now = now
        self.ospf.restart.prepare(ready)

    def stop_for_restart(self, now: float) -> None:
        """Stops for a graceful restart: the adjacencies and the routes stay."""
        self.clock.now = now
        self.paths.shut_down()
        for session in self.bfd.sessions.values():
            session.close(on_purpose=True)

    def cancel_restart(self) -> None:
        self.ospf.restart.cancel()

    def set_epoch(self, epoch: float) -> None:
        """Follows a step of the system's clock, on which the lifetimes of keys depend."""
        if abs(epoch - self.context.epoch) > _CLOCK_STEP:
            self.context.epoch = epoch

    # Results out.

    def commit(self) -> Forwarding:
        """Applies the events so far to the RIB. The result is a new object only if it has changed."""
        self.rib.commit()
        if self.keeps_old_routes:
            self.keeps_old_routes = (
                self.ospf.restart.in_progress or self.ospf.computing or bool(self.rib.pending)
            )
        return self.rib.forwarding

    @property
    def sample_interval(self) -> float:
        return self.monitor.sample_interval

    @property
    def counts_labels(self) -> bool:
        return self.paths.counting

    @property
    def auth_sequence(self) -> int:
        """The latest cryptographic sequence number, which the driver saves (RFC 7166 4.1)."""
        return self.ospf.key_chain.sequence

    def active_interfaces(self) -> set[int]:
        return {each.id for each in self.ospf.interfaces.values() if each.is_active}

    def steady_hellos(self) -> frozenset[bytes]:
        """Returns the Hellos that change nothing, which the driver may queue until its next wake-up."""
        return frozenset(each.steady_hello[1] for each in self.ospf.neighbors() if each.steady_hello)

    def sender_of(self, incoming: Incoming) -> Neighbor | int:
        """Returns the neighbour that the header names, or the interface for an unknown sender."""
        interface = self.ospf.interface_with(incoming.interface)
        neighbor = interface and interface.neighbors.get(int.from_bytes(incoming.data[4:8]))
        return neighbor if neighbor and neighbor.address == incoming.source else incoming.interface

    def next_deadline(self) -> float:
        return self.clock.next_deadline()

    def take_problem(self) -> Problem | None:
        """Call it after the counters. The driver solves the problem where that delays no other event."""
        return self.paths.balancing.take_problem()

    def take_packets(self) -> list[Outgoing]:
        packets = self.context.outbox[:]
        self.context.outbox.clear()
        return packets

    @property
    def settled(self) -> bool:
        waiting = self.class_routing.throttle.pending or self.bfd.hold_timer.running or self.rib.pending
        return not (waiting or self.recovery.busy or self.ospf.busy())

    # The wiring between the parts.

    def _register_extensions(self) -> None:
        ospf, parts = self.ospf, (self.monitor, self.bfd, self.recovery, self.paths, self.advertiser)
        ospf.adjacency_handlers += [part.on_adjacency_change for part in (*parts, self.echoes)]
        ospf.route_handlers += [
            part.on_routes_change for part in (self.class_routing, self.paths, self.precomputation)
        ]
        ospf.lsa_handlers[LsType.QOS] = self._on_qos_lsa
        for messages, handler in (
            (QosState | QosStateAck, self.monitor.receive),
            (RecoveryMessage, self.recovery.receive),
            (PathMessage, self.paths.receive),
        ):
            ospf.packet_handlers |= {message.TYPE: handler for message in get_args(messages)}
        self.paths.configure(self.settings)

    def _offer_ospf_routes(self) -> None:
        table = self.ospf.table
        if self._extensions and self.settings.recovery.enabled:
            routes = table.merge_points.ospf_routes()
        else:
            routes = {prefix: route.next_hops for prefix, route in table.routes.items()}
        self.rib.offer_ospf(routes, table.discards)

    def _on_qos_lsa(self, key: LsaKey) -> None:
        self.class_routing.on_qos_lsa(key)
        self.precomputation.on_qos_lsa(key)
        self.recovery.on_qos_lsa(key)
        self.paths.on_qos_lsa(key)

    def _on_class_routes(self) -> None:
        self.recovery.on_routes_change(self.class_routing.classes.values())

    def _on_bfd_failure(self, neighbor: Neighbor, reason: str) -> bool:
        is_protected = neighbor in self.paths.protection.neighbors()
        self.recovery.detector.suspect(neighbor, reason)
        return is_protected and self.recovery.has_detours([neighbor])

    def _on_liveness(self, neighbor: Neighbor, alive: bool) -> None:
        self.paths.on_liveness(neighbor, alive)
