"""What one link leaves to each class, and whether a class overloads it."""

from typing import NamedTuple

from qosd.config.settings import TrafficClass
from qosd.paths.multipath import OVERLOAD
from qosd.qos.damping import Damper
from qosd.qos.demands import SmoothedRates, sampling_noise
from qosd.qos.load import LoadMeter

# These are shares of the link's capacity.
_NOISE, _NOISE_WHEN_OVERLOADED, _WIDEST_HYSTERESIS, _NEGLIGIBLE = 0.03, 0.005, 0.1, 0.002
# These are shares of the available bandwidth.
_NOISE_OF_VALUE, _HYSTERESIS_OF_VALUE = 0.1, 0.25
_ALL = -1


class ShareNews(NamedTuple):
    starved: bool
    """The link has ceased to have the bandwidth that some class asks for."""
    alarm: bool
    """A class that is on the link is starved, or has even less room on an overloaded link."""


class ClassShares:
    """A class ignores itself and every class with a lower DSCP, so no two classes chase each other."""

    def __init__(self, classes: tuple[TrafficClass, ...], capacity: int) -> None:
        self.classes, self.capacity = classes, capacity
        self.overloads: dict[int, float] = {}
        """While the link is offered more than it can send, each DSCP on it has its rate here."""
        self._taken = {each.dscp: Damper() for each in classes}
        self._offered: SmoothedRates[int] = SmoothedRates()

    @property
    def at_rest(self) -> bool:
        return not self.overloads and all(each.at_rest for each in self._taken.values())

    @property
    def offered(self) -> float:
        return self._offered.mean(_ALL)

    def available(self, dscp: int) -> int:
        return self.capacity - round(self._taken[dscp].value) if dscp in self._taken else self.capacity

    def count(self, meter: LoadMeter) -> None:
        rates, offered = meter.latest_offered(), self._offered
        offered.add({**rates, _ALL: sum(rates.values())})
        # One sample of a slow link is too noisy to tell.
        doubt = sampling_noise(self.capacity) if _ALL in offered and offered[_ALL].samples < 3 else 0
        overloaded = self.offered > (self.capacity if self.overloads else OVERLOAD * self.capacity + doubt)
        used = {dscp: offered.mean(dscp) for dscp in self._taken if overloaded}
        self.overloads = {dscp: rate for dscp, rate in used.items() if rate > _NEGLIGIBLE * self.capacity}

    def update(self, now: float, meter: LoadMeter, reserved: int) -> ShareNews:
        """Damps what other traffic and unused reservations take from each class."""
        capacity, starved, alarm = self.capacity, False, False
        for each in self.classes:
            ignored = {other.dscp for other in self.classes if other.dscp <= each.dscp}
            left, before = max(meter.available(capacity, ignored) - reserved, 0), self.available(each.dscp)
            overloaded = each.dscp in self.overloads
            noise = (_NOISE_WHEN_OVERLOADED if overloaded else _NOISE) * capacity
            self._taken[each.dscp].update(
                now,
                capacity - left,
                rise=min(noise, _NOISE_OF_VALUE * before),
                fall=min(max(_HYSTERESIS_OF_VALUE * left, _NOISE * capacity), _WIDEST_HYSTERESIS * capacity),
            )
            after = self.available(each.dscp)
            starved |= (fails := after < each.bandwidth <= before)
            alarm |= (fails and meter.used_by(each.dscp) > 0) or (overloaded and after < before)
        return ShareNews(starved, alarm)
