"""A running lab, as the command line, the tests and scripts use it."""

import io
import itertools
import os
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any, Self, TypeVar

from emulation.lab.capture import Capture, every_cable
from emulation.lab.cluster.servers import ClusterSite
from emulation.lab.cluster.spreading import spread
from emulation.lab.cluster.ssh import Cluster
from emulation.lab.daemons import daemon_of
from emulation.lab.directory import LabDirectory
from emulation.lab.local_site import LocalSite, build
from emulation.lab.messages import GetReport, Report
from emulation.lab.status import MOST_PROBLEMS, describe
from emulation.plan.conditions import Conditions
from emulation.plan.faults import Fault, Impair, SetLink, SetNode, failure_mode, parse_link_changes
from emulation.plan.plan import LabPlan
from emulation.topology.model import Topology
from qosd.base.errors import UserError
from qosd.base.units import Seconds
from qosd.cli.output import note

T = TypeVar("T")
Output = str | os.PathLike[str] | IO[bytes]

NO_EARLY_CAPTURE = "a lab on servers cannot be captured from its start; use `qoslab capture --all`"


class Lab:
    """A running lab comes from `up` or `attach`. It stays up until `down`, or the end of a `with` block.

    Methods that take two nodes act on every link between them, unless `link` gives one's number.
    """

    def __init__(self, site: LocalSite | ClusterSite) -> None:
        self._site = site
        self.name = site.directory.name
        self.plan = site.plan

    @classmethod
    def up(
        cls,
        topology: Topology | str | os.PathLike[str],
        name: str | None = None,
        *,
        wait: bool = True,
        timeout: float | str | None = None,
        capture: Output | None = None,
        cluster: Cluster | None = None,
    ) -> Self:
        """Builds the lab and waits until it has converged. If that fails, nothing of it is left.

        `topology` may be whatever `qoslab up` takes.
        `capture` gets every link as pcapng, from before the routers start until the lab is taken down.
        `cluster` spreads it over other machines.
        """
        if not isinstance(topology, Topology):
            topology = _load(topology)
        output = None if capture is None else _output(capture)
        directory = LabDirectory.named_after(topology.name) if name is None else LabDirectory(name)
        plan = LabPlan(topology)
        Conditions.initial(plan)
        if cluster and capture:
            raise UserError(NO_EARLY_CAPTURE)
        if directory.servers.exists():
            raise directory.taken()
        timeout = _timeout(plan, timeout)
        deadline = time.monotonic() + timeout
        with (
            spread(directory, plan, timeout, cluster)
            if cluster
            else build(directory, plan, timeout, capture=output)
        ) as site:
            lab = cls(site)
            if wait:
                lab._wait_until(deadline, timeout)
        return lab

    @classmethod
    def attach(cls, name: str | None = None) -> Self:
        """Attaches to the running lab of that name, or to the only one."""
        directory = LabDirectory.find(name)
        if directory.servers.exists():
            return cls(ClusterSite.attach(directory))
        if directory.share.exists():
            raise UserError(
                f"this server holds only a share of lab {directory.name!r}: run this where it was started"
            )
        return cls(LocalSite(directory))

    def down(self) -> None:
        self._site.remove()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.down()

    def require_one_machine(self, what: str) -> LocalSite:
        if isinstance(self._site, ClusterSite):
            raise UserError(f"{what} needs a lab on this machine, and lab {self.name!r} is on servers")
        return self._site

    def address(self, node: str) -> str:
        """Returns a router's loopback address, or a host's address."""
        return self.plan.node(node).address

    def interface(self, node: str, towards: str, link: int | None = None) -> str:
        """Returns the name of the node's interface towards a neighbour.

        Of parallel links it takes the first.
        """
        return self.plan.ports_towards(node, towards, link)[0].name

    def log(self, router: str) -> Path:
        """Returns the path of the daemon's log, on the machine that holds the router."""
        if not self.plan.node(router).daemon:
            raise UserError(f"{router!r} is a host, and has no daemon")
        return daemon_of(self.plan.node(router), self._site.directory.path).log

    def show(self, router: str, what: str) -> Any:
        """Returns what `qosd show WHAT --json` prints on the router."""
        return self.ask(router, {"command": "show", "what": what})

    def ask(self, router: str, request: dict[str, Any]) -> Any:
        """Sends a request to the router's control socket and returns the answer.

        A refusal raises UserError.
        """
        if self.plan.node(router).daemon != "qosd":
            raise UserError(f"{router!r} does not run qosd")
        return self._site.ask(self.plan.node(router).key, request)

    def run(self, node: str, command: Sequence[str], **options: Any) -> "subprocess.CompletedProcess[str]":
        """Calls `subprocess.run` in a node. By default it captures text and checks the exit status.

        A `command` that is one string is given to the shell.
        """
        line, environment = self._enter(node, command, options)
        defaults: dict[str, Any] = {"text": True, "check": True}
        if not options.get("capture_output"):
            defaults |= {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        options = defaults | options
        return subprocess.run(line, env=environment, **options)

    def popen(self, node: str, command: Sequence[str], **options: Any) -> "subprocess.Popen[Any]":
        line, environment = self._enter(node, command, options)
        return subprocess.Popen(line, env=environment, **options)

    def call(self, node: str, function: Callable[[], T]) -> T:
        """Calls `function` in the node's network. Close the sockets it opens: they keep the node alive."""
        return self.require_one_machine("Lab.call").namespaces[self.plan.node(node).key].call(function)

    def apply(self, fault: Fault) -> None:
        """Fails, restores or impairs a part of the lab. The five methods below are shorthands for this."""
        if not isinstance(fault, Fault):
            raise UserError(f"{fault!r} is not a fault; use fail_link, fail_node or impair")
        self._site.order(fault)

    def fail_link(
        self, a: str, b: str, *, silent: bool = False, link: int | None = None, one_way: bool = False
    ) -> None:
        """Fails the links between `a` and `b`. On a LAN this cuts only the cable of `a`.

        With `one_way`, only the frames that `a` sends are lost.
        """
        self.apply(SetLink(a, b, link, failure_mode(silent=silent, one_way=one_way)))

    def restore_link(self, a: str, b: str, *, link: int | None = None) -> None:
        self.apply(SetLink(a, b, link, None))

    def fail_node(self, node: str, *, silent: bool = False) -> None:
        self.apply(SetNode(node, failure_mode(silent=silent)))

    def restore_node(self, node: str) -> None:
        """Restores a failed node, or restarts a daemon that has died."""
        self.apply(SetNode(node, None))

    def impair(
        self,
        a: str,
        b: str,
        *,
        delay: float | str | None = None,
        jitter: float | str | None = None,
        loss: float | str | None = None,
        bandwidth: float | str | None = None,
        cost: int | None = None,
        queue: int | None = None,
        link: int | None = None,
        one_way: bool = False,
    ) -> None:
        """Changes both directions, or with `one_way` that from `a`. What is not given stays as it is.

        A figure is text such as "10ms", "2%" or "5Mbit", or else a number of seconds, a fraction or bit/s.
        """
        given = {
            "delay": delay,
            "jitter": jitter,
            "loss": loss,
            "bandwidth": bandwidth,
            "cost": cost,
            "queue": queue,
        }
        self.apply(Impair(a, b, link, parse_link_changes(given), bool(one_way)))

    def capture(
        self, a: str, b: str, output: Output, *, link: int | None = None, echoes: bool = False
    ) -> Capture:
        """Starts to record both directions at the end of `a`, as pcapng. `echoes` keeps BFD Echo too."""
        names = {port: f"{a} {port.name} to {b}" for port in self.plan.ports_towards(a, b, link)}
        return Capture(self._site.tap, names, _output(output), echoes=echoes)

    def capture_all(self, output: Output, *, echoes: bool = False) -> Capture:
        """Starts to record every link in one pcapng, each as a named interface."""
        return Capture(self._site.tap, every_cable(self.plan), _output(output), echoes=echoes)

    def describe(self) -> dict[str, Any]:
        """Returns the nodes, links and failures of `status`, without the cost of checking convergence."""
        report = self._site.order(GetReport())
        described = describe(self.plan, report, self._site.with_carrier(), self._site.directory.path)
        return described | ({"capture_problem": report.capture_problem} if report.capture_problem else {})

    def status(self) -> dict[str, Any]:
        """Returns what `qoslab status --json` prints."""
        problems = self._site.problems(self._site.order(GetReport()))
        return self._status(list(itertools.islice(problems, MOST_PROBLEMS)))

    def wait_converged(self, timeout: float | str | None = None) -> dict[str, Any]:
        """Returns the status. Raises UserError when the time is up, or as soon as a daemon has died."""
        timeout = _timeout(self.plan, timeout)
        self._wait_until(time.monotonic() + timeout, timeout)
        return self._status([])

    def _enter(
        self, node: str, command: Sequence[str], options: dict[str, Any]
    ) -> tuple[list[str], dict[str, str]]:
        """Takes `env` and `shell` out of the options, as both must take effect inside the node."""
        words = [command] if isinstance(command, str | os.PathLike) else command
        words = [os.fspath(word) if isinstance(word, os.PathLike) else str(word) for word in words]
        if not words:
            raise UserError("the command is empty")
        if options.pop("shell", False) or isinstance(command, str):
            words = ["sh", "-c", *words]
        environment = options.pop("env", None)
        return self._site.enter(node, words, os.environ if environment is None else environment)

    def _status(self, problems: list[str]) -> dict[str, Any]:
        head = {"lab": self.name, "converged": not problems, "problems": problems}
        return self._site.locate(head | self.describe())

    def _wait_until(self, deadline: float, timeout: float) -> None:
        while True:
            started = time.process_time()
            report = self._site.order(GetReport())
            for key, death in report.deaths.items():
                router = self.plan.nodes[key]
                tail = self._site.log_tail(key)
                raise UserError(f"{router.daemon} on {router.name!r} {death}; its log ends:{tail}")
            if report.impairer_problem:
                raise UserError(f"{report.impairer_problem}:{self._site.log_tail(None)}")
            problem = next(self._site.problems(report), None)
            if problem is None:
                return
            if time.monotonic() > deadline:
                raise UserError(
                    f"lab {self.name!r} has not converged in {timeout:g} s{self._explain(report)}"
                )
            # Leave most of the CPU to the routers.
            time.sleep(min(1.0, max(0.05, 10 * (time.process_time() - started))))

    def _explain(self, report: Report) -> str:
        problems = list(itertools.islice(self._site.problems(report), MOST_PROBLEMS))
        text = "".join(f"\n  {problem}" for problem in problems)
        for router in self.plan.routers:
            if problems and problems[0].startswith(f"{router.name}: "):
                return f"{text}\nthe log of {router.name!r} ends:{self._site.log_tail(router.key)}"
        return text


def _load(spec: object) -> Topology:
    from emulation.topology.sources import load_topology  # Its readers would slow every lab command.

    if not isinstance(spec, str | os.PathLike):
        raise UserError(
            f"a topology is a name, a path or what load_topology returns, not {type(spec).__name__}"
        )
    topology = load_topology(spec)
    for assumption in topology.notes:
        note(f"note: {assumption}")
    return topology


def _output(output: Output) -> Path | IO[bytes]:
    if isinstance(output, str | os.PathLike):
        return Path(output)
    if isinstance(output, io.TextIOBase) or not hasattr(output, "write"):
        raise UserError("a capture needs a path, or a file that was opened with 'wb'")
    return output


def _timeout(plan: LabPlan, given: float | str | None) -> float:
    if not isinstance(given, str):
        return 60 + len(plan.routers) + 3 * plan.topology.dead if given is None else given
    try:
        return Seconds.parse(given)
    except ValueError as error:
        raise UserError(f"timeout: {error}") from None
