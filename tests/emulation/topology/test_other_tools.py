"""The files of other tools: published ones, and ones that networkx and Mininet write or ship."""

import json
import re
import shutil
from collections import Counter
from pathlib import Path

import mininet.examples
import networkx as nx
import pytest

from emulation.topology.export import export_topology
from emulation.topology.model import Host, Link
from emulation.topology.sources import load_topology
from qosd.base.errors import UserError

PUBLISHED = {
    "abilene-links.txt": (12, 15, 0),
    "frr01.clab.yml": (3, 3, 3),
    "rocketfuel-1755/latencies.intra": (87, 161, 0),
    "rocketfuel-1755/weights.intra": (87, 161, 0),
    "teal-B4.json": (12, 19, 0),
    "yates-abilene.dot": (12, 15, 12),
    "yed-small_internet.graphml": (15, 18, 0),
}
MININET = """\
from mininet.topo import Topo

class Pair(Topo):
    def build(self, bw=10):
        print("building")
        left, right = self.addSwitch("s1"), self.addSwitch("s2", dpid="2")
        self.addLink(left, right, bw=bw, delay="5ms", jitter=500, loss=2, use_htb=True)
        self.addLink(self.addHost("h1"), left, bw=0.5, delay="1ms")
        self.addLink(self.addHost("h2"), right)

topos = {"pair": Pair, "fast": lambda: Pair(1000)}
"""


