"""What the kernel's backups cover by themselves, and when routes change in order or at once."""

import itertools

import networkx as nx
import pytest
from msgspec.structs import replace

from emulation.sim.reaction import MEASURED
from emulation.topology.model import External
from emulation.topology.sources import load_topology
from packets.addresses import Prefix, format_id, parse_address
from qosd.base.schema import convert
from qosd.base.units import Delay
from qosd.config.settings import RecoverySettings
from tests.support.network import Network
from tests.support.streams import Streams
from tests.support.virtual import (
    UNMEASURED,
    converged,
    link,
    loopback,
    paths,
    random_links,
    reconfigure,
    topology,
    traffic_class,
)

VIDEO = traffic_class(bandwidth="1Mbit")
RING = ["ab", "bc", "cd", "de", "ea"]
OUTSIDE = Prefix.parse("2001:db8:eeee::/48")


def ready(links, **keys):
    return converged(topology(links, qos=UNMEASURED, **keys))


def announced_by(*names):
    return tuple(convert({"router": each, "prefixes": [str(OUTSIDE)]}, External) for each in names)


def requests(network):
    return sum(each.log.counters["recovery.unordered_requests"] for each in network.routers().values())


def next_routers(network, name, prefix):
    machine = network.machines[name]
    hops = machine.forwarding.best_effort[prefix]
    return {machine.ends[hop.interface].peer(hop.address).machine.name for hop in hops}


@pytest.mark.parametrize("seed", range(6))
def test_backups_alone_cover_the_death_of_every_router(seed):
    """No router is told of the failure, so this is what the kernel does by itself."""
    links = random_links(seed, lans=0)
    network = ready(links, classes=(VIDEO,))
    for name, machine in network.machines.items():
        rest = nx.Graph(each.ends for each in links)
        rest.remove_node(name)
        machine.failure = "carrier"
        for pair, dscp in itertools.product(itertools.permutations(rest, 2), (0, 34)):
            if nx.has_path(rest, *pair):
                assert paths(network, *pair, dscp=dscp)
        machine.failure = None


def test_backups_do_not_grow_with_the_prefixes():
    many = convert({"router": "c", "prefixes": [f"2001:db8:f:{n:x}::/64" for n in range(300)]}, External)
    few, crowded = (ready(RING, externals=each).show("a", "backup")["backups"] for each in ((), (many,)))
    assert [len(each["bypasses"]) for each in few] == [len(each["bypasses"]) for each in crowded] == [1, 1]


def test_a_dead_exit_router_is_replaced_by_the_prefix_s_other_exit():
    network = ready(["ab", "ac", "cd", "de"], externals=announced_by("b", "e"))
    network.machines["b"].failure = "carrier"
    network.machines["e"].address = parse_address("2001:db8:eeee::1")
    assert paths(network, "a", "e") == {"a c d e"}


@pytest.mark.parametrize(("srlg", "backup"), [((), "a c b"), ((7,), "a d e b")])
def test_a_backup_avoids_the_links_that_share_a_risk(srlg, backup):
    network = ready([link("ab", srlg=(1, 7)), "ac", link("cb", srlg=srlg), "ad", "de", "eb"])
    network.set_link("a", "b", "carrier")
    assert paths(network, "a", "b") == {backup}


def test_a_shared_risk_is_better_than_no_backup():
    network = ready([link("ab", srlg=(7,)), "ac", link("cb", srlg=(7,))])
    network.set_link("a", "b", "carrier")
    assert paths(network, "a", "b") == {"a c b"}


def test_a_backup_crosses_a_stock_router_only_if_its_routes_lead_the_right_way():
    network = ready(RING, stock="d")
    network.set_link("a", "b", "carrier")
    assert paths(network, "a", "b") == {"a e d c b"}
    network = ready(RING, stock="e")
    towards_b, _ = network.show("a", "backup")["backups"]
    assert (towards_b["router_id"], towards_b["path"]) == ("10.0.0.2", None)


def test_a_backup_stays_until_the_route_s_turn_has_come():
    links = [link((f"r{n}", f"r{(n + 1) % 15}"), delay=0.3 * (n == 8)) for n in range(15)]
    network = ready(links, recovery=RecoverySettings(step=Delay(0.4)))
    streams = Streams(network, [("r1", "r2")])
    network.set_link("r1", "r2", "carrier")
    network.run(10)
    assert (streams.lost["r1", "r2"], streams.loops) == ([], [])
    assert next_routers(network, "r1", loopback(network, "r2")) == {"r0"}


