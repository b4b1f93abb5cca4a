"""A stream of traffic, and the moments at which its packets leave."""

import math
from typing import Literal, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from qosd.base.units import format_rate

Floats: TypeAlias = NDArray[np.float64]
Pattern = Literal["constant", "poisson", "on-off"]
Protocol = Literal["udp", "tcp"]

HEADERS = 14 + 40 + 8
SMALLEST_FRAME = HEADERS + 20  # Room for the stamp of worker.py.
LARGEST_FRAME = 1514


class Flow(msgspec.Struct, frozen=True, kw_only=True):
    """A flow is traffic from one node to another. Its times are seconds from the start of the run."""

    name: str
    source: str
    target: str
    rate: int
    """For UDP this is bit/s of whole Ethernet frames while the flow is on.

    For TCP it caps the payload, and 0 means no cap.
    """
    start: float = 0.0
    stop: float
    protocol: Protocol = "udp"
    pattern: Pattern = "constant"
    on: float = 1.0
    off: float = 1.0
    size: int = 1000
    """Each Ethernet frame has this many bytes."""
    dscp: int = 0
    port: int = 0
    """This is the destination port. 0 takes any that is free."""
    seed: int = 0
    profile: tuple[int, ...] = ()
    """If given, the rate follows these proportions in equal steps of time, and `rate` is its mean."""

    def __str__(self) -> str:
        if self.protocol == "tcp":
            what = f"TCP at up to {format_rate(self.rate)}" if self.rate else "TCP"
        else:
            pattern = f"{self.on:g} s on and {self.off:g} s off" if self.pattern == "on-off" else self.pattern
            what = f"{format_rate(self.rate)} of UDP, {pattern}, in frames of {self.size} bytes"
        when = f"{self.start:g} s to {self.stop:g} s"
        return f"{what}, DSCP {self.dscp}, from {self.source} to {self.target}, {when}"

    @property
    def spacing(self) -> float:
        return 8 * self.size / self.rate

    @property
    def time_on(self) -> float:
        length = self.stop - self.start
        if self.pattern != "on-off":
            return length
        cycles, rest = divmod(length, self.on + self.off)
        return cycles * self.on + min(rest, self.on)


def progress_curve(flow: Flow) -> tuple[Floats, Floats]:
    """Returns the ends of the profile's steps, and when the mean rate would have sent as much."""
    sent = np.cumsum([0, *flow.profile], dtype=np.float64) if any(flow.profile) else np.array([0.0, 1.0])
    return np.linspace(flow.start, flow.stop, len(sent)), flow.start + sent / sent[-1] * (
        flow.stop - flow.start
    )


def departures(flow: Flow) -> Floats:
    """Returns the time at which each packet of a UDP flow is due.

    The same flow always gives the same times.
    """
    if flow.profile:
        steps, at_mean_rate = progress_curve(flow)
        return np.interp(departures(msgspec.structs.replace(flow, profile=())), at_mean_rate, steps)
    random = np.random.default_rng(flow.seed)
    mean_count = flow.time_on / flow.spacing
    if flow.pattern == "poisson":
        # Given their number, the points of a Poisson process are uniform.
        return np.sort(random.uniform(flow.start, flow.stop, random.poisson(mean_count)))
    # A random phase, or every flow's first packet would leave at the same instant.
    phase = random.random()
    times = (np.arange(math.ceil(mean_count - phase), dtype=np.float64) + phase) * flow.spacing
    if flow.pattern == "on-off":
        times += times // flow.on * flow.off
    return flow.start + times
