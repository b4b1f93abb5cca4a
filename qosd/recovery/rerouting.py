"""Decides what becomes of each route whose next hop has failed or falls short: son 2.9, steps 5 to 8."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise

from packets.addresses import Prefix
from packets.codepoints import Capability
from packets.qos_lsa import Hop
from qosd.base.driver import NextHop, NextHops
from qosd.base.offers import ClassPrefix, Tables
from qosd.ospf.routing import RoutingTable
from qosd.paths.constraints import LINK_CONSTRAINTS, PATH_BOUNDS, as_long_as, asked, broken
from qosd.paths.dijkstra import ShortestPathTree, shortest_paths
from qosd.paths.graph import Graph, Kind, Link, Path
from qosd.paths.registry import find_algorithm
from qosd.paths.request import Request
from qosd.qos.classes import ClassRoutes
from qosd.recovery.backups import Backup, BackupKey
from qosd.recovery.capabilities import CapabilityTable
from qosd.recovery.detection import Adjacency, adjacency_of
from qosd.recovery.migration import MigrationPath
from qosd.recovery.sleep import SleepKey

_MAX_MIGRATED = 2000


@dataclass
class LocalFaults:
    """The failures and the class violations on this router's own links."""

    lost: dict[Adjacency, int]
    """Traffic must migrate off these. The value is the dead router, or 0 if only the link failed."""
    detoured: set[Adjacency]
    starved: dict[int, set[int]]
    """By DSCP, our interfaces that do not meet the class at present, but are advertised as if they did."""
    sleepers: dict[ClassPrefix, set[int]]
    busy: set[SleepKey]
    """These classes have traffic on these interfaces. An idle class is left to ordinary routing."""
    transit: set[ClassPrefix]
    """Some packets of these routes have already used up part of their class's end-to-end bound."""


@dataclass
class Decisions:
    narrowed: dict[ClassPrefix, NextHops] = field(default_factory=dict)
    """These routes keep only the next hops that still meet their class."""
    detoured: dict[ClassPrefix, Adjacency] = field(default_factory=dict)
    """These class routes take their link's detour."""
    moves: dict[MigrationPath, set[Prefix]] = field(default_factory=lambda: defaultdict(set))
    asleep: dict[SleepKey, set[Prefix]] = field(default_factory=lambda: defaultdict(set))
    causes: dict[ClassPrefix, Adjacency] = field(default_factory=dict)
    """This has the next hop that caused each decision."""
    over_limit: bool = False


