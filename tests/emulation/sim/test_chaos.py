import pytest

from emulation.sim.sweep import sweep
from qosd.lsp.signalling import Signalling
from qosd.ospf.retransmission import RetransmissionList
from qosd.recovery.soft_state import SoftStateTable
from tests.emulation.sim.chaos import problems_of


def wrong_seeds(seeds, progress=lambda _: None):
    results = zip(seeds, sweep(problems_of, seeds, progress), strict=True)
    return {seed: problems for seed, problems in results if problems}


@pytest.mark.parametrize("seed", range(15))
def test_a_network_recovers_from_anything(seed):
    assert problems_of(seed) == []


@pytest.mark.slow
def test_a_thousand_seeds():
    assert wrong_seeds(range(1000), print) == {}


@pytest.mark.parametrize(
    ("part", "method", "seed"),
    [(RetransmissionList, "_retransmit", 0), (SoftStateTable, "_expire", 4), (Signalling, "close", 0)],
)
def test_it_notices_a_router_that_is_broken_on_purpose(part, method, seed, monkeypatch):
    monkeypatch.setattr(part, method, lambda *_, **__: None)
    (problem,) = problems_of(seed)
    assert "Traceback" not in problem
