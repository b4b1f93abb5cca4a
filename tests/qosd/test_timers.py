import random

import pytest

from qosd.base.timers import Clock, Timer
from qosd.base.token_bucket import Throttle


def run_late(clock, lateness, times):
    timer = Timer(clock, lambda: None)
    for _ in range(times):
        timer.start(0.01)
        clock.now += 0.01 + lateness
        clock.fire_next()


@pytest.mark.parametrize(("lateness", "times"), [(0.002, 1000), (0.25, 1)], ids=["a little", "once"])
def test_a_router_that_keeps_up_waits_for_nothing(lateness, times):
    clock = Clock(0)
    run_late(clock, lateness, times)
    Throttle(clock, lambda: None, 1, 1).request()
    assert clock.next_deadline() == clock.now


def test_a_router_that_is_always_late_puts_work_off_until_it_has_caught_up():
    clock = Clock(0)
    run_late(clock, 0.1, 30)
    Throttle(clock, lambda: None, 1, 1).request()
    assert 1 < clock.next_deadline() - clock.now <= 2
    clock.now += 1.5
    assert clock.overload_backoff == 0


def test_periodic_timers_come_to_share_a_wake_up_and_none_is_late():
    clock, rng, fired = Clock(0), random.Random(1), [[] for _ in range(6)]

    def periodic(times):
        def fire():
            times.append(clock.now)
            timer.start_coalesced(1, rng.uniform(0.9, 1))

        timer = Timer(clock, fire)
        timer.start(rng.random())

    for times in fired:
        periodic(times)
    while clock.now < 10:
        clock.now = clock.next_deadline()
        clock.fire_next()
    assert len({times[-2] for times in fired} | {times[-1] for times in fired}) <= 3
    assert all(0.5 <= b - a <= 1 for times in fired for a, b in zip(times, times[1:], strict=False))  # noqa: RUF007
