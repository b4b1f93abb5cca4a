"""Controls a lab on servers from the machine that started it.

Every supervisor knows the whole plan and is given every order. It carries out the part that touches its own
nodes, so the servers never talk to each other but through the lab's links.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

from emulation.lab.cluster import checks, requests
from emulation.lab.cluster.connections import Agents, close_all
from emulation.lab.cluster.record import ClusterRecord
from emulation.lab.cluster.requests import AgentRequest, ServerState
from emulation.lab.cluster.taps import ServerTaps
from emulation.lab.directory import LabDirectory
from emulation.lab.messages import Order, Report
from emulation.plan.plan import LabPlan, LabPort
from qosd.base.errors import UserError


class ClusterSite:
    """Gives Lab the same methods as `LocalSite`, for a lab on servers."""

    def __init__(self, record: ClusterRecord, agents: Agents | None = None) -> None:
        self.directory = LabDirectory(record.name)
        self.plan = LabPlan(record.topology)
        self._record = record
        self._names = [server.name for server in record.cluster.servers]
        self._agents = agents
        self._disagreement: str | None = None

    @classmethod
    def attach(cls, directory: LabDirectory) -> Self:
        return cls(ClusterRecord.read(directory))

    def order(self, order: Order) -> Report:
        reports: dict[int, Report] = self._ask_all(requests.ForwardOrder(order), Report)
        whole = reports[0]
        self._disagreement = None
        for number, report in reports.items():
            whole.pids |= report.pids
            whole.deaths |= report.deaths
            if report.impairer_problem:
                whole.impairer_problem = f"server {self._names[number]}: {report.impairer_problem}"
            if report.conditions != whole.conditions:
                self._disagreement = (
                    f"servers {self._names[0]} and {self._names[number]} differ on what is failed or "
                    "impaired; give again the command that was cut short"
                )
        return whole

    def with_carrier(self) -> set[LabPort]:
        return set(checks.ports_by_ifindex(self.plan, self._gather_state(with_summaries=False).with_carrier))

    def problems(self, report: Report) -> Iterator[str]:
        yield from filter(None, (self._disagreement, report.impairer_problem))
        for key, death in report.deaths.items():
            yield f"{self.plan.nodes[key].name}: {self.plan.nodes[key].daemon} {death}"
        judge = requests.CheckRouters(report, self._gather_state(with_summaries=False).with_carrier)
        for problems in self._ask_all(judge, list[str]).values():
            yield from problems
        yield from checks.disagreements(self.plan, report, self._gather_state(with_summaries=True))

    def locate(self, status: dict[str, Any]) -> dict[str, Any]:
        def server_of(node: str) -> str:
            return self._names[self._record.placement[self.plan.node(node).key]]

        for node in status["routers"] + status["hosts"]:
            node["server"] = server_of(node["name"])
        for link in status["links"]:
            link["servers"] = list(dict.fromkeys(map(server_of, link["ends"])))
        return status | {"servers": self._names}

    def log_tail(self, key: str | None) -> str:
        if key is None:
            return "".join(self._ask_all(requests.GetLogTail(None), str).values())
        return str(self._ask_server_of(key, requests.GetLogTail(key), str))

    def ask(self, key: str, request: dict[str, Any]) -> dict[str, Any]:
        return dict(self._ask_server_of(key, requests.AskRouter(key, request), dict))

    def enter(
        self, node: str, command: Sequence[str], environment: Mapping[str, str]
    ) -> tuple[list[str], dict[str, str]]:
        return self._record.enter(node, command), dict(environment)

    def tap(self, ports: list[LabPort]) -> ServerTaps:
        return ServerTaps(self._record, ports)

    def remove(self) -> None:
        if self._agents:
            self._agents.close()
        remove_shares(self._record)

    def _gather_state(self, *, with_summaries: bool) -> ServerState:
        whole = ServerState([], {})
        for seen in self._ask_all(requests.GetState(with_summaries), ServerState).values():
            whole.with_carrier += seen.with_carrier
            whole.summaries |= seen.summaries
        return whole

    def _ask_server_of(self, key: str, request: AgentRequest, kind: Any) -> Any:
        number = self._record.placement[key]
        return self._ask({number: request}, kind)[number]

    def _ask_all(self, request: AgentRequest, kind: Any) -> dict[int, Any]:
        return self._ask(dict.fromkeys(range(len(self._names)), request), kind)

    def _ask(self, wanted: Mapping[int, AgentRequest], kind: Any) -> dict[int, Any]:
        with self._record.locked():
            # All have greeted before any is asked, so a server that is away stops an order for all.
            if not (self._agents and self._agents.is_open):
                self._agents = Agents(self._record.connect())
            return self._agents.ask(wanted, kind)


def remove_shares(record: ClusterRecord, *, force: bool = False) -> list[str]:
    """Clears every server that it can. With `force` it returns why it could not clear the others."""
    connections = list(record.connect().values())
    problems, asked = [], []
    try:
        for each in connections:
            try:
                each.greeting()
                each.send(requests.Remove())
                asked.append(each)
            except UserError as error:
                problems.append(str(error))
        for each in asked:
            try:
                each.receive(None)
            except UserError as error:
                problems.append(str(error))
    finally:
        close_all(connections)
    if problems and not force:
        raise UserError(
            f"{'; '.join(problems)}; run `qoslab down --lab {record.name}` when it is back, or add --force"
        )
    record.delete()
    return problems
