"""Keeps the router's picture of the links, and the kernel's forwarding state, up to date."""

import asyncio
import math
import time
from collections.abc import Callable, Iterator, Mapping

from msgspec.structs import replace

from packets.addresses import Prefix
from qosd.base.driver import (
    EchoSession,
    EchoState,
    Forwarding,
    InterfaceCounters,
    LabelCounters,
    LinkStatus,
    Plane,
)
from qosd.base.log import EventLog, summarize_prefixes
from qosd.config.settings import Settings
from qosd.linux.backups import backup_hops
from qosd.linux.echo_watch import EchoWatch, NextHopKey
from qosd.linux.fib import Fib
from qosd.linux.foreign_routes import MAX_EXCEPTIONS, ForeignRoutes
from qosd.linux.label_plane import LabelForwarding
from qosd.linux.linkdown import LinkdownSysctls
from qosd.linux.links import LinkReader
from qosd.linux.monitor import NetlinkMonitor
from qosd.linux.neighbors import NeighborCache, gateway_of
from qosd.linux.netlink import Channel
from qosd.linux.nexthops import Gateway
from qosd.linux.nftables import Nftables
from qosd.linux.protected_nexthops import ProtectedNexthops
from qosd.linux.rpf import RpfRule
from qosd.linux.steering_exceptions import with_exceptions
from qosd.linux.tidy_hold import TidyHold
from qosd.linux.traffic import TrafficCounter

_AUDIT_DELAY = 0.1  # Lets the router's own reaction to a failure go first.
_RETRY_DELAY = 1.0
_RPF_DELAY = 0.1  # A firewall may load its rules in many transactions.
_SLICE = 0.001  # How long a long job runs before packets, timers and urgent changes get a turn.


