"""A lab whose links are impaired by netem."""

import pytest

from tests.support.labs import qoslab, status
from tests.support.traffic import Flow, assert_connected, play

pytestmark = pytest.mark.namespaces

TOPOLOGY = {"routers": ["a", "b"], "links": [{"ends": ["a", "b"], "bandwidth": "10Mbit", "delay": "100ms"}]}


def delays(lab, source="a", target="b"):
    """Sends 200 datagrams, and returns the delays of those that arrive."""
    with Flow(lab, source, target) as flow:
        play({flow: 100}, 2)
        return [delay for _, delay in flow.arrivals(quiet=1)]


def test_netem_delays_and_loses_real_packets(start_lab):
    lab = start_lab(TOPOLOGY, "--timeout", "240")
    assert status(lab)["impairment"] == "netem"
    assert "netem" in qoslab("exec", "b", "--", "tc", "qdisc", lab=lab).stdout
    assert_connected(lab)
    for ends in ("ab", "ba"):
        found = delays(lab, *ends)
        assert len(found) == 200
        assert 0.100 <= min(found) < 0.120

    qoslab("impair", "a", "b", "--delay", "50ms", "--jitter", "20ms", "--loss", "20%", lab=lab)
    found = delays(lab)
    assert 130 < len(found) < 190
    assert 0.030 <= min(found) < 0.045
    assert max(found) > 0.060

    qoslab("impair", "a", "b", "--delay", "0ms", "--jitter", "0ms", "--loss", "0%", lab=lab)
    found = delays(lab)
    assert len(found) == 200
    assert min(found) < 0.020

    qoslab("fail", "link", "a", "b", "--silent", lab=lab)
    assert delays(lab) == []
