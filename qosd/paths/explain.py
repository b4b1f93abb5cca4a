"""Answers a route query: which paths, or else which constraints and which links rule them all out."""

from bisect import bisect_left

from msgspec.structs import replace

from qosd.base.units import Delay, Rate, format_rate
from qosd.paths.algorithm import Algorithm
from qosd.paths.constraints import LINK_CONSTRAINTS, PATH_BOUNDS, asked, link_meets, measure, prune
from qosd.paths.cuts import links_out_of, min_cut, reachable
from qosd.paths.describe import Json, demand, describe_link, describe_path, in_words, plain
from qosd.paths.graph import Graph, Link, Path
from qosd.paths.registry import find_algorithm
from qosd.paths.request import Request
from qosd.paths.search import SearchLimitError, best_path, widest_path


def explain(graph: Graph, source: int, target: int, algorithm_name: str, request: Request) -> Json:
    """Answers a route query in the JSON form that docs/algorithms.md describes."""
    algorithm = find_algorithm(algorithm_name)
    paths, cut_short = algorithm.answer(graph, source, target, request)
    answer: Json = {"algorithm": algorithm.name, "paths": [describe_path(graph, source, p) for p in paths]}
    if cut_short:
        answer["note"] = "The exact search reached its work limit, so this is the answer of h-mcop."
    if not paths:
        diagnosis = _Diagnosis(graph, source, target)
        try:
            diagnosis.examine(algorithm, request)
        except SearchLimitError:
            diagnosis.constraints = asked(request, LINK_CONSTRAINTS + PATH_BOUNDS)
            diagnosis.sentences.append("No path was found, but the search for one reached its work limit.")
        answer |= {
            "reason": " ".join(diagnosis.sentences),
            "constraints": diagnosis.constraints,
            "links": diagnosis.links,
            "closest": diagnosis.closest,
        }
    return answer


