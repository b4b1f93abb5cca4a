"""Balancing in virtual time, against the lab's optimum, which shares no code with it."""

import itertools
import random

import pytest
from msgspec.structs import replace

from emulation.papers.optimum import lowest_peak
from emulation.sim.matrix_run import MatrixRun
from emulation.sim.packet_traffic import PacketTraffic
from emulation.topology.matrices import scaled
from emulation.topology.model import Demand, External, Host
from emulation.traffic.flow import Flow
from qosd.base.driver import BALANCE_LABELS
from qosd.config.lsp import EngineeringSettings
from qosd.config.ospf import PrefixText
from qosd.lsp.balance import solver
from qosd.lsp.balance.hash_ranges import reassign
from tests.qosd.lsp.support import add
from tests.support.network import Network
from tests.support.virtual import link, paths, random_links, reconfigure, topology, traffic_class

BALANCE = EngineeringSettings(method="balance")
MBIT = 1_024_000  # The QoS LSA holds multiples of this exactly.
TRIANGLE = ["ab", "ac", "cb"]


def started(links, engineering=BALANCE, **keys):
    links = [link(each, bandwidth=10 * MBIT) if isinstance(each, str) else each for each in links]
    return MatrixRun(Network(topology(links, engineering=engineering, **keys)))


def demand(ends, megabits):
    return Demand(source=ends[0], target=ends[1], rate=round(megabits * MBIT))


def random_matrix(network, seed, load):
    chance, names = random.Random(seed), [each.name for each in network.routers]
    demands = [demand(ends, chance.expovariate(1)) for ends in itertools.permutations(names, 2)]
    return scaled(demands, load / lowest_peak(network, demands))


def total(run, counter):
    return sum(each.log.counters[counter] for each in run.network.routers().values())


def planners(run):
    return {run.network.show(name, "balance")["areas"][0]["planner"] for name in run.network.routers()}


@pytest.mark.parametrize(("seed", "load"), [(0, 0.9), (4, 0.1), (2, 0.99), (3, 1.5)])
def test_it_reaches_the_optimum_at_any_load_and_then_holds_still(seed, load):
    run = started(random_links(seed))
    demands = random_matrix(run.network.plan.topology, seed, load)
    run.offer(demands)
    early, late = run.run(15), run.run(30)
    assert early[0].peak > 1.1 * load and late[-1].peak < 1.025 * load
    assert max(each.peak_in_between for each in early) < 1.05 * early[0].peak
    assert late[-1].path_changes == early[-1].path_changes
    assert late[-1].carried >= early[0].carried
    assert load > 1 or late[-1].carried == pytest.approx(sum(each.rate for each in demands))


def test_it_moves_only_what_it_must_and_returns_when_the_traffic_allows():
    run = started([*TRIANGLE, "bd"])
    run.offer([demand("ab", 8), demand("ba", 1), demand("cd", 0.5)])
    assert run.run(10)[-1].peak == pytest.approx(0.425, abs=0.005)
    assert paths(run.network, "a", "b") == {"a b", "a c b"}
    assert (paths(run.network, "b", "a"), paths(run.network, "c", "d")) == ({"b a"}, {"c b d"})
    run.offer([demand("ab", 4), demand("bd", 9)])
    run.run(40)
    assert not any(each.rib.forwarding.steering for each in run.network.routers().values())


def test_an_overload_that_cannot_be_helped_does_not_excuse_another():
    run = started([*TRIANGLE, "de", "cd"])
    run.offer([demand("ab", 15), demand("de", 30)])
    assert run.run(10)[-1].carried == pytest.approx(25 * MBIT, rel=0.001)


@pytest.mark.parametrize(
    ("keys", "peak"), [({}, 0.3), ({"max_paths": 1}, 0.45), ({"hops": 2}, 0.45), ({"colours": (1,)}, 0.45)]
)
def test_the_settings_limit_the_paths(keys, peak):
    coloured = [link(ends, bandwidth=10 * MBIT, colours=(1,)) for ends in ("ad", "de", "eb")]
    run = started([*TRIANGLE, *coloured], replace(BALANCE, **keys))
    run.offer([demand("ab", 9)])
    assert run.run(10)[-1].peak == pytest.approx(peak, abs=0.005)


