import pytest
from scipy import stats

from emulation.papers.findings import Bars, Study, StudyTable, check, claim, curve, estimate
from emulation.papers.report import render_study
from emulation.report.gallery import Gallery


def test_the_interval_is_students():
    samples = [3.1, 2.7, 3.6, 2.9, 3.3]
    found, expected = estimate(samples), stats.ttest_1samp(samples, 0).confidence_interval()
    assert (found.low, found.high) == pytest.approx(tuple(expected))


@pytest.mark.parametrize(
    ("samples", "relation", "holds"),
    [
        ([1, 1.1, 0.9], "over", True),
        ([5, -1, 2], "over", False),
        ([-5, 1, -2], "under", False),
        ([0, 0], "over", False),
        ([0, 0], "at least", True),
        ([0.1 + 0.2 - 0.3], "at most", True),
        ([float("nan"), 1], "over", False),
    ],
)
def test_the_whole_interval_must_be_on_the_claimed_side(samples, relation, holds):
    assert check("x", samples, "number", relation).holds is holds


def test_a_claim_needs_all_its_checks_and_at_least_one():
    good, bad = check("x", [1], "number"), check("x", [-1], "number")
    verdicts = [claim("c", *checks).verdict for checks in ([good], [good, bad], [])]
    assert verdicts == ["holds", "does not hold", "undecided"]


def test_names_stay_text_and_a_failed_claim_is_shown():
    name = "<script>x</script>"
    study = Study(
        title=name,
        source=name,
        method=[name],
        claims=[claim(name, check(name, [-0.02, -0.02], "time"))],
        charts=[Bars(name, "rate", [curve(name, [[1e6], [2e6]])], [name])],
        tables=[StudyTable(name, [name], [[name]])],
    )
    page = render_study(study, "", Gallery())
    assert "<script>" not in page
    assert (
        "1 claim: 1 does not hold" in page
        and ">does not hold<" in page
        and ">-20 ms<" in page
        and "refuted<" in page
    )


def test_a_claim_is_undecided_only_while_no_check_refutes_it():
    wide, against = check("wide", [-1, 3], "share"), check("against", [-1, -1.01], "share")
    unmeasured = check("unmeasured", [float("nan")], "share")
    verdicts = [claim("c", *checks).verdict for checks in ([wide], [wide, against], [unmeasured])]
    assert verdicts == ["undecided", "does not hold", "undecided"]
    assert (wide.measured.within(0, 2).low, wide.measured.within(0, 2).high) == (0, 2)


def test_a_check_of_our_code_is_shown_apart_and_not_counted():
    good, wide = check("x", [1], "number"), check("x", [-1, 3], "number")
    claims = [claim("a", good), claim("b", wide), claim("c", wide), claim("fitted", good, evidence=False)]
    study = Study(title="t", source="s", method=[], claims=claims, charts=[])
    assert study.tally == "3 claims: 1 holds, 2 are undecided"
    counted, apart = render_study(study, "", Gallery()).split("Checks of our code")
    assert "fitted" not in counted and "fitted" in apart and ">passes<" in apart
