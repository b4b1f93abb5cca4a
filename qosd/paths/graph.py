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
    """The type of a vertex, which decides what counts as a hop."""

    ROUTER = "router"
    """A link from a router to a router or a network counts as a hop."""
    NETWORK = "network"
    """A transit network joins routers. Leaving it is not a further hop (RFC 2676 appendix A)."""
    STUB = "stub"
    """A stub has no outgoing links. It may attach to several vertices, and reaching it is not a hop."""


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
        """Each vertex has a list of its outgoing links."""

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
        """Returns 1 if `link` counts as a hop, and otherwise 0."""
        return int(self.kinds[link.source] is Kind.ROUTER and self.kinds[link.target] is not Kind.STUB)

    def hop_count(self, path: "Path") -> int:
        return sum(map(self.hops, path.links))

    def where(self, keep: Callable[[Link], bool]) -> "Graph":
        """Returns a copy of the graph with only the links that `keep` accepts."""
        graph = Graph()
        graph.names, graph.kinds = list(self.names), list(self.kinds)
        graph.links = [list(filter(keep, leaving)) for leaving in self.links]
        return graph

    def arriving(self) -> list[list[Link]]:
        """Returns the incoming links of each vertex."""
        arriving: list[list[Link]] = [[] for _ in self.links]
        for leaving in self.links:
            for link in leaving:
                arriving[link.target].append(link)
        return arriving


class FirstHop(msgspec.Struct, frozen=True, gc=False):
    """The link by which a path leaves its source, and the next router on it."""

    link: Link
    router: int | None
    """The router is None if the destination is attached to the source or lies on the link itself."""


class Path(msgspec.Struct, frozen=True):
    """A path is a sequence of consecutive links. The path from a vertex to itself is empty."""

    links: tuple[Link, ...]

    @property
    def bandwidth(self) -> int:
        """A path's bandwidth is the free bandwidth of its bottleneck link."""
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
