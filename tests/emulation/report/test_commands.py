"""`qoslab compare` and `qoslab report`."""

import csv
import json

import msgspec
import pytest

from emulation.cli.main import main
from emulation.papers.findings import Study, StudyTable, check, claim

PAGE = "before\n<!-- results: xue -->\nstale\n<!-- end of results -->\nafter\n"


def store(folder, **changes):
    claims = [
        claim("a | b", check("gain", [-1, 3], "time")),
        claim("c", check("n", [4], "number"), evidence=False),
    ]
    study = Study(
        title="t", source="s", method=[], claims=claims, charts=[], tables=[StudyTable("T", ["h"], [["v"]])]
    )
    about = {"format": "qoslab-study", "version": 1, "qoslab": "9", "backend": "simulation", "quick": True}
    folder.mkdir(exist_ok=True)
    (folder / "results.json").write_text(json.dumps(about | msgspec.to_builtins(study) | changes))
    return str(folder)


def test_a_topology_and_a_matrix_become_a_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("QOSLAB_JOBS", "1")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "net.csv").write_text("from,to,bandwidth\na,b,10M\na,c,10M\nc,b,10M\n")
    (tmp_path / "matrix.txt").write_text("a b 1M\n")
    words = (
        "compare net.csv --demands matrix.txt --algorithms ospf,xue --loads 0.4,0.8 --seeds 1 --seconds 10"
    )
    assert main([*words.split(), "--out", "out"]) == 0
    assert (tmp_path / "out/figures/demands-loss.pdf").read_bytes().startswith(b"%PDF")
    rows = csv.DictReader((tmp_path / "out/figures/demands-loss.csv").read_text().splitlines())
    loss = {(row["series"], row["x"]): float(row["value"]) for row in rows}
    # The two paths carry 20 Mbit/s, so load 0.8 offers 16 to OSPF's one path of 10.
    assert [loss["ospf", "0.4"], loss["ospf", "0.8"]] == pytest.approx([0, 6 / 16], abs=0.01)
    assert loss["xue", "0.8"] < loss["ospf", "0.8"] - 0.05

    assert main(["report", "out/load-0.8-seed-1", "--link-labels", "rate,cost"]) == 0
    drawn = (tmp_path / "out/load-0.8-seed-1/figures/map-ospf-1.svg").read_text()
    assert drawn.count(">10 Mbit/s<") == drawn.count(">cost 10<") == 3
    assert main([*words.split(), "--algorithms", "ospf,wps", "--out", "out"]) == 1
    assert "did you mean 'wsp'" in capsys.readouterr().err


@pytest.mark.parametrize("tables", ["", ", tables"])
def test_a_page_gets_the_claims_of_stored_results(tmp_path, tables):
    page = tmp_path / "page.md"
    page.write_text(PAGE.replace("xue", f"xue{tables}"))
    for _ in range(2):
        assert main(["report", store(tmp_path / "xue"), "--update", str(page)]) == 0
    text = page.read_text()
    assert text.startswith("before\n") and text.endswith("-->\nafter\n") and "stale" not in text
    assert text.count("1 claim: 1 is undecided. Made by qoslab 9, quick run") == 1
    assert (
        "| a \\| b | gain: 1 s (-24.41 s to 26.41 s); needed over 0 ms: undecided | **Undecided.** |" in text
    )
    assert "| c | n: 4 | **Passes.** |" in text.partition("check of our code")[2]
    assert ("| v |" in text) == bool(tables)


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("son", {}, "no line `<!-- results: son -->`"),
        ("son", {"version": 2}, "newer version"),
        ("son", {"format": "other"}, "not results of qoslab"),
        ("son", {"format": "qoslab-results"}, "not the results of `qoslab paper`"),
        ("son", {"claims": 3}, "damaged"),
    ],
)
def test_bad_results_leave_the_page_alone(tmp_path, capsys, name, changes, cause):
    (tmp_path / "page.md").write_text(PAGE)
    folders = store(tmp_path / "xue"), store(tmp_path / name, **changes)
    assert main(["report", *folders, "--update", str(tmp_path / "page.md")]) == 1
    assert cause in capsys.readouterr().err
    assert (tmp_path / "page.md").read_text() == PAGE