class Rerouter:
    """Makes one set of decisions from the present faults."""

    def __init__(
        self,
        table: RoutingTable,
        classes: dict[int, ClassRoutes],
        capabilities: CapabilityTable,
        backups: dict[BackupKey, Backup],
        routers: dict[Adjacency, int],
        faults: LocalFaults,
    ) -> None:
        self._table, self._classes, self._capabilities = table, classes, capabilities
        self._backups, self._routers, self._faults = backups, routers, faults
        self._source = table.topology.source
        self._failed_ports = {port for port, _ in faults.detoured}
        self._failed_ports |= {port for (port, _), dead in faults.lost.items() if not dead}
        self._dead = frozenset(faults.lost.values()) - {0}
        self._decisions = Decisions()
        self._migrated = 0
        self._graph, self._class_path = cache(self._make_graph), cache(self._find_class_path)
        self._tree = cache(self._make_tree)

    def decide(self, ordinary: Tables, installed: Tables, before: Decisions) -> Decisions:
        faults = self._faults
        for dscp, routes in ordinary.items():
            for prefix in ordinary[0] if dscp or faults.lost else ():
                key = dscp, prefix
                now, earlier = _ways(routes.get(prefix)), _ways(installed.get(dscp, {}).get(prefix))
                cause = [before.causes[key]] if key in before.causes else []
                if lost := next(
                    (adjacency for adjacency in (*now, *earlier, *cause) if adjacency in faults.lost), None
                ):
                    self._route_around(key, lost)
                elif dscp and now:
                    self._check_class(key, routes[prefix], begun=bool(cause))
                elif dscp:
                    # It has fallen back, which the neighbours may not know yet.
                    short = [
                        adjacency for adjacency in (*earlier, *cause) if adjacency[0] in faults.starved[dscp]
                    ]
                    if short and (cause or (dscp, short[0][0]) in faults.busy):
                        self._sleep(key, short[0])
        return self._decisions

    def _route_around(self, key: ClassPrefix, lost: Adjacency) -> None:
        """Migrates a route (step 7). A class with no path follows best effort, or it would loop."""
        dscp, prefix = key
        vertex = self._table.routes[prefix].vertex
        path = self._class_path(dscp, vertex, frozenset(), self._classes[dscp].request) if dscp else None
        fits = path is not None
        if self._migrate(key, lost, path or self._tree().path(vertex)) and dscp and not fits:
            self._sleep(key, lost)

    def _check_class(self, key: ClassPrefix, next_hops: NextHops, *, begun: bool) -> None:
        """Narrows, detours, migrates or puts to sleep a route that fails its class (steps 3, 6 to 8)."""
        (dscp, prefix), faults = key, self._faults
        sleepers = frozenset(faults.sleepers.get(key, ()))
        vertex = self._table.routes[prefix].vertex

        def falls_short(hop: NextHop) -> bool:
            adjacency = adjacency_of(hop)
            if adjacency in faults.detoured:
                key = adjacency, hop.merge_point
                return not self._backup_fits(
                    dscp, key if key in self._backups else (adjacency, 0), vertex, self._classes[dscp].request
                )
            return hop.interface in faults.starved[dscp] or self._routers.get(adjacency) in sleepers

        short = _ways(tuple(filter(falls_short, next_hops)))
        if not short or not (begun or any((dscp, port) in faults.busy for port, _ in short)):
            return
        adjacency = short[0]
        # A failed link leaves no choice. On a poor one, detours that each fit could add up to any length.
        spent = key in faults.transit and adjacency not in faults.detoured
        request = self._no_longer(dscp, vertex) if spent else self._classes[dscp].request
        self._decisions.causes[key] = adjacency
        if len(short) < len(next_hops):
            self._decisions.narrowed[key] = tuple(hop for hop in next_hops if not falls_short(hop))
        elif (
            not sleepers
            and self._backup_fits(dscp, (adjacency, 0), vertex, request)
            and not self._classes[dscp].covers_others(prefix)
        ):
            self._decisions.detoured[key] = adjacency
        elif (
            not self._migrate(key, adjacency, self._class_path(dscp, vertex, sleepers, request))
            and not sleepers
        ):
            # A neighbour that has nowhere else to go keeps sending, and does not fall asleep in turn.
            self._sleep(key, adjacency)

    def _migrate(self, key: ClassPrefix, cause: Adjacency, path: Path | None) -> bool:
        if path is None or len(hops := self._capabilities.hops(path)) < 2:
            return False
        self._migrated += 1
        if self._migrated > _MAX_MIGRATED:
            self._decisions.over_limit = True
        else:
            self._decisions.moves[MigrationPath(key[0], hops)].add(key[1])
            self._decisions.causes[key] = cause
        return True

    def _sleep(self, key: ClassPrefix, cause: Adjacency) -> None:
        self._decisions.asleep[key[0], cause[0]].add(key[1])
        self._decisions.causes[key] = cause

    def _no_longer(self, dscp: int, vertex: int) -> Request:
        """Tightens the class's bound to the length of our own path, which is all that is sure to be left."""
        routes = self._classes[dscp]
        path = routes.path(self._source, vertex) if asked(routes.request, PATH_BOUNDS) else None
        return as_long_as(routes.graph, path, routes.request) if path else routes.request

    def _backup_fits(self, dscp: int, key: BackupKey, vertex: int, request: Request) -> bool:
        """Returns whether the detour and the onward path meet the class without crossing each other."""
        backup, routes = self._backups.get(key), self._classes[dscp]
        graph = self._graph(dscp, frozenset())
        detour = backup and self._follow(graph, backup.path)
        onward = detour and routes.path(detour.links[-1].target, vertex)
        if not detour or onward is None:
            return False
        whole = Path(detour.links + onward.links)
        simple = len({self._source, *(link.target for link in whole.links)}) > len(whole.links)
        return (simple or key[0] in self._faults.detoured) and not broken(graph, whole, request)

    def _follow(self, graph: Graph, hops: tuple[Hop, ...]) -> Path | None:
        links: list[Link] = []
        for hop, after in pairwise(hops):
            here = links[-1].target if links else self._source
            ahead = self._table.topology.vertices_of([after.router])
            step = [link for link in graph.links[here] if link.port == hop.interface_id][:1]
            if step and graph.kinds[step[0].target] is Kind.NETWORK:
                step += [link for link in graph.links[step[0].target] if link.target in ahead][:1]
            if not step or step[-1].target not in ahead:
                return None
            links += step
        return Path(tuple(links))

    def _make_graph(self, dscp: int, sleepers: frozenset[int]) -> Graph:
        graph = self._classes[dscp].graph if dscp else self._table.topology.graph
        ports = self._failed_ports | self._faults.starved.get(dscp, set())
        return self._capabilities.restrict(
            graph, Capability.RECOVERY, ports=ports, routers=set(self._dead | sleepers)
        )

    def _make_tree(self) -> ShortestPathTree:
        """Without constraints, H_MCOP's path is the cheapest one."""
        return shortest_paths(self._graph(0, frozenset()), self._source)

    def _find_class_path(
        self, dscp: int, vertex: int, sleepers: frozenset[int], wanted: Request
    ) -> Path | None:
        request = Request(**{name: getattr(wanted, name) for name in LINK_CONSTRAINTS + PATH_BOUNDS})
        paths = find_algorithm("h-mcop").paths(self._graph(dscp, sleepers), self._source, vertex, request)
        return paths[0] if paths else None


def _ways(next_hops: NextHops | None) -> list[Adjacency]:
    return [adjacency_of(hop) for hop in next_hops or ()]
