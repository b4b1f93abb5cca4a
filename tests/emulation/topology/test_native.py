import contextlib
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emulation.topology.model import Demand, Host, Link, Router
from emulation.topology.native import read_yaml
from emulation.topology.sources import load_topology
from qosd.base.errors import UserError
from qosd.paths.graph import Medium

EVERYTHING = """\
version: 1
hello: 2
qos: {policy: periodic, measure: no, growth: 3}
defaults: {bandwidth: 1Mbit, cost: 7}
routers:
  a: {daemon: FRR, priority: 0}
  b: bird
  Zürich:
hosts:
  - {name: h, router: a, bandwidth: 5 Mbps}
links:
  - {ends: [a, b], bandwidth: 2Mbit, delay: 10ms, jitter: 1ms, loss: 2%, price: 3, colours: [1, 2]}
  - {ends: [a, b], type: broadcast, medium: satellite, cost: 010}
  - [a, b, Zürich]
classes:
  - {name: 1, dscp: 0x22, bandwidth: 4Mbit}
demands:
  - {source: a, target: b, rate: 1kbit}
"""
PAIR = "routers: [a, b]\n"


def test_every_key(load):
    topology = load(EVERYTHING)
    assert topology.routers == (
        Router(name="a", daemon="frr", priority=0),
        Router(name="b", daemon="bird"),
        Router(name="Zürich"),
    )
    assert topology.links == (
        Link(
            ends=("a", "b"),
            bandwidth=2_000_000,
            cost=7,
            delay=0.01,
            jitter=0.001,
            loss=0.02,
            price=3,
            colours=(1, 2),
        ),
        Link(ends=("a", "b"), type="broadcast", bandwidth=1_000_000, medium=Medium.SATELLITE),
        Link(ends=("a", "b", "Zürich"), type="broadcast", bandwidth=1_000_000, cost=7),
    )
    assert topology.hosts == (Host(name="h", router="a", bandwidth=5_000_000),)
    assert topology.demands == (Demand(source="a", target="b", rate=1000),)
    assert [(each.name, each.dscp, each.bandwidth) for each in topology.classes] == [("1", 34, 4_000_000)]
    assert (topology.qos.policy, topology.qos.measure, topology.qos.growth) == ("periodic", False, 3.0)
    assert (topology.name, topology.hello, topology.dead) == ("net", 2, 8)


@pytest.mark.parametrize("routers", ["[{}]", "{{{}}}"])
def test_names_stay_as_typed(load, routers):
    names = ["1", "010", "NO", "on", "1e3", "1.10", "null", "2024-01-01", "0x1F", "<b>x</b>", "北京"]
    listed = ", ".join(names)
    topology = load(f"routers: {routers.format(listed)}\nlinks: [[{listed}]]\nhosts: {{h: {{router: null}}}}")
    assert [router.name for router in topology.routers] == names == list(topology.links[0].ends)
    assert topology.hosts[0].router == "null"


