"""Keeps the router's picture of the links, and the kernel's forwarding state, up to date."""

import asyncio
from collections.abc import Callable

from msgspec.structs import replace
from pyroute2 import AsyncIPRoute, NetlinkError

from qosd.journal import Journal
from qosd.linux.fib import Fib
from qosd.linux.links import read_links
from qosd.linux.traffic import TrafficCounter
from qosd.linux.watcher import Watcher
from qosd.ports import Forwarding, LinkStatus, Traffic
from qosd.settings import Settings

_AUDIT_DELAY = 0.1  # Lets the router's own reaction to a failure go first.
_RETRY_DELAY = 1.0


class Kernel:
    """One task does all the slow work, one job at a time; the methods only say what is to be done."""

    def __init__(
        self, settings: Settings, journal: Journal, on_links: Callable[[dict[str, LinkStatus]], None]
    ) -> None:
        self._settings = settings
        self._journal = journal
        self._on_links = on_links
        self._netlink = AsyncIPRoute(groups=0)
        self._fib = Fib(self._netlink)
        self._watcher = Watcher()
        self._traffic = TrafficCounter()
        self._links: dict[str, LinkStatus] = {}
        self._went_down: set[int] = set()
        self._wanted = Forwarding()
        self._applied: Forwarding | None = None
        self._links_stale = self._counters_stale = self._audit_due = True
        self._audit_timer: asyncio.TimerHandle | None = None
        self._work = asyncio.Event()
        self._refused = self._closing = False

    @property
    def in_line(self) -> bool:
        return self._applied is self._wanted and not (self._links_stale or self._refused)

    def configure(self, settings: Settings) -> None:
        self._counters_stale |= _counted(settings) != _counted(self._settings)
        self._settings = settings
        self._links_stale = True
        self._work.set()

    def forward(self, forwarding: Forwarding) -> None:
        if forwarding is not self._wanted:
            self._wanted = forwarding
            self._work.set()

    def read_traffic(self) -> dict[int, Traffic]:
        try:
            return self._traffic.read({name: link.index for name, link in self._links.items()})
        except OSError as error:
            self._journal.complain("kernel.counter_errors", "nftables", f"{error.strerror}; setting up again")
            self._counters_stale = True
            self._work.set()
            return {}

    def close(self) -> None:
        """Makes `run` remove all that we installed, and return."""
        self._closing = True
        self._work.set()

    async def run(self) -> None:
        """The first round sweeps away what an earlier run left, since nothing is wanted yet."""
        loop = asyncio.get_running_loop()
        loop.add_reader(self._watcher, self._read_events)
        try:
            while not self._closing:
                self._work.clear()
                try:
                    await self._do_work()
                except (OSError, NetlinkError) as error:
                    self._journal.complain(
                        "kernel.netlink_errors", "netlink", f"{error}; reading everything again"
                    )
                    self._reopen()
                    self._links_stale = True
                    self._audit_within(_RETRY_DELAY)
                await self._work.wait()
        finally:
            loop.remove_reader(self._watcher)
            await self._withdraw()

    async def _do_work(self) -> None:
        # Routes first: after a failure they are the urgent part.
        if self._audit_due:
            self._audit_due = False
            await self._fib.read_back()
            self._applied = None
        if self._applied is not self._wanted:
            wanted = self._wanted
            refusals = await self._fib.apply(wanted)
            self._applied, self._refused = wanted, bool(refusals)
            for refusal in refusals:
                self._journal.complain("kernel.refusals", "kernel", refusal)
                self._audit_within(_RETRY_DELAY)
        if self._links_stale:
            self._links_stale = False
            self._went_down.clear()
            self._set_links(
                await read_links(self._netlink, {each.name for each in self._settings.interfaces})
            )
        if self._counters_stale:
            self._counters_stale = False
            await self._count_classes(_counted(self._settings))

    async def _count_classes(self, dscps: list[int] | None) -> None:
        try:
            await self._traffic.count_classes(dscps)
        except OSError as error:
            if dscps is not None:
                self._journal.complain(
                    "kernel.counter_errors", "nftables", f"{error}; classes will not see load"
                )

    async def _withdraw(self) -> None:
        await self._fib.read_back()
        for refusal in await self._fib.apply(Forwarding()):
            self._journal.record(refusal, "warning")
        await self._count_classes(None)
        self._netlink.close()
        self._watcher.close()

    def _reopen(self) -> None:
        self._netlink.close()
        self._netlink = AsyncIPRoute(groups=0)
        self._fib = Fib(self._netlink)

    def _read_events(self) -> None:
        changes = self._watcher.read(self._fib.port)
        if changes.went_down:
            self._went_down |= changes.went_down
            self._set_links(self._links)
        if changes.links:
            self._links_stale = True
            self._work.set()
        if changes.forwarding:
            self._audit_within(_AUDIT_DELAY)

    def _set_links(self, links: dict[str, LinkStatus]) -> None:
        """A lost carrier is told at once, and overrules a dump that was under way when it happened."""
        down = self._went_down
        self._links = {
            name: replace(link, up=False) if link.index in down else link for name, link in links.items()
        }
        self._on_links(self._links)

    def _audit_within(self, delay: float) -> None:
        self._audit_timer = self._audit_timer or asyncio.get_running_loop().call_later(delay, self._audit)

    def _audit(self) -> None:
        self._audit_timer, self._audit_due = None, True
        self._work.set()


def _counted(settings: Settings) -> list[int] | None:
    """The DSCPs to count; None when nftables is not needed."""
    return [each.dscp for each in settings.classes] if settings.qos.measure and settings.classes else None
