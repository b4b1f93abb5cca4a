"""Sleep and wake: asking the neighbours to send a class elsewhere, if they can (son 2.7)."""

from collections.abc import Callable

from packets.addresses import format_id
from packets.qos_lsa import LinkTlv
from packets.recovery_messages import Destination, Sleep, Wake
from qosd.base.log import summarize_prefixes
from qosd.base.offers import ClassPrefix
from qosd.base.units import format_fraction, format_rate, format_time
from qosd.context import Context
from qosd.ospf.instance import Ospf
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.states import NeighborState
from qosd.recovery.log import log
from qosd.recovery.soft_state import LIFETIME, SoftStateSender, SoftStateTable, prefixes_of

SleepKey = tuple[int, int]
"""A DSCP, and our interface that fails it."""


class Sleepers:
    """Sends this router's sleep and wake packets, and holds those of its neighbours."""

    def __init__(
        self,
        context: Context,
        ospf: Ospf,
        figures: Callable[[int], LinkTlv | None],
        changed: Callable[[], None],
    ) -> None:
        self._context = context
        self._ospf, self._figures, self._changed = ospf, figures, changed
        self.own = SoftStateSender(context.clock, self._send)
        self._heard: SoftStateTable[tuple[int, ClassPrefix], None] = SoftStateTable(
            context.clock, self._expired
        )
        self.asleep = self._heard.entries.keys()
        """Each entry is a neighbour's router ID and a route that it sleeps for."""

    def receive(self, sender: Neighbor, message: Sleep | Wake, dscps: set[int]) -> None:
        ospf = self._ospf
        known = [
            each
            for each in prefixes_of(message.destinations)
            if message.dscp in dscps and each in ospf.table.routes
        ]
        keys = {prefix: (sender.router_id, (message.dscp, prefix)) for prefix in known}
        if isinstance(message, Sleep):
            if not self._heard.has_room(keys.values()):
                sender.interface.drop(
                    "dropped.too_many_sleepers", "a sleep is refused: too many are in force"
                )
                return
            news, what = [prefix for prefix, key in keys.items() if key not in self.asleep], "sleeps"
            self._heard.renew(keys.values(), None, message.lifetime)
        else:
            news = [prefix for prefix, key in keys.items() if self._heard.forget(key)]
            times = f"delay {format_time(message.delay)}, jitter {format_time(message.jitter)}"
            what = (
                f"woke, with {format_rate(message.free)}, {times} and loss {format_fraction(message.loss)},"
            )
        if news:
            who = format_id(sender.router_id)
            log(self._context, f"{who} {what} for DSCP {message.dscp} to {summarize_prefixes(news)}")
            self._changed()

    def _expired(self, count: int) -> None:
        log(self._context, f"{count} sleeping routes woke (nobody renewed their sleep)")
        self._changed()

    def _send(self, sleep_key: SleepKey, destinations: tuple[Destination, ...], holds: bool) -> None:
        dscp, port = sleep_key
        message: Sleep | Wake = Sleep(LIFETIME, dscp, destinations)
        if not holds:
            # A route whose sleep has passed to another link must not wake, should that news be lost.
            still = {p for (each, _), prefixes in self.own.current.items() if each == dscp for p in prefixes}
            destinations = tuple(each for each in destinations if (each.address, each.length) not in still)
            if not destinations:
                return
            link = self._figures(port)
            free = next((each.available for each in link.shares if each.dscp == dscp), 0) if link else 0
            quality = (link.delay, link.jitter, link.loss) if link else (0.0, 0.0, 0.0)
            message = Wake(dscp, free, *quality, destinations)
        for neighbor in self._ospf.neighbors():
            if neighbor.state >= NeighborState.TWO_WAY:
                neighbor.send_extension(message, dscp=dscp)
