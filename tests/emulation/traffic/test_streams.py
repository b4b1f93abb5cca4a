import numpy as np
import pytest

from emulation.traffic.flow import Flow, departures
from emulation.traffic.records import Packets, longest_outage, outages


def flow(**keys):
    return Flow(**{"name": "f", "source": "a", "target": "b", "rate": 8_000_000, "stop": 10, **keys})


def losing(sent, *lost):
    arrived = sent + 0.002
    for each in lost:
        arrived[each] = np.nan
    return Packets(sent, arrived)


def test_a_constant_flow_is_evenly_spaced():
    times = departures(flow(start=2))
    assert len(times) == 8000
    assert 2 <= times[0] < times[-1] < 10
    assert np.diff(times) == pytest.approx(0.001)


def test_poisson_gaps_are_exponential_and_follow_the_seed():
    times = departures(flow(pattern="poisson", seed=1))
    gaps = np.diff(times)
    assert gaps.mean() == pytest.approx(0.001, rel=0.04)
    assert np.mean(gaps > 0.001) == pytest.approx(np.exp(-1), abs=0.02)
    assert np.array_equal(times, departures(flow(pattern="poisson", seed=1)))
    assert times[0] != departures(flow(pattern="poisson", seed=2))[0]


def test_an_on_off_flow_is_silent_while_off():
    times = departures(flow(pattern="on-off", on=1, off=2, stop=6.5))
    assert np.histogram(times, range(8))[0].tolist() == [1000, 0, 0, 1000, 0, 0, 500]


def test_outages_are_runs_of_lost_packets():
    sent = np.arange(1000) / 1000
    found = outages(losing(sent, 0, slice(500, 512), slice(990, None)))
    assert [(each.packets, each.recovered) for each in found] == [(1, True), (12, True), (10, False)]
    assert found[1][:2] == pytest.approx((0.5, 0.012))
    assert longest_outage(losing(sent)) == 0
    assert longest_outage(losing(sent[:0])) == 0


def test_the_pause_after_a_lost_packet_is_no_outage():
    assert longest_outage(losing(departures(flow(pattern="on-off")), 999)) == pytest.approx(0.001)
