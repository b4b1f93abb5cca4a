"""The hybrid method (ccpf section 1): the least weighted sum of five metrics, under a bound on each.

The paper gives the metrics no common unit. Here one unit is 1 ms of delay, 1% of loss (as -ln(1 - loss)),
one hop, a price of 1, or a link with REFERENCE_BANDWIDTH free; a link with half as much counts twice.
"""

import math

from msgspec.structs import asdict

from qosd.paths.algorithm import Algorithm
from qosd.paths.constraints import LOSS_SCALE, Weight, additive_loss, nanoseconds
from qosd.paths.dijkstra import then_hops
from qosd.paths.graph import Graph, Link
from qosd.paths.request import Request

REFERENCE_BANDWIDTH = 100_000_000
_UNIT = LOSS_SCALE // 100
_WEIGHT_SCALE = 10**6


class Hybrid(Algorithm):
    """Minimises the weighted sum of delay, loss, inverse free bandwidth, hops and price."""

    options = ("weights",)

    def minimises(self, request: Request) -> str | None:
        counted = [name for name, weight in asdict(request.weights).items() if weight]
        return counted[0] if len(counted) == 1 else None

    def weight(self, graph: Graph, request: Request) -> Weight:
        weights: dict[str, float] = asdict(request.weights)
        per = {name: math.ceil(weight * _WEIGHT_SCALE) for name, weight in weights.items()}

        def weighted_sum(link: Link) -> int:
            return (
                per["delay"] * nanoseconds(link.delay) * (_UNIT // nanoseconds(0.001))
                + per["loss"] * additive_loss(link.loss)
                + per["bandwidth"] * (_UNIT * REFERENCE_BANDWIDTH // max(link.free, 1))
                + per["hops"] * _UNIT * graph.hops(link)
                + per["price"] * _UNIT * link.price
            )

        return then_hops(graph, weighted_sum)
