"""Areas, external routes and virtual links in virtual time."""

import itertools
import random

import networkx as nx
import pytest
import yaml
from msgspec.structs import replace

from emulation.topology.native import read_yaml
from packets.addresses import DEFAULT_ROUTE, Prefix
from packets.codepoints import LsType
from qosd.base.errors import UserError
from qosd.base.schema import convert
from qosd.config.ospf import AreaSettings
from qosd.control.live_route import RouteQuery, find_route
from qosd.ospf.route import RouteType
from qosd.ospf.states import NeighborState
from tests.support.network import Network
from tests.support.virtual import loopback, paths, reconfigure

OUTSIDE = Prefix.parse("2001:db8:e::/48")


def build(*links, **keys):
    """A link is "ab1" for area 1, or that with a dict of link keys."""
    entries = []
    for each in links:
        text, options = (each, {}) if isinstance(each, str) else each
        entries.append({"ends": list(text[:-1]), "area": int(text[-1]), **options})
    routers = {end: {} for entry in entries for end in entry["ends"]} | keys.pop("routers", {})
    text = yaml.safe_dump({"routers": routers, "links": entries, "qos": {"measure": False}, **keys})
    return settle(Network(read_yaml(text, "test", "test", None)))


def settle(network):
    for _ in range(2):  # A virtual link starts only once its transit area has converged.
        network.run(2)
        network.converge()
    return network


def route(network, name, prefix):
    return network.router(name).ospf.table.routes.get(
        loopback(network, prefix) if isinstance(prefix, str) else prefix
    )


def types(network, name):
    return {each.key[0] for lsdb in network.router(name).ospf.lsdbs() for each in lsdb if not each.flushed}


@pytest.mark.parametrize("seed", range(6))
def test_costs_across_areas_equal_those_of_networkx(seed):
    rng = random.Random(seed)
    members = {0: "abcd", 1: "abefg", 2: "bchij", 3: "dkl"}
    graphs, links = {}, []
    for area, names in members.items():
        graph = graphs[area] = nx.Graph()
        pairs = [
            *itertools.pairwise(rng.sample(names, len(names))),
            *(rng.sample(names, 2) for _ in range(2)),
        ]
        for a, b in pairs:
            if not graph.has_edge(a, b):
                graph.add_edge(a, b, weight=(cost := rng.randint(1, 9)))
                links.append((f"{a}{b}{area}", {"cost": cost}))
    network = build(*links)
    inside = {area: dict(nx.all_pairs_dijkstra_path_length(graph)) for area, graph in graphs.items()}

    def cost(source, target):
        home = min(area for area, names in members.items() if target in names)
        if source in members[home]:
            return inside[home][source][target]
        area = min(area for area, names in members.items() if source in names)
        exits = set(members[area]) & set(members[home if area == 0 else 0])
        return min(inside[area][source][border] + cost(border, target) for border in exits)

    for source, target in itertools.permutations(network.routers(), 2):
        assert route(network, source, target).cost == cost(source, target), (source, target)
        assert paths(network, source, target)


def test_a_range_stands_for_its_parts_and_discards_the_rest():
    area = {"id": 1, "ranges": ["2001:db8:2::/48"], "hidden_ranges": ["2001:db8:2:3::/64"]}
    network = build("ab0", "bc1", "cd1", hosts={"x": "c", "y": "d", "z": "d"}, areas=[area])
    block = Prefix.parse("2001:db8:2::/48")
    learnt = {each for each in network.router("a").ospf.table.routes if block.covers(each)}
    assert learnt == {block}
    assert route(network, "a", block).cost == 10 + 30  # To the dearest part.
    assert paths(network, "a", "y") == {"a b c d y"}
    assert network.router("b").rib.forwarding.discards == {block}
    network.set_link("b", "c", "carrier")
    settle(network)
    assert route(network, "a", block) is None
    assert not network.router("b").rib.forwarding.discards