@pytest.mark.parametrize(
    "saved",
    [
        *(EVERYTHING.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")),
        *(EVERYTHING.replace("\n", end) for end in ("\r\n", "\r", " \t\n", "\n\n")),
        EVERYTHING.replace("\n  ", "\n\xa0\xa0"),
        EVERYTHING.replace(": ", ":\t"),
        f"---\n{EVERYTHING}---\n",
    ],
    ids=lambda saved: "",
)
def test_as_editors_save_it(load, saved):
    assert load(saved) == load(EVERYTHING)


def test_legacy_code_page_is_read_and_noted(load):
    topology = load(EVERYTHING.encode("cp1252"))
    assert topology.routers[2].name == "Zürich"
    assert "Windows-1252" in topology.notes[0]


@pytest.mark.parametrize(("name", "code_page"), [("北京", "gbk"), ("Москва", "cp1251"), ("東京", "cp932")])
def test_other_code_pages_pass_in_comments_and_never_garble_a_name(load, name, code_page):
    assert load(f"routers: [a]  # {name}".encode(code_page)).routers == (Router(name="a"),)
    with pytest.raises(UserError, match="line 2: this is not UTF-8"):
        load(f"routers:\n- {name}".encode(code_page))


def test_anchors_and_merges(load):
    topology = load(PAIR + "links:\n- &slow {ends: [a, b], bandwidth: 1M, cost: 2}\n- {<<: *slow, cost: 3}")
    assert [(link.bandwidth, link.cost) for link in topology.links] == [(10**6, 2), (10**6, 3)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing", "the file is empty"),
        ("links: []", "no routers are given"),
        ("- a", "expected a table of keys"),
        ("routers: a, b", "line 1: routers: write a list in brackets"),
        ("routers: [a, a]", "line 1: routers: the name 'a' is given twice"),
        ('routers: ["a\\nb"]', "line 1: name: 'a\\nb' is not a name"),
        ("routers:\n  a: quagga", "line 2: daemon: 'quagga' is not known"),
        ("routers:\n\t- a", "line 2: not valid YAML: YAML does not allow a tab"),
        ("routers: [a\nlinks: []", "starts on line 1"),
        ("routers: {a: {latitude: 1}}", "both latitude and longitude"),
        (PAIR + "routers: [c]", "line 2: 'routers' is given twice; the first is on line 1"),
        (PAIR + "lniks: []", "line 2: lniks: unknown key; did you mean 'links'?"),
        (PAIR + "---\n" + PAIR, "line 3: a second YAML document"),
        (PAIR + "areas: []\nversion: 2", "line 3: version: this file is version 2"),
        (PAIR + "links:\n- ends: [a, b]\n  bandwith: 1M", "line 4: bandwith: unknown key; did you mean"),
        (PAIR + "links:\n- ends:\n  - a\n  - B", "line 5: ends: there is no router 'B'; did you mean 'b'?"),
        (PAIR + "links:\n- [a, a]", "line 3: ends: a link joins two or more different routers"),
        (PAIR + "links:\n- {cost: 1}", "line 3: links: missing key `ends`"),
        (PAIR + "links:\n- {ends: [a, b], cost:1}", "line 3: put a space after the colon"),
        (PAIR + "links:\n- {ends: [a, b], cost: 1.5}", "line 3: cost: expected a whole number, got '1.5'"),
        (PAIR + "links:\n- {ends: [a, b], cost: 0}", "line 3: cost: expected a whole number >= 1"),
        (PAIR + "links:\n- {ends: [a, b], delay: 10}", "line 3: delay: '10' needs a unit"),
        (PAIR + "links:\n- {ends: [a, b], bandwidth: 10}", "line 3: bandwidth: '10' is not between"),
        ("routers: [a, b, c]\nlinks: [{ends: [a, b, c], type: point-to-point}]", "line 2: type: a link with"),
        (PAIR + "hosts: {a: b}", "line 2: hosts: the name 'a' is given twice"),
        (PAIR + "hosts:\n  h: c", "line 3: router: there is no router 'c'"),
        (PAIR + "classes:\n- {name: x, dscp: 1}\n- {name: y, dscp: 1}", "line 4: dscp: 1 is given twice"),
        (PAIR + "classes:\n- {name: x, dscp: 1, algorithm: magic}", "line 3: algorithm: "),
        (PAIR + "hello: 5\ndead: 5", "line 3: dead: dead (5 s) must be longer"),
        (PAIR + "scale: 2", "line 2: scale: "),
        ("base: nsfnet\nrouters: {Seatle: frr}", "line 2: routers: 'Seatle' is not in nsfnet"),
        ("base: nsfnt", "line 1: base: nsfnt: no such file or built-in topology; did you mean 'nsfnet'?"),
        ("base: net.yaml", "cannot be its own base"),
        ("routers: " + "[" * 2000, "nested too deeply"),
        ("routers: &a {<<: *a}", "nested too deeply"),
        ("#" * 2_000_001, "at most 2,000,000 characters"),
    ],
    ids=lambda value: value[:30],
)
def test_errors_name_file_line_and_cause(load, text, message):
    with pytest.raises(UserError, match=rf"net\.yaml: .*{re.escape(message)}"):
        load(text)


def test_base_is_changed_and_extended(load):
    topology = load("""
        base: NSFNET
        defaults: {type: broadcast, bandwidth: 5Mbit}
        routers: {Seattle: frr, Anchorage: bird}
        links:
          - {ends: [Seattle, Palo-Alto], bandwidth: 1Mbit}
          - [Seattle, Anchorage]
        hosts: {h: Anchorage}
    """)
    assert (len(topology.routers), len(topology.links), len(topology.hosts)) == (15, 22, 1)
    assert topology.routers[13] == Router(name="Seattle", daemon="frr", latitude=47.33, longitude=-122.24)
    assert {link.type for link in topology.links} == {"broadcast"}
    assert [link.ends for link in topology.links if link.bandwidth != 5_000_000] == [("Palo-Alto", "Seattle")]


def test_base_lies_beside_the_file_and_passes_everything_on(load):
    assert load(EVERYTHING, "first.yaml") == load("base: first.yaml\nname: first")


def test_scale(load):
    topology = load("base: sndlib:nobel-us\nscale: 0.01")
    assert {link.bandwidth for link in topology.links} == {1_000_000}
    assert topology.demands[0] == Demand(source="Palo-Alto", target="San-Diego", rate=520_000)


def test_delay_by_distance_is_opt_in(load):
    assert {link.delay for link in load_topology("nsfnet").links} == {0}
    topology = load("base: nsfnet\ndefaults: {delay: distance}\nrouters: [x]\nlinks: [[x, Seattle]]")
    # topohub puts Palo Alto 704.13 km from San Diego.
    assert topology.links[0].delay == pytest.approx(704.13 / 200_000, rel=0.001)
    assert topology.links[-1].delay == 0
    assert topology.notes[0].endswith("no delay by distance: 1")


def test_the_manual_s_examples_load(load):
    manual = (Path(__file__).parents[3] / "docs/topologies.md").read_text()
    examples = re.findall(r"```yaml\n(.*?)```", manual, re.DOTALL)
    assert examples
    assert all(load(example).links for example in examples)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.integers(0, len(EVERYTHING)), st.integers(0, 12), st.text(" \n:,-[]{}&*!'\"#~0a\x07", max_size=3))
def test_damage_never_gives_a_traceback(start, length, insert):
    text = EVERYTHING[:start] + insert + EVERYTHING[start + length :]
    with contextlib.suppress(UserError):
        topology = read_yaml(text, "net.yaml", "net", load_topology)
        assert {end for link in topology.links for end in link.ends} <= {r.name for r in topology.routers}
