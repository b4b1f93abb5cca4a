"""A network to build, whichever file or generator described it. Every default is already filled in."""

from typing import Literal

import msgspec

from qosd.lsp.settings import EngineeringSettings, PathTerms
from qosd.paths.graph import Medium
from qosd.settings import LinkType, QosSettings, RecoverySettings, TrafficClass

Daemon = Literal["qosd", "frr", "bird"]


class Router(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    daemon: Daemon = "qosd"
    priority: int = 1
    """For the DR election on its broadcast links."""
    latitude: float | None = None
    longitude: float | None = None


class Host(msgspec.Struct, frozen=True, kw_only=True):
    """An end system on a stub link of its own behind one router."""

    name: str
    router: str
    bandwidth: int | None = None


class Link(msgspec.Struct, frozen=True, kw_only=True):
    """A wire between two routers, or a LAN between more. Both directions have the same figures."""

    ends: tuple[str, ...]
    type: LinkType = "point-to-point"
    """Always "broadcast" with more than two ends."""
    bandwidth: int = 100_000_000
    cost: int = 10
    delay: float = 0.0
    """One way, in seconds."""
    jitter: float = 0.0
    loss: float = 0.0
    price: int = 0
    colours: tuple[int, ...] = ()
    medium: Medium = Medium.WIRED


class Demand(msgspec.Struct, frozen=True, kw_only=True):
    """One entry of a traffic matrix, between two routers."""

    source: str
    target: str
    rate: int


class ExplicitPath(PathTerms, frozen=True, kw_only=True):
    """As in a router's configuration, but with names: `to` and `source` are a node or a prefix."""

    ingress: str
    via: tuple[str, ...] = ()
    backup_via: tuple[str, ...] = ()


class Topology(msgspec.Struct, frozen=True, kw_only=True):
    """Names are any printable text, and unique among routers and hosts together."""

    name: str
    routers: tuple[Router, ...]
    links: tuple[Link, ...] = ()
    hosts: tuple[Host, ...] = ()
    classes: tuple[TrafficClass, ...] = ()
    qos: QosSettings = QosSettings()
    recovery: RecoverySettings = RecoverySettings()
    engineering: EngineeringSettings | None = None
    paths: tuple[ExplicitPath, ...] = ()
    request_bandwidth: int | None = None
    """What the hosts of each router may hold together through Pre_Resv."""
    bfd: bool = False
    """At 3 x 50 ms, between all routers."""
    hello: int = 1
    dead: int = 4
    demands: tuple[Demand, ...] = ()
    notes: tuple[str, ...] = ()
    """What the reader assumed or left out. Commands show these on stderr."""
