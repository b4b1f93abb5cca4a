import argparse
import json
from xml.etree import ElementTree

import networkx as nx
import pytest

from emulation.cli.info import register
from emulation.topology.sources import load_topology
from qosd.cli.output import run_command

ODD_NAMES = """
routers: ['<b>x</b>', 'say "\\', c, alone]
links: [['<b>x</b>', 'say "\\', c], [c, '<b>x</b>'], [c, '<b>x</b>']]
hosts: {h: c}
"""


@pytest.fixture
def info(capsys):
    parser = argparse.ArgumentParser(prog="qoslab")
    register(parser.add_subparsers())
    return lambda *words: (run_command(parser, ["info", *map(str, words)]), *capsys.readouterr())


def test_json_on_stdout_and_notes_on_stderr(info):
    status, out, err = info("sndlib:nobel-us", "--json")
    assert status == 0
    assert json.loads(out) == {
        "routers": 14,
        "links": 21,
        "hosts": 0,
        "classes": 0,
        "demands": 91,
        "islands": 1,
    }
    assert "links without a speed, given 100 Mbit/s: 21" in err


def test_full(info):
    out = info("fish", "--full")[1]
    assert "10 Mbit/s to 100 Mbit/s" in out
    assert "r7 -- r8" in out
    assert json.loads(info("fish", "--full", "--json")[1])["topology"]["classes"][0]["bandwidth"] == 4_000_000


def test_failure_is_one_line(info):
    assert info("fsh") == (1, "", "qoslab: fsh: no such file or built-in topology; did you mean 'fish'?\n")


def test_graphml_export_reads_back(info, load, tmp_path):
    original = load("base: zoo:Abilene\ndefaults: {delay: distance, loss: 0.1%, cost: 3, bandwidth: 7Mbit}")
    info(tmp_path / "net.yaml", "--export", tmp_path / "out.graphml")
    again = load_topology(str(tmp_path / "out.graphml"))
    assert (again.routers, again.links) == (original.routers, original.links)
    assert nx.read_graphml(tmp_path / "out.graphml").size() == 14


def test_exports_keep_names_as_text(info, tmp_path):
    (tmp_path / "net.yaml").write_text(ODD_NAMES)
    assert (
        json.loads(info(tmp_path / "net.yaml", "--json", "--export", tmp_path / "out.svg")[1])["islands"] == 2
    )
    picture = ElementTree.parse(tmp_path / "out.svg")
    labels = [text.text for text in picture.findall(".//{*}text")]
    assert labels == ["<b>x</b>", 'say "\\', "c", "alone", "h", "lan1"]
    assert len({path.get("d") for path in picture.findall(".//{*}path")}) == 6
    info(tmp_path / "net.yaml", "--export", tmp_path / "out.dot")
    assert r'[label="say \"\\", ' in (tmp_path / "out.dot").read_text()


def test_export_overwrites_nothing(info, tmp_path):
    (tmp_path / "mine.graphml").write_text("precious")
    assert info("fish", "--export", tmp_path / "mine.graphml")[0] == 1
    assert (tmp_path / "mine.graphml").read_text() == "precious"
