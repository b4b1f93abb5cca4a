import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from qosd.base.errors import UserError
from qosd.paths.registry import algorithm_names, find_algorithm
from tests.qosd.paths.oracle import ask, build

MANUAL = Path(__file__).parents[3] / "docs" / "algorithms.md"
PRELUDE = "from qosd.paths.graph import *\nfrom qosd.paths.plugin import *\n"


def write_distribution(folder, group, name, value, code):
    (folder / f"{value.partition(':')[0]}.py").write_text(code)
    metadata = folder / "research-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: research\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text(f"[{group}]\n{name} = {value}\n")


@pytest.fixture
def install(tmp_path, monkeypatch):
    def install(code):
        write_distribution(tmp_path, "qosd.algorithms", "mine", "my_plugin:algorithm", PRELUDE + code)
        monkeypatch.syspath_prepend(tmp_path)

    yield install
    find_algorithm.cache_clear()
    sys.modules.pop("my_plugin", None)


def test_the_manuals_plugin_routes_and_may_drive_a_class(tmp_path):
    section = MANUAL.read_text().partition("## Adding an algorithm")[2]
    code, project = (re.search(f"```{kind}\n(.*?)```", section, re.DOTALL)[1] for kind in ("python", "toml"))
    [(group, entries)] = tomllib.loads(project)["project"]["entry-points"].items()
    [(name, value)] = entries.items()
    write_distribution(tmp_path, group, name, value, code)
    (tmp_path / "net.yaml").write_text(
        "routers: [a, b, c]\nlinks:\n- {ends: [a, c], bandwidth: 1Mbit}\n- {ends: [a, b]}\n- {ends: [b, c]}\n"
        f"classes:\n- {{name: video, dscp: 34, algorithm: {name}}}\n"
    )
    command = [Path(sys.executable).with_name("qoslab"), "route", tmp_path / "net.yaml", "a", "c", "--json"]
    output = subprocess.check_output(
        [*command, "--algorithm", name], env=os.environ | {"PYTHONPATH": str(tmp_path)}
    )
    assert json.loads(output)["paths"][0]["nodes"] == ["a", "b", "c"]


def test_a_weight_gives_loop_free_first_hops_even_when_it_is_zero(install):
    install("algorithm = by_weight(lambda link, request: float('inf') if link.price else 0)")
    graph, at = build(("ab", {}), ("ac", {}), ("bc", {}), ("ad", {"price": 1}))
    first_hops = find_algorithm("mine").first_hops(graph, at["a"], ask())
    assert [[hop.router for hop in hops] for hops in first_hops] == [[], [at["b"]], [at["c"]], []]
    assert algorithm_names()[-1] == "mine"


def test_a_search_gives_paths_but_drives_no_class(install):
    install(
        "algorithm = by_search(lambda graph, source, target, request: Path((graph.links[source].pop(),)))"
    )
    graph, _ = build(("ab", {}))
    assert find_algorithm("mine").paths(graph, 0, 1, ask())[0].links == (graph.links[0][0],)
    assert "by_weight" in find_algorithm("mine").class_refusal(ask())


@pytest.mark.parametrize(
    ("code", "complaint"),
    [
        ("import not_installed", "could not be loaded from my_plugin:algorithm: ModuleNotFoundError"),
        ("algorithm = 3", "is no algorithm"),
        ("algorithm = by_weight(lambda *_: -1)", "weight -1.0"),
        ("algorithm = by_weight(lambda *_: float('nan'))", "weight nan"),
        ("algorithm = by_weight(lambda *_: None)", "failed: TypeError"),
        ("algorithm = by_search(lambda *_: 1 / 0)", "failed: ZeroDivisionError"),
        ("algorithm = by_search(lambda *_: ['a', 'c'])", "neither a Path nor None"),
        ("algorithm = by_search(lambda *_: Path((Link(0, 2),)))", "no usable link from a"),
        ("algorithm = by_search(lambda g, *_: Path((g.links[0][0],)))", "ends at b"),
        ("algorithm = by_search(lambda g, *_: Path((*g.links[0], *g.links[1])))", "link 3 is no usable"),
        (
            "algorithm = by_search(lambda g, *_: Path([x for y in g.links[1] for x in (g.links[0][0], y)]))",
            "loop",
        ),
        ("algorithm = by_search(lambda g, *_: Path((g.links[0][0], g.links[1][1])))", "bound on hops"),
    ],
)
def test_a_faulty_plugin_is_named(install, code, complaint):
    install(code)
    graph, _ = build(("ab", {}), ("bc", {}))
    with pytest.raises(UserError, match=f"the plug-in 'mine'.*{complaint}"):
        find_algorithm("mine").paths(graph, 0, 2, ask(hops=1))


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(UserError, match="did you mean 'h-mcop'"):
        find_algorithm("H_MCOP")