class _Diagnosis:
    """Works out which constraints and links leave a request without a path."""

    def __init__(self, graph: Graph, source: int, target: int) -> None:
        self._graph, self._source, self._target = graph, source, target
        self._ends = f"from {graph.names[source]} to {graph.names[target]}"
        self.sentences: list[str] = []
        self.constraints: list[str] = []
        self.links: list[Json] = []
        self.closest: list[Json] = []

    def examine(self, algorithm: Algorithm, request: Request) -> None:
        each_path = algorithm.per_path(request)
        splits = each_path.bandwidth < request.bandwidth
        if not self._any_path(Request()):
            self.sentences.append(f"The network is disconnected: no links lead {self._ends}.")
        elif not splits and not self._any_path(request):
            self._blame_constraints(request)
        elif not (missed := self._any_path(each_path)):
            for name in asked(each_path, LINK_CONSTRAINTS):
                if (bound := getattr(each_path, name)) != getattr(request, name):
                    self.sentences.append(
                        f"{algorithm.name} takes only paths with {demand(name, plain(bound))}."
                    )
            self._blame_constraints(each_path)
        elif splits:
            self._blame_total_bandwidth(algorithm.name, request, each_path)
        else:
            self.closest.append(self._describe(missed) | {"constraint": None})
            self.sentences.append(
                f"{algorithm.name} missed a path that meets the request: {self._names(missed)}. "
                "An exact algorithm, such as spf, finds one."
            )

    def _blame_constraints(self, request: Request) -> None:
        names = asked(request, LINK_CONSTRAINTS + PATH_BOUNDS)
        alone = [[name] for name in names if not self._any_path(_only(request, [name]))]
        for conflict in alone or [self._minimal_conflict(request, names)]:
            self.constraints += conflict
            self._blame(_only(request, conflict), conflict)

    def _minimal_conflict(self, request: Request, names: list[str]) -> list[str]:
        """Returns a set of constraints that no path meets, but that is feasible without any one member."""
        for name in names:
            rest = [other for other in names if other != name]
            if not self._any_path(_only(request, rest)):
                names = rest
        return names

    def _blame(self, request: Request, conflict: list[str]) -> None:
        demands = " and ".join(demand(name, plain(getattr(request, name))) for name in conflict)
        combined = ": only the combination fails" if len(conflict) > 1 else ""
        self.sentences.append(f"No path {self._ends} has {demands}{combined}.")
        only_on_links = not asked(request, PATH_BOUNDS)
        cut_by = request
        for name in conflict:
            path = self._closest(_only(request, [other for other in conflict if other != name]), name)
            self._report_closest(path, name, "With the rest met, the" if combined else "The")
            if not only_on_links:
                contributing = [link for link in path.links if self._contributes(link, name)]
                self._report_links(contributing, request, [name])
            elif not combined:
                cut_by = _weakest_failing(request, path)
        if only_on_links:
            inside = reachable(prune(self._graph, cut_by), self._source)
            self._report_links(links_out_of(self._graph, inside, self._target), request, conflict)

    def _blame_total_bandwidth(self, algorithm: str, request: Request, each_path: Request) -> None:
        cut = min_cut(prune(self._graph, each_path), self._source, self._target)
        total, wanted = sum(link.free for link in cut), format_rate(request.bandwidth)
        if total < request.bandwidth:
            self.constraints = ["bandwidth"]
            self.links = [describe_link(self._graph, link, "bandwidth", request.bandwidth) for link in cut]
            self.sentences.append(
                f"All usable paths {self._ends} together carry at most {format_rate(total)}, not {wanted}."
            )
        else:
            self.constraints = ["max_paths", *asked(request, PATH_BOUNDS)]
            self.sentences.append(
                f"{algorithm} found no {request.max_paths} paths {self._ends} that together carry {wanted}. "
                "The links have room for it, but that may take more or longer paths, or a better choice "
                "than fewest hops first."
            )

    def _closest(self, others: Request, name: str) -> Path:
        """Returns the path that is best by the constraint `name`, among those that meet `others`."""
        graph, source, target = self._graph, self._source, self._target
        if name == "bandwidth":
            path = widest_path(graph, source, target, others)
        elif name == "link_delay":
            delays = sorted({Delay(link.delay) for leaving in graph.links for link in leaving})
            requests = [replace(others, link_delay=delay) for delay in delays]
            path = self._any_path(
                requests[bisect_left(requests, True, key=lambda r: bool(self._any_path(r)))]
            )
        elif name in PATH_BOUNDS:
            path = best_path(graph, source, target, others, measure(graph, name))
        else:
            path = self._any_path(others)
        assert path is not None, "a minimal conflict has a path once any constraint is dropped"
        return path

    def _report_closest(self, path: Path, name: str, opening: str) -> None:
        described = self._describe(path) | {"constraint": name}
        if name == "link_delay":
            described[name] = plain(max(link.delay for link in path.links))
        self.closest.append(described)
        if name in described:
            best = f"best {name.replace('_', ' ').replace('hops', 'hop count')}"
            self.sentences.append(
                f"{opening} {best} is {in_words(name, described[name])}, on {self._names(path)}."
            )

    def _report_links(self, links: list[Link], request: Request, names: list[str]) -> None:
        self.links += [
            describe_link(self._graph, link, name, getattr(request, name))
            for link in links
            for name in names
            if name in PATH_BOUNDS or not link_meets(self._graph, link, request, name)
        ]

    def _contributes(self, link: Link, name: str) -> bool:
        return name not in PATH_BOUNDS or measure(self._graph, name)(link) > 0

    def _any_path(self, request: Request) -> Path | None:
        return best_path(self._graph, self._source, self._target, request, self._graph.hops)

    def _describe(self, path: Path) -> Json:
        return describe_path(self._graph, self._source, path)

    def _names(self, path: Path) -> str:
        return " > ".join(self._describe(path)["nodes"])


def _only(request: Request, names: list[str]) -> Request:
    return Request(**{name: getattr(request, name) for name in names})


def _weakest_failing(request: Request, best: Path) -> Request:
    """Relaxes the one constraint in `request` as far as possible while it still fails.

    The resulting cut holds the links that limit the best path, rather than the first ones that fall short of
    the request.
    """
    if request.bandwidth:
        return Request(bandwidth=Rate(best.bandwidth + 1))
    if request.link_delay is not None:
        return Request(link_delay=Delay(max(link.delay for link in best.links) - 1e-9))
    return request