def test_an_area_that_becomes_a_stub_loses_its_externals_and_regains_its_adjacencies():
    network = build("ab0", "bc1", "cd1", externals=[{"router": "a", "prefixes": [str(OUTSIDE)]}])
    assert route(network, "d", OUTSIDE).type is RouteType.EXTERNAL_2
    (backbone,) = network.router("b").ospf.interfaces["e0"].neighbors.values()
    since = backbone.state_since
    for name in "bcd":
        reconfigure(network, name, areas=(convert({"id": 1, "type": "stub"}, AreaSettings),))
        network.update_links(network.machines[name])
    settle(network)
    assert not types(network, "d") & {LsType.AS_EXTERNAL, LsType.INTER_AREA_ROUTER}
    assert route(network, "d", OUTSIDE) is None
    assert route(network, "d", DEFAULT_ROUTE).cost == 21
    assert paths(network, "d", "a") == {"d c b a"}
    assert (backbone.state, backbone.state_since) == (NeighborState.FULL, since)


def test_routers_that_disagree_on_the_kind_of_area_say_so():
    network = build("ab1")
    reconfigure(network, "a", areas=(convert({"id": 1, "type": "nssa"}, AreaSettings),))
    network.run(6)
    assert (
        "takes this for an NSSA, we for a normal area"
        in network.show("b", "interfaces")["interfaces"][1]["problem"]
    )


@pytest.mark.parametrize("kind", ["stub", "nssa"])
def test_without_summaries_an_area_has_only_a_default(kind):
    network = build("ab0", "bc1", areas=[{"id": 1, "type": kind, "summaries": False}])
    assert set(network.router("c").rib.forwarding.best_effort) == {DEFAULT_ROUTE}
    assert paths(network, "c", "a") == {"c b a"}


def test_type_1_adds_the_way_there_and_beats_type_2():
    def announce(router, kind, metric):
        return {"router": router, "prefixes": [str(OUTSIDE)], "type": kind, "metric": metric}

    links = "ab0", "bc0", "cd0"
    for externals, via, cost in (
        ([announce("a", 2, 9), announce("d", 2, 8)], "e1", 20),
        ([announce("a", 1, 9), announce("d", 1, 8)], "e0", 19),
        ([announce("a", 2, 1), announce("d", 1, 500)], "e1", 520),
    ):
        network = build(*links, externals=externals)
        found = route(network, "b", OUTSIDE)
        assert (found.next_hops[0].interface, found.cost) == (
            network.router("b").ospf.interfaces[via].id,
            cost,
        )
        assert route(network, "a", OUTSIDE) is route(network, "d", OUTSIDE) is None


def test_the_higher_border_router_translates_and_the_other_takes_over():
    network = build(
        *("ab0", "ac0", "bd1", "cd1"),
        areas=[{"id": 1, "type": "nssa"}],
        hosts={"x": {"router": "d", "ospf": False}},
        externals=[{"router": "d", "source": "connected", "tag": 7}],
    )
    network.run(45)

    def translated():
        entries = (each for each in network.router("a").ospf.as_lsdb if each.contents)
        return {(each.key[2], each.contents.forwarding_address, each.contents.tag) for each in entries}

    b, c = (network.router(name).ospf.router_id for name in "bc")
    assert translated() == {(c, network.machines["d"].address, 7)}
    assert paths(network, "a", "x") == {"a b d x", "a c d x"}
    assert route(network, "d", DEFAULT_ROUTE).type is RouteType.EXTERNAL_2
    assert route(network, "b", DEFAULT_ROUTE) is None
    assert LsType.AS_EXTERNAL not in types(network, "d")
    network.stop("c")
    settle(network)
    assert translated() == {(b, network.machines["d"].address, 7)}
    network.set_link("d", "x", "carrier")
    settle(network)
    assert not translated()


