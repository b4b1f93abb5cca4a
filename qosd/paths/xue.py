"""XUE (xue section 3): the fewest hops over links with enough bandwidth, on one path or several."""

from msgspec.structs import replace

from qosd.base.units import Rate
from qosd.paths.algorithm import EXPLICIT_INSTEAD, Algorithm
from qosd.paths.graph import UNLIMITED, Graph, Path
from qosd.paths.request import Request
from qosd.paths.search import best_path


class Xue(Algorithm):
    """Adds the paper's multi-path rule. Its single-path rule is the base class's search by hop count."""

    options = ("max_paths", "path_bandwidth")

    def per_path(self, request: Request) -> Request:
        return replace(request, bandwidth=Rate(_path_minimums(request)[0]))

    def minimises(self, request: Request) -> str:
        return "hops"

    def class_refusal(self, request: Request) -> str | None:
        if request.max_paths > 1:
            return (
                "xue cannot split a class over several paths: they differ in length, so routers that each "
                "split afresh would loop; use max_paths = 1, which shares the load over equal paths; "
                + EXPLICIT_INSTEAD
            )
        return super().class_refusal(request)

    def search(self, graph: Graph, source: int, target: int, request: Request) -> list[Path]:
        for minimum in _path_minimums(request):
            if paths := _split(graph, source, target, request, minimum):
                return paths
        return []


def _path_minimums(request: Request) -> list[int]:
    """Returns the values to try for the paper's B, the least bandwidth that one path must carry."""
    if request.max_paths == 1 or not request.bandwidth:
        return [max(request.bandwidth, request.path_bandwidth or 0)]
    if request.path_bandwidth is not None:
        return [max(request.path_bandwidth, 1)]
    # Short thin paths can use up the number allowed, so try again with only those that carry more.
    return sorted({1, -(-request.bandwidth // request.max_paths), request.bandwidth})


def _split(graph: Graph, source: int, target: int, request: Request, minimum: int) -> list[Path]:
    """Applies the multi-path rule. Each path's links show the bandwidth that earlier paths have left."""
    left = graph.where(lambda _: True)
    paths: list[Path] = []
    missing = int(request.bandwidth)
    for number in range(1, request.max_paths + 1):
        # The last path is of use only if it carries all that is still missing.
        least = max(missing, request.path_bandwidth or 0) if number == request.max_paths else minimum
        path = best_path(left, source, target, replace(request, bandwidth=Rate(least)), left.hops)
        if path is None:
            break
        paths.append(path)
        missing -= path.bandwidth
        if missing <= 0:
            return paths
        for link in path.links:
            if link.free != UNLIMITED:
                leaving = left.links[link.source]
                leaving[leaving.index(link)] = replace(link, free=link.free - path.bandwidth)
    return []
