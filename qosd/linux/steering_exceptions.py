"""Keeps explicit paths from capturing what the machine routes by other means, such as a static route."""

from collections.abc import Container, Iterator

from msgspec.structs import replace

from packets.addresses import Prefix
from qosd.base.driver import Forwarding, Steering
from qosd.linux.foreign_routes import ForeignRoutes


def with_exceptions(forwarding: Forwarding, foreign: ForeignRoutes) -> Forwarding:
    """Puts a rule without branches ahead of each steering rule, for each prefix that a foreign route wins."""
    rules: list[Steering] = []
    for each in forwarding.steering:
        for prefix in _exceptions(each.selector.destination, forwarding.best_effort, foreign):
            rules.append(Steering(replace(each.selector, destination=prefix), (), 0, each.entering_only))
        rules.append(each)
    return (
        forwarding if len(rules) == len(forwarding.steering) else replace(forwarding, steering=tuple(rules))
    )


def _exceptions(destination: Prefix, routes: Container[Prefix], foreign: ForeignRoutes) -> Iterator[Prefix]:
    inside = foreign.inside(destination)
    rival = max(foreign.index.covering(destination), key=lambda each: each.length, default=None)
    if inside == [] and rival is None:
        return
    covering = (Prefix.of(destination.address, length) for length in range(destination.length, -1, -1))
    ours = next((each for each in covering if each in routes), None)
    if ours is None:
        return  # No route of ours competes, so the path alone says where this traffic goes.
    if inside is None or (rival and rival.length > ours.length) or foreign.wins(ours):
        yield destination
    else:
        yield from (each for each in inside if each not in routes or foreign.wins(each))
