"""Records what became of a flow, and finds the outages that its numbered packets show."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from emulation.traffic.flow import Floats
from packets.codepoints import PacketType

_CONTROL_NAMES = {kind.value: kind.name.lower().replace("_", "-") for kind in PacketType}


@dataclass(frozen=True)
class Packets:
    """Holds when each packet of a flow was sent and arrived, in seconds from the start of the run."""

    sent: Floats
    arrived: Floats
    """A lost packet has NaN."""

    @property
    def lost(self) -> int:
        return int(np.isnan(self.arrived).sum())

    def between(self, start: float, stop: float) -> Self:
        """Returns the packets that were sent in that time."""
        first, last = np.searchsorted(self.sent, [start, stop])
        return type(self)(self.sent[first:last], self.arrived[first:last])


@dataclass(frozen=True)
class Volumes:
    """Holds running totals of bytes, for a flow whose single packets are not known."""

    times: Floats
    delivered: Floats
    offered: Floats | None = None
    """This is None where loss has no meaning, as for TCP."""


class Outage(NamedTuple):
    start: float
    duration: float
    packets: int
    recovered: bool


class PathSample(NamedTuple):
    time: float
    nodes: tuple[str, ...]


class LinkCounter(NamedTuple):
    """Holds the running total that one node sent on one link. Links are numbered as in plan/plan.py."""

    link: int
    node: str
    times: Floats
    totals: Floats
    """The totals count bytes of whole Ethernet frames."""


def control_name(ospf_type: int) -> str:
    """Returns the name under which the results count an OSPF packet type."""
    return _CONTROL_NAMES.get(ospf_type) or f"type-{ospf_type}"


def outages(packets: Packets) -> list[Outage]:
    """Returns an outage for each run of lost packets.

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
    """Returns the longest outage in seconds, or 0 if nothing was lost."""
    return max((outage.duration for outage in outages(packets)), default=0.0)
