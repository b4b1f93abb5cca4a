"""What the parts of a router offer to its RIB. qosd/rib.py says which offer wins."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple, Protocol

from packets.addresses import Prefix
from qosd.base.driver import Forwarding, NextHops, Steering

Tables = dict[int, dict[Prefix, NextHops]]
"""Routes by DSCP, where 0 is best effort."""

ClassPrefix = tuple[int, Prefix]
"""A DSCP, or 0 for best effort, and a destination."""


class Override(NamedTuple):
    """Next hops that replace a computed route, `delay` seconds from now."""

    next_hops: NextHops
    delay: float = 0.0


class UpdateOrder(Protocol):
    """Times route changes so that they cause no micro-loop."""

    def delay(self, key: ClassPrefix) -> float:
        """Returns how long the change of this route to its computed next hops waits."""

    def restarts(self, key: ClassPrefix) -> bool:
        """Returns whether the last SPF run makes a waiting change start its wait again."""

    def interim_next_hops(self, installed: NextHops) -> NextHops:
        """Returns the installed next hops that a route keeps while its change waits."""


class LspOffer(NamedTuple):
    """The labels and steering of explicit paths."""

    forwarding: Forwarding
    """Its steering is that of named paths."""
    engineered: tuple[Steering, ...]


class RibInput(Protocol):
    """The RIB as the parts see it. Each offer replaces the last one of its kind."""

    computed: Tables
    installed: Tables

    @property
    def pending(self) -> Collection[ClassPrefix]: ...

    def offer_classes(self, tables: Tables, rerouted: Collection[ClassPrefix] = ()) -> None: ...
    def offer_overrides(
        self, overrides: Mapping[ClassPrefix, Override], order: UpdateOrder | None
    ) -> None: ...
    def offer_repairs(self, repairs: Forwarding) -> None: ...
    def offer_lsps(self, build: Callable[[], LspOffer]) -> None: ...


def holes(routes: Collection[Prefix], known: Iterable[Prefix]) -> list[Prefix]:
    """Returns the known prefixes that have no route in the table, but that a shorter route would capture."""
    lengths = {prefix.length for prefix in routes} - {128}
    return [
        prefix
        for prefix in (known if lengths else ())
        if prefix not in routes
        and any(length < prefix.length and Prefix.of(prefix.address, length) in routes for length in lengths)
    ]
