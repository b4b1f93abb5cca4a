"""What became of a flow, and the outages that its numbered packets show."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from emulation.traffic.flow import Floats
from packets.codepoints import PacketType

_CONTROL_NAMES = {kind.value: kind.name.lower().replace("_", "-") for kind in PacketType}


@dataclass(frozen=True)
class Packets:
    """Indexed by packet number. Times are seconds from the start of the run."""

    sent: Floats
    arrived: Floats
    """NaN for a lost packet."""

    @property
    def lost(self) -> int:
        return int(np.isnan(self.arrived).sum())

    def between(self, start: float, stop: float) -> Self:
        """Those sent in that time."""
        first, last = np.searchsorted(self.sent, [start, stop])
        return type(self)(self.sent[first:last], self.arrived[first:last])


@dataclass(frozen=True)
class Volumes:
    """Running totals of bytes, for a flow whose single packets are not known."""

    times: Floats
    delivered: Floats
    offered: Floats | None = None
    """None where loss has no meaning, as for TCP."""


class Outage(NamedTuple):
    start: float
    duration: float
    packets: int
    recovered: bool


class PathSample(NamedTuple):
    time: float
    nodes: tuple[str, ...]


class LinkCounter(NamedTuple):
    """What one node put on one link, which is numbered as in plan/plan.py."""

    link: int
    node: str
    times: Floats
    totals: Floats
    """Of Ethernet bytes."""


def control_name(ospf_type: int) -> str:
    """Returns the name under which the results count an OSPF packet type."""
    return _CONTROL_NAMES.get(ospf_type) or f"type-{ospf_type}"


def outages(packets: Packets) -> list[Outage]:
    """Each run of lost packets.

    It lasts from the first to the last of them, plus the stream's usual spacing: at 1,000 packets a second,
    12 lost packets are 12 ms, and the pause of an on/off flow after a lost packet does not count.
    """
    sent = packets.sent
    steps = np.diff(np.isnan(packets.arrived).astype(np.int8), prepend=0, append=0)
    spacing = float(np.median(np.diff(sent))) if len(sent) > 1 else 0.0
    runs = zip(np.flatnonzero(steps == 1).tolist(), np.flatnonzero(steps == -1).tolist(), strict=True)
    return [
        Outage(float(sent[first]), float(sent[end - 1] - sent[first]) + spacing, end - first, end < len(sent))
        for first, end in runs
    ]


def longest_outage(packets: Packets) -> float:
    """In seconds; 0 if nothing was lost."""
    return max((outage.duration for outage in outages(packets)), default=0.0)
