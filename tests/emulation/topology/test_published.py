import re
from collections import Counter

import networkx as nx
import pytest

from emulation.topology.model import Demand, Link, Router
from emulation.topology.sources import load_topology
from emulation.topology.speeds import speed_from_label
from qosd.base.errors import UserError

GML = """\
Creator "a test"
graph [
  node [ id 0 label "Z&#252;rich" Latitude 47.4 Longitude 8.5 ]
  node [ id 1 label "Hub" ]
  node [ id 2 label "Hub" ]
  node [ id 3 label "Hub-1" ]
  node [ id 4 ]
  edge [ source 1 target 0 LinkLabel "DS-3" ]
  edge [ source 0 target 1 LinkSpeedRaw 1.0E9 LinkLabel "OC-3" ]
  edge [ source 2 target 2 ]
  edge [ source 2 target 3 ]
]
"""
GRAPHML = """\
<?xml version="1.0" encoding="ISO-8859-2"?>
<graphml><key id="k" for="edge" attr.name="bandwidth"><default>2Mbit</default></key>
<graph edgedefault="directed"><node id="Łódź"/><node id="b"/>
<edge source="Łódź" target="b"/><edge source="b" target="Łódź"/>
</graph></graphml>
"""
SNDLIB = """\
?SNDlib native format; type: network; version: 1.0
META (
  unit = GBITPERSEC
)
NODES (
  a ( 400 300 )
  b
)
LINKS (
  L1 ( a b ) 2.5 0 0 0 ( )
)
DEMANDS (
  D1 ( b a ) 1 0.5 UNLIMITED
)
ADMISSIBLE_PATHS (
  D1 (
    P_0 ( L1 )
  )
)
"""


@pytest.mark.parametrize(
    "name", ["Abilene", "Cernet", "Geant2012", "Internetmci", "Kdl", "Nsfcnet", "Rediris"]
)
def test_zoo_formats_agree_with_each_other_and_with_networkx(samples, name):
    topology = load_topology(f"{samples}/zoo/{name}.graphml")
    assert topology == load_topology(f"{samples}/zoo/{name}.gml")
    graph = nx.read_graphml(samples / f"zoo/{name}.graphml", force_multigraph=True)
    names = dict(zip(graph, (router.name for router in topology.routers), strict=True))
    assert len(set(names.values())) == len(graph)
    expected = Counter(frozenset((names[a], names[b])) for a, b in graph.edges() if a != b)
    assert Counter(frozenset(link.ends) for link in topology.links) == expected
    assert [r.latitude for r in topology.routers] == [place for _, place in graph.nodes(data="Latitude")]


def test_zoo_speeds(samples):
    def speeds(name):
        return Counter(link.bandwidth / 1e6 for link in load_topology(f"{samples}/zoo/{name}.gml").links)

    assert speeds("Abilene") == {9953.28: 14}
    assert speeds("Internetmci") == {45: 27, 155: 17, 622: 1}
    assert speeds("Nsfcnet") == {2488.32: 3, 1000: 2, 100: 5}


@pytest.mark.parametrize(("name", "counts"), [("abilene", (12, 15, 132)), ("nobel-us", (14, 21, 91))])
def test_sndlib_formats_agree_with_each_other_and_with_topohub(samples, name, counts):
    topology = load_topology(f"{samples}/sndlib/{name}.txt")
    assert topology == load_topology(f"{samples}/sndlib/{name}.xml")
    assert (len(topology.routers), len(topology.links), len(topology.demands)) == counts
    other = load_topology(f"sndlib:{name}")
    assert [link.ends for link in topology.links] == [link.ends for link in other.links]
    assert set(topology.demands) == set(other.demands)


def test_messy_gml(load):
    topology = load(GML, "download.txt")
    assert [router.name for router in topology.routers] == ["Zürich", "Hub-1-1", "Hub-2", "Hub-1", "4"]
    assert topology.routers[0] == Router(name="Zürich", latitude=47.4, longitude=8.5)
    assert [link.bandwidth for link in topology.links] == [10**9, 44_736_000, 10**8]
    assert topology.notes == (
        "links without a speed, given 100 Mbit/s: 1",
        "routers that share a label, named LABEL-ID: 2",
        "self-loops, left out: 1",
    )


