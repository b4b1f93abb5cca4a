import codecs
import itertools

import pytest

from emulation import UserError, load_scenario, parse_scenario
from emulation.plan.faults import Impair, SetLink, SetNode
from emulation.scenario.events import AddRouter
from tests.support.labs import qoslab
from topologies import built_in

HEAD = "topology: fish\nduration: 20s\n"
FLOW = "traffic: [{name: v, source: h1, target: h6, rate: 1M}]\n"


def trials(text, **options):
    return parse_scenario(HEAD + text, **options).trials


@pytest.mark.parametrize("name", built_in("scenarios"))
def test_built_in_scenarios_can_be_checked_without_running(name):
    assert "the run ends" in qoslab("run", name, "--check").stdout


def test_the_demand_matrix_is_sndlibs_and_the_same_in_every_variant():
    plain, qos, frr = load_scenario("nobel-us").trials
    assert len(qos.traffic["demands"]) == 91
    assert sum(flow.rate for flow in qos.traffic["demands"]) == pytest.approx(0.012 * 5420e6)
    assert plain.flows == qos.flows == frr.flows
    assert len({flow.seed for flow in qos.flows}) == 92
    assert (len(plain.topology.classes), len(qos.topology.classes)) == (0, 1)
    assert {router.daemon for router in frr.topology.routers} == {"frr"}


def test_the_timeline_becomes_single_events_in_order():
    (trial,) = trials("""timeline:
      - {at: 9s, restore: r4}
      - {at: 1s, flap: [r3, r4], times: 2, down: 500ms, up: 2s, silent: yes}
      - {at: 2s, fail: r4}
      - {at: 3s, impair: [r7, r8], delay: 10ms, bandwidth: 1Mbit}
      - {at: 10, add: r8}""")
    assert trial.events == (
        (1, SetLink("r3", "r4", None, "silent")),
        (1.5, SetLink("r3", "r4", None, None)),
        (2, SetNode("r4", "carrier")),
        (3, Impair("r7", "r8", None, {"delay": 0.01, "bandwidth": 1_000_000})),
        (3.5, SetLink("r3", "r4", None, "silent")),
        (4, SetLink("r3", "r4", None, None)),
        (9, SetNode("r4", None)),
        (10, AddRouter("r8")),
    )


def test_random_failures_follow_the_seed_and_not_the_variant():
    text = "timeline: [{at: 1s, random: link, times: 8}]\nvariants: [a, {name: b, links: [[r1, r2]]}]"
    a, b = trials(text)
    assert a.events == b.events == trials(text)[0].events != trials(text, seed=2)[0].events
    assert len(a.events) == 16
    assert len({event.action.link for event in a.events}) > 2


def test_a_request_becomes_the_routers_command():
    plain, protected = trials("""
timeline:
  - {at: 1s, request: {name: 007, router: r1, to: h6, bandwidth: 2Mbit, udp_port: 5004, via: [r3, r7]}}
  - {at: 2s, remove: 007}
variants: [plain, {name: protected, requests: {protect: haskin}}]""")
    request = {"command": "path-add", "name": "007", "to": "2001:db8:2:3::/64", "bandwidth": "2Mbit"}
    request |= {"udp_port": 5004, "via": ["10.0.0.3", "10.0.0.7"]}
    assert [(each.router, each.request) for _, each in plain.events] == [
        ("r1", request),
        ("r1", {"command": "path-del", "name": "007"}),
    ]
    assert protected.events[0].action.request == request | {"protect": "haskin"}


