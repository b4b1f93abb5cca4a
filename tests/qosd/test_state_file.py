"""What one run leaves to the next."""

import json
import time

import pytest

from qosd.base.driver import RestartState
from qosd.base.errors import UserError
from qosd.base.schema import DottedId
from qosd.config.settings import Settings
from qosd.daemon.state_file import StateFile


def loaded(path, router_id=1):
    state = StateFile(Settings(router_id=DottedId(router_id), state_file=str(path)))
    state.load()
    return state


def test_sequence_numbers_rise_though_the_clock_is_set_back(tmp_path, monkeypatch):
    first = loaded(tmp_path / "state")
    first.save(first.memory.sequence)
    assert not first.is_due(first.memory.sequence + 10**9)
    assert first.is_due(first.memory.sequence + 3 * 10**9)
    monkeypatch.setattr(time, "time_ns", lambda: 5)
    assert loaded(tmp_path / "state").memory.sequence > first.memory.sequence + 3 * 10**9


@pytest.mark.parametrize("seconds_later", [0, 0.3, 3, 100, -100])
@pytest.mark.parametrize("low_bits", [0, 0x7FFFFFFF, 0xFFFFFFF0])
def test_both_halves_of_the_sequence_number_rise_across_a_graceful_restart(
    tmp_path, monkeypatch, low_bits, seconds_later
):
    """FRR 10.3 takes a packet for a replay if either half is lower than before."""
    now = 400_000_000 << 32 | low_bits
    monkeypatch.setattr(time, "time_ns", lambda: now)
    first = loaded(tmp_path / "state")
    first.save(first.memory.sequence + 10**9, RestartState(99.0, (("e0", 2),)))
    last_sent = first.memory.sequence + 10**9 + 1000
    now += round(seconds_later * 1e9)
    following = loaded(tmp_path / "state").memory.sequence
    assert following >> 32 >= last_sent >> 32 and following % 2**32 > last_sent % 2**32
    assert following >= loaded(tmp_path / "none").memory.sequence


def test_a_grace_period_is_used_once_and_only_by_the_same_router(tmp_path):
    grace = RestartState(99.0, (("e0", 2),))
    for router_id, found in ((1, [grace, None]), (2, [None, None])):
        loaded(tmp_path / "state").save(0, grace)
        assert [loaded(tmp_path / "state", router_id).memory.grace for _ in found] == found


@pytest.mark.parametrize("text", ["somebody's notes", json.dumps({"version": 2})])
def test_a_file_that_is_not_ours_is_named_and_left_alone(tmp_path, text):
    (tmp_path / "state").write_text(text)
    state = StateFile(Settings(router_id=DottedId(1), state_file=str(tmp_path / "state")))
    for step in (state.load, lambda: state.save(0)):
        with pytest.raises(UserError, match=str(tmp_path)):
            step()
    assert (tmp_path / "state").read_text() == text