def test_a_virtual_link_joins_a_remote_area_and_follows_the_transit_area():
    links = "ab0", "bc1", "cd1", ("bf1", {"cost": 20}), "fd1", "de2"
    externals = [{"router": "e", "prefixes": [str(OUTSIDE)]}]
    assert route(build(*links), "a", "e") is None
    network = build(*links, virtual_links=[{"ends": ["b", "d"], "area": 1}], externals=externals)
    assert paths(network, "a", "e") == {"a b c d e"}
    assert paths(network, "e", "a") == {"e d c b a"}
    assert route(network, "a", "e").cost == route(network, "a", OUTSIDE).cost == 40
    query = RouteQuery(destination=str(loopback(network, "e")))
    assert "no path crosses one" in find_route(network.router("a"), query)["reason"]
    with pytest.raises(UserError, match="is an external route"):
        find_route(network.router("a"), RouteQuery(destination=str(OUTSIDE)))
    network.set_link("c", "d", "carrier")
    settle(network)
    assert paths(network, "a", "e") == {"a b f d e"}
    assert route(network, "e", "a").cost == 50


def test_a_transit_area_may_beat_the_backbone():
    """RFC 2328 figure 17."""
    network = build(
        *(
            ("an0", {"cost": 1}),
            ("ab1", {"cost": 1}),
            ("bd1", {"cost": 1}),
            ("ac1", {"cost": 1}),
            ("ce1", {"cost": 1}),
        ),
        *(("dz0", {"cost": 100}), ("ez0", {"cost": 20})),
        virtual_links=[{"ends": ["a", "d"], "area": 1}],
    )
    assert paths(network, "n", "z") == {"n a c e z"}
    assert route(network, "a", "z").cost == 22


VIDEO = [{"name": "video", "dscp": 34, "bandwidth": "4Mbit", "algorithm": "wsp"}]
THIN = {"bandwidth": "1Mbit"}


def test_a_class_avoids_thin_links_in_each_area_on_its_way():
    network = build(
        ("ab1", THIN), "ac1", "cb1", ("bd0", THIN), "be0", "ed0", ("df2", THIN), "dg2", "gf2", classes=VIDEO
    )
    assert paths(network, "a", "f") == {"a b d f"}
    assert paths(network, "a", "f", dscp=34) == {"a c b e d g f"}
    assert paths(network, "f", "a", dscp=34) == {"f g d e b c a"}


def test_a_class_and_a_path_choose_a_border_router_that_they_can_reach():
    network = build(("ab1", THIN), "ac1", "cd1", "be0", "de0", classes=VIDEO)
    assert paths(network, "a", "e") == {"a b e"}
    assert paths(network, "a", "e", dscp=34) == {"a c d e"}
    request = {"command": "path-add", "name": "p", "to": str(loopback(network, "e")), "bandwidth": "500kbit"}
    assert network.ask("a", request)
    assert [each.setup.hops[-1].router for each in network.router("a").paths.signalling.lsps.values()] == [
        network.router("b").ospf.router_id
    ]
    assert paths(network, "a", "e") == {"a b e"}


def test_a_border_router_keeps_each_detour_inside_its_area():
    network = build("ab0", "ac0", "cb0", ("ad1", {"cost": 1}), ("db1", {"cost": 1}), ("ab1", {"cost": 50}))
    detours = {each["interface"]: each["path"] for each in network.show("a", "backup")["backups"]}
    ids = {name: network.show(name, "summary")["router_id"] for name in "abcd"}
    assert detours["e0"][-2:] == [ids["c"], ids["b"]]
    assert detours["e2"][-2:] == [ids["b"], ids["d"]]
    network.set_link("a", "b", "carrier", link=1)
    assert paths(network, "a", "b") == {"a c b"}


def test_a_stub_router_is_crossed_only_as_a_last_resort():
    network = build("ab0", "bc0", "ad0", "de0", "ec0", routers={"b": {"stub_router": True}}, classes=VIDEO)
    assert paths(network, "a", "c") == paths(network, "a", "c", dscp=34) == {"a d e c"}
    assert paths(network, "a", "b") == {"a b"}
    network.set_link("d", "e", "carrier")
    settle(network)
    assert paths(network, "a", "c") == {"a b c"}


