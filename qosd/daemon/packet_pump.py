"""Moves packets between the sockets and the router, so that no sender can starve another or the timers."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from itertools import islice

from qosd.base.driver import Outgoing
from qosd.config.settings import Settings
from qosd.daemon.bfd_socket import BfdSocket
from qosd.daemon.inbox import Inbox
from qosd.daemon.memberships import Memberships
from qosd.daemon.raw_socket import RawSocket
from qosd.router import Router

TIME_SLICE = 0.005
"""Packets or timers are handled for this many seconds before the others get their turn."""

_BFD_PACKETS_PER_TURN = 64
_PACKETS_READ_PER_TURN = 256
_STEADY_PACKETS_PER_TURN = 1000
_STEADY_FILTER_HOLD_DOWN = 600
_SEND_ERROR_DELAY = 0.5  # A send on a link that has just failed gives an error too, and netlink explains it.


class PacketPump:
    """Reads the OSPF and BFD sockets in time slices, and sends the router's packets."""

    def __init__(
        self,
        router: Router,
        raw_socket: RawSocket,
        received: Callable[[], None],
        after_forwarding: Callable[[Callable[[], None]], None],
    ) -> None:
        """`received` is called after each batch. `after_forwarding` defers a send until the FIB is set."""
        self._router, self._log = router, router.log
        self._socket, self._memberships = raw_socket, Memberships()
        self._send_errors: dict[int, str] = {}
        """The latest error on each interface waits here to be reported."""
        self._bfd_socket: BfdSocket | None = None
        self._received, self._after_forwarding = received, after_forwarding
        self._loop = asyncio.get_running_loop()
        self._inbox = Inbox()
        self._inbox_turn: asyncio.Handle | None = None
        self._filter_off_until = 0.0
        self._stopped = False

    def start(self) -> None:
        self.open_bfd(self._router.settings)
        self._loop.add_reader(self._socket, self._read_packets)

    def stop(self) -> None:
        """Stops reading. Packets can still be sent, and no longer wait for the kernel."""
        self._stopped = True
        self._loop.remove_reader(self._socket)
        self._memberships.close()
        if self._bfd_socket:
            self._loop.remove_reader(self._bfd_socket)

    def open_bfd(self, settings: Settings) -> None:
        if self._bfd_socket is None and any(each.bfd for each in settings.interfaces):
            self._bfd_socket = BfdSocket()
            self._loop.add_reader(self._bfd_socket, self._read_bfd)

    def join_multicast_groups(self) -> None:
        for error in self._memberships.set_interfaces(self._router.active_interfaces()):
            self._log.count_fault("daemon.join_errors", "multicast", f"cannot join the OSPF groups: {error}")

    def update_steady_filter(self) -> None:
        """Tells the socket which Hellos have stopped changing, so that they do not wake the daemon."""
        if time.monotonic() > self._filter_off_until:
            try:
                self._socket.set_steady(self._router.steady_hellos())
            except OSError as error:
                self._log.count_fault(
                    "daemon.filter_errors", "socket", f"cannot set its filter: {error.strerror}"
                )
                self._switch_filter_off()

    def read_all(self) -> None:
        self._read_bfd()
        self._read_packets()

    def read_steady(self) -> None:
        """Handles the Hellos and probe replies that were queued without waking the daemon."""
        waiting = iter(partial(self._socket.receive, steady=True), None)
        if packets := list(islice(waiting, _STEADY_PACKETS_PER_TURN)):
            self._router.receive_waiting(time.monotonic(), packets)
        if len(packets) == _STEADY_PACKETS_PER_TURN:
            self._switch_filter_off()  # This is a flood, so these packets go through the inbox's fair queues.

    def _switch_filter_off(self) -> None:
        self._filter_off_until = time.monotonic() + _STEADY_FILTER_HOLD_DOWN
        self._socket.set_steady(frozenset())

    def send_all(self) -> None:
        for packet in self._router.take_packets():
            if packet.after_forwarding and not self._stopped:
                self._after_forwarding(partial(self._send, packet))
            else:
                self._send(packet)

    def _read_bfd(self) -> None:
        for _ in range(_BFD_PACKETS_PER_TURN):
            incoming = self._bfd_socket and self._bfd_socket.receive()
            if not incoming:
                break
            self._router.receive(time.monotonic(), incoming)
        self._received()

    def _read_packets(self) -> None:
        """Empties the socket faster than packets are handled: a full one drops everybody's Hellos."""
        self.read_steady()
        for _ in range(_PACKETS_READ_PER_TURN):
            incoming = self._socket.receive()
            if incoming is None:
                break
            if not self._inbox.add(self._router.sender_of(incoming), incoming):
                self._log.count_fault(
                    "dropped.backlog", "socket", "one sender's packets pile up; dropping some"
                )
        self._handle_packets()

    def _handle_packets(self) -> None:
        if self._inbox_turn:
            self._inbox_turn.cancel()
        now = start = time.monotonic()
        while self._inbox and now - start < TIME_SLICE and not self._stopped:
            self._router.receive(now, self._inbox.take())
            self.send_all()
            now = time.monotonic()
        self._inbox_turn = (
            self._loop.call_soon(self._handle_packets) if self._inbox and not self._stopped else None
        )
        self._received()

    def _send(self, packet: Outgoing) -> None:
        try:
            (self._bfd_socket if packet.bfd and self._bfd_socket else self._socket).send(packet)
        except OSError as error:
            self._log.counters["daemon.unsent_packets"] += 1
            if packet.interface not in self._send_errors:
                self._loop.call_later(_SEND_ERROR_DELAY, self._report_send_error, packet.interface)
            self._send_errors[packet.interface] = error.strerror or str(error)

    def _report_send_error(self, interface: int) -> None:
        error = self._send_errors.pop(interface)
        if not self._stopped:
            self._router.send_failed(time.monotonic(), interface, error)
            self._received()