@pytest.mark.parametrize("encoding", ["iso-8859-2", "utf-8", "utf-16"])
def test_directed_graphml_in_its_declared_encoding_or_saved_again(load, encoding):
    assert load(GRAPHML.encode(encoding), "net.xml").links == (Link(ends=("Łódź", "b"), bandwidth=2_000_000),)


def test_sndlib_units_and_coordinates_off_the_earth(load):
    topology = load(SNDLIB, "net.txt")
    assert topology.routers == (Router(name="a"), Router(name="b"))
    assert topology.links == (Link(ends=("a", "b"), bandwidth=2_500_000_000),)
    assert topology.demands == (Demand(source="b", target="a", rate=500_000_000),)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("net.txt", "# two links\na b 10Mbit 5ms\nb  010 # last\n"),
        ("net.csv", "a,b,10Mbit,5ms\nb,010\n"),
        ("net.csv", "sep=;\nMy net;;;\nTo;From;Delay (ms);Capacity [Mbit/s]\nb;a;5,0;10\n;;;\n010;b;;\n"),
        ("net.tsv", 'source\ttarget\tbw_mbps\tdelay\tnote\n"a"\tb\t10\t5 ms\tx, y\nb\t010\n'),
    ],
)
def test_edge_lists(load, name, text):
    assert load(text, name).links == (
        Link(ends=("a", "b"), bandwidth=10**7, delay=0.005),
        Link(ends=("b", "010")),
    )


@pytest.mark.parametrize(
    ("label", "megabits"),
    [
        ("OC-192c", 9953.28),
        ("STM-4", 622.08),
        ("45 Mbps DS-3", 45),
        ("2,5 Gbit/s", 2500),
        ("1,000 Mb/s", 1000),
        ("2x10GE", 20_000),
        ("10 GigE", 10_000),
        ("T1", 1.544),
        ("Fast Ethernet", 100),
        ("Lit Fibre, 300 km", 0),
        ("large", 0),
    ],
)
def test_speeds_in_words(label, megabits):
    assert (speed_from_label(label) or 0) == round(megabits * 1e6)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("x.gml", GML[:-2], "line 2: not valid GML: this 'graph [' is never closed"),
        ("x.gml", GML.replace("target 3", "target 9"), "line 11: there is no node '9'"),
        ("x.gml", GML.replace("id 4", "id 3"), "line 7: node '3' is given twice"),
        ("x.gml", GML.replace("47.4", "north"), "line 3: the latitude must be a number"),
        ("x.gml", "graph [ ]", "the file has no nodes"),
        ("x.graphml", GRAPHML[:-12], "line 5: not valid XML"),
        ("x.graphml", '<!DOCTYPE a [<!ENTITY e "x">]><graphml/>', "line 1: entity declarations"),
        ("x.graphml", "<html/>", "line 1: expected GraphML or an SNDlib network, found <html>"),
        ("x.txt", SNDLIB.replace("2.5", "nan"), "line 10: a capacity must be a number"),
        ("x.txt", SNDLIB[: SNDLIB.index("  L1")], "line 9: this 'LINKS (' is never closed"),
        ("x.txt", "a b\nc\n", "line 2: expected two routers"),
        ("x.csv", "a,b,10\n", "line 1: 10 bit/s is not between 1kbit and 100Tbit; give a unit"),
        ("x.csv", "target,cost\nb,1\n", "line 1: the headings must include 'source' and 'target'"),
        ("x.xml", "\n", "the file is empty"),
        ("x.csv", "PK\3\4", "this is an archive or a workbook"),
        ("x.md", "Some words", "this is not YAML, GraphML, GML, DOT"),
    ],
    ids=lambda value: value[:20],
)
def test_errors_name_file_line_and_cause(load, name, text, message):
    with pytest.raises(UserError, match=re.escape(f"{name}: {message}")):
        load(text, name)
