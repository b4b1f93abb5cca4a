"""A running lab, as the command line, the tests and scripts use it."""

import contextlib
import itertools
import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, Self, TypeVar

from emulation.lab import messages
from emulation.lab.capture import Capture, create_file, every_cable
from emulation.lab.conditions import Conditions, Failure
from emulation.lab.convergence import find_problems, ports_with_carrier
from emulation.lab.daemons import Qosd, daemon_of
from emulation.lab.directory import FORMAT, OWNER_VARIABLE, ROOT, LabDirectory, State, log_tail, search_path
from emulation.lab.messages import GetReport, Impair, Order, Report, SetLink, SetNode
from emulation.lab.namespace import Namespace
from emulation.lab.ownership import end_processes, remove_lab
from emulation.lab.plan import Plan
from emulation.lab.preflight import check_machine
from emulation.lab.status import describe
from emulation.topology.model import Topology
from qosd.control.client import ask
from qosd.errors import UserError

T = TypeVar("T")

_MOST_PROBLEMS = 10
_ORDER_SECONDS = 120


class Lab:
    """Get one from `up` or `attach`. Leaving a `with` block takes it down; nothing else does.

    Methods that take two nodes act on every link between them, unless `link` gives one's number.
    """

    def __init__(self, directory: LabDirectory) -> None:
        self._directory = directory
        self._state = directory.running_state()
        self._namespaces = {key: Namespace(*each) for key, each in self._state["namespaces"].items()}
        self.name = directory.name
        self.plan = Plan(messages.decode(directory.topology.read_bytes(), Topology))

    @classmethod
    def up(
        cls,
        topology: Topology,
        name: str | None = None,
        *,
        wait: bool = True,
        timeout: float | None = None,
        capture: Path | IO[bytes] | None = None,
    ) -> Self:
        """Builds the lab and waits until it has converged. If that fails, nothing of it is left.

        `capture` gets every link as pcapng, from before the routers start until the lab is taken down.
        """
        directory = LabDirectory.named_after(topology.name) if name is None else LabDirectory(name)
        plan = Plan(topology)
        Conditions.initial(plan)
        check_machine(plan)
        timeout = _default_timeout(plan) if timeout is None else timeout
        deadline = time.monotonic() + timeout
        token = secrets.token_hex(16)
        lock = _claim(directory)
        try:
            _start_supervisor(directory, lock, topology, token, capture)
            while not ((state := directory.read_state()) and state["keys"]):
                if not directory.is_held():
                    raise UserError(f"lab {directory.name!r} could not be built:{log_tail(directory.log)}")
                if time.monotonic() > deadline:
                    raise UserError(f"lab {directory.name!r} was not built within {timeout:g} s")
                time.sleep(0.02)
            lab = cls(directory)
            if wait:
                lab._wait_until(deadline, timeout)
        except BaseException:
            remove_lab(directory, token)
            raise
        return lab

    @classmethod
    def attach(cls, name: str | None = None) -> Self:
        """The running lab of that name, or the only one."""
        return cls(LabDirectory.find(name))

    def down(self) -> None:
        remove_lab(self._directory, self._state["token"])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.down()

    def address(self, node: str) -> str:
        """A router's loopback, or a host's address."""
        return self.plan.node(node).address

    def interface(self, node: str, towards: str, link: int | None = None) -> str:
        """Of parallel links, the first."""
        return self.plan.ports_towards(node, towards, link)[0].name

    def log(self, router: str) -> Path:
        if not self.plan.node(router).daemon:
            raise UserError(f"{router!r} is a host, and has no daemon")
        return daemon_of(self.plan.node(router), self._directory.path).log

    def show(self, router: str, what: str) -> Any:
        """What `qosd show WHAT --json` prints there."""
        return self.ask(router, {"command": "show", "what": what})

    def ask(self, router: str, request: dict[str, Any]) -> Any:
        """The answer from its control socket. Raises UserError with a refusal."""
        if self.plan.node(router).daemon != "qosd":
            raise UserError(f"{router!r} does not run qosd")
        return ask(Qosd(self.plan.node(router), self._directory.path).socket, request, _ORDER_SECONDS)

    def run(self, node: str, command: Sequence[str], **options: Any) -> "subprocess.CompletedProcess[str]":
        """`subprocess.run` in a node, capturing text and checking the status unless told otherwise."""
        line, environment = self._directory.enter(self._state, node, command, options.pop("env", os.environ))
        defaults = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "check": True}
        return subprocess.run(line, env=environment, **(defaults | options))

    def popen(self, node: str, command: Sequence[str], **options: Any) -> "subprocess.Popen[Any]":
        line, environment = self._directory.enter(self._state, node, command, options.pop("env", os.environ))
        return subprocess.Popen(line, env=environment, **options)

    def call(self, node: str, function: Callable[[], T]) -> T:
        """Calls `function` in the node's network. Close the sockets it opens: they keep the node alive."""
        return self._namespaces[self.plan.node(node).key].call(function)

    def fail_link(self, a: str, b: str, *, silent: bool = False, link: int | None = None) -> None:
        """On a LAN this cuts the cable of `a` alone."""
        self._order(SetLink(a, b, link, _failure(silent)))

    def restore_link(self, a: str, b: str, *, link: int | None = None) -> None:
        self._order(SetLink(a, b, link, None))

    def fail_node(self, node: str, *, silent: bool = False) -> None:
        self._order(SetNode(node, _failure(silent)))

    def restore_node(self, node: str) -> None:
        """Also restarts a daemon that has died."""
        self._order(SetNode(node, None))

    def impair(
        self,
        a: str,
        b: str,
        *,
        delay: float | None = None,
        jitter: float | None = None,
        loss: float | None = None,
        bandwidth: int | None = None,
        link: int | None = None,
    ) -> None:
        """Sets both directions, in seconds, as a fraction and in bit/s. What is not given stays."""
        given = {"delay": delay, "jitter": jitter, "loss": loss, "bandwidth": bandwidth and round(bandwidth)}
        self._order(Impair(a, b, link, {name: value for name, value in given.items() if value is not None}))

    def capture(self, a: str, b: str, output: Path | IO[bytes], *, link: int | None = None) -> Capture:
        """Starts to record both directions at the end of `a`, as pcapng."""
        names = {port: f"{a} {port.name} to {b}" for port in self.plan.ports_towards(a, b, link)}
        return Capture(self._namespaces, names, output, self._directory.is_held)

    def capture_all(self, output: Path | IO[bytes]) -> Capture:
        """Starts to record every link in one pcapng, each as a named interface."""
        return Capture(self._namespaces, every_cable(self.plan), output, self._directory.is_held)

    def describe(self) -> dict[str, Any]:
        """The nodes, links and failures of `status`, without the cost of judging convergence."""
        report = self._order(GetReport())
        with_carrier = ports_with_carrier(self.plan, self._namespaces)
        described = describe(self.plan, report, with_carrier, self._directory.path)
        return described | ({"capture_problem": report.capture_problem} if report.capture_problem else {})

    def status(self) -> dict[str, Any]:
        """What `qoslab status --json` prints."""
        problems = self._problems(self._order(GetReport()))
        return self._status(list(itertools.islice(problems, _MOST_PROBLEMS)))

    def wait_converged(self, timeout: float | None = None) -> dict[str, Any]:
        """Returns the status. Raises UserError when the time is up, or as soon as a daemon has died."""
        timeout = _default_timeout(self.plan) if timeout is None else timeout
        self._wait_until(time.monotonic() + timeout, timeout)
        return self._status([])

    def _status(self, problems: list[str]) -> dict[str, Any]:
        head = {"lab": self.name, "converged": not problems, "problems": problems}
        return {**head, "supervisor": self._state["supervisor"], **self.describe()}

    def _wait_until(self, deadline: float, timeout: float) -> None:
        while True:
            started = time.monotonic()
            report = self._order(GetReport())
            for key, death in report.deaths.items():
                router = self.plan.nodes[key]
                tail = log_tail(self.log(router.name))
                raise UserError(f"{router.daemon} on {router.name!r} {death}; its log ends:{tail}")
            if report.impairer_problem:
                raise UserError(f"{report.impairer_problem}:{log_tail(self._directory.log)}")
            problem = next(self._problems(report), None)
            if problem is None:
                return
            if time.monotonic() > deadline:
                raise UserError(
                    f"lab {self.name!r} has not converged in {timeout:g} s{self._explain(report)}"
                )
            # Leave most of the CPU to the routers.
            time.sleep(min(1.0, max(0.05, 2 * (time.monotonic() - started))))

    def _explain(self, report: Report) -> str:
        problems = list(itertools.islice(self._problems(report), _MOST_PROBLEMS))
        text = "".join(f"\n  {problem}" for problem in problems)
        for router in self.plan.routers:
            if problems and problems[0].startswith(f"{router.name}: "):
                return f"{text}\nthe log of {router.name!r} ends:{log_tail(self.log(router.name))}"
        return text

    def _problems(self, report: Report) -> Iterator[str]:
        return find_problems(self.plan, report, self._namespaces, self._directory.path)

    def _order(self, order: Order) -> Report:
        try:
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(_ORDER_SECONDS)
                connection.connect(str(self._directory.socket))
                messages.send(connection, order)
                report: Report = messages.receive(connection, Report)
        except (FileNotFoundError, ConnectionError):
            raise self._directory.dead() from None
        except TimeoutError:
            raise UserError(f"the supervisor of lab {self.name!r} does not answer") from None
        if report.refusal:
            raise UserError(report.refusal)
        return report


