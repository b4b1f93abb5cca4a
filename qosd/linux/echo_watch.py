"""Has the kernel watch the neighbours that are sent traffic, and reports what it finds."""

import asyncio
import contextlib
import fcntl
import math
import random
import socket
import struct
import time
from collections.abc import Callable, Mapping

from pyroute2.netlink import NETLINK_NETFILTER

from packets.addresses import Prefix
from qosd.base.driver import (
    ECHO_IDLE_AFTER,
    EchoSession,
    EchoState,
    Forwarding,
    LinkStatus,
)
from qosd.base.log import EventLog
from qosd.linux.echo_backups import backup_ranges
from qosd.linux.echo_clock import CLOCK_IN, EchoClock
from qosd.linux.echo_rules import ANSWERED, DOWN, TICKS, EchoRules, Peer
from qosd.linux.netlink import Channel, exchange, open_socket, pack_attribute, read_queued, u32
from qosd.linux.nexthops import Gateway
from qosd.linux.nftables import ECHO_TABLE, Nftables
from qosd.linux.numbering import NFLOG_GROUP
from qosd.linux.ruleset import Ruleset

NFULNL_MSG_CONFIG = 4 << 8 | 1
NFULA_CFG_CMD, NFULNL_CFG_CMD_BIND = 1, 1
SIOCGIFHWADDR = 0x8927
ARPHRD_ETHER = 1

_REWRITE_DELAY = 0.3  # Convergence comes first, and its many changes share one transaction.
_LONGEST_POSTPONEMENT = 3.0
_QUICK_POLL = 0.25
_SLOW_POLL = ECHO_IDLE_AFTER / 2
_FIRST_RETRY, _LAST_RETRY = 1.0, 600.0
_MOST_ROUTES = 20_000  # Mapping more would hold up the event loop.

NextHopKey = tuple[int, int]


