import argparse
import json
import shlex
from pathlib import Path

import pytest

from emulation.cli.main import main
from qosd.base.schema import convert, to_plain
from qosd.cli.route_query import add_request_options, request_from
from qosd.paths.registry import algorithm_names
from qosd.paths.request import Request

NETWORK = """
routers: [a, b, c, d, alone]
links:
  - {ends: [a, d], bandwidth: 2Mbit, delay: 1ms}
  - {ends: [a, b, c], bandwidth: 10Mbit, delay: 10ms}
  - {ends: [c, d], bandwidth: 20Mbit, delay: 10ms}
hosts: {ha: {router: a, bandwidth: 8Mbit}, hd: d}
"""


@pytest.fixture
def route(tmp_path, capsys):
    (tmp_path / "net.yaml").write_text(NETWORK)

    def route(words):
        status = main(["route", str(tmp_path / "net.yaml"), *words.split()])
        out, err = capsys.readouterr()
        return status, json.loads(out) if "--json" in words else out, err

    return route


@pytest.mark.parametrize("algorithm", algorithm_names())
@pytest.mark.parametrize(("ends", "bandwidth"), [("a d", 10_000_000), ("ha hd", 8_000_000)])
def test_every_algorithm_crosses_the_lan_in_one_hop(route, algorithm, ends, bandwidth):
    status, answer, _ = route(f"{ends} --algorithm {algorithm} --bandwidth 4Mbit --json")
    [path] = answer["paths"]
    assert (status, path["nodes"], path["bandwidth"]) == (0, ["a", "c", "d"], bandwidth)
    assert (path["hops"], path["delay"]) == (2, 0.02)


def test_xue_splits(route):
    _, answer, _ = route("a d --algorithm xue --bandwidth 12Mbit --max-paths 2 --json")
    assert [path["bandwidth"] for path in answer["paths"]] == [2_000_000, 10_000_000]


@pytest.mark.parametrize("ends", ["a a", "hd hd", "hd d"])
def test_a_path_without_links_has_no_bottleneck(route, ends):
    status, answer, _ = route(f"{ends} --json")
    assert (status, len(answer["paths"][0]["nodes"]), answer["paths"][0]["bandwidth"]) == (0, 1, None)


def test_no_path_is_an_empty_list_and_status_1(route):
    status, answer, err = route("a alone --json")
    assert (status, answer["paths"]) == (1, [])
    assert "disconnected" in err


def test_a_hosts_own_link_can_be_to_blame(route):
    _, answer, _ = route("ha d --bandwidth 9Mbit --json")
    assert [link["ends"] for link in answer["links"]] == [["ha", "a"]]


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("a alon", "no router or host 'alon'; did you mean 'alone'?"),
        ("a d --algorithm wps", "did you mean 'wsp'?"),
        ("a d --bandwidth fast", "--bandwidth: 'fast' is not a rate"),
        ("a d --link-delay 10", "--link-delay: '10' needs a unit"),
        ("a d --hops two", "--hops: expected a whole number"),
        ("a d --colours 1,32", "--colours: expected a whole number <= 31"),
        ("a d --avoid-media satelite", "did you mean 'satellite'?"),
        ("a d --algorithm ccpf --service gold", "--service: 'gold' is not known"),
        ("a d --algorithm hybrid --weights dely=1", "--weights: dely: unknown key; did you mean 'delay'?"),
        ("a d --algorithm hybrid --weights delay=nan", "--weights: delay: expected"),
        ("a d --max-paths 2", "option of xue"),
    ],
)
def test_mistakes_are_named(route, words, complaint):
    status, out, err = route(words)
    assert (status, out) == (1, "")
    assert complaint in err


def test_a_request_survives_the_control_socket():
    parser = argparse.ArgumentParser()
    add_request_options(parser)
    words = (
        "--bands 1M,2M --weights delay=2.5 --weights hops=0 --loss 1.5% --delay 3ms --avoid-media wireless"
    )
    request = request_from(parser.parse_args(words.split()))
    assert (request.bands, request.weights.delay, request.weights.hops) == ((10**6, 2 * 10**6), 2.5, 0)
    assert convert(json.loads(json.dumps(to_plain(request))), Request) == request


def test_the_manuals_examples_print_what_it_shows(capsys):
    manual = (Path(__file__).parents[2] / "docs" / "algorithms.md").read_text()
    examples = [each.partition("```")[0] for each in manual.split("\n$ qoslab ")[1:]]
    assert examples
    for example in examples:
        command, _, shown = example.partition("\n")
        main(shlex.split(command))
        out, err = capsys.readouterr()
        assert (err + out).strip() == shown.strip()
