"""A network to build, whichever file or generator described it. Every default is already filled in."""

from typing import Literal

import msgspec

from qosd.config.lsp import EngineeringSettings, PathTerms
from qosd.config.ospf import AreaSettings, ExternalSettings, KeySettings, RestartSettings
from qosd.config.settings import LinkType, QosSettings, RecoverySettings, TrafficClass
from qosd.paths.graph import Medium

Daemon = Literal["qosd", "frr", "bird"]

SLOWEST_LINK, FASTEST_LINK = 1000, 10**14
MOST_QUEUE = 100_000


class Router(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    daemon: Daemon = "qosd"
    priority: int = 1
    """The router has this priority in the DR election on its broadcast links."""
    area: int | None = None
    """The router's loopback and hosts lie in this area. None means the lowest area of its links."""
    stub_router: bool = False
    latitude: float | None = None
    longitude: float | None = None


class Host(msgspec.Struct, frozen=True, kw_only=True):
    """A host is an end system on a stub link of its own behind one router."""

    name: str
    router: str
    bandwidth: int | None = None
    delay: float = 0.0
    jitter: float = 0.0
    loss: float = 0.0
    ospf: bool = True
    """If this is false, the host's link is outside OSPF, and only an external route leads to it."""


class Link(msgspec.Struct, frozen=True, kw_only=True):
    """A link is a cable between two routers, or a LAN between more. Both directions are alike."""

    ends: tuple[str, ...]
    type: LinkType = "point-to-point"
    """A link with more than two ends is always "broadcast"."""
    bandwidth: int = 100_000_000
    cost: int = 10
    area: int = 0
    instance: int = 0
    keys: tuple[int, ...] | None = None
    """The link is authenticated with the keys that have these IDs. None means all keys."""
    delay: float = 0.0
    """The delay is one-way, in seconds."""
    jitter: float = 0.0
    loss: float = 0.0
    price: int = 0
    colours: tuple[int, ...] = ()
    medium: Medium = Medium.WIRED
    srlg: tuple[int, ...] = ()
    queue: int | None = None
    """Each data queue holds this many full-size frames. None means a size that suits the bandwidth."""


class Demand(msgspec.Struct, frozen=True, kw_only=True):
    """A demand is one entry of a traffic matrix, between two routers."""

    source: str
    target: str
    rate: int


class VirtualLink(msgspec.Struct, frozen=True, kw_only=True):
    ends: tuple[str, str]
    area: int
    keys: tuple[int, ...] | None = None


class External(ExternalSettings, frozen=True, kw_only=True):
    router: str


class ExplicitPath(PathTerms, frozen=True, kw_only=True):
    """The keys are those of a router's configuration, but `to` and `source` may also name a node."""

    ingress: str
    via: tuple[str, ...] = ()
    backup_via: tuple[str, ...] = ()


class Topology(msgspec.Struct, frozen=True, kw_only=True):
    """A topology lists a network's nodes and links, and the settings that its routers share.

    Names are any printable text, and are unique among routers and hosts together.
    """

    name: str
    routers: tuple[Router, ...]
    links: tuple[Link, ...] = ()
    hosts: tuple[Host, ...] = ()
    areas: tuple[AreaSettings, ...] = ()
    virtual_links: tuple[VirtualLink, ...] = ()
    externals: tuple[External, ...] = ()
    keys: tuple[KeySettings, ...] = ()
    graceful_restart: RestartSettings = RestartSettings()
    classes: tuple[TrafficClass, ...] = ()
    qos: QosSettings = QosSettings()
    recovery: RecoverySettings = RecoverySettings()
    engineering: EngineeringSettings | None = None
    paths: tuple[ExplicitPath, ...] = ()
    request_bandwidth: int | None = None
    """The hosts of each router may together reserve this many bit/s through Pre_Resv."""
    bfd: bool = False
    """If this is true, all routers run BFD at 3 x 50 ms."""
    hello: int = 1
    dead: int = 4
    demands: tuple[Demand, ...] = ()
    demand_series: tuple[tuple[Demand, ...], ...] = ()
    """These traffic matrices follow each other in time, and `demands` is then their mean."""
    notes: tuple[str, ...] = ()
    """The notes say what the reader assumed or left out. Commands show them on stderr."""

    def areas_of_routers(self) -> dict[str, list[int]]:
        """Returns each router's areas, starting with the area of its loopback."""
        linked: dict[str, set[int]] = {router.name: set() for router in self.routers}
        for link in self.links:
            for end in link.ends:
                linked[end].add(link.area)
        return {
            router.name: list(
                dict.fromkeys([*([] if router.area is None else [router.area]), *sorted(linked[router.name])])
            )
            or [0]
            for router in self.routers
        }
