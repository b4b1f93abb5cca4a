"""Says what keeps a lab from being converged, going by the kernel's routes and not only the daemons' word."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, TypeVar

from emulation.lab.daemons import Qosd, RouterDaemon, daemon_of
from emulation.lab.messages import Report
from emulation.lab.namespace import Namespace
from emulation.lab.rtnetlink import LOOPBACK, KernelHop, main_routes
from emulation.plan.expected import ExpectedNextHop, ExpectedState
from emulation.plan.plan import LabPlan, LabPort, Node
from packets.addresses import Prefix
from qosd.base.errors import UserError
from qosd.base.schema import DottedId
from qosd.linux.nexthops import MAX_WEIGHT

T = TypeVar("T")
U = TypeVar("U")

_THREADS = 32
_parse_prefix = lru_cache(100_000)(Prefix.parse)  # Every router is asked for the same ones.


def ports_with_carrier(plan: LabPlan, namespaces: dict[str, Namespace]) -> set[LabPort]:
    """Reads each node's own /sys, so that a link that someone has set down by hand counts too."""
    found = set()
    for node in plan.routers + plan.hosts:
        for port in node.ports:
            try:
                path = Path(f"/proc/{namespaces[node.key].pid}/root/sys/class/net/{port.name}/carrier")
                if int(path.read_text()):
                    found.add(port)
            except OSError:  # It is down, or deleted.
                continue
    return found


class ConvergenceChecker:
    """Finds the reasons why a lab has not converged.

    It begins with the check that failed last time, so that polling a large lab costs little CPU.
    """

    def __init__(self, plan: LabPlan, namespaces: dict[str, Namespace], path: Path) -> None:
        self._plan, self._namespaces, self._path = plan, namespaces, path
        self._first = 0

    def problems(self, report: Report) -> Iterator[str]:
        plan, namespaces = self._plan, self._namespaces
        if report.impairer_problem:
            yield report.impairer_problem
        for key, death in report.deaths.items():
            yield f"{plan.nodes[key].name}: {plan.nodes[key].daemon} {death}"
        expected = ExpectedState(plan, report.conditions, ports_with_carrier(plan, namespaces))
        daemons = [daemon_of(each, self._path) for each in expected.routers if each.key not in report.deaths]
        ours = [each for each in daemons if isinstance(each, Qosd)]
        summary = cache(_summary)
        checks = [
            *(neighbor_problems(plan, expected, each) for each in daemons),
            # Before the routes, which cost far more to read and are still changing until then.
            *(settling_problems(each, summary) for each in ours),
            *(route_problems(expected, each.router, namespaces[each.router.key]) for each in daemons),
            database_problems(expected, ours, summary),
        ]
        first, self._first = min(self._first, len(checks)), 0
        order = [*range(first, len(checks)), *range(first)]
        for some in (
            order[:1],
            *(order[start : start + _THREADS] for start in range(1, len(order), _THREADS)),
        ):
            for position, problems in zip(
                some, _in_parallel(list, [checks[each] for each in some]), strict=True
            ):
                for problem in problems:
                    self._first = self._first or position
                    yield problem


def _in_parallel(ask: Callable[[T], U], subjects: list[T]) -> list[U]:
    """Asks from several threads, because each answer waits for its router's turn on the CPU."""
    with ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(ask, subjects))


def _summary(daemon: Qosd) -> Any:
    try:
        return daemon.show("summary")
    except UserError:
        return None


def settling_problems(daemon: Qosd, summary_of: Callable[[Qosd], Any] = _summary) -> Iterator[str]:
    summary = summary_of(daemon)
    if not (summary and summary["settled"]):
        yield f"{daemon.router.name}: qosd {'is not settled' if summary else 'does not answer'}"