def names(topology):
    return [router.name for router in topology.routers]


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_files_as_published_and_as_windows_saves_them(samples, tmp_path, name):
    topology = load_topology(samples / "formats" / name)
    assert (len(topology.routers), len(topology.links), len(topology.hosts)) == PUBLISHED[name]
    shutil.copytree(samples / "formats", tmp_path, dirs_exist_ok=True)
    for file in (tmp_path / name).parent.glob("*.*"):
        file.write_bytes(file.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert load_topology(tmp_path / name) == topology


def test_published_figures(samples):
    drawn = load_topology(samples / "formats/yed-small_internet.graphml")
    assert names(drawn)[:2] == ["as1r1", "as20r3"]
    assert {link.bandwidth for link in drawn.links} == {10**8}
    dot = load_topology(samples / "formats/yates-abilene.dot")
    assert {link.bandwidth for link in dot.links} == {10**9}
    assert dot.hosts[0] == Host(name="h1", router="s1", bandwidth=10**10)
    assert "edge attributes left out: dst_port, src_port" in dot.notes
    assert "write 5000Mbit" in load_topology(samples / "formats/teal-B4.json").notes[0]


def test_rocketfuel_keeps_the_ratios_of_its_weights(samples):
    folder = samples / "formats/rocketfuel-1755"
    weights, latencies = (
        nx.read_weighted_edgelist(folder / f"{name}.intra") for name in ("weights", "latencies")
    )
    for link in load_topology(folder / "weights.intra").links:
        assert link.cost == 2 * weights.edges[link.ends]["weight"]
        assert link.delay == latencies.edges[link.ends]["weight"] / 1000


@pytest.mark.parametrize(("name", "tool"), [("netlab-bfd.yml", "netlab"), ("kathara-lab.conf", "Kathara")])
def test_published_files_that_are_refused(samples, name, tool):
    with pytest.raises(UserError, match=f"this is a {tool} .* does not read"):
        load_topology(samples / "formats" / name)


def write_node_link(graph, path):
    Path(path).write_text(json.dumps(nx.node_link_data(graph, edges="edges"), indent=1))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("write", [nx.write_gml, nx.write_graphml, nx.nx_pydot.write_dot, write_node_link])
def test_what_networkx_writes(tmp_path, write, kind):
    graph = nx.MultiGraph()
    graph.add_edge("a", "New York", capacity=1e7, weight=0.5, latency="5ms", owner="x")
    graph.add_edge("a", "New York", capacity=2e6, weight=7, latency="40ms")
    write(kind(graph), tmp_path / "download.txt")
    topology = load_topology(tmp_path / "download.txt")
    assert topology.links == (
        Link(ends=("a", "New York"), bandwidth=10**7, cost=1, delay=0.005),
        Link(ends=("a", "New York"), bandwidth=2_000_000, cost=14, delay=0.04),
    )
    assert "edge attributes left out: owner" in topology.notes


@pytest.mark.parametrize(
    ("graph", "edges", "expected", "note"),
    [
        ({}, [{"bw": 10}, {"bw": 2500}], [{"bandwidth": 25e8}, {"bandwidth": 1e7}], "is read as Mbit/s"),
        ({}, [{"latency": 5}], [{"delay": 0.005}], "the delay has no unit, and is read as ms"),
        ({}, [{"latency": 0.02}], [{"delay": 0.02}], "the delay has no unit, and is read as s"),
        (
            {"capacity_unit": "Gbps"},
            [{"capacity": 10, "delay_us": 5}],
            [{"bandwidth": 1e10, "delay": 5e-6}],
            "",
        ),
        ({}, [{"weight": 1e6}, {"weight": 2e5}], [{"cost": 65535}, {"cost": 13107}], "1e+06 becomes 65535"),
        ({}, [{"weight": -1, "speed": "fast"}], [{}], "edge attributes left out: speed, weight"),
        ({}, [{"bandwidth": "1G", "capacity": "2G"}], [{"bandwidth": 1e9}], "left out: capacity"),
    ],
)
def test_figures_without_units_or_out_of_range(load, graph, edges, expected, note):
    links = [{"source": 0, "target": 1, **edge} for edge in edges]
    topology = load(json.dumps({"graph": graph, "nodes": [{"name": "a"}, {"name": "b"}], "links": links}))
    assert list(topology.links) == [Link(ends=("a", "b"), **each) for each in expected]
    assert note in "\n".join(topology.notes)


def test_dot_defaults_chains_ports_and_subgraphs(load):
    text = """/* a comment */ strict graph "x" {
        a -- b; edge [bandwidth="2Mbit"]
        subgraph cluster { edge [cost=3]; b:p1 -- "c:1" -- d }
        a -- {d e}; b -- a [delay="1ms"]; e [label=<<b>E</b>>]; node [label="\\N"]; f
    }"""
    topology = load(text, "net.txt")
    assert names(topology) == ["a", "b", "c:1", "d", "E", "f"]
    assert Counter((link.ends, link.cost, link.delay) for link in topology.links) == Counter(
        [
            (("a", "b"), 10, 0.001),
            (("b", "c:1"), 3, 0),
            (("c:1", "d"), 3, 0),
            (("a", "d"), 10, 0),
            (("a", "E"), 10, 0),
        ]
    )


@pytest.mark.parametrize("suffix", [".dot", ".graphml"])
def test_hosts_and_lans_read_back_from_an_export(load, tmp_path, suffix):
    original = load("""{routers: ['a "\\', b&c, d], links: [['a "\\', b&c, d]], hosts: {h: d}}""")
    export_topology(original, tmp_path / f"out{suffix}")
    again = load_topology(tmp_path / f"out{suffix}")
    assert (again.routers, again.links, again.hosts) == (original.routers, original.links, original.hosts)


def test_containerlab_bridges_defaults_and_outward_links(load):
    topology = load("""
        name: x
        topology:
          defaults: {kind: linux}
          kinds: {linux: {image: alpine}}
          nodes: {a: &srl {kind: nokia_srlinux}, 010: {<<: *srl}, c: {image: frr}, br: {kind: bridge}, pc: }
          links:
            - endpoints: [a:e1, br:1]
            - endpoints: [010:e1, br:2]
            - {type: veth, endpoints: [{node: c, interface: e1}, {node: br, interface: "3"}]}
            - endpoints: [pc:e1, a:e2]
            - endpoints: [a:e3, "host:tap"]
    """)
    assert topology.links == (Link(ends=("a", "010", "c"), type="broadcast"),)
    assert topology.hosts == (Host(name="pc", router="a"),)
    assert "links that leave the lab, left out: 1" in topology.notes


def test_a_mininet_file(tmp_path, capsys):
    (tmp_path / "my.py").write_text(MININET)
    topology = load_topology(f"{tmp_path}/my.py:pair")
    assert topology.links == (
        Link(ends=("s1", "s2"), bandwidth=10**7, delay=0.005, jitter=0.0005, loss=0.02),
    )
    assert topology.hosts == (
        Host(name="h1", router="s1", bandwidth=500_000, delay=0.001),
        Host(name="h2", router="s2"),
    )
    assert topology.notes == ("node options left out: dpid", "link options left out: use_htb")
    assert capsys.readouterr().out == ""
    assert load_topology(f"{tmp_path}/my.py:pair,bw=3").links[0].bandwidth == 3_000_000
    with pytest.raises(UserError, match="several topologies; add one of :pair, :fast"):
        load_topology(tmp_path / "my.py")


def test_mininet_s_own_example_of_a_router():
    topology = load_topology(Path(mininet.examples.__file__).with_name("linuxrouter.py"))
    assert (names(topology), len(topology.links), len(topology.hosts)) == (["r0", "s1", "s2", "s3"], 3, 3)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("x.py", "raise SystemExit", "this Python file has neither Mininet's `topos` nor a Topo class"),
        ("x.py", "topos = {}\nprint 'old'", "line 2: not valid Python 3"),
        ("x.py", "topos = {'t': lambda: 1 / 0}", "line 1: ZeroDivisionError"),
        ("x.py", "from mininet.net import Mininet\ntopos = Mininet()", "line 2: RuntimeError: this starts a"),
        (
            "x.py",
            MININET.replace("5ms", "soon").replace(', "fast"', "}#"),
            "link s1 - s2: delay: 'soon' is not",
        ),
        ("x.dot", "graph {\na -- b\nc -- [\n}", "line 3: not valid DOT"),
        ("x.dot", "graph " + "{" * 30 + "}" * 30, "subgraphs may be nested at most 5 deep"),
        ("x.json", '{"nodes": [{"id": 1}],\n"links": [}', "line 2: not valid JSON"),
        ("x.json", '{"nodes": [{"id": 1}], "links": [{"source": 1, "target": 2}]}', "there is no node '2'"),
        ("x.json", json.dumps(nx.cytoscape_data(nx.path_graph(2))), "this is a Cytoscape graph"),
        ("x.json", json.dumps(nx.adjacency_data(nx.path_graph(2))), "this is networkx's adjacency JSON"),
        ("x.gexf", "\n".join(nx.generate_gexf(nx.path_graph(2))), "this is a GEXF graph"),
        ("x.txt", "\n".join(nx.generate_pajek(nx.path_graph(2))), "this is a Pajek network"),
        ("x.yml", "nodes: [a, b]\nlinks: [a-b]", "this is a netlab topology"),
        ("x.yaml", "topology: fish\nduration: 5s", "this is a scenario and not a topology"),
        ("weights.intra", "a b 1\nb a\n", "line 2: a line of Rocketfuel's has two routers and a number"),
    ],
    ids=lambda value: value[:20],
)
def test_errors(load, name, text, message):
    with pytest.raises(UserError, match=re.escape(f"{name}: {message}")):
        load(text, name)
