"""What a neighbour cannot do with packets of types 6 to 12."""

import pytest

from packets.extensions import QosState, QosStateAck
from packets.messages import Hello
from packets.qos_lsa import Hop
from packets.recovery_messages import Destination, Migration
from tests.support.virtual import converged, inject, paths, topology

STRANGER = 99


def ids(network, names):
    return [network.router(name).ospf.router_id for name in names]


def detour_of_a(network, origin, lifetime=5, **changes):
    """Makes `a` send its traffic for `d` through `e`."""
    a, e, d = ids(network, "aed")
    path = (
        Hop(a, network.ends("a", "e")[0].port.ifindex),
        Hop(e, network.ends("e", "d")[0].port.ifindex),
        Hop(d, 0),
    )
    fields = {"origin": origin, "lifetime": lifetime, "dscp": 0, "path": path, **changes}
    return Migration(**fields, destinations=(Destination(128, network.machines["d"].address),))


def introduce_stranger(network, name, by):
    interface = network.router(name).ospf.interfaces["e0"]
    hello = Hello(1, 0, interface.options, 1, 4, interface.dr, interface.bdr, (interface.ospf.router_id,))
    inject(network, by, name, hello, router_id=STRANGER)
    network.run(0.1)
    assert STRANGER in interface.neighbors


@pytest.fixture
def network():
    """`a` and `b` are DROthers."""
    return converged(topology(["abcd", "ae", "ed"]))


def test_a_drother_is_believed_only_if_the_dr_lists_it(network):
    (b,) = ids(network, "b")
    introduce_stranger(network, "a", "b")
    inject(network, "b", "a", detour_of_a(network, b), router_id=STRANGER)
    network.run(0.5)
    assert paths(network, "a", "d") == {"a d"}
    inject(network, "b", "a", detour_of_a(network, b))
    network.run(0.5)
    assert paths(network, "a", "d") == {"a e d"}


def test_a_stranger_cannot_spoil_a_links_figures(network):
    introduce_stranger(network, "d", "b")
    inject(network, "b", "d", QosStateAck(1, 1, 5, 0.0, 0, 1.0), router_id=STRANGER)
    router = network.router("d")
    assert router.monitor.figures(router.ospf.interfaces["e0"]).loss == 0


def test_an_impossible_migration_is_refused(network):
    a, b = ids(network, "ab")
    sound = detour_of_a(network, b)
    for changes in ({"dscp": 64}, {"origin": a}, {"path": (*sound.path, Hop(12345, 0))}):
        inject(network, "b", "a", detour_of_a(network, **{"origin": b, **changes}))
    assert network.router("a").log.counters["dropped.wrong_path"] == 3
    assert not network.show("a", "backup")["overrides"]


def test_a_full_table_still_takes_renewals(network, monkeypatch):
    monkeypatch.setattr("qosd.recovery.soft_state._MAX_ENTRIES", 1)
    b, c = ids(network, "bc")
    for origin in (b, b, c):
        inject(network, "b", "a", detour_of_a(network, origin))
    assert network.router("a").log.counters["dropped.too_many_overrides"] == 1


def test_their_rate_and_their_log_lines_are_bounded(network):
    (b,), router = ids(network, "b"), network.router("a")
    router.log.take_events()
    for number in range(1000):
        inject(network, "b", "a", detour_of_a(network, b, lifetime=number % 2))
    assert len(router.log.take_events()) < 210
    for _ in range(2000):
        inject(network, "b", "a", QosState(1, 1, 5, 0, 0, 0.0, 1.0))
    assert router.log.counters["dropped.too_fast"] >= 1000
