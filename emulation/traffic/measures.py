"""Computes throughput, loss, delay, jitter and reordering from the records of one flow or of several."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from emulation.traffic.flow import Floats, Flow
from emulation.traffic.records import Packets, Volumes, longest_outage
from qosd.base.units import format_fraction, format_rate, format_time

Recorded = Sequence[tuple[Flow, Packets | Volumes]]

MEASURES = ("throughput", "loss", "delay", "jitter", "reordering")
STYLES: dict[str, Callable[[float], str]] = {
    **dict.fromkeys(("throughput", "load"), format_rate),
    **dict.fromkeys(("loss", "reordering"), format_fraction),
    **dict.fromkeys(("delay", "jitter", "outage"), format_time),
}


def over_time(flows: Recorded, edges: Floats) -> dict[str, list[float | None]]:
    """Returns each measure for each interval, with None where it has no meaning.

    A packet counts in the interval in which it was sent, except that throughput goes by its arrival.
    """
    sums = _IntervalSums(flows, edges)
    series = {"throughput": 8 * sums.arriving_bytes / np.diff(edges), **sums.ratios()}
    return {name: plain(values) for name, values in series.items()}


def summarise(flows: Recorded, start: float, stop: float) -> dict[str, Any]:
    """Returns the figures of the traffic that was sent between those times."""
    sums = _IntervalSums(flows, np.array([start, stop]))
    figures: dict[str, Any] = {"sent": None, "lost": None, "outage": None}
    if numbered := [record.between(start, stop) for _, record in flows if isinstance(record, Packets)]:
        figures["sent"] = sum(len(each.sent) for each in numbered)
        figures["lost"] = sum(each.lost for each in numbered)
        figures["outage"] = round(max(map(longest_outage, numbered)), 6) if figures["sent"] else None
    ratios = {"throughput": 8 * sums.delivered_bytes / (stop - start), **sums.ratios()}
    return figures | {name: plain(values)[0] for name, values in ratios.items()}


def growth(times: Floats, totals: Floats, edges: Floats) -> Floats:
    """Returns how much a running total grew in each interval."""
    return np.diff(np.interp(edges, times, totals))


def plain(values: Floats) -> list[float | None]:
    return [None if np.isnan(value) else float(f"{value:.7g}") for value in values]


class _IntervalSums:
    def __init__(self, flows: Recorded, edges: Floats) -> None:
        self._edges = edges
        self.offered_bytes, self.delivered_bytes, self.arriving_bytes = np.zeros((3, len(edges) - 1))
        self._packets, self._delays, self._overtaken, self._pairs, self._changes = np.zeros(
            (5, len(edges) - 1)
        )
        for flow, record in flows:
            if isinstance(record, Packets):
                self._add_packets(record, flow.size)
            else:
                self._add_volumes(record)

    def ratios(self) -> dict[str, Floats]:
        return {
            "loss": np.maximum(1 - _ratio(self.delivered_bytes, self.offered_bytes), 0),
            "delay": _ratio(self._delays, self._packets),
            "jitter": _ratio(self._changes, self._pairs),
            "reordering": _ratio(self._overtaken, self._packets),
        }

    def _add_packets(self, packets: Packets, size: int) -> None:
        delivered = ~np.isnan(packets.arrived)
        sent, arrived = packets.sent[delivered], packets.arrived[delivered]
        self.offered_bytes += size * self._binned(packets.sent)
        self.delivered_bytes += size * self._binned(sent)
        self.arriving_bytes += size * self._binned(arrived)
        self._packets += self._binned(sent)
        self._delays += self._binned(sent, arrived - sent)
        # RFC 3393: the change in delay from one packet to the next.
        self._pairs += self._binned(sent[1:])
        self._changes += self._binned(sent[1:], np.abs(np.diff(arrived - sent)))
        # RFC 4737 3.3: it arrived after a packet with a higher number.
        self._overtaken += self._binned(sent[arrived > np.minimum.accumulate(arrived[::-1])[::-1]])

    def _add_volumes(self, volumes: Volumes) -> None:
        delivered = growth(volumes.times, volumes.delivered, self._edges)
        self.delivered_bytes += delivered
        self.arriving_bytes += delivered
        if volumes.offered is not None:
            self.offered_bytes += growth(volumes.times, volumes.offered, self._edges)

    def _binned(self, times: Floats, weights: Floats | None = None) -> Floats:
        bins = np.searchsorted(self._edges, times, side="right")
        return np.bincount(bins, weights, len(self._edges) + 1)[1:-1].astype(np.float64)


def _ratio(part: Floats, whole: Floats) -> Floats:
    return part / np.where(whole > 0, whole, np.nan)
