"""Whatever neighbours and requests create is bounded, and past a bound the router refuses and routes on."""

import gc
import weakref

import pytest
from msgspec.structs import replace

from packets.codepoints import PacketType
from packets.path_messages import (
    Cause,
    Constraint,
    LabelPlane,
    Metric,
    PathConfirm,
    PathNotice,
    PathRefresh,
    PathSetup,
    PathTeardown,
    Role,
    RouteHop,
    RouteKey,
    Scheme,
    Spider,
    SpiderKind,
    SpiderReturn,
    Strand,
)
from packets.pre_resv import Outcome
from qosd.base.errors import UserError
from qosd.base.schema import convert
from qosd.config.lsp import PathSettings
from qosd.lsp import leases, path_table, reliable_sender, signalling, spiders
from tests.qosd.lsp.support import PORT, add, built_in, events, leftovers, order, shown
from tests.qosd.lsp.test_leases import send
from tests.support.virtual import converged, inject, paths, topology

TOO_MANY = (Constraint(Metric.HOPS, 9),) * (len(Metric) + 1)


@pytest.fixture
def line():
    """b is under test. Afterwards it must still route, take a path, and let go of all that it was sent."""
    network = converged(topology(["ab", "bc"]))
    network.run(1)
    neighbors = list(network.router("b").ospf.neighbors())
    yield network
    assert paths(network, "a", "c") == {"a b c"}
    for name in list(network.router("b").paths.path_table.paths):
        network.router("b").paths.path_table.remove(name, "the test is over")
    network.follow(network.machines["b"])
    network.run(signalling.LIFETIME + 2)
    assert list(network.router("b").ospf.neighbors()) == neighbors
    assert not leftovers(network)
    assert add(network, "a", "c", "1Mbit")["state"] == "up"


def hop(network, name, towards=None):
    port = network.ends(name, towards)[0].port.ifindex if towards else 0
    return RouteHop(network.router(name).settings.router_id, port)


def set_up(network, number, constraints=()):
    a, b = hop(network, "a", "b"), hop(network, "b")
    kinds = Role.WORKING, LabelPlane.FLOWLABEL, Scheme.NONE
    return PathSetup(0, a.router, number, a.router, number, 1, 0, *kinds, True, 0, 0, (a, b), constraints)


def trail(last, length):
    hops = [*(RouteHop(1000 + number, 1) for number in range(length - 1)), last]
    return tuple(Strand(each.router, each.interface_id, 10**7, 10**7, 0.0, 0.0, 0.0, 0) for each in hops)


def father(network, number, length=1, constraints=()):
    strands = trail(hop(network, "a", "b"), length)
    kind = SpiderKind.FATHER, False, True
    return Spider(7, number, 1, strands[0].router, 9, *kind, length, 0, 1.0, 1, strands, constraints)


def counted(network, name):
    return network.router("b").log.counters[f"paths.{name}"]


def deaf(network, name):
    """Its path messages are lost, so it does not undo what is sent in its name."""
    network.taps.append(lambda end, p: end.machine.name == name and p.data[1] >= PacketType.PATH_SETUP)


def test_routes_past_the_limit_are_refused_and_the_log_stays_short(line, monkeypatch):
    monkeypatch.setattr(signalling, "MAX_LSPS", 2000)
    deaf(line, "a")
    line.router("b").log.take_events()
    logged = 0
    for number in range(signalling.MAX_LSPS + 100):
        inject(line, "a", "b", set_up(line, number))
        logged += len(line.router("b").log.take_events())
    assert len(line.router("b").paths.signalling.lsps) == signalling.MAX_LSPS
    assert counted(line, "refusals") == 100
    assert logged == 2001 and "some are left out" in events(line, "b")
    with pytest.raises(UserError, match="holds as many routes as it may"):
        add(line, "c", "a", "1Mbit")
    line.taps.clear()


def test_a_route_that_is_torn_down_is_freed_at_once(line):
    setup = set_up(line, 1)
    inject(line, "a", "b", setup)
    (lsp,) = map(weakref.ref, line.router("b").paths.signalling.lsps.values())
    inject(line, "a", "b", PathTeardown(0, setup.head, 1))
    gc.collect()
    assert lsp() is None


