import random
from ipaddress import ip_address

import networkx
import pytest

from emulation.lab.preflight import check_limits
from emulation.plan.conditions import Conditions
from emulation.plan.expected import ExpectedState
from emulation.plan.plan import LabPlan
from emulation.topology.model import Host, Link, Router, Topology
from emulation.topology.sources import load_topology
from qosd.base.errors import UserError
from qosd.config.toml_file import dump_config, load_config


def plan_of(names, links=(), hosts=()):
    routers = tuple(Router(name=name) for name in names)
    return LabPlan(Topology(name="t", routers=routers, links=tuple(links), hosts=tuple(hosts)))


def test_addresses_and_indexes_are_unique():
    plan = LabPlan(load_topology("grid:20x20"))
    ports = [port for node in plan.nodes.values() for port in node.ports]
    assert len({port.ifindex for port in ports}) == len({port.link_local for port in ports}) == 1520
    assert len({ip_address(each.address) for each in plan.routers}) == 400
    assert len({each.router_id for each in plan.routers}) == 400


def test_settings_are_what_the_daemon_reads(tmp_path):
    link = Link(ends=("a", "b"), bandwidth=2_000_000, delay=0.01, cost=7, price=3, colours=(4,))
    plan = plan_of("ab", [link], [Host(name="h", router="a")])
    (tmp_path / "a.toml").write_text(dump_config(plan.settings(plan.node("a"), "/a.sock")))
    loopback, wire, stub = load_config(tmp_path / "a.toml").interfaces
    assert (loopback.passive, wire.passive, stub.passive) == (True, False, True)
    assert (wire.type, wire.bandwidth, wire.delay) == ("point-to-point", 2_000_000, 0.01)
    assert (wire.cost, wire.price, wire.colours) == (7, 3, (4,))


def test_names_stay_text_in_the_hosts_file():
    plan = plan_of(["New York, NY", "# x", "Köln", "A", "a", "?"])
    assert plan.hosts_file().splitlines() == [
        "2001:db8::1 new-york-ny new-york-ny.lab",
        "2001:db8::2 x x.lab",
        "2001:db8::3 xn--kln-sna xn--kln-sna.lab",
        "2001:db8::5 a a.lab",
    ]


@pytest.mark.parametrize("seed", range(20))
def test_expected_next_hops_equal_those_of_networkx(seed):
    chance = random.Random(seed)
    names = [str(number) for number in range(10)]
    links = []
    for _ in range(16):
        ends = tuple(chance.sample(names, chance.choice([2, 2, 2, 3])))
        kind = "broadcast" if len(ends) > 2 else "point-to-point"
        links.append(Link(ends=ends, type=kind, cost=chance.randint(1, 3)))
    plan = plan_of(names, links)
    conditions = Conditions.initial(plan)
    conditions.failed_nodes["r1"] = "silent"
    with_carrier = {port for segment in plan.segments[2:] for port in segment.ports}
    pairs = [
        (near, far, segment.link.cost)
        for segment in plan.segments[2:]
        for near in segment.ports
        for far in segment.ports
        if near != far and "r1" not in (near.node, far.node)
    ]
    graph = networkx.MultiDiGraph()
    graph.add_weighted_edges_from((near.node, far.node, cost) for near, far, cost in pairs)
    distance = dict(networkx.all_pairs_dijkstra_path_length(graph))

    expected = ExpectedState(plan, conditions, with_carrier)
    for router in expected.routers:
        for name, _, hops in expected.routes(router):
            target = plan.node(name)
            assert hops == {
                (near.name, far.link_local)
                for near, far, cost in pairs
                if near.node == router.key and target.key in distance[far.node]
                if cost + distance[far.node][target.key] == distance[router.key][target.key]
            }


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("net/ipv6/neigh/default/gc_thresh3", "sysctl -w net.ipv6.neigh.default.gc_thresh2="),
        ("kernel/pty/max", "sysctl -w kernel.pty.max="),
    ],
)
def test_a_limit_of_the_machine_is_named_with_its_remedy(tmp_path, name, remedy):
    (tmp_path / name).parent.mkdir(parents=True)
    (tmp_path / name).write_text("90\n")
    check_limits(LabPlan(load_topology("grid:3x3")), tmp_path)
    with pytest.raises(UserError, match=remedy):
        check_limits(LabPlan(load_topology("grid:10x10")), tmp_path)
