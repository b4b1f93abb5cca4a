"""Measures the traffic of each class that enters at this router, and the links that it overloads."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Generic, TypeVar

from packets.addresses import Prefix
from qosd.base.driver import InterfaceCounters
from qosd.base.offers import ClassPrefix
from qosd.ospf.route import longest_match
from qosd.ospf.routing import RoutingTable
from qosd.qos.load import SAMPLE_INTERVAL

Key = TypeVar("Key", bound=Hashable)

_PACKET_BITS = 8 * 1500
_AVERAGED_SAMPLES = 8
_JUMP = 0.1
_SILENT_SAMPLES = 4
_MAX_CACHED_ADDRESSES = 10_000


def sampling_noise(rate: float) -> float:
    """Returns the standard deviation of one sample, if full-sized packets arrive at random at this rate."""
    return math.sqrt(rate * _PACKET_BITS / SAMPLE_INTERVAL)


class SmoothedRate:
    """Averages the noise out of a rate, but follows a real change with the first sample that shows it."""

    def __init__(self) -> None:
        self.mean = 0.0
        self.samples = 0
        """This many samples have come since the last jump."""
        self.silence = 0

    @property
    def just_settled(self) -> bool:
        return self.samples == _AVERAGED_SAMPLES

    def add(self, rate: float) -> None:
        jumped = abs(rate - self.mean) > max(3 * sampling_noise(max(rate, self.mean)), _JUMP * self.mean)
        self.samples = 1 if jumped else self.samples + 1
        self.silence = 0 if rate else self.silence + 1
        # The sample of a jump may have begun before it, so the average starts with the next one.
        self.mean += (rate - self.mean) / min(max(self.samples - 1, 1), _AVERAGED_SAMPLES)


class SmoothedRates(Generic[Key], dict[Key, SmoothedRate]):
    """Has a rate for each key that has had traffic lately."""

    def add(self, rates: Mapping[Key, float]) -> None:
        for key in self.keys() | rates.keys():
            rate = self.setdefault(key, SmoothedRate())
            rate.add(rates.get(key, 0.0))
            if not rate.mean or rate.silence == _SILENT_SAMPLES:
                del self[key]

    def mean(self, key: Key) -> float:
        return self[key].mean if key in self else 0.0


class DemandMeter:
    """Turns the kernel's counts by interface and address into rates by class and prefix."""

    def __init__(self) -> None:
        self.entering: SmoothedRates[ClassPrefix] = SmoothedRates()
        """This traffic comes from a host, this router, or a router that does not route the class."""
        self.transit: set[ClassPrefix] = set()
        """Some of this traffic comes from a router that has already routed it as a class."""
        self._totals: dict[int, Mapping[tuple[int, int], int]] = {}
        self._counted_at = -math.inf
        self._table: RoutingTable | None = None
        self._prefixes: dict[int, Prefix | None] = {}

    def count(
        self,
        now: float,
        traffic: Mapping[int, InterfaceCounters],
        table: RoutingTable,
        inner_ports: Mapping[int, set[int]],
    ) -> None:
        """`inner_ports` has, for each class's DSCP, the interfaces that lead to a router of that class."""
        if now <= self._counted_at:
            return
        rates: Counter[ClassPrefix] = Counter()
        self.transit = set()
        for port, counters in traffic.items():
            before = self._totals.get(port, {})
            for (dscp, address), total in counters.received.items():
                last = before.get((dscp, address), 0)
                gain = total - last if total >= last else total
                prefix = self._prefix(table, address) if gain and dscp in inner_ports else None
                if prefix and (route := table.routes[prefix]).next_hops:
                    interface = table.interfaces.get(port)
                    if interface and port in inner_ports[dscp]:
                        self.transit.add((dscp, prefix))
                        if interface.area.id == route.area:
                            continue
                    rates[dscp, prefix] += round(8 * gain / (now - self._counted_at))
        self.entering.add(rates)
        self._totals = {port: counters.received for port, counters in traffic.items()}
        self._counted_at = now

    def _prefix(self, table: RoutingTable, address: int) -> Prefix | None:
        if table is not self._table or len(self._prefixes) > _MAX_CACHED_ADDRESSES:
            self._table, self._prefixes = table, {}
        if address not in self._prefixes:
            self._prefixes[address] = longest_match(table.routes, Prefix(address, 128))
        return self._prefixes[address]