def test_overlong_lists_are_dropped(line):
    inject(line, "a", "b", set_up(line, 1, TOO_MANY))
    inject(line, "a", "b", father(line, 1, constraints=TOO_MANY))
    strands = trail(hop(line, "b", "c"), 64)
    inject(line, "c", "b", SpiderReturn(7, 1, hop(line, "c").router, SpiderKind.SCOUT, strands))
    assert counted(line, "bad_messages") == 3 and not leftovers(line)
    assert "over 9 constraints" in events(line, "b") and "over 64 routers" in events(line, "b")


def test_searches_past_the_limit_are_refused(line):
    for number in range(spiders.MAX_SEARCHES + 5):
        inject(line, "a", "b", father(line, number))
    assert len(line.router("b").paths.spiders.searches) == 2048 and counted(line, "searches_refused") == 5
    with pytest.raises(UserError, match="2,048 searches, which is the limit"):
        add(line, "b", "c", "1Mbit", algorithm="spider")
    assert add(line, "b", "c", "1Mbit")["state"] == "up"


def test_the_spiders_that_wait_for_a_mate_are_bounded_over_all_searches(line, monkeypatch):
    monkeypatch.setattr(spiders, "_MAX_STORED_HOPS", 100)
    for _ in range(2):
        for number in range(30):
            inject(line, "a", "b", father(line, number, length=9))
        assert sum(len(search.parents) for search in line.router("b").paths.spiders.searches.values()) == 10
        line.run(9)
    assert counted(line, "spiders_not_kept") == 40


def test_unanswered_messages_are_bounded(line, monkeypatch):
    monkeypatch.setattr(reliable_sender, "_MAX_UNACKED", 50)
    for number in range(80):
        inject(line, "a", "b", PathConfirm(0, 7, number, 100))
    assert counted(line, "undelivered") == 30 and "the oldest is given up" in events(line, "b")


def test_each_route_in_a_refresh_counts_against_the_neighbour_s_rate(line):
    refresh = PathRefresh(tuple(RouteKey(7, number) for number in range(150)))
    deaf(line, "b")
    for _ in range(140):
        inject(line, "a", "b", refresh)
    line.taps.clear()
    assert counted(line, "bad_messages") == 140 - 20_000 // 150
    assert "over 20,000 a second" in events(line, "b")


def test_notices_of_links_that_are_not_on_the_route_are_not_remembered(line):
    add(line, "b", "c", "1Mbit", protect="spider")
    tunnel = line.router("b").paths.path_table.paths["p"].tunnel
    key = tunnel.working[0].key
    for router in range(100):
        inject(line, "c", "b", PathNotice(0, key.head, key.number, Cause.REPAIRING, router, 1))
    assert not tunnel._failed_at


def configured(network, name, port):
    keys = {**order(network, "c", "1kbit", name), "udp_port": port}
    del keys["command"]
    return convert(keys, PathSettings)


def test_named_paths_past_the_limit_are_refused_whoever_asks(line, monkeypatch):
    monkeypatch.setattr(path_table, "MAX_PATHS", 2)
    router = line.router("b")
    wanted = tuple(configured(line, f"p{port}", port) for port in (1, 2, 3))
    router.reconfigure(line.now, replace(router.settings, paths=wanted))
    assert list(router.paths.path_table.paths) == ["p1", "p2"]
    assert "path p3: this router already starts 2 paths" in events(line, "b")
    with pytest.raises(UserError, match="already starts 2 paths"):
        add(line, "b", "c", "1Mbit")


def test_the_configuration_takes_over_a_path_that_is_still_being_set_up(line):
    router, pending = line.router("b"), line.submit("b", order(line, "c", "1Mbit"))
    router.reconfigure(line.now, replace(router.settings, paths=(configured(line, "p", PORT),)))
    line.follow(line.machines["b"])
    line.run(1)
    assert pending.done and (shown(line, "b")["origin"], shown(line, "b")["state"]) == ("configuration", "up")


def test_leases_past_the_limit_are_refused_and_requests_have_a_rate():
    network = built_in("fish", request_bandwidth=5_000_000)
    answers = [send(network, wait=0.011, bandwidth=1000, client_port=1 + n) for n in range(258)]
    assert [each[0] for each in answers].count(Outcome.GRANTED) == leases.MAX_LEASES == 256
    assert answers[-1] == (Outcome.REFUSED, "applications already hold 256 paths here, which is the limit")
    network.run(2)
    renewed = [send(network, wait=0, bandwidth=1000, client_port=1) for _ in range(150)]
    assert 99 <= len(list(filter(None, renewed))) <= 100
    assert paths(network, "h2", "h6")
