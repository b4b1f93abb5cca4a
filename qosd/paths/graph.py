"""The one graph type that every algorithm reads, and the paths that they return."""

import math
from collections.abc import Callable
from enum import Enum, StrEnum

import msgspec

UNLIMITED = 2**62
"""The bandwidth of an edge that is not a real link, such as from a router to its own loopback."""


class Medium(StrEnum):
    WIRED = "wired"
    WIRELESS = "wireless"
    SATELLITE = "satellite"


class Kind(Enum):
    ROUTER = "router"
    """Leaving one for a router or a network is a hop."""
    NETWORK = "network"
    """A LAN between routers. Leaving it is no further hop (RFC 2676 appendix A)."""
    STUB = "stub"
    """A destination that nothing leaves. It may hang off several vertices; reaching it is no hop."""


class Link(msgspec.Struct, frozen=True, gc=False):
    """One direction of a link. Rates are bit/s, times are seconds, loss is a fraction."""

    source: int
    target: int
    cost: int = 1
    free: int = UNLIMITED
    capacity: int = UNLIMITED
    delay: float = 0.0
    jitter: float = 0.0
    loss: float = 0.0
    price: int = 0
    colours: frozenset[int] = frozenset()
    medium: Medium = Medium.WIRED
    port: int = 0
    """The interface ID at the source, which tells parallel links apart."""


class Graph:
    """A directed multigraph. A vertex is an index into `names`, `kinds` and `links`."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self.kinds: list[Kind] = []
        self.links: list[list[Link]] = []
        """The links that leave each vertex."""

    def __len__(self) -> int:
        return len(self.names)

    def add_vertex(self, name: str, kind: Kind = Kind.ROUTER) -> int:
        self.names.append(name)
        self.kinds.append(kind)
        self.links.append([])
        return len(self.names) - 1

    def add_link(self, link: Link) -> None:
        self.links[link.source].append(link)

    def hops(self, link: Link) -> int:
        """What crossing `link` adds to a path's hop count: 1 or 0."""
        return int(self.kinds[link.source] is Kind.ROUTER and self.kinds[link.target] is not Kind.STUB)

    def hop_count(self, path: "Path") -> int:
        return sum(map(self.hops, path.links))

    def where(self, keep: Callable[[Link], bool]) -> "Graph":
        """The same vertices, with only the links that `keep` accepts."""
        graph = Graph()
        graph.names, graph.kinds = list(self.names), list(self.kinds)
        graph.links = [list(filter(keep, leaving)) for leaving in self.links]
        return graph

    def arriving(self) -> list[list[Link]]:
        """The links that reach each vertex."""
        arriving: list[list[Link]] = [[] for _ in self.links]
        for leaving in self.links:
            for link in leaving:
                arriving[link.target].append(link)
        return arriving


class FirstHop(msgspec.Struct, frozen=True, gc=False):
    """How a path leaves its source."""

    link: Link
    router: int | None
    """The next router; None when the destination is attached to the source or lies on the link itself."""


class Path(msgspec.Struct, frozen=True):
    """Consecutive links. The path from a vertex to itself has none."""

    links: tuple[Link, ...]

    @property
    def bandwidth(self) -> int:
        """The bottleneck."""
        return min((link.free for link in self.links), default=UNLIMITED)

    @property
    def cost(self) -> int:
        return sum(link.cost for link in self.links)

    @property
    def delay(self) -> float:
        return math.fsum(link.delay for link in self.links)

    @property
    def jitter(self) -> float:
        return math.fsum(link.jitter for link in self.links)

    @property
    def loss(self) -> float:
        return 1.0 - math.prod(1.0 - link.loss for link in self.links)

    @property
    def price(self) -> int:
        return sum(link.price for link in self.links)