def test_a_failed_link_loses_nothing_that_ospf_would_not_and_is_planned_around():
    run = started([*TRIANGLE, "ad", "de", "ef", "fb"])
    run.offer([demand("ab", 9)])
    run.run(10)
    run.network.set_link("e", "f", "carrier")
    run.network.run(0.002)
    assert paths(run.network, "a", "b")
    assert run.run(4)[-1].peak == pytest.approx(0.45, abs=0.005)
    run.network.set_link("e", "f", None)
    assert run.run(12)[-1].peak == pytest.approx(0.3, abs=0.005)


def test_another_router_takes_over_from_a_lost_planner_and_moves_no_flow():
    run = started([*TRIANGLE, "cz"])
    run.offer([demand("ab", 8)])
    before = run.run(10)[-1]
    assert planners(run) == {"10.0.0.4"}
    for failure, planner in (("silent", "10.0.0.3"), (None, "10.0.0.4")):
        run.network.set_node("z", failure)
        assert {(each.peak, each.path_changes) for each in run.run(12)} == {
            (before.peak, before.path_changes)
        }
        assert planners(run) == {planner}
    run.network.set_node("z", "carrier")
    run.offer([demand("ba", 6)])
    assert run.run(10)[-1].peak == pytest.approx(0.3, abs=0.005)


def test_a_router_whose_solver_fails_leaves_the_planning_to_another(monkeypatch):
    answers, solve = ["no memory"], solver.solve
    monkeypatch.setattr(solver, "solve", lambda problem: answers.pop() if answers else solve(problem))
    run = started(TRIANGLE)
    run.offer([demand("ab", 8)])
    assert run.run(12)[-1].peak == pytest.approx(0.4, abs=0.005)
    assert total(run, "balance.solver_failures") == 1 and planners(run) == {"10.0.0.2"}


def test_a_class_is_balanced_within_its_bounds_and_leaves_a_path_that_breaks_them():
    slow = [link(ends, bandwidth=10 * MBIT, delay=0.02) for ends in ("ad", "db")]
    run = started([*TRIANGLE, *slow], classes=(traffic_class(delay="15ms"),))
    network = run.network
    network.offer("a", "b", 8 * MBIT, dscp=34)
    run.offer([demand("ab", 1)])
    assert run.run(16)[-1].peak == pytest.approx(0.4, abs=0.01)
    assert paths(network, "a", "b", dscp=34) == {"a b", "a c b"}
    assert paths(network, "a", "b") == {"a d b"}
    network.impair("c", "b", delay=0.05)
    run.run(15)
    assert paths(network, "a", "b", dscp=34) == {"a b"}


def test_class_flows_that_take_turns_do_not_need_a_plan_for_each_burst():
    run = started(["ab"], classes=(traffic_class(),))
    flows = [run.network.offer(*ends, 0, dscp=34) for ends in ("ab", "ba")]
    for turn in range(5):
        flows[turn % 2].rate, flows[1 - turn % 2].rate = MBIT, 0
        run.run(6)
    assert total(run, "balance.plans") == 2


def test_a_named_path_stays_and_is_planned_around():
    run = started(TRIANGLE)
    add(run.network, "a", "b", "4Mbit", via="c")
    run.network.offer("a", "b", 4 * MBIT, port=5004)
    run.offer([demand("ab", 8)])
    assert run.run(20)[-1].peak == pytest.approx(0.6, abs=0.01)
    assert paths(run.network, "a", "b", port=5004) == {"a c b"}


@pytest.mark.parametrize("seed", range(4))
def test_beside_routers_that_do_not_balance_it_never_loops_or_does_worse(seed):
    run = started(random_links(seed), stock=[f"n{seed + 2}"])
    reconfigure(run.network, f"n{seed + 4}", engineering=None)
    demands = random_matrix(run.network.plan.topology, seed, 0.3)
    run.offer(demands)
    samples = run.run(25)
    assert max(each.peak_in_between for each in samples) < 1.02 * samples[0].peak
    assert {path.fate for _, path in run.network.fluid.carried} == {"delivered"}
    assert samples[-1].path_changes == samples[-12].path_changes


