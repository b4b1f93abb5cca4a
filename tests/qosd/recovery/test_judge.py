"""A quick, seeded part of the judge's cases. judge/__main__.py runs thousands."""

import pytest

from qosd.recovery.convergence import Convergence
from tests.qosd.recovery.judge.cases import Event, Site, generated, nsfnet_failures
from tests.qosd.recovery.judge.shrink import shrink
from tests.qosd.recovery.judge.trial import TOLERANCE, is_single_failure, judge
from tests.support.virtual import UNMEASURED, link, topology


def assert_no_worse(site, event_sets, *, backups_everywhere=True):
    for events, verdict in zip(event_sets, judge(site, event_sets), strict=True):
        story = "; ".join(map(str, events))
        worst = verdict.lost if len(events) == 1 else verdict.dropped
        assert worst.packets <= TOLERANCE, f"{story}: {worst.story}"
        assert verdict.looped.packets <= TOLERANCE, f"{story}: {verdict.looped.story}"
        if backups_everywhere and is_single_failure(site, events):
            assert verdict.unprotected.packets == 0, f"{story}: {verdict.unprotected.story}"


@pytest.mark.parametrize(
    "seed", [2, 4, 8, 15, *(pytest.param(each, marks=pytest.mark.thorough) for each in (20, 26, 87))]
)
def test_generated_cases(seed):
    site, event_sets = generated(seed)
    assert_no_worse(site, event_sets, backups_everywhere=site.family != "areas")


@pytest.mark.thorough
def test_every_single_failure_of_nsfnet_and_some_double_ones():
    site, event_sets = nsfnet_failures(distances=True)
    singles = [each for each in event_sets if len(each) == 1]
    assert_no_worse(site, singles + event_sets[len(singles) :: 60])


def test_it_finds_and_shrinks_a_router_that_waits_when_it_must_not(monkeypatch):
    monkeypatch.setattr(Convergence, "request", lambda *_: None)
    links = [
        link(each, price=n)
        for n, each in enumerate(["ab", "ac", "cb", "ah", "hb", "ad", "de", "ef", "fb", "fg"])
    ]
    events = tuple(Event(0.0, "link", links[n], "carrier") for n in (0, 2, 4, 9))

    def fails(site, events):
        return next(judge(site, [events])).dropped.packets > 100

    site = Site("broken", topology(links, qos=UNMEASURED))
    assert fails(site, events)
    site, events = shrink(site, events, fails)
    assert [each.subject.ends for each in events] == [("a", "b"), ("c", "b"), ("h", "b")]
    assert "g" not in [each.name for each in site.topology.routers]


@pytest.mark.parametrize(
    ("seed", "number"),
    [
        pytest.param(463, 2, id="a LAN's Network-LSA still lists a neighbour that we have dropped"),
        pytest.param(514, 7, id="an ABR does not see the summaries that make its area wait again"),
        pytest.param(611, 5, id="a slow migration must not put off a route whose turn comes first"),
        pytest.param(628, 1, id="of two next hops that are down, only one has a backup"),
    ],
)
def test_cases_in_which_recovery_is_easily_worse(seed, number):
    site, event_sets = generated(seed)
    verdict = next(judge(site, [event_sets[number]]))
    assert verdict.lost.packets <= TOLERANCE, verdict.lost.story
    assert verdict.looped.packets <= TOLERANCE, verdict.looped.story