class EchoWatch:
    """Keeps the table of echo_rules.py and its clock as they are wanted, from a task of its own.

    The kernel wakes the task at an alarm, and at the first packet for an idle neighbour. The task polls only
    while a neighbour is being watched.
    """

    def __init__(
        self,
        channel: Channel,
        nftables: Nftables,
        log: EventLog,
        on_states: Callable[[Mapping[NextHopKey, EchoState]], None],
    ) -> None:
        self._nftables, self._log, self._on_states = nftables, log, on_states
        self._clock = EchoClock(channel)
        self._alarms: socket.socket | None = None
        self._sessions: Mapping[NextHopKey, EchoSession] = {}
        self._forwarding = Forwarding()
        self._links: Mapping[str, LinkStatus] = {}
        self._macs: Mapping[Gateway, bytes] = {}
        self._peers: dict[NextHopKey, Peer] = {}
        self._unsupported: dict[NextHopKey, EchoState] = {}
        self._watched: dict[NextHopKey, float] = {}
        """Each watch began at this time."""
        self._traffic: dict[NextHopKey, tuple[int, float]] = {}
        """Each neighbour had been sent this many packets, the last of them at about this time."""
        self._states: dict[NextHopKey, EchoState] = {}
        self._ticks, self._ticks_at = -1, -math.inf
        self._rewrite_at = self._poll_at = math.inf
        self._converged_at = -math.inf
        self._retry_delay = 0.0
        self._wake = asyncio.Event()
        self._closing = False

    def update(
        self,
        sessions: Mapping[NextHopKey, EchoSession],
        forwarding: Forwarding,
        links: Mapping[str, LinkStatus],
        macs: Mapping[Gateway, bytes],
    ) -> None:
        changed = (sessions, links, macs) != (self._sessions, self._links, self._macs)
        if changed or (self._watched and forwarding is not self._forwarding):
            self.rewrite_soon()
        self._sessions, self._forwarding, self._links, self._macs = sessions, forwarding, links, dict(macs)

    def rewrite_soon(self) -> None:
        if self._rewrite_at == math.inf:
            self._rewrite_at = time.monotonic() + _REWRITE_DELAY
            self._wake.set()

    def set_converging(self, converging: bool) -> None:
        """A rewrite holds up label writes and takes CPU, and a route that misses its turn can loop."""
        if converging:
            self._converged_at = math.inf
        elif self._converged_at == math.inf:
            self._converged_at = time.monotonic()
            self._wake.set()

    def close(self) -> None:
        """Makes `run` remove the table and the clock, and return."""
        self._closing = True
        self._wake.set()

    async def run(self) -> None:
        await self._remove()
        try:
            while not self._closing:
                self._wake.clear()
                try:
                    await self._do_work()
                except OSError as error:
                    await self._fall_back(error)
                due = min(self._rewrite_due, self._poll_at)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout_at(due if due < math.inf else None):
                        await self._wake.wait()
        finally:
            if self._alarms:
                asyncio.get_running_loop().remove_reader(self._alarms)
                self._alarms.close()
            await self._remove()
            self._clock.close()

    @property
    def _rewrite_due(self) -> float:
        calm = min(self._converged_at + _REWRITE_DELAY, self._rewrite_at + _LONGEST_POSTPONEMENT)
        return max(self._rewrite_at, calm)

    async def _do_work(self) -> None:
        now = time.monotonic()
        if now < min(self._poll_at, self._rewrite_due):
            return
        self._poll_at = math.inf
        self._report()  # First, since an alarm is the urgent part.
        self._read_traffic(now)
        if now >= self._rewrite_due:
            await self._rewrite(now)
            self._report()
        elif self._wanted(now) != self._watched.keys():
            self.rewrite_soon()  # Traffic on an idle link is often a repair's, and convergence comes first.
        if self._watched:
            self._keep_ticking(now)
            changing = any(
                self._states[key] == "down"
                or (self._states[key] == "unanswered" and now < began + _SLOW_POLL)
                for key, began in self._watched.items()
            )
            self._poll_at = min(self._poll_at, now + (_QUICK_POLL if changing else _SLOW_POLL))

    def _report(self) -> None:
        states: dict[NextHopKey, EchoState] = {}
        if self._watched:
            down, answered = (
                {u32(key) for key, _ in self._nftables.read_set(ECHO_TABLE, name)}
                for name in (DOWN, ANSWERED)
            )
            for key in self._watched:
                number = self._peers[key].number
                states[key] = "down" if number in down else "up" if number in answered else "unanswered"
        if self._retry_delay > _FIRST_RETRY:
            states = dict.fromkeys(self._sessions, "unsupported")
        states |= {key: each for key, each in self._unsupported.items() if key in self._sessions}
        if states != self._states:
            self._states = states
            self._on_states(states)

    def _read_traffic(self, now: float) -> None:
        counters = self._nftables.read_counters(ECHO_TABLE)
        before, self._traffic = self._traffic, {}
        for key, peer in self._peers.items():
            packets = counters[peer.counter].packets if peer.counter in counters else 0
            known = before.get(key, (0, -math.inf))
            self._traffic[key] = known if packets in (0, known[0]) else (packets, now)

    def _wanted(self, now: float) -> set[NextHopKey]:
        busy = {key for key, (_, last) in self._traffic.items() if now - last < ECHO_IDLE_AFTER}
        avoided = {key for key, session in self._sessions.items() if session.pinned}
        return (busy | avoided) & self._sessions.keys() & self._peers.keys()

    async def _rewrite(self, now: float) -> None:
        self._rewrite_at = math.inf
        self._find_peers()
        sessions = {key: self._sessions[key] for key in sorted(self._wanted(now))}
        period = min((each.interval for each in self._sessions.values()), default=0.0)
        if self._peers:
            self._listen()
        if sessions:
            self._clock.set_period(period)
        await self._nftables.apply({ECHO_TABLE: self._ruleset(sessions, period) if self._peers else None})
        if not self._watched:
            self._ticks_at = -math.inf
        self._watched = {key: self._watched.get(key, now) for key in sessions}
        if sessions:
            self._retry_delay = 0.0

    def _find_peers(self) -> None:
        devices = {link.index: (name, link) for name, link in self._links.items() if link.up}
        before, self._peers, self._unsupported = self._peers, {}, {}
        for key in self._sessions:
            if key[0] not in devices:
                continue
            (name, link), mac = devices[key[0]], self._macs.get(Gateway(*key))
            if not (own_mac := _ethernet_address(name)) or '"' in name:  # nft cannot quote that.
                self._unsupported[key] = "unsupported"
            elif mac and link.link_local:
                number = before[key].number if key in before else random.SystemRandom().getrandbits(32)
                self._peers[key] = Peer(number, link.index, name, mac, own_mac, link.link_local)

    def _ruleset(self, sessions: Mapping[NextHopKey, EchoSession], period: float) -> Ruleset:
        forwarding, rules = self._forwarding, EchoRules(self._peers, map(self._peers.__getitem__, sessions))
        for peer in self._peers.values():
            rules.add_counter(peer)
        if sessions:
            rules.add_clock(socket.if_nametoindex(CLOCK_IN))
        connected = [Prefix.of(*address) for link in self._links.values() for address in link.addresses]
        mappable = len(forwarding.best_effort) * (1 + len(forwarding.classes)) <= _MOST_ROUTES
        for key, session in sessions.items():
            labels = {
                hop.label: backup
                for hop, backup in forwarding.path_backups.items()
                if (hop.interface, hop.address) == key
                and hop.label
                and hop.plane == backup.plane == "flowlabel"
            }
            rules.add_echoes(self._peers[key], session, period)
            rules.add_repair(
                self._peers[key], backup_ranges(forwarding, key, connected) if mappable else {}, labels
            )
        return rules.ruleset

    def _keep_ticking(self, now: float) -> None:
        """Starts the clock, and starts it again if a full queue has dropped its frame."""
        if now - self._ticks_at >= _QUICK_POLL:
            count = self._nftables.read_counters(ECHO_TABLE).get(TICKS)
            ticks = count.packets if count else 0
            if ticks in (0, self._ticks):
                self._clock.start()
            self._ticks, self._ticks_at = ticks, now

    def _listen(self) -> None:
        if self._alarms:
            return
        with contextlib.ExitStack() as on_error:
            alarms = on_error.enter_context(open_socket(NETLINK_NETFILTER))
            bind = struct.pack("!xxH", NFLOG_GROUP) + pack_attribute(
                NFULA_CFG_CMD, bytes([NFULNL_CFG_CMD_BIND])
            )
            try:
                list(exchange(alarms, NFULNL_MSG_CONFIG, bind, dump=False))
            except OSError as error:
                raise OSError(f"cannot listen to nflog group {NFLOG_GROUP}: {error.strerror}") from None
            on_error.pop_all()
        asyncio.get_running_loop().add_reader(alarms, self._on_wake_up, alarms)
        self._alarms = alarms

    def _on_wake_up(self, alarms: socket.socket) -> None:
        """The sets and the counters say what has happened, so the messages are thrown away."""
        with contextlib.suppress(OSError):
            list(read_queued(alarms))
        self._poll_at = -math.inf
        self._wake.set()

    async def _fall_back(self, error: OSError) -> None:
        """The first failure is usually a device that has just gone, so only the second is logged."""
        self._log.counters["kernel.echo_errors"] += 1
        if self._retry_delay == _FIRST_RETRY:
            message = f"fast detection is off, and silent failures are left to Hellos and BFD: {error}"
            self._log.record(message, "warning")
        self._retry_delay = min(max(2 * self._retry_delay, _FIRST_RETRY), _LAST_RETRY)
        self._rewrite_at, self._poll_at = time.monotonic() + self._retry_delay, math.inf
        self._peers, self._watched = {}, {}
        await self._remove()
        self._report()

    async def _remove(self) -> None:
        try:
            await self._nftables.apply({ECHO_TABLE: None})
            self._clock.remove()
        except OSError as error:
            self._log.record(f"cannot remove the state of fast detection: {error}", "warning")


def _ethernet_address(device: str) -> bytes | None:
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as handle:
        reply = fcntl.ioctl(handle, SIOCGIFHWADDR, struct.pack("16s24x", device.encode()))
    kind, address = struct.unpack_from("16xH6s", reply)
    return address if kind == ARPHRD_ETHER else None
