import json

import numpy as np
import pytest

from emulation.lab.instruments.player import Player
from emulation.lab.instruments.wiretap import Wiretap
from emulation.traffic.flow import Flow
from emulation.traffic.records import outages
from qosd.base.errors import UserError
from tests.support.labs import qoslab, running_lab
from tests.support.polling import poll

pytestmark = pytest.mark.namespaces

LINE = {
    "routers": ["a", "b", "c"],
    "links": [{"ends": ["a", "b"], "bandwidth": "2Mbit"}, {"ends": ["b", "c"], "delay": "20ms"}],
}


@pytest.fixture(scope="module")
def lab():
    with running_lab(LINE) as lab:
        yield lab


def test_the_command_measures_a_known_delay_and_path(lab):
    figures = json.loads(qoslab("traffic", "a", "c", "--seconds", "0.4", "--json", lab=lab).stdout)
    assert figures["sent"] in (49, 50) or figures["warnings"]
    assert figures["lost"] == 0
    assert 0.020 <= figures["delay"] < 0.030
    assert figures["paths"] == [["a", "b", "c"]]


def test_rates_count_frames_as_the_shaper_does(lab):
    # Small frames, where leaving out the headers would be a third off.
    flows = [
        Flow(name=name, source="a", target="b", rate=2_000_000, size=200, stop=2, port=5004) for name in "xy"
    ]
    with Player(lab, flows) as player:
        player.start()
        player.finish()
    arrivals = np.concatenate([player.packets(name).arrived for name in "xy"])
    assert len(arrivals) == 5000
    assert np.sum((arrivals > 0.5) & (arrivals < 1.5)) == pytest.approx(1250, rel=0.05) or player.problems()


def test_the_wiretap_counts_each_hello_once(lab):
    with Wiretap(lab) as wiretap:
        poll(lambda: sum(kind == "hello" for _, kind, _ in wiretap.control) >= 9, "Hellos")
    times = [moment for moment, kind, _ in wiretap.control if kind == "hello"]
    assert max(times) - min(times) > 1.5  # Four ports, each once a second.
    assert {size for _, kind, size in wiretap.control if kind == "hello"} == {14 + 40 + 16 + 24}


def test_it_says_when_it_cannot_keep_up(lab):
    with Player(lab, [Flow(name="f", source="a", target="b", rate=10**10, size=100, stop=0.01)]) as player:
        player.start()
        player.finish(0)
    assert "the sender could not keep up" in player.problems()[0]


def test_endless_traffic_is_refused(lab):
    with pytest.raises(UserError, match="over 20,000,000 packets"):
        Player(lab, [Flow(name="f", source="a", target="b", rate=10**10, stop=3600)])


def test_a_send_without_a_route_is_a_lost_packet(lab):
    with Player(lab, [Flow(name="f", source="a", target="b", rate=800_000, size=100, stop=30)]) as player:
        player.start()
        poll(lambda: np.isfinite(player.packets("f").arrived).any(), "traffic")
        lab.fail_link("a", "b")
        failed = player.now
        poll(lambda: player.now > failed + 0.3, "the failure to last")
        restored = player.now
        lab.restore_link("a", "b")
        poll(lambda: np.nanmax(player.packets("f").arrived) > restored, "traffic to return")
    outage = max(outages(player.packets("f")), key=lambda each: each.duration)
    assert outage.recovered
    assert outage.start <= failed + 0.05 < restored <= outage.start + outage.duration
    assert outage.packets == pytest.approx(1000 * outage.duration, rel=0.2)
