"""Runs the checks of lab/convergence.py when no machine sees the whole lab.

Each server checks its own routers' neighbours and kernel routes, once it is told which ports have carrier on
the others. The databases are compared where the lab was started.
"""

import contextlib
from collections.abc import Collection, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from emulation.lab.cluster.requests import ServerState
from emulation.lab.convergence import database_problems, neighbor_problems, route_problems, settling_problems
from emulation.lab.daemons import Qosd, daemon_of
from emulation.lab.local_site import LocalSite
from emulation.lab.messages import Report
from emulation.plan.expected import ExpectedState
from emulation.plan.plan import LabPlan, LabPort, Node
from qosd.base.errors import UserError


def ports_by_ifindex(plan: LabPlan, wanted: Collection[int]) -> list[LabPort]:
    ports = {port.ifindex: port for node in plan.nodes.values() for port in node.ports}
    return [ports[ifindex] for ifindex in wanted]


def server_state(machine: LocalSite, *, with_summaries: bool) -> ServerState:
    summaries = {}
    for router in machine.own_plan.routers:
        if with_summaries and router.daemon == "qosd":
            with contextlib.suppress(UserError):
                summaries[router.key] = Qosd(router, machine.directory.path).show("summary")
    return ServerState([port.ifindex for port in machine.with_carrier()], summaries)


def own_problems(machine: LocalSite, report: Report, with_carrier: list[int]) -> Iterator[str]:
    plan = machine.plan
    expected = ExpectedState(plan, report.conditions, set(ports_by_ifindex(plan, with_carrier)))
    routers = [each for each in _running_routers(expected, report) if each.key in machine.namespaces]
    for router in routers:
        yield from neighbor_problems(plan, expected, daemon_of(router, machine.directory.path))
    for router in routers:
        yield from route_problems(expected, router, machine.namespaces[router.key])


def disagreements(plan: LabPlan, report: Report, seen: ServerState) -> Iterator[str]:
    expected = ExpectedState(plan, report.conditions, set(ports_by_ifindex(plan, seen.with_carrier)))
    routers = [router for router in _running_routers(expected, report) if router.daemon == "qosd"]
    daemons: list[Qosd] = [_RemoteQosd(router, seen.summaries.get(router.key)) for router in routers]
    return chain(*map(settling_problems, daemons), database_problems(expected, daemons))


def _running_routers(expected: ExpectedState, report: Report) -> list[Node]:
    return [router for router in expected.routers if router.key not in report.deaths]


class _RemoteQosd(Qosd):
    """Stands for a router on another machine, of which only the summary is known."""

    def __init__(self, router: Node, summary: Any) -> None:
        super().__init__(router, Path())
        self._summary = summary

    def show(self, what: str) -> Any:
        if what != "summary" or self._summary is None:
            raise UserError(f"{self.router.name} has not shown its {what}")
        return self._summary