def test_a_variant_overrides_any_key_of_the_topology():
    same, other = trials("""variants:
      - same
      - {name: x, daemon: bird, routers: {r3: qosd}, algorithm: spf, policy: periodic,
         hello: 2, scale: 0.5}""")
    topology = other.topology
    assert [router.name for router in topology.routers if router.daemon != "bird"] == ["r3"]
    assert (topology.classes[0].algorithm, topology.qos.policy, topology.dead) == ("spf", "periodic", 8)
    assert 2 * topology.links[0].bandwidth == same.topology.links[0].bandwidth


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("trafic: []", "trafic: unknown key; did you mean 'traffic'"),
        ("version: 2", "upgrade qoslab"),
        ("interval: 0", "at least 10ms"),
        ("traffic: [{source: h1, target: h66, rate: 1M}]", "no node 'h66'; did you mean 'h6'"),
        ("traffic: [{source: h1, target: h6, rate: 3}]", "at least 1kbit"),
        ("traffic: [{source: h1, target: h6, rate: 1M, stop: 30s}]", "within the run's duration"),
        ("traffic: [{source: h1, target: h6, rate: 1M, on: 1s}]", "other than on-off"),
        ("traffic: [&f {source: h1, target: h6, rate: 1M}, *f]", "two flows are named"),
        ("traffic: [{demands: 1}]", "has no demands"),
        ("timeline: [{at: 1s}]", "an item has one of fail, restore"),
        ("timeline: [{at: 1s, fail: r3, restore: r4}]", "need an item each"),
        ("timeline: [{at: 1s, fail: [r1, r6]}]", "no link between 'r1' and 'r6'"),
        ("timeline: [{at: 1s, fail: []}]", "two ends"),
        ("timeline: [{at: 1s, fail: r3, delay: 1ms}]", "delay: this does not go with 'fail'"),
        ("timeline: [{at: 1s, restore: r3}]", "nothing fails this"),
        ("timeline: [{at: 1s, flap: r3, times: 11}]", "the run is over"),
        ("timeline: [{at: 1s, remove: p}]", "no path 'p'"),
        ("timeline: [{at: 1s, request: {name: p, to: h6}}]", "missing key `router`"),
        ("timeline: [{at: 1s, request: {name: [p], router: r1, to: h6}}]", "expected a single value"),
        ("variants: [a, a]", "a name of its own"),
        ("variants: [{name: a, algorithm: wps}]", "algorithm: .*wsp"),
        ("variants: [{name: a, policy: periodik}]", "policy: .*did you mean 'periodic'"),
        ("variants: [{name: a, routers: {r33: frr}}]", "did you mean 'r3'"),
        ("captures: [[r1, r6]]", "no link between"),
        ("expect: [{flow: v}]", "say what is expected"),
        ("expect: [{flow: w, max_loss: 1%}]", "no flow 'w'"),
        ("expect: [{flow: v, max_loss: 1%, by: 20s}]", "within the run's duration"),
        ("expect: [{flow: v, max_loss: 1%, variants: qos}]", "no variant 'qos'"),
        ("expect: [{flow: v, max_load: 1M}]", "does not go with a flow"),
        ("expect: [{flow: v, avoid: r9}]", "no node 'r9'"),
    ],
)
def test_a_mistake_is_named_with_its_line(text, message):
    with pytest.raises(UserError, match=f"^scenario: line 3: .*{message}"):
        trials(f"{text}\n{'' if text.startswith('traffic') else FLOW}")


def test_a_file_from_windows_reads_the_same_and_finds_its_topology_beside_it(tmp_path):
    (tmp_path / "net.txt").write_text("a b\n")
    text = (
        "topology: net.txt\nduration: 1 s\ntraffic:\n- {name: vid\xe9o, source: a, target: b, rate: 1 Mbps}\n"
    )
    for encoding, end in itertools.product(("utf-8-sig", "utf-16", "cp1252"), ("\n", "\r\n")):
        (tmp_path / "s.yaml").write_bytes(codecs.encode(text.replace("\n", end), encoding))
        assert load_scenario(tmp_path / "s.yaml").trials == parse_scenario(text, folder=tmp_path).trials


def test_only_a_link_fails_in_one_direction():
    (trial,) = trials("timeline: [{at: 1s, fail: [r4, r3], one_way: true}]")
    assert trial.events == ((1, SetLink("r4", "r3", None, "one-way")),)
    with pytest.raises(UserError, match="only a link can fail in one direction"):
        trials("timeline: [{at: 1s, fail: r4, one_way: true}]")
