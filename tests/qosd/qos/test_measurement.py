import pytest

from packets.codepoints import PacketType
from packets.extensions import QosState
from qosd.base.driver import InterfaceCounters
from qosd.qos.load import LoadMeter
from qosd.qos.loss import LossWindow
from qosd.qos.probing import DelayMeter, ProbeReceiver
from tests.support.virtual import converged, link, paths, record, topology, traffic_class

M = 1_000_000


def row(network, name):
    return network.show(name, "qos")["neighbors"][0]


def probes_in(network, seconds):
    before = network.router("a").log.counters["sent.qos_state.packets"]
    network.run(seconds)
    return network.router("a").log.counters["sent.qos_state.packets"] - before


def test_a_link_is_measured_in_both_directions():
    network = converged(topology([link("ab", bandwidth=10 * M, delay=0.01, jitter=0.002, loss=0.02)]))
    network.offer("a", "b", 5 * M)
    network.run(60)
    table = row(network, "a")
    assert (table["out"]["free"], table["in"]["free"]) == (5 * M, pytest.approx(10 * M, rel=0.001))
    for direction in ("out", "in"):
        assert table[direction]["delay"] == pytest.approx(0.01, abs=0.001)
        assert 0.0005 < table[direction]["jitter"] < 0.002
        assert table[direction]["loss"] == pytest.approx(0.02, abs=0.01)


def test_loss_in_one_direction_is_not_blamed_on_the_other():
    network = converged(topology(["ab"]))
    network.taps.append(
        lambda end, out: end.machine.name == "a" and out.data[1] > 5 and network.random.random() < 0.1
    )
    network.run(90)
    assert row(network, "a")["out"]["loss"] == pytest.approx(0.1, abs=0.03)
    assert row(network, "a")["in"]["loss"] == row(network, "b")["out"]["loss"] == 0


def test_probes_are_quick_for_a_new_neighbour_slow_when_steady_and_quick_on_a_change():
    network = converged(topology(["ab"]))
    assert probes_in(network, 2) >= 10
    network.run(30)
    assert probes_in(network, 20) <= 25
    network.wires[0].delay = 0.02
    network.run(7)
    assert row(network, "a")["out"]["delay"] == pytest.approx(0.02)


def test_a_starved_class_hurries_the_probes():
    network = converged(topology([link("ab", bandwidth=10 * M)], classes=(traffic_class(bandwidth="4Mbit"),)))
    network.run(30)
    network.offer("a", "b", 9 * M)
    assert probes_in(network, 3) >= 20


def test_probes_come_in_numbered_groups_and_keep_their_announced_interval():
    network = converged(topology(["ab"]))
    seen = record(network)
    network.run(30)
    probes = [
        (t, p.message)
        for t, end, p in seen
        if end.machine.name == "a" and p.message.TYPE == PacketType.QOS_STATE
    ]
    for (time, probe), (later, following) in zip(probes, probes[1:], strict=False):  # noqa: RUF007
        assert later - time <= probe.interval + 0.001
        expected = (probe.group, probe.number + 1) if probe.number < probe.last else (probe.group + 1, 1)
        assert (following.group, following.number) == expected


@pytest.mark.parametrize(("sent", "lost"), [(1, True), (5, False)], ids=["slow link", "busy sender"])
def test_a_late_probe_is_lost_only_if_the_link_held_it_up(sent, lost):
    receiver, wrap = ProbeReceiver(), 2**32
    receiver.receive(QosState(0, 1, 5, wrap - 500, 0, 0, 1.0), 100)
    receiver.receive(QosState(0, 2, 5, sent * 1000 - 500, 0, 0, 1.0), 105)
    assert bool(receiver.loss.rate) == lost


def test_a_spike_in_the_first_groups_is_never_the_figure():
    meter = DelayMeter()
    for delay in [0.1] * 10 + [0.001] * 40:
        meter.add(delay)
        assert meter.delay in (None, pytest.approx(0.001))
    assert meter.delay


def test_in_a_large_area_probes_rest_and_still_notice_a_change(monkeypatch):
    monkeypatch.setattr("qosd.qos.probing.SMALL_AREA_ROUTERS", 1)
    network = converged(topology(["ab"]))
    network.run(10)
    assert probes_in(network, 30) <= 8
    network.wires[0].delay = 0.02
    network.run(7)
    assert row(network, "a")["out"]["delay"] == pytest.approx(0.02)


def test_measured_delay_and_loss_steer_classes():
    classes = (traffic_class(algorithm="qos-bf"), traffic_class("data", 10, link_delay="5ms"))
    network = converged(topology(["ab", link("ac", delay=0.002), link("cb", delay=0.002)], classes=classes))
    assert paths(network, "a", "b", dscp=34) == paths(network, "a", "b", dscp=10) == {"a b"}
    network.wires[0].delay = 0.03
    network.run(10)
    assert paths(network, "a", "b", dscp=34) == paths(network, "a", "b", dscp=10) == {"a c b"}


def test_the_loss_window_forgets_a_rate_that_has_changed():
    window = LossWindow()
    for _ in range(100):
        window.add(lost=2, arrived=18)
    assert window.rate == 0.1
    for _ in range(200):
        window.add(lost=0, arrived=1)
    assert window.rate == 0


def test_counters_that_start_again_give_no_negative_load():
    meter = LoadMeter()
    for now, sent in enumerate((0, 1000, 10, 510)):
        meter.add(now, InterfaceCounters(sent, {0: sent}))
        assert meter.load >= 0
    assert meter.load == 4000
