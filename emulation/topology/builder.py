"""Collects what another tool's file says, makes a valid topology of it, and notes each assumption."""

import math
from collections import Counter

from msgspec.structs import replace

from emulation.topology.model import FASTEST_LINK, SLOWEST_LINK, Demand, Link, Router, Topology
from qosd.base.schema import suggest
from qosd.base.units import format_rate

MAX_ROUTERS = 10_000
MAX_LINKS = 100_000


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


class TopologyBuilder:
    """Builds a Topology step by step.

    Add the nodes first, under the file's own IDs, and then the edges and demands that refer to them.
    """

    def __init__(self) -> None:
        self.notes: list[str] = []
        self._routers: dict[str, Router] = {}
        self._links: list[Link] = []
        self._demands: list[Demand] = []
        self._unpaired_arcs: Counter[tuple[str, str]] = Counter()
        self._assumed: Counter[str] = Counter()

    def has_node(self, key: str) -> bool:
        return key in self._routers

    def add_node(
        self, key: str, label: str = "", place: tuple[float, float] | None = None, line: int | None = None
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
        check_size(len(self._routers), 0)

    def add_edge(
        self, link: Link, bandwidth: float | None, line: int | None = None, *, directed: bool = False
    ) -> None:
        """`link.ends` are IDs. A `bandwidth` of None or 0 means that the file gives none."""
        a, b = link.ends
        self._check_known(link.ends, line)
        if bandwidth and not SLOWEST_LINK <= bandwidth <= FASTEST_LINK:
            raise FormatError(f"{bandwidth:g} bit/s is not between 1kbit and 100Tbit; give a unit", line)
        if a == b:
            self._assumed["self-loops, left out"] += 1
        elif directed and self._unpaired_arcs[b, a]:
            self._unpaired_arcs[b, a] -= 1
            self._assumed["pairs of opposite arcs, each made one link with the first arc's figures"] += 1
        else:
            self._unpaired_arcs[a, b] += directed
            if not bandwidth:
                self._assumed[f"links without a speed, given {format_rate(link.bandwidth)}"] += 1
            self._links.append(replace(link, bandwidth=round(bandwidth or link.bandwidth)))
            check_size(0, len(self._links))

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
        routers = [replace(router, name=names[key]) for key, router in self._routers.items()]
        if any(abs(each.latitude or 0) > 90 or abs(each.longitude or 0) > 180 for each in routers):
            self.notes.append("the coordinates are not latitudes and longitudes, and are left out")
            routers = [replace(router, latitude=None, longitude=None) for router in routers]
        # One order whatever the format, so that a network's GML and GraphML give the same addresses.
        rank = {key: position for position, key in enumerate(self._routers)}
        links = [replace(link, ends=tuple(sorted(link.ends, key=rank.__getitem__))) for link in self._links]
        links.sort(key=lambda link: ([rank[end] for end in link.ends], -link.bandwidth))
        return Topology(
            name=name,
            routers=tuple(routers),
            links=tuple(replace(link, ends=tuple(names[end] for end in link.ends)) for link in links),
            demands=tuple(replace(d, source=names[d.source], target=names[d.target]) for d in self._demands),
            notes=(*self.notes, *(f"{what}: {count}" for what, count in sorted(self._assumed.items()))),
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
