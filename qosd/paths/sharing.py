"""How flows are spread over equal paths (qosr 5.5 (3)), as weights for the kernel's flow hash."""

import math
from collections.abc import Sequence

from qosd.paths.graph import FirstHop

STEPS = 8
"""A new weight moves some flows to another path, so weights are too coarse to follow noise."""


def weights(first_hops: Sequence[FirstHop], share: str) -> list[int]:
    """Returns a weight from 1 to STEPS for each first hop. `share` is "weighted" or "round-robin"."""
    most = max((hop.link.free for hop in first_hops), default=0)
    if share == "round-robin" or most <= 0:
        return [1] * len(first_hops)
    steps = [max(1, round(STEPS * hop.link.free / most)) for hop in first_hops]
    common = math.gcd(*steps)
    return [step // common for step in steps]
