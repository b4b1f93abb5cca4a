import pytest

from qosd.base.schema import convert
from qosd.config.settings import QosSettings
from qosd.qos.policies import bandwidth_changed
from tests.support.virtual import converged, link, topology

M = 1_000_000


@pytest.mark.parametrize(
    ("keys", "advertised", "current", "expected"),
    [
        ({"threshold": "20%"}, 120, 100, False),
        ({"threshold": "20%"}, 121, 100, True),
        ({"threshold": "20%"}, 100, 121, False),  # It divides by the current value.
        ({"threshold": "100%"}, 0, 1, True),
        ({"threshold": "100%"}, 1, 0, True),
        ({}, 0, 0, False),
        ({"policy": "equal-classes", "class_width": 100}, 101, 200, False),
        ({"policy": "equal-classes", "class_width": 100}, 200, 201, True),
        ({"policy": "equal-classes"}, 1000, 901, False),
        ({"policy": "equal-classes"}, 1000, 900, True),
        # With B = 100 and f = 2 the bounds are 100, 300, 700.
        ({"policy": "unequal-classes", "class_width": 100}, 100, 101, True),
        ({"policy": "unequal-classes", "class_width": 100}, 101, 300, False),
        ({"policy": "unequal-classes", "class_width": 100}, 301, 700, False),
        ({"policy": "unequal-classes", "class_width": 100}, 700, 701, True),
    ],
)
def test_the_papers_triggers(keys, advertised, current, expected):
    assert bandwidth_changed(convert(keys, QosSettings), advertised, current, capacity=1000) == expected


def cost_of_a_swinging_load(**keys):
    network = converged(topology([link("ab", bandwidth=10 * M)], qos=convert(keys, QosSettings)))
    flow = network.offer("a", "b", 0)
    for step in range(60):
        flow.rate = 9 * M * (step % 2)
        network.run(1)
    return network.show("a", "qos")["advertising"]


def test_the_hold_timer_bounds_the_updates_and_the_counters_show_it():
    free, held = cost_of_a_swinging_load(hold=0), cost_of_a_swinging_load(hold=10)
    assert free["triggers"]["bandwidth"] > 100 and free["held_back"] == 0
    assert 3 <= held["triggers"]["bandwidth"] <= 6 and held["held_back"] >= 3
    assert free["bytes"] > 10 * held["bytes"]


def test_the_periodic_policy_follows_the_clock_alone():
    cost = cost_of_a_swinging_load(policy="periodic", period=10)
    assert cost["triggers"]["period"] == 6 and "bandwidth" not in cost["triggers"]


def test_one_trigger_advertises_every_link():
    network = converged(topology([link(ends, bandwidth=10 * M) for ends in ("ab", "ac")]))

    def advertised():
        return [each["advertised"]["free"] for each in network.show("a", "qos")["links"]]

    network.offer("a", "b", 0.5 * M)
    network.run(5)
    assert advertised() == [10 * M, 10 * M]
    network.offer("a", "c", 5 * M)
    network.run(5)
    assert advertised() == [9.5 * M, 5 * M]


def test_a_reservation_is_advertised_without_measurement_too():
    network = converged(topology([link("ab", bandwidth=10 * M)], qos=QosSettings(measure=False)))
    network.ask("a", {"command": "path-add", "name": "p", "to": "2001:db8::2", "bandwidth": "4Mbit"})
    network.run(3)
    assert network.show("a", "qos")["links"][0]["advertised"]["free"] == 6 * M