def test_only_the_same_instance_is_heard():
    network = build(("ab0", {"instance": 5}))
    assert paths(network, "a", "b") == {"a b"}
    lo, e0 = network.machines["a"].settings.interfaces
    reconfigure(network, "a", interfaces=(lo, replace(e0, instance=6)))
    network.run(6)
    assert not list(network.router("b").ospf.neighbors())
    assert network.router("b").log.counters["dropped.other_instance"]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"areas": [{"id": 0, "type": "stub"}]}, "backbone cannot be"),
        ({"areas": [{"id": 9}]}, "no link or router is in area 0.0.0.9"),
        ({"areas": [{"id": 1, "ranges": ["2001:db8::1/48"]}]}, "did you mean 2001:db8::/48"),
        ({"virtual_links": [{"ends": ["a", "c"], "area": 1}]}, "'a' is not in area 0.0.0.1"),
        (
            {"areas": [{"id": 1, "type": "stub"}], "externals": [{"router": "c", "source": "static"}]},
            "stub area",
        ),
        ({"externals": [{"router": "a"}]}, "give prefixes, a source, or both"),
        ({"defaults": {"keys": [3]}}, "uses key 3"),
    ],
)
def test_a_topology_that_cannot_work_is_refused(keys, cause):
    with pytest.raises(UserError, match=rf"test: line \d+: .*{cause}"):
        build("ab0", "bc1", **keys)


def test_a_virtual_links_own_addresses_are_reached_through_the_transit_area():
    costs = {"ab0": 2, "ad1": 3, "df1": 1, "fb1": 8, "fg2": 1}
    network = build(
        *((ends, {"cost": cost}) for ends, cost in costs.items()),
        virtual_links=[{"ends": ["b", "f"], "area": 1}],
    )
    runs = network.router("f").log.counters["ospf.spf_runs"]
    network.run(20)
    assert network.router("f").log.counters["ospf.spf_runs"] == runs
    assert all(paths(network, *pair) for pair in itertools.permutations("abdfg", 2))
    network = build("ab0", "ax1", "xb1", virtual_links=[{"ends": ["a", "b"], "area": 1}])
    assert all(each.adjacent() for each in network.router("a").ospf.virtual_links.values())


def test_a_virtual_link_crosses_a_stub_router_and_is_forgotten_with_its_dead_end():
    links = [{"ends": ["b", "d"], "area": 1}]
    network = build("ab0", "bc1", "cd1", "de2", virtual_links=links, routers={"c": {"stub_router": True}})
    assert paths(network, "a", "e") == {"a b c d e"}
    network.set_node("d", "carrier")
    network.run(8)
    assert not network.router("c").ospf.table.is_transit(1)


@pytest.mark.parametrize("kind", ["stub", "nssa"])
def test_a_border_router_that_lost_the_backbone_draws_no_traffic(kind):
    network = build(
        *("za0", "zb0", "ac1", ("cb1", {"cost": 50})),
        areas=[{"id": 1, "type": kind}],
        hosts={"x": {"router": "z", "ospf": False}},
        externals=[{"router": "z", "source": "connected"}],
    )
    assert paths(network, "c", "x") == {"c a z x"}
    network.set_link("z", "a", "carrier")
    settle(network)
    assert paths(network, "c", "x") == {"c b z x"}


def test_a_default_from_inside_an_nssa_does_not_loop():
    network = build(
        *("za0", "ab1", "bc1"),
        areas=[{"id": 1, "type": "nssa"}],
        hosts={"x": {"router": "c", "ospf": False}},
        externals=[{"router": "c", "prefixes": ["::/0"]}],
    )
    assert paths(network, "z", "x") == {"z a b c x"}


def test_an_external_route_does_not_replace_a_ranges_discard():
    block = "2001:db8:2::/48"
    externals = [{"router": "e", "prefixes": [block]}]
    network = build(
        "ea0", "ab0", "bc1", hosts={"x": "c"}, areas=[{"id": 1, "ranges": [block]}], externals=externals
    )
    assert network.router("b").rib.forwarding.discards == {Prefix.parse(block)}
