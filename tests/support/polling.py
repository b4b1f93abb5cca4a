"""Waiting for a condition instead of for a time."""

import time

import pytest


def poll(condition, what, *, timeout=15, interval=0.05):
    """The first true value of `condition()`. Fails the test, naming `what`, at the deadline."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"waited {timeout} s for {what}")
        time.sleep(interval)
    return value
