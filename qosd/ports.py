"""The values that pass between the router and whatever drives it."""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec import Struct, field

from packets.addresses import Prefix


class LinkStatus(Struct, frozen=True, kw_only=True):
    """A network device as the system sees it."""

    index: int
    up: bool = True
    """Switched on, and with carrier."""
    mtu: int = 1500
    loopback: bool = False
    link_local: int | None = None
    """None until one has passed duplicate address detection."""
    addresses: tuple[tuple[int, int], ...] = ()
    """Global addresses, each with its prefix length."""
    speed: int | None = None


class Traffic(Struct, frozen=True):
    """An interface's running totals of outgoing bytes."""

    sent: int
    offered: Mapping[int, int] | None = None
    """By DSCP, counted before the queue; None where the system cannot count that."""


class Incoming(NamedTuple):
    interface: int
    source: int
    destination: int
    data: bytes
    arrived_at: float


class Outgoing(NamedTuple):
    interface: int
    source: int
    destination: int
    data: bytes


class NextHop(NamedTuple):
    interface: int
    address: int | None
    """None when the destination is on the link."""
    weight: int = 1


NextHops = tuple[NextHop, ...]


class Forwarding(Struct, frozen=True):
    """The forwarding state that the router wants."""

    best_effort: Mapping[Prefix, NextHops] = field(default_factory=dict)
    classes: Mapping[int, Mapping[Prefix, NextHops]] = field(default_factory=dict)
    """By DSCP. A prefix that is missing, or that has no next hops, is left to best effort."""