@pytest.mark.parametrize(("step", "wait"), [(None, 4 * 0.05 + 2 * 0.2), (Delay(0.02), 4 * 0.02)])
def test_the_wait_follows_the_links_delays_unless_a_step_is_set(step, wait):
    network = ready([*RING[:2], link("cd", delay=0.2), *RING[3:]], recovery=RecoverySettings(step=step))
    network.set_link("a", "b", "carrier")
    network.run(wait - 0.01)
    assert next_routers(network, "a", loopback(network, "b")) == {"b"}
    network.run(0.02)
    assert next_routers(network, "a", loopback(network, "b")) == {"e"}


@pytest.mark.parametrize("seed", range(3))
def test_a_secondary_detour_shares_no_link_with_the_first_where_the_network_allows_it(seed):
    graph = nx.relabel_nodes(nx.random_regular_graph(3, 10, seed), "n{}".format)
    network = ready(map(link, graph.edges))
    names = {format_id(each.settings.router_id): name for name, each in network.machines.items()}
    for name in graph:
        for backup in network.show(name, "backup")["backups"]:
            neighbor = names[backup["router_id"]]
            first = list(itertools.pairwise(map(names.get, backup["path"])))
            rest = nx.restricted_view(graph, [], [(name, neighbor), *first])
            if nx.has_path(rest, name, neighbor):
                assert nx.is_path(rest, [names[each] for each in backup["secondary"]])


def test_two_links_that_break_each_other_s_detours_are_carried_by_the_secondary_ones():
    network = ready(["ab", "ac", "cb", "ad", "de", "ef", "fb"])
    network.set_link("a", "b", "carrier")
    network.set_link("c", "b", "carrier")
    network.run(0.002)
    assert (paths(network, "c", "b"), paths(network, "b", "a")) == ({"c a d e f b"}, {"b f e d a"})
    streams = Streams(network, itertools.permutations("abcdef", 2))
    network.run(2)
    assert (requests(network), streams.loops, any(streams.lost.values())) == (0, [], False)
    assert not any(each.log.counters["recovery.verdicts.node"] for each in network.routers().values())


def test_links_that_break_both_detours_converge_at_once():
    network = ready(["ab", "ac", "cb", "ag", "gb", "ad", "de", "ef", "fb"])
    for name in "acg":
        network.set_link(name, "b", "carrier")
    network.run(0.002)
    assert (paths(network, "a", "b"), paths(network, "b", "a")) == ({"a d e f b"}, {"b f e d a"})
    assert not network.show("e", "backup")["ordered"]
    converged(network)
    assert network.show("e", "backup")["ordered"]


def test_a_router_that_loses_its_links_a_moment_apart_still_asks_for_it():
    """Its SPF may run between the two, when the LSDB has a link that the kernel has lost."""
    network = ready(["ab", "ac", "cb", "ag", "gb", "ad", "de", "ef", "fb"])
    network.set_link("a", "b", "carrier")
    network.run(0.015)
    network.set_link("c", "b", "carrier")
    network.set_link("g", "b", "carrier")
    network.run(0.002)
    assert paths(network, "b", "a") == {"b f e d a"}


def test_a_long_backup_delivers_although_the_way_there_and_back_has_over_64_hops():
    network = converged(replace(load_topology("ring:50"), qos=UNMEASURED))
    network.set_link("r19", "r20", "carrier")
    network.run(0.01)
    found = [path for name in network.routers() if name != "r20" for path in paths(network, name, "r20")]
    assert (requests(network), max(path.count(" ") for path in found)) == (0, 24 + 49)


@pytest.mark.parametrize(("tail", "at_once"), [(50, False), (56, True)])
def test_a_backup_that_would_pass_the_hop_limit_is_not_waited_on(tail, at_once):
    ring = [(f"r{n}", f"r{(n + 1) % 7}") for n in range(7)]
    chain = itertools.pairwise(["r0", *(f"t{n}" for n in range(tail))])
    network = ready(map(link, [*ring, *chain]))
    network.set_link("r0", "r1", "carrier")
    network.run(0.01)
    assert bool(requests(network)) == at_once
    assert paths(network, f"t{tail - 1}", "r1")


def test_a_withdrawn_exit_is_left_at_once_without_a_request():
    network = ready(["ab", "bc", "cd", "de"], externals=announced_by("a", "e"))
    reconfigure(network, "a", externals=())
    network.run(0.01)
    assert (next_routers(network, "b", OUTSIDE), requests(network)) == ({"c"}, 0)