class Kernel:
    """The daemon's interface to the kernel's links and forwarding state.

    The methods only record what is wanted. The task in `run` does the slow work, one job at a time. After an
    error or an outside change it runs an audit, which reads the kernel's state back and repairs it.
    """

    def __init__(
        self,
        settings: Settings,
        log: EventLog,
        on_links: Callable[[dict[str, LinkStatus]], None],
        on_strict_rpf: Callable[[bool], None] = lambda _: None,
        on_echoes: Callable[[Mapping[NextHopKey, EchoState]], None] = lambda _: None,
    ) -> None:
        """`on_strict_rpf` learns, when the filters change, whether one would drop traffic from a backup."""
        self._settings = settings
        self._log = log
        self._on_links = on_links
        self._on_strict_rpf = on_strict_rpf
        self._rpf_rules: frozenset[RpfRule] = frozenset()
        self._rpf_timer: asyncio.TimerHandle | None = None
        self._rpf_stale = False
        self._channel = Channel(settings.kernel.protocol)
        self._monitor = NetlinkMonitor(self._channel.port, settings.kernel)
        self._foreign = ForeignRoutes(settings.kernel, self._on_foreign_routes)
        self._link_reader = LinkReader(self._foreign.is_on_link)
        self._linkdown = LinkdownSysctls()
        self._nftables = Nftables(self._repair_nftables, self._read_rpf_rules_soon)
        self._neighbors = NeighborCache(self._channel)
        self._labels = LabelForwarding(self._channel, self._nftables, self._neighbors, settings.router_id)
        self._nexthops = ProtectedNexthops(self._channel)
        self._fib = Fib(self._channel, self._nexthops, self._foreign, settings.kernel)
        self._traffic = TrafficCounter(self._nftables)
        self._echo_watch = EchoWatch(self._channel, self._nftables, log, on_echoes)
        self._echo_sessions: Mapping[NextHopKey, EchoSession] = {}
        self.planes: frozenset[Plane] = self._labels.planes
        """These are the label encapsulations that this kernel supports."""
        self.retain_routes = False
        """If this is set before `run`, an earlier process's routes stay and none is installed.

        Graceful restart uses it. Once it is cleared, the next `set_forwarding` replaces the routes in
        place and then removes the stale ones.
        """
        self._retaining = self._keep_routes = False
        self._links: dict[str, LinkStatus] = {}
        self._up: frozenset[int] = frozenset()
        self._went_down: set[int] = set()
        self._offered = self._wanted = Forwarding()
        """What is wanted is the router's offer, less the steering that foreign routes overrule."""
        self._applied: Forwarding | None = None
        self._callbacks: list[tuple[int, Callable[[], None]]] = []
        """Each callback waits until the given version of the forwarding state has been applied."""
        self._version = 0
        self._labels_stale = self._routes_stale = self._links_stale = self._counters_stale = True
        self._labels_deferred = False
        """The pending label write adds nothing that routes depend on, so it follows them."""
        self._audit_due = self._changed_externally = False
        self._audit_timer: asyncio.TimerHandle | None = None
        self._tidy_hold = TidyHold(self._apply_again)
        self._work = asyncio.Event()
        self._refused = self._closing = False

    @property
    def in_sync(self) -> bool:
        """Returns True if the wanted state is installed and no error or outside change is outstanding."""
        pending = (
            self._links_stale,
            self._routes_stale,
            self._changed_externally,
            self._refused,
            self._tidy_hold.running,
        )
        return self._applied is self._wanted and not any(pending)

    def when_applied(self, callback: Callable[[], None]) -> None:
        """Calls back once what is wanted now has been applied, even if the kernel refused part of it."""
        if self._applied is self._wanted:
            callback()
        else:
            self._callbacks.append((self._version, callback))

    def configure(self, settings: Settings) -> None:
        self._counters_stale |= _counted_dscps(settings) != _counted_dscps(self._settings)
        self._settings = settings
        self._links_stale = True
        self._work.set()

    def set_forwarding(self, forwarding: Forwarding) -> None:
        if self._retaining and not self.retain_routes:
            self._retaining, self._audit_due = False, True
        elif forwarding is self._offered:
            return
        self._offered = forwarding
        self._want(with_exceptions(forwarding, self._foreign))

    def _want(self, forwarding: Forwarding) -> None:
        before, self._wanted, self._applied = self._wanted, forwarding, None
        self._version += 1
        self._apply_again()
        if forwarding.detours is not before.detours and not self._closing:
            self._switch_detours_if_ready()

    def set_echo_sessions(self, sessions: Mapping[NextHopKey, EchoSession]) -> None:
        if sessions is not self._echo_sessions:
            if sessions.keys() - self._echo_sessions.keys():
                self._apply_again()  # It resolves the new neighbours' MAC addresses.
            self._echo_sessions = sessions
            self._labels.watched_neighbors = {Gateway(*key) for key in sessions}
            self._work.set()

    def set_converging(self, converging: bool) -> None:
        """While routes wait for their turn in an ordered update, work that is not urgent waits too."""
        self._echo_watch.set_converging(converging)

    def read_traffic(self) -> dict[int, InterfaceCounters]:
        try:
            return self._traffic.read({name: link.index for name, link in self._links.items()})
        except OSError as error:
            self._log.count_fault("kernel.counter_errors", "nftables", f"{error.strerror}; setting up again")
            self._counters_stale = True
            self._work.set()
            return {}

    def take_refused_labels(self) -> dict[int, str]:
        return self._labels.take_refused()

    def read_path_traffic(self) -> LabelCounters:
        return self._labels.read_traffic()

    def close(self, *, keep_routes: bool = False) -> None:
        """Makes `run` remove all that we installed, and return.

        `keep_routes` spares best-effort and class routes, with their rules, nexthops and detours.
        """
        self._closing, self._keep_routes = True, keep_routes
        self._work.set()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.add_reader(self._monitor, self._read_events)
        self._retaining = self.retain_routes
        self._nftables.watch()
        echo_watch = asyncio.create_task(self._echo_watch.run())
        try:
            await self._foreign.start()
            await self._flush(keep_routes=self._retaining)
            while not self._closing:
                self._work.clear()
                try:
                    await self._do_work()
                except OSError as error:
                    self._recover(error)
                await self._work.wait()
        finally:
            self._closing = True
            loop.remove_reader(self._monitor)
            self._foreign.close()
            if not self._keep_routes:
                self._linkdown.set_on({})
            self._echo_watch.close()
            await self._flush(keep_routes=self._keep_routes)
            await echo_watch
            await self._count_classes(None)
            for each in (self._nftables, self._traffic, self._channel, self._monitor):
                each.close()

    async def _do_work(self) -> None:
        # Forwarding first: after a failure it is the urgent part.
        audited, self._audit_due = self._audit_due, False
        if audited:
            self._changed_externally = False
            self._foreign.audit()
            self._labels.read_back()
            self._nexthops.read_back()
            self._labels_stale = self._routes_stale = True
            await self._run_sliced(self._fib.read_back())
        if self._routes_stale:
            await self._apply()
            self._report_refusals(audited)
        if self._links_stale:
            self._links_stale = False
            self._went_down.clear()
            self._set_links(self._link_reader.read({each.name for each in self._settings.interfaces}))
            self._linkdown.set_on(self._links)
        if self._rpf_stale:
            self._set_rpf_rules(self._nftables.read_rpf_rules())
        if self._counters_stale:
            self._counters_stale = False
            await self._count_classes(_counted_dscps(self._settings))
        self._echo_watch.update(self._echo_sessions, self._wanted, self._links, self._neighbors.macs)

    async def _apply(self) -> None:
        self._routes_stale, self._applied = False, None
        wanted, version, retaining = self._wanted, self._version, self._retaining
        crowded = self._fib.crowded
        await self._apply_urgent_part()
        if not retaining:
            await self._run_sliced(self._fib.apply(wanted, self._up))
        if not retaining and self._version == version and self._nexthops.draining:
            self._nexthops.switch(wanted.detours, self._up, self._labels.aliases, drain=False)
            await self._run_sliced(self._fib.apply(wanted, self._up))
        if (self._version == version or self._labels_deferred) and not self._label_write_can_wait():
            await self._apply_labels(self._wanted)  # Lets go of the aliases that the old routes used.
        self._applied = wanted if self._version == version else None
        self._run_callbacks(version)
        if newly := self._fib.crowded - crowded:
            cause = f"more than {MAX_EXCEPTIONS} routes of other programs lie inside"
            self._log.record(f"classes leave {summarize_prefixes(newly)} to best effort: {cause}", "warning")

    def _label_write_can_wait(self) -> bool:
        labels, wanted = self._labels, self._wanted
        return (
            self._tidy_hold.holds(removes_labels=not labels.switches_as(wanted))
            and labels.holds_all_of(wanted, self._up)
            and labels.steers_as(wanted)
        )

    async def _apply_urgent_part(self) -> None:
        if self._labels_stale and not self._closing:
            self._labels_stale = False
            wanted = self._wanted
            self._labels_deferred = self._labels.holds_all_of(wanted, self._up)
            if not self._labels_deferred:
                await self._apply_labels(wanted)
            # A later update that `set_forwarding` applied at once must not be undone.
            if not self._switch_detours_if_ready():
                self._nexthops.switch(wanted.detours, self._up, self._labels.aliases)

    async def _apply_labels(self, wanted: Forwarding) -> None:
        self._labels_deferred = False
        names = {link.index: name for name, link in self._links.items()}
        await self._labels.apply(wanted, names, self._up, self._nexthops.aliases_in_use)

    def _switch_detours_if_ready(self) -> bool:
        detours, aliases = self._wanted.detours, self._labels.aliases
        labelled = (hop for hop in backup_hops(detours, self._up) if hop.label is not None)
        # After a failure, the backups that are ready must not wait for those that are not.
        ready = any(each.active for each in detours.values()) or aliases.issuperset(map(gateway_of, labelled))
        if ready:
            self._nexthops.switch(detours, self._up, aliases)
        return ready

    async def _run_sliced(self, job: Iterator[None]) -> None:
        """Slices are CPU time. A short job that was only preempted finishes before anything outdates it."""
        pause_at = time.thread_time() + _SLICE
        for _ in job:
            if time.thread_time() > pause_at:
                await asyncio.sleep(0)
                await self._apply_urgent_part()
                # A withdrawn steering rule may lead to a dead next hop, so it does not wait for a long job.
                if self._labels_deferred and not self._labels.steers_as(self._wanted):
                    await self._apply_labels(self._wanted)
                pause_at = time.thread_time() + _SLICE

    async def _flush(self, *, keep_routes: bool) -> None:
        """Removes all forwarding state of ours, whether this process or an earlier one installed it."""
        nothing = Forwarding()
        self._labels_stale = self._labels_deferred = False
        self._labels.read_back()
        self._nexthops.read_back()
        await self._run_sliced(self._fib.read_back(with_fwmark_routes=True))
        removal = self._fib.remove_fwmark_routes() if keep_routes else self._fib.apply(nothing, frozenset())
        await self._run_sliced(removal)
        await self._apply_labels(nothing)
        for refusal in self._take_refusals():
            self._log.record(refusal, "warning")

    async def _count_classes(self, dscps: list[int] | None) -> None:
        try:
            await self._traffic.count_classes(dscps)
        except OSError as error:
            if dscps is not None:
                self._log.count_fault(
                    "kernel.counter_errors", "nftables", f"{error}; classes will not see load"
                )

    def _report_refusals(self, audited: bool) -> None:
        """Schedules an audit after a refusal. Only repeats are logged: the first is usually a failed link."""
        refusals = self._take_refusals()
        again = audited and self._refused
        self._refused = bool(refusals) or (self._refused and not audited)
        if again:
            for refusal in refusals:
                self._log.count_fault("kernel.refusals", "kernel", refusal)
        if refusals or self._neighbors.unresolved:
            self._audit_within(_AUDIT_DELAY if refusals and not again else _RETRY_DELAY)

    def _take_refusals(self) -> list[str]:
        refusals, self._channel.refusals = self._channel.refusals, []
        return refusals

    def _recover(self, error: Exception) -> None:
        self._log.count_fault("kernel.netlink_errors", "netlink", f"{error}; reading everything again")
        self._links_stale = self._refused = True
        self._applied = self._wanted
        self._run_callbacks(self._version)
        self._audit_within(_RETRY_DELAY)

    def _run_callbacks(self, version: int) -> None:
        for awaited, callback in self._callbacks:
            if awaited <= version:
                asyncio.get_running_loop().call_soon(callback)
        self._callbacks = [each for each in self._callbacks if each[0] > version]

    def _apply_again(self) -> None:
        self._labels_stale = self._routes_stale = True
        self._work.set()

    def _repair_nftables(self) -> None:
        self._counters_stale = self._changed_externally = True
        self._echo_watch.rewrite_soon()
        self._audit_within(0)

    def _read_rpf_rules_soon(self) -> None:
        def due() -> None:
            self._rpf_timer, self._rpf_stale = None, True
            self._work.set()

        self._rpf_timer = self._rpf_timer or asyncio.get_running_loop().call_later(_RPF_DELAY, due)

    def _set_rpf_rules(self, rules: frozenset[RpfRule]) -> None:
        self._rpf_stale = False
        if rules == self._rpf_rules:
            return
        exempt = {rule for rule in rules if rule.uses_mark and self.planes}
        for table, chain, passes in sorted({(*rule[:2], rule in exempt) for rule in rules - self._rpf_rules}):
            where = f"the reverse-path filter in table {table}, chain {chain}"
            if passes:
                self._log.record(f"packets from qosd neighbours now pass {where}")
            else:
                why = "it ignores the packet mark" if self.planes else "libnftables is not installed"
                message = (
                    f"{where} would drop rerouted packets, because {why}; recovery falls back to plain OSPF"
                )
                self._log.record(message, "warning")
        self._rpf_rules = rules
        self._labels.rpf_hooks = frozenset(rule.hook for rule in exempt)
        self._apply_again()
        self._on_strict_rpf(exempt != rules)

    def _read_events(self) -> None:
        changes = self._monitor.read()
        if changes.went_down:
            self._went_down |= changes.went_down
            self._tidy_hold.start()
            self._set_links(self._links)
        if changes.links:
            self._link_reader.forget(None if changes.lost else changes.devices)
            self._links_stale = True
            self._work.set()
        if changes.forwarding:
            self._changed_externally = True
            self._audit_within(_AUDIT_DELAY)
        if self._neighbors.learn(changes.neighbors):
            self._apply_again()

    def _on_foreign_routes(self, changed: list[Prefix] | None) -> None:
        if changed is None or not self._link_reader.watched_prefixes.isdisjoint(changed):
            self._links_stale = True
            self._work.set()
        if self._fib.note_foreign_changes(changed):
            self._apply_again()
        if (wanted := with_exceptions(self._offered, self._foreign)).steering != self._wanted.steering:
            self._want(wanted)

    def _set_links(self, links: dict[str, LinkStatus]) -> None:
        """Reports the links. A carrier loss overrides a dump that was under way when it happened."""
        down, before = self._went_down, self._links
        self._links = {
            name: replace(link, up=False) if link.index in down else link for name, link in links.items()
        }
        self._up = frozenset(link.index for link in self._links.values() if link.up)
        if self._links != before:
            self._apply_again()
        self._on_links(self._links)

    def _audit_within(self, delay: float) -> None:
        loop = asyncio.get_running_loop()
        if loop.time() + delay < (self._audit_timer.when() if self._audit_timer else math.inf):
            if self._audit_timer:
                self._audit_timer.cancel()
            self._audit_timer = loop.call_later(delay, self._audit)

    def _audit(self) -> None:
        self._audit_timer, self._audit_due = None, True
        self._work.set()


def _counted_dscps(settings: Settings) -> list[int] | None:
    """Returns the DSCPs whose traffic must be counted, or None if nftables is not needed for that."""
    return [each.dscp for each in settings.classes] if settings.qos.measure and settings.classes else None