def test_each_area_is_balanced_and_an_external_route_leaves_more_specific_ones_alone():
    far = [link(ends, bandwidth=10 * MBIT, area=1) for ends in ("bd", "be", "ed")]
    external = External(router="b", prefixes=(PrefixText.parse("2001:db8::/32"),))
    run = started([*TRIANGLE, *far], hosts=(Host(name="h", router="b", ospf=False),), externals=(external,))
    run.offer([demand("ah", 4), demand("ad", 4), demand("db", 6)])
    assert run.run(12)[-1].peak == pytest.approx(0.4, abs=0.005)
    run.offer([demand("ah", 6), demand("db", 6)])
    assert run.run(14)[-1].peak == pytest.approx(0.3, abs=0.005)
    assert paths(run.network, "a", "h") == {"a b h", "a c b h"}
    assert paths(run.network, "a", "c") == {"a c"}


def test_a_strict_reverse_path_filter_ends_all_detours():
    run = started(TRIANGLE)
    run.offer([demand("ab", 8)])
    assert run.run(10)[-1].peak == pytest.approx(0.4, abs=0.005)
    run.network.router("b").set_strict_rpf(run.network.now, True)
    assert run.run(8)[-1].peak == pytest.approx(0.8)


def test_one_large_flow_is_not_chased_from_path_to_path():
    run = started(TRIANGLE)
    PacketTraffic(run.network, [Flow(name="f", source="a", target="b", rate=8 * MBIT, size=1500, stop=40)])
    run.network.run(40)
    assert total(run, "balance.plans") == 1


@pytest.mark.parametrize("greedy", [True, False])
def test_only_traffic_that_fills_the_room_of_a_plan_holds_the_next_one_down(greedy):
    run, rate = started(TRIANGLE), 10 if greedy else 18
    for _ in range(40):
        run.offer([demand("ab", rate)])
        peak = run.run(0.5)[-1].peak
        rate /= peak if greedy else 1  # As TCP does, it grows until a link is full.
    assert paths(run.network, "a", "b") == {"a b", "a c b"} and peak > 0.85
    assert total(run, "balance.hold_downs") == greedy


def test_traffic_that_wavers_changes_few_paths():
    run = started(random_links(5))
    demands, chance = random_matrix(run.network.plan.topology, 5, 0.6), random.Random(5)
    for _ in range(60):
        run.offer([replace(each, rate=round(each.rate * chance.uniform(0.8, 1.2))) for each in demands])
        last = run.run(1)[-1]
    assert total(run, "balance.plans") <= 5 and last.peak < 0.6 * 1.2


def test_switched_off_it_leaves_nothing():
    run = started([*TRIANGLE, "ad", "de", "eb"])
    run.offer([demand("ab", 9)])
    run.run(10)
    assert set(run.network.router("d").rib.forwarding.labels) & set(BALANCE_LABELS)
    for name in run.network.routers():
        reconfigure(run.network, name, engineering=None)
    assert run.run(5)[-1].peak == pytest.approx(0.9)
    for router in run.network.routers().values():
        assert not set(router.rib.forwarding.labels) & set(BALANCE_LABELS)
        assert not [each for each in router.ospf.areas[0].lsdb if 0x4000 <= each.key[1] < 0x10000]


def test_a_new_split_moves_only_the_flows_whose_share_moves():
    chance, ranges = random.Random(1), [(0, 100)]
    for _ in range(300):
        owners = chance.sample(range(6), chance.randint(1, 4))
        cuts = [0, *sorted(chance.choices(range(101), k=len(owners) - 1)), 100]
        wanted = {
            owner: high - low for owner, (low, high) in zip(owners, itertools.pairwise(cuts), strict=True)
        }
        old = [owner for owner, width in ranges for _ in range(width)]
        ranges = reassign(ranges, wanted)
        new = [owner for owner, width in ranges for _ in range(width)]
        assert {owner: new.count(owner) for owner in wanted} == wanted
        assert sum(a != b for a, b in zip(old, new, strict=True)) == sum(
            max(n - old.count(owner), 0) for owner, n in wanted.items()
        )
