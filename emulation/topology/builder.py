"""Collects what another tool's file says, makes a valid topology of it, and notes each assumption."""

import math
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import Literal, NamedTuple

from msgspec.structs import replace

from emulation.topology.model import FASTEST_LINK, SLOWEST_LINK, Demand, Host, Link, Router, Topology
from qosd.base.schema import suggest
from qosd.base.units import format_rate

MAX_ROUTERS = 10_000
MAX_LINKS = 100_000
MAX_ELEMENTS = 1_000_000
"""A file of many tiny elements would otherwise take gigabytes to parse."""
_MOST_LISTED = 12

NodeKind = Literal["router", "host", "lan"]


class FormatError(Exception):
    """A topology file is malformed. The caller adds the file's name to the message."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(f"line {line}: {cause}" if line else cause)


def check_size(routers: int, links: int) -> None:
    if routers > MAX_ROUTERS or links > MAX_LINKS:
        raise FormatError(f"a topology may have at most {MAX_ROUTERS:,} routers and {MAX_LINKS:,} links")


def read_number(text: str, what: str, line: int | None) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise FormatError(f"{what} must be a number, not {text!r}", line)


class _Edge(NamedTuple):
    link: Link
    has_speed: bool


class TopologyBuilder:
    """Builds a Topology step by step.

    Add the nodes first, under the file's own IDs, and then the edges and demands that refer to them.
    """

    def __init__(self) -> None:
        self.notes: list[str] = []
        self._routers: dict[str, Router] = {}
        self._kinds: dict[str, NodeKind] = {}
        self._edges: list[_Edge] = []
        self._demands: list[Demand] = []
        self._unpaired_arcs: dict[tuple[str, ...], list[_Edge]] = defaultdict(list)
        self._assumed: Counter[str] = Counter()

    def has_node(self, key: str) -> bool:
        return key in self._routers

    def note_unread(self, what: str, names: Collection[str]) -> None:
        listed = sorted(_printable(name)[:40] for name in names)
        more = f" and {len(listed) - _MOST_LISTED} more" if len(listed) > _MOST_LISTED else ""
        if listed:
            self.notes.append(f"{what} left out: {', '.join(listed[:_MOST_LISTED])}{more}")

    def add_node(
        self,
        key: str,
        label: str = "",
        place: tuple[float, float] | None = None,
        line: int | None = None,
        *,
        kind: NodeKind = "router",
    ) -> None:
        """`place` is latitude and longitude."""
        if not key:
            raise FormatError("this node has no id", line)
        if key in self._routers:
            raise FormatError(f"node {key!r} is given twice", line)
        router = Router(name=_printable(label) or _printable(key) or "node")
        if place:
            router = replace(router, latitude=place[0], longitude=place[1])
        self._routers[key] = router
        self._kinds[key] = kind
        check_size(len(self._routers), 0)

    def add_edge(
        self, link: Link, bandwidth: float | None, line: int | None = None, *, directed: bool = False
    ) -> None:
        """`link.ends` are IDs. A `bandwidth` of None or 0 means that the file gives none."""
        a, b = link.ends
        self._check_known(link.ends, line)
        if bandwidth and not SLOWEST_LINK <= bandwidth <= FASTEST_LINK:
            raise FormatError(f"{bandwidth:g} bit/s is not between 1kbit and 100Tbit; give a unit", line)
        edge = _Edge(replace(link, bandwidth=round(bandwidth or link.bandwidth)), bool(bandwidth))
        if a == b:
            self._assumed["self-loops, left out"] += 1
        elif directed and (opposite := self._unpaired_arcs.get((b, a))):
            # Parallel arcs need not come in the same order in both directions.
            mirrored = edge._replace(link=replace(edge.link, ends=(b, a)))
            alike = mirrored in opposite[:_MOST_LISTED]
            opposite.remove(mirrored if alike else opposite[0])
            which = "" if alike else " that differ"
            figures = "" if alike else " with the first arc's figures"
            self._assumed[f"pairs of opposite arcs{which}, each made one link{figures}"] += 1
        else:
            if directed:
                self._unpaired_arcs[a, b].append(edge)
            self._edges.append(edge)
            check_size(0, len(self._edges))

    def add_demand(self, source: str, target: str, rate: float, line: int | None = None) -> None:
        self._check_known((source, target), line)
        if not 0 <= rate <= 10**18:
            raise FormatError(f"a demand cannot be {rate:g} bit/s", line)
        if source == target:
            self._assumed["demands from a node to itself, left out"] += 1
        else:
            self._demands.append(Demand(source=source, target=target, rate=round(rate)))

    def finish(self, name: str) -> Topology:
        if not self._routers:
            raise FormatError("the file has no nodes")
        names = self._unique_names()
        self._note_similar(names.values())
        self._make_odd_hosts_routers()
        edges = self._merge_lans()
        hosts = [host for edge in edges if (host := self._host_on(edge, names))]
        edges = [edge for edge in edges if all(self._kinds[end] == "router" for end in edge.link.ends)]
        if unknown := sum(not edge.has_speed for edge in edges):
            self._assumed[f"links without a speed, given {format_rate(Link(ends=()).bandwidth)}"] = unknown
        routers = [
            replace(router, name=names[key])
            for key, router in self._routers.items()
            if self._kinds[key] == "router"
        ]
        if not routers:
            raise FormatError("the file has no routers")
        if any(abs(each.latitude or 0) > 90 or abs(each.longitude or 0) > 180 for each in routers):
            self.notes.append("the coordinates are not latitudes and longitudes, and are left out")
            routers = [replace(router, latitude=None, longitude=None) for router in routers]
        # One order whatever the format, so that a network's GML and GraphML give the same addresses.
        rank = {name: position for position, name in enumerate(names.values())}
        links = [
            replace(link, ends=tuple(sorted((names[end] for end in link.ends), key=rank.__getitem__)))
            for link, _ in edges
        ]
        links.sort(key=lambda link: ([rank[end] for end in link.ends], -link.bandwidth))
        return Topology(
            name=name,
            routers=tuple(routers),
            links=tuple(links),
            hosts=tuple(sorted(hosts, key=lambda host: rank[host.name])),
            demands=tuple(replace(d, source=names[d.source], target=names[d.target]) for d in self._demands),
            notes=(*self.notes, *(f"{what}: {count}" for what, count in sorted(self._assumed.items()))),
        )

    def _make_odd_hosts_routers(self) -> None:
        """A lab's host has one link, to a router. Any other must be a router to keep its links."""
        neighbours = defaultdict(list)
        for a, b in (edge.link.ends for edge in self._edges):
            neighbours[a].append(b)
            neighbours[b].append(a)
        hosts = [key for key, kind in self._kinds.items() if kind == "host"]
        for key in sorted(hosts, key=lambda key: len(neighbours[key]) == 1):
            if len(neighbours[key]) != 1 or self._kinds[neighbours[key][0]] != "router":
                self._kinds[key] = "router"
                self._assumed["hosts that do not have just one link to a router, made routers"] += 1

    def _merge_lans(self) -> list[_Edge]:
        """Returns the edges, with those of each LAN node made one link that has the first one's figures."""
        edges, cables = [], defaultdict(list)
        for edge in self._edges:
            match sorted(edge.link.ends, key=lambda end: self._kinds[end] != "lan"):
                case [lan, other] if self._kinds[other] == "lan":
                    raise FormatError(f"the LANs {lan!r} and {other!r} are linked; make them one node")
                case [lan, other] if self._kinds[lan] == "lan":
                    cables[lan].append((other, edge))
                case _:
                    edges.append(edge)
        for members in cables.values():
            ends, first = tuple(dict.fromkeys(member for member, _ in members)), members[0][1]
            if len(ends) > 1:
                edges.append(first._replace(link=replace(first.link, ends=ends, type="broadcast")))
        return edges

    def _host_on(self, edge: _Edge, names: dict[str, str]) -> Host | None:
        link = edge.link
        host, router, *_ = sorted(link.ends, key=lambda end: self._kinds[end] != "host")
        if self._kinds[host] != "host":
            return None
        return Host(
            name=names[host],
            router=names[router],
            bandwidth=link.bandwidth if edge.has_speed else None,
            delay=link.delay,
            jitter=link.jitter,
            loss=link.loss,
        )

    def _note_similar(self, names: Collection[str]) -> None:
        first: dict[str, str] = {}
        pairs = [
            f"{other!a} and {name!a}"
            for name in names
            if (other := first.setdefault(unicodedata.normalize("NFKC", name).casefold(), name)) != name
        ]
        if pairs:
            more = f", and {len(pairs) - 1} more pairs" if pairs[1:] else ""
            self.notes.append(
                f"names that differ only in case or Unicode form are separate nodes: {pairs[0]}{more}"
            )

    def _check_known(self, keys: tuple[str, ...], line: int | None) -> None:
        for key in keys:
            if not key:
                raise FormatError("this needs a source and a target", line)
            if key not in self._routers:
                hint = f"; {suggest(key, list(self._routers))}" if self._routers else ""
                raise FormatError(f"there is no node {key!r}{hint}", line)

    def _unique_names(self) -> dict[str, str]:
        uses = Counter(router.name for router in self._routers.values())
        taken = set(uses)
        names = {}
        for key, router in self._routers.items():
            name = router.name
            if uses[name] > 1:
                self._assumed["routers that share a label, named LABEL-ID"] += 1
                while name in taken:
                    name += f"-{_printable(key)}"
                taken.add(name)
            names[key] = name
        return names


def _printable(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())
