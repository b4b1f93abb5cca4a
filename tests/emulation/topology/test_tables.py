"""Edge lists as people keep them, and numbers that could be misread."""

import pytest

from emulation.scenario.reader import parse_scenario
from qosd.base.errors import UserError


def ends(topology):
    return [link.ends for link in topology.links]


@pytest.mark.parametrize(
    "heading",
    [
        "Router A,Router B",
        "u,v",
        "node_1,node_2",
        "Source Node,Destination Node",
        "A-End,Z-End",
        "Von,Nach,Cost",
    ],
)
def test_headings(load, heading):
    assert ends(load(f"{heading}\n1,2\n2,3\n", "net.csv")) == [("1", "2"), ("2", "3")]


@pytest.mark.parametrize("text", ["node1,node2\nnode2,node3", "u,v\nv,w", "Router A,Router B,5M\nx,y,5M"])
def test_routers_that_are_named_like_headings(load, text):
    assert len(load(text, "net.csv").links) == 2


def test_an_unknown_heading_is_pointed_out(load):
    assert "if it is a heading" in load("Von,Nach\n1,2\n2,3\n", "net.csv").notes[0]


def test_opposite_arcs_are_one_link_and_repeated_ones_are_parallel(load):
    topology = load("A,B,10M\nB,A,10M\nB,C,1M\nB,C,2M\nC,B,2M\nC,B,5M\n", "net.csv")
    assert [link.bandwidth for link in topology.links] == [10**7, 2_000_000, 10**6]
    assert topology.notes == (
        "pairs of opposite arcs that differ, each made one link with the first arc's figures: 1",
        "pairs of opposite arcs, each made one link: 2",
    )


@pytest.mark.parametrize(
    ("rate", "delay", "megabits", "noted"),
    [
        ("1.000", "2,5", 1000, False),
        ("1.000,5", "2", 1000.5, False),
        ("1,500", "2,5", 1.5, False),
        ("1,000", "2.5", 1000, False),
        ("1.000", "2.5", 1, False),
        ("1.000", "2", 1, True),
        ("10\xa0000", "2", 10_000, False),
    ],
)
def test_the_other_numbers_tell_the_decimal_mark(load, rate, delay, megabits, noted):
    topology = load(f"source;target;Capacity (Mbit/s);Delay (ms)\nA;B;{rate};{delay}\n", "net.csv")
    assert (topology.links[0].bandwidth, bool(topology.notes)) == (megabits * 1e6, noted)


@pytest.mark.parametrize(
    ("rows", "message"),
    [("A;B;1,000", "'1,000' has a comma"), ("A;B;1.000\nB;C;2,5\nC;D;2.5", "1.000 is ambiguous")],
)
def test_a_mark_that_nothing_explains_is_refused(load, rows, message):
    with pytest.raises(UserError, match=f"line 2: {message}"):
        load(f"source;target;bw_mbps\n{rows}\n", "net.csv")


def test_indexed_links_as_a_spreadsheet_saves_them(load):
    assert ends(load('"a";"b 1 0"\n"b";"a 2 0"\n"*";"a 3 1"\n', "net.csv")) == [("a", "b")]


def test_small_bare_rates_stay_bits_and_get_a_warning(load):
    table = load("A,B,1000\n", "net.csv")
    assert table.links[0].bandwidth == 1000
    assert "write 1000Mbit" in table.notes[0]
    assert load("{base: net.csv, scale: 1e6}").notes == ()
    (note,) = load("routers: [a]\nclasses:\n- {name: v, dscp: 10, bandwidth: 4}").notes
    assert note.endswith(
        "line 3: bandwidth: 4 has no unit, so it means bit/s; if you mean Mbit/s, write 4Mbit"
    )
    scenario = parse_scenario(
        "topology: fish\nduration: 1s\ntraffic: [{name: f, source: h1, target: h6, rate: 1000000}]\n"
        "expect: [{flow: f, min_throughput: 5}]"
    )
    assert [note.split(": ")[2] for note in scenario.notes] == ["min_throughput"]


@pytest.mark.parametrize("twins", [("Paris", "paris"), ("Z\xfcrich", "Zu\u0308rich")])
def test_names_that_look_alike_get_a_note(load, twins):
    topology = load("a,{}\nb,{}\n".format(*twins), "net.csv")
    assert len(topology.routers) == 4
    assert "differ only in case or Unicode form" in topology.notes[0]


@pytest.mark.parametrize(("piece", "limit"), [("a,b\n", "200,100 lines"), ("a,", "200,000 characters")])
def test_huge_tables_are_refused(load, piece, limit):
    with pytest.raises(UserError, match=f"at most {limit}"):
        load(piece * 4_000_000, "net.csv")