def neighbor_problems(plan: LabPlan, expected: ExpectedState, daemon: RouterDaemon) -> Iterator[str]:
    router = daemon.router
    try:
        neighbors = daemon.neighbors()
    except UserError:
        yield f"{router.name}: {router.daemon} does not answer"
        return
    for port in router.ports:
        states = {each.router_id: each.state for each in neighbors if each.interface == port.name}
        full = list(states.values()).count("full")
        for far in expected.neighbors.get(port, []):
            other = plan.nodes[far.node]
            state = states.pop(other.router_id, "down")
            if state != "full" and (state != "2way" or full < expected.adjacencies_needed(port)):
                yield f"{router.name}: neighbour {other.name} on {port.name} is {state}, not full"
        lost = ("down", "init") if port.link in expected.one_way else ("down",)
        for far in plan.segment(port).ports:
            if states.get(plan.nodes[far.node].router_id, "down") not in lost:
                yield f"{router.name}: has not yet lost neighbour {plan.nodes[far.node].name} on {port.name}"


def route_problems(expected: ExpectedState, router: Node, namespace: Namespace) -> Iterator[str]:
    devices = {LOOPBACK: "lo"} | {port.ifindex: port.name for port in router.ports}
    installed = {
        route.prefix: _next_hops(route.hops, devices)
        for route in sorted(main_routes(namespace), key=lambda each: -each.metric)
    }
    working = {
        (port.name, far.link_local) for port in router.ports for far in expected.neighbors.get(port, [])
    }
    for name, text, wanted in expected.routes(router):
        prefix = _parse_prefix(text)
        if wanted is None:
            found = _covering(installed, prefix)
            # Towards a forwarding address, the next hop may be a global one.
            if not found or any(hop not in working and hop[1].startswith("fe80") for hop in found):
                yield f"{router.name}: has {_describe(found)} to {name}, and should have one that works"
            continue
        found = installed.get(prefix, set())
        # FRR 8.4 can leave out some of several equal paths for good.
        if found != wanted and not (router.daemon == "frr" and found and found < wanted):
            yield f"{router.name}: has {_describe(found)} to {name}, and should have {_describe(wanted)}"


def _covering(installed: dict[Prefix, set[ExpectedNextHop]], prefix: Prefix) -> set[ExpectedNextHop]:
    """Returns the next hops of the longest matching route, or none if that route discards."""
    shorter = (Prefix.of(prefix.address, length) for length in range(prefix.length, -1, -1))
    hops = next((installed[each] for each in shorter if each in installed), set())
    return {hop for hop in hops if hop[0] != "lo"}


def database_problems(
    expected: ExpectedState, daemons: list[Qosd], summary_of: Callable[[Qosd], Any] = _summary
) -> Iterator[str]:
    references: dict[tuple[str, int], tuple[str, str]] = {}
    """Maps a node key and an area to the first qosd router of its partition, and its LSDB digest."""
    for daemon, summary in zip(daemons, _in_parallel(summary_of, daemons), strict=True):
        router = daemon.router
        if summary is None:
            continue
        areas = map(DottedId.parse, summary["areas"])
        for area, digest in zip(areas, summary["database_digest"].split(), strict=True):
            if (router.key, area) not in references:
                references |= {
                    (key, area): (router.name, digest) for key in expected.next_hops(router.key, area)
                }
            reference, wanted = references.get((router.key, area), (router.name, digest))
            if digest != wanted:
                yield f"{router.name}: its database differs from that of {reference}"


def _next_hops(hops: tuple[KernelHop, ...], devices: dict[int, str]) -> set[ExpectedNextHop]:
    """Where very many routes share a link, qosd lists their backup at weight 1 beside the other next hops."""
    has_standby = any(hop.weight == MAX_WEIGHT for hop in hops)
    return {
        (devices.get(hop.ifindex, str(hop.ifindex)), hop.gateway)
        for hop in hops
        if hop.weight > 1 or not has_standby
    }


def _describe(hops: set[ExpectedNextHop]) -> str:
    listed = " and ".join(f"{via}%{device}" for device, via in sorted(hops))
    return f"a route by {listed}" if hops else "no route"
