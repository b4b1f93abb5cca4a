"""Converts a Request's constraints to and from their form in set-up messages and spiders."""

from functools import lru_cache
from typing import Any

from packets.path_messages import Constraint, Metric
from qosd.paths.constraints import asked
from qosd.paths.request import Request
from qosd.qos.monitor import MEDIA

MAX_CONSTRAINTS = len(Metric)

_MILLIONTHS = Metric.LINK_DELAY, Metric.DELAY, Metric.JITTER, Metric.LOSS
_SETS: dict[Metric, tuple[Any, ...]] = {
    Metric.COLOURS: tuple(range(32)),
    Metric.AVOID_COLOURS: tuple(range(32)),
    Metric.AVOID_MEDIA: MEDIA,
}


def to_wire(request: Request) -> tuple[Constraint, ...]:
    constraints = []
    for name in asked(request, tuple(metric.name.lower() for metric in Metric)):
        metric, value = Metric[name.upper()], getattr(request, name)
        if metric in _SETS:
            value = sum(1 << bit for bit, member in enumerate(_SETS[metric]) if member in value)
        elif metric in _MILLIONTHS:
            value = round(value * 1e6)
        constraints.append(Constraint(metric, min(value, 0xFFFFFFFF)))
    return tuple(constraints)


@lru_cache(maxsize=64)
def from_wire(constraints: tuple[Constraint, ...]) -> Request:
    values: dict[str, Any] = {}
    for each in constraints:
        name = each.metric.name.lower()
        if each.metric in _SETS:
            values[name] = tuple(
                member for bit, member in enumerate(_SETS[each.metric]) if each.value >> bit & 1
            )
        else:
            values[name] = each.value / 1e6 if each.metric in _MILLIONTHS else each.value
    return Request(**values)