def _failure(silent: bool) -> Failure:
    return "silent" if silent else "carrier"


def _default_timeout(plan: Plan) -> float:
    return 60 + len(plan.routers) + 3 * plan.topology.dead


def _claim(directory: LabDirectory) -> int:
    """The lock of an empty folder. What a dead lab of this name has left is removed first."""
    for _ in range(10):  # Another command may hold the lock for a moment, to see whether it is free.
        for path in (ROOT, directory.path):
            path.mkdir(exist_ok=True)
            path.chmod(0o755)  # FRR runs as its own user.
        lock = directory.lock()
        if lock is None:
            time.sleep(0.02)
            continue
        try:
            if state := directory.read_state():
                end_processes(state)
            if not any(directory.path.iterdir()):
                return os.dup(lock)
            shutil.rmtree(directory.path)
        finally:
            os.close(lock)
    raise UserError(f"lab {directory.name!r} is already running; take it down, or name this one with --lab")


def _start_supervisor(
    directory: LabDirectory, lock: int, topology: Topology, token: str, capture: Path | IO[bytes] | None
) -> None:
    """Hands `lock` over to it."""
    try:
        directory.write_state(State(format=FORMAT, token=token, supervisor=None, keys={}, namespaces={}))
        directory.topology.write_bytes(messages.encode(topology))
        with directory.log.open("wb") as log, contextlib.ExitStack() as opened:
            if isinstance(capture, Path):
                capture = opened.enter_context(create_file(capture))
            handed = [lock, capture.fileno()] if capture else [lock]
            # As the leader of a session, mnexec -d forks, so the supervisor is no child of the caller.
            subprocess.run(
                [
                    "mnexec",
                    "-dn",
                    sys.executable,
                    "-m",
                    "emulation.lab.supervisor",
                    directory.name,
                    *map(str, handed),
                ],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd="/",
                env={**os.environ, OWNER_VARIABLE: token, "PATH": search_path()},
                pass_fds=handed,
                start_new_session=True,
            )
    finally:
        os.close(lock)