def test_a_filter_that_drops_repaired_traffic_makes_the_area_converge_at_once():
    network = ready(RING)
    network.router("d").set_strict_rpf(network.now, True)
    network.follow(network.machines["d"])
    converged(network)
    network.set_link("a", "b", "carrier")
    network.run(0.002)
    assert next_routers(network, "a", loopback(network, "b")) == {"e"}


def lan_with_dr_c():
    built = topology(["abcg", "ad", "de", "ef", "fb", "ce"], qos=UNMEASURED)
    routers = tuple(replace(each, priority={"b": 5, "c": 9}.get(each.name, 1)) for each in built.routers)
    return converged(Network(replace(built, routers=routers), reaction=MEASURED))


def test_a_pulled_lan_cable_costs_only_the_time_that_the_lsa_takes():
    network = lan_with_dr_c()
    streams = Streams(network, [("b", "a"), ("a", "b"), ("g", "b")], 0.001)
    network.set_link("b", "a", "carrier")
    network.run(8)
    assert streams.lost["b", "a"] == []
    assert max(len(each) for each in streams.lost.values()) <= 7


def test_the_death_of_a_dr_reaches_the_routers_that_hear_only_from_it():
    network = lan_with_dr_c()
    streams = Streams(network, [("g", "e")], 0.001)
    network.set_node("c", "carrier")
    network.run(1.5)
    assert len(streams.lost["g", "e"]) <= 10


def test_the_second_end_s_lsa_of_a_failed_link_needs_no_spf_run():
    network = ready([*RING[:2], link("cd", delay=0.1), *RING[3:]])
    counters = network.router("c").log.counters
    before = counters["ospf.spf_runs"]
    network.set_link("a", "b", "carrier")
    network.run(1)
    assert counters["ospf.spf_runs"] == before + 1


def test_a_router_that_stops_does_not_end_the_order_of_updates():
    """It flushes the LSA with its capabilities, which some read before their SPF run and some after."""
    network = converged(Network(topology([*RING[:4], "ef", "fg", "ga"], qos=UNMEASURED), reaction=MEASURED))
    streams = Streams(network, [("a", "c"), ("g", "c"), ("c", "a")], 0.001)
    network.stop("b")
    network.run(2)
    assert streams.loops == []
    assert max(len(each) for each in streams.lost.values()) <= 2


@pytest.mark.thorough
def test_a_route_that_is_too_long_to_deliver_does_not_wait_for_its_turn():
    network = Network(replace(load_topology("ring:70"), qos=UNMEASURED))
    network.set_link("r1", "r2", "carrier")
    network.converge()
    network.set_link("r1", "r2", None)
    network.run(0.1)
    assert paths(network, "r70", "r2") == {"r70 r1 r2"}


def test_a_neighbour_that_is_suspected_on_a_lan_still_replaces_the_lost_link_to_it():
    """Its end of the failed link has not been heard of yet, so it might be dead."""
    links = [link("ab", cost=1), link("abc", delay=0.005), "ad"]
    network = converged(Network(topology(links, qos=UNMEASURED), reaction=MEASURED))
    streams = Streams(network, [("d", "b")], 0.001)
    network.set_link("a", "b", "carrier", network.wires[0].ends[0].port.link)
    network.run(1)
    assert len(streams.lost["d", "b"]) <= 2


def test_a_restarted_router_replaces_its_old_lsa_before_its_slowest_adjacency_is_up():
    """The old one draws traffic as soon as one neighbour is back, so the router needs routes by then."""
    network = ready(["ab", "bc", link("bd", delay=0.3), link("ad", cost=50), link("cd", cost=50)])
    network.set_node("b", "carrier")
    network.run(0.05)
    network.set_node("b", None)
    network.run(0.05)
    assert paths(network, "a", "c") == {"a b c"}


@pytest.mark.parametrize(("absence", "most_lost"), [(0.1, 1), (0.4, 0)])
def test_no_route_waits_to_leave_a_router_that_has_restarted(absence, most_lost):
    """Its far adjacency takes long to come up, and until then it sends the packets back.

    After the longer absence the loss of that adjacency is known, and the route stays on its backup.
    """
    network = ready(["ab", link("bc", delay=0.3), "ad", link("de", delay=0.3), "ec"])
    network.set_node("b", "carrier")
    network.run(absence)
    network.set_node("b", None)
    streams = Streams(network, [("a", "c")])
    network.run(5)
    assert len(streams.lost["a", "c"]) <= most_lost
    assert (streams.loops, paths(network, "a", "c")) == ([], {"a b c"})
