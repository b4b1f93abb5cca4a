"""Paths in a router's TOML, in a topology's YAML, and on the command line."""

import pytest

from emulation.plan.plan import LabPlan
from emulation.topology.sources import load_topology
from qosd.base.errors import UserError
from qosd.base.schema import convert
from qosd.cli.main import main
from qosd.config.toml_file import dump_config, load_config
from qosd.lsp.constraints import from_wire, to_wire
from qosd.paths.request import Request

ROUTER = 'router_id = "10.0.0.1"\n[[interface]]\nname = "e0"\n'
PATH = '[[path]]\nname = "{}"\nto = "2001:db8::/64"\n'


def test_a_topology_s_keys_reach_the_router_s_file(tmp_path):
    (tmp_path / "t.yaml").write_text(
        "base: fish\nengineering: {threshold: 90%}\npre_resv: {bandwidth: 5Mbit}\n"
        "paths:\n- {name: v, ingress: r1, to: h6, source: h1, bandwidth: 4Mbit, via: [r3, r4, r5]}\n"
    )
    plan = LabPlan(load_topology(str(tmp_path / "t.yaml")))
    settings = plan.settings(plan.node("r1"), str(tmp_path / "s"))
    (tmp_path / "r.toml").write_text(dump_config(settings))
    assert load_config(tmp_path / "r.toml") == settings
    (path,) = settings.paths
    assert (path.to, path.source, path.via[0]) == ("2001:db8:2:3::2", "2001:db8:2:1::2", 0x0A000003)
    assert (settings.engineering.threshold, settings.pre_resv.interfaces) == (0.9, ("e1",))
    other = plan.settings(plan.node("r3"), "")
    assert other.engineering.enabled and not other.paths and not other.pre_resv


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("ingress: r9, to: h6", "line 3: ingress: no router 'r9' runs qosd"),
        ("ingress: r1, to: h7", "line 3: paths: to: there is no node 'h7'"),
        ("ingress: r1, to: h6, via: [h2]", "there is no router 'h2'"),
        ("ingress: r1, to: h6, algorithm: x", "there is no algorithm 'x'"),
        ("ingress: r1, to: h6, protect: makan", "did you mean 'makam'"),
    ],
)
def test_a_wrong_path_in_a_topology(tmp_path, entry, message):
    (tmp_path / "t.yaml").write_text(f"base: fish\npaths:\n- {{name: v, {entry}}}\n")
    with pytest.raises(UserError, match=message):
        load_topology(str(tmp_path / "t.yaml"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PATH.format("a") + PATH.format("b"), r"number 2 \(b\): path 'a' already takes"),
        (PATH.format("a") + "source_port = 5", "source_port needs"),
        (PATH.format("a") + 'merge = "egress"', "option of protect = spider"),
        ('[[path]]\nname = "a"\nto = "ff02::1"', "never routed"),
        ('[pre_resv]\ninterfaces = ["e1"]\nbandwidth = "1M"', "pre_resv.interfaces: 'e1' is no"),
        ("[engineering]\n[qos]\nmeasure = false", "needs the links' load"),
    ],
)
def test_a_wrong_configuration(tmp_path, text, message):
    (tmp_path / "r.toml").write_text(ROUTER + text)
    with pytest.raises(UserError, match=message):
        load_config(tmp_path / "r.toml")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("path add p --to ::1 --udp-port 70000", "--udp-port: expected a whole number <= 65535"),
        ("path add p --to ::1 --via 10.0.0.2,b", "--via: 'b' is not an ID"),
        ("request --router ::1 --to ::1", "needs a --bandwidth"),
        ("request --router ::1 --to ::1 --bandwidth 1M --port 70000", "from 0 to 65535"),
    ],
)
def test_a_wrong_option(capsys, words, message):
    assert main(words.split()) == 1
    assert message in capsys.readouterr().err


def test_constraints_survive_the_wire():
    keys = {"link_delay": "5ms", "colours": [0, 31], "avoid_colours": [3], "avoid_media": ["satellite"]}
    request = convert(
        {**keys, "delay": "0.1s", "jitter": "0ms", "loss": "1%", "hops": 4, "price": 9}, Request
    )
    assert from_wire(to_wire(request)) == request
