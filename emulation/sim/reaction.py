"""How long a simulated router takes over the steps that a real one cannot skip."""

from typing import NamedTuple


class Reaction(NamedTuple):
    """These times are in seconds. Each router has a processor to spare, so no step waits for another."""

    carrier: float
    """The router acts this long after a carrier is lost or returns."""
    packet: float
    """The router acts this long after a control packet arrives."""
    labels: float
    """The kernel forwards by new labels or steering this long after they change."""


INSTANT = Reaction(carrier=0.0, packet=0.0, labels=0.0)
MEASURED = Reaction(carrier=0.0014, packet=0.0009, labels=0.0019)
"""These are the medians of benchmarks/reaction.py, on the machine that docs/simulator.md names."""
