"""A comparison that would mislead fails, or says why."""

import sys

import pytest

from emulation import UserError, parse_scenario, run_scenario
from emulation.cli.main import main
from emulation.scenario.pitfalls import setup_pitfalls
from emulation.scenario.router_health import check_log
from emulation.scenario.simulator import Simulator
from qosd.paths.registry import find_algorithm
from tests.qosd.paths.test_plugins import PRELUDE, write_distribution

BOTH_BACKENDS = pytest.mark.parametrize("sim", [True, pytest.param(False, marks=pytest.mark.namespaces)])
PLAIN = "{name: plain, classes: []}"


def scenario(more="", *, dscp=3, marked=None, wanted="1Mbit", algorithm="wsp", bulk=""):
    marked = dscp if marked is None else marked
    return f"""
        topology:
          routers: [a, b]
          links: [{{ends: [a, b], bandwidth: 4Mbit}}]
          hosts: {{h: a}}
          classes: [{{name: video, dscp: {dscp}, bandwidth: {wanted}, algorithm: {algorithm}}}]
        duration: 1s
        traffic: [{{name: f, source: h, target: b, rate: 1Mbit, dscp: {marked}}}, {bulk}]
        {more}"""


def before_running(text):
    trials = parse_scenario(text).trials
    return [f"{trial.name}: {each}" for trial in trials for each in setup_pitfalls(trial, trials)]


def test_variants_that_only_have_other_names(tmp_path, capsys):
    (tmp_path / "s.yaml").write_text(text := scenario("variants: [wsp, swp]"))
    (warning,) = run_scenario(parse_scenario(text), sim=True).warnings
    assert "same settings as 'wsp'" in warning and "{name: swp, algorithm: swp}" in warning
    assert main(["run", str(tmp_path / "s.yaml"), "--check"]) == 0
    assert warning in capsys.readouterr().err


def test_settings_that_have_no_effect():
    slow = "{name: slow, links: [{ends: [a, b], delay: 5ms}]}"
    text = scenario(f"variants: [wsp, {{name: swp, algorithm: swp}}, {slow}]")
    (warning,) = run_scenario(parse_scenario(text), sim=True).warnings
    assert warning.startswith("swp: every flow fared exactly as in 'wsp'")


@pytest.mark.parametrize(
    "more",
    [
        "variants: [wsp, {name: swp, algorithm: swp}]",
        "variants: [x, {name: y, daemon: frr}]",
        "variants: [x, y]\n        timeline: [{at: 0.5s, fail: b, variants: y}]",
    ],
)
def test_variants_that_differ(more):
    assert before_running(scenario(more)) == []


@pytest.mark.parametrize(
    ("variants", "warned"),
    [
        ("[only]", ["only"]),
        (f"[{PLAIN}, qos]", ["qos"]),
        ("[x, {name: y, algorithm: swp}]", ["x", "y"]),
        ("[x, {name: y, bfd: true}]", []),
    ],
)
def test_no_flow_in_the_class_under_test(variants, warned):
    warnings = before_running(scenario(f"variants: {variants}", marked=0))
    assert [each.partition(": no flow is marked for the class 'video'")[0] for each in warnings] == warned


@BOTH_BACKENDS
def test_a_class_that_finds_no_path(sim):
    fitting = "{name: fits, classes: [{name: video, dscp: 3, bandwidth: 1Mbit}]}"
    results = run_scenario(parse_scenario(scenario(f"variants: [big, {fitting}]", wanted="9Mbit")), sim=sim)
    assert [each["fallbacks"] for each in results.data["variants"]] == [{"video": 1}, {"video": 0}]
    assert [each[:4] for each in results.warnings if "no path fitted the class 'video' for most" in each] == [
        "big:"
    ]


@pytest.mark.parametrize("model", ["packets", "fluid"])
@pytest.mark.parametrize(
    ("dscp", "bulk", "shielded"),
    [
        (34, "source: a, target: b, rate: 5M", True),
        (46, "source: a, target: b, rate: 5M, dscp: 34", True),
        (3, "source: a, target: b, rate: 5M", False),
        (34, "source: a, target: b, rate: 1M", False),
        (34, "source: b, target: a, rate: 5M", False),
        (34, "source: a, target: b, rate: 5M, dscp: 34", False),
    ],
)
def test_a_queue_that_shields_a_flow(model, dscp, bulk, shielded):
    text = scenario(dscp=dscp, bulk=f"{{{bulk}}}")
    warnings = run_scenario(parse_scenario(text), backend=Simulator(model)).warnings
    assert sum("queue shields 'f'" in each for each in warnings) == shielded


@pytest.fixture
def broken_plugin(tmp_path, monkeypatch):
    code = PRELUDE + "def weigh(link, request):\n    return 1 / 0\nalgorithm = by_weight(weigh)"
    write_distribution(tmp_path, "qosd.algorithms", "broken", "broken_plugin:algorithm", code)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    yield
    find_algorithm.cache_clear()
    sys.modules.pop("broken_plugin", None)


@BOTH_BACKENDS
@pytest.mark.parametrize("use", ["class", "path"])
def test_a_plugin_that_raises_fails_the_run_with_its_traceback(broken_plugin, tmp_path, capsys, sim, use):
    request = "timeline: [{at: 0.2s, request: {name: p, router: a, to: b, bandwidth: 1M, algorithm: broken}}]"
    (tmp_path / "s.yaml").write_text(scenario(algorithm="broken") if use == "class" else scenario(request))
    assert main(["run", str(tmp_path / "s.yaml"), "--out", str(tmp_path / "out"), *["--sim"] * sim]) == 1
    error = capsys.readouterr().err
    assert "the run is void" in error and 'broken_plugin.py", line 4, in weigh' in error
    assert list((tmp_path / "out").iterdir()) == []


@pytest.mark.parametrize("start", ["2026-01-01 10:00:01.000 error   internal error: ", ""])
def test_an_internal_error_or_a_crash_in_a_daemons_log(start):
    (trial,) = parse_scenario(scenario()).trials
    harmless = "2026-01-01 10:00:00.000 warning error   Traceback (e0): is down\n"
    check_log(trial, "a", harmless)
    with pytest.raises(UserError, match=r"(?s)router 'a'.*Traceback.*KeyError: 3$"):
        check_log(trial, "a", f"{harmless}{start}Traceback (most recent call last):\nKeyError: 3\n{harmless}")
