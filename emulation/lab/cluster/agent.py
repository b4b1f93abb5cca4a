"""Answers requests on a server, over the standard input and output of one ssh connection."""

import contextlib
import itertools
import os
import queue
import signal
import subprocess
import sys
import threading
from typing import IO

import msgspec

from emulation.lab import messages
from emulation.lab.capture import Taps
from emulation.lab.cluster import checks, requests
from emulation.lab.cluster.requests import GREETING_MARK, AgentReply, AgentRequest, Greeting
from emulation.lab.directory import LabDirectory, require_root, search_path
from emulation.lab.impairment import NetemImpairer, choose_impairer
from emulation.lab.local_site import LocalSite, build
from emulation.lab.namespace import Namespace
from emulation.lab.ownership import remove_lab
from emulation.lab.status import MOST_PROBLEMS
from emulation.lab.tunnels import Prober
from emulation.plan.plan import LabPlan
from qosd.base.errors import UserError


class Agent:
    """Carries out one connection's requests on a server's share of a lab."""

    def __init__(self, directory: LabDirectory, token: str) -> None:
        self._directory = directory
        self._token = token
        self._machine: LocalSite | None = None
        self._prober: Prober | None = None
        self._taps: Taps | None = None
        self._provisional = False
        """A provisional share has been built but not confirmed by Keep. It is removed when the agent ends."""

    def serve(self, address: str, output: IO[bytes]) -> None:
        """Answers requests until KeyboardInterrupt.

        The end of the input raises that by way of SIGTERM, even in the middle of a request.
        """
        require_root()
        os.environ["PATH"] = search_path()
        try:
            self._converse(address, output)
        finally:
            if self._provisional:
                remove_lab(self._directory, self._token)

    def _converse(self, address: str, output: IO[bytes]) -> None:
        lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        try:
            threading.Thread(target=_listen, args=[lines], daemon=True).start()
            answer = GREETING_MARK + messages.encode(Greeting(requests.version(), address))
            while True:
                output.write(answer + b"\n")
                output.flush()
                answer = messages.encode(self._reply(lines.get()))
        finally:
            # The output may break just before the input ends, whose signal must not hit the clean-up.
            for number in (signal.SIGTERM, signal.SIGHUP):
                signal.signal(number, signal.SIG_IGN)

    def _reply(self, line: bytes) -> AgentReply:
        try:
            return AgentReply(msgspec.Raw(messages.encode(self._answer(messages.decode(line, AgentRequest)))))
        except (UserError, OSError) as error:
            return AgentReply(msgspec.Raw(b"null"), str(error))
        except msgspec.DecodeError as error:
            return AgentReply(msgspec.Raw(b"null"), f"its qoslab is not the same as this one ({error})")

    def _answer(self, request: AgentRequest) -> object:
        match request:
            case requests.HasNetem():
                return _has_netem()
            case requests.Build():
                self._build(request)
            case requests.ProbeTunnels() if self._prober:
                return self._prober.exchange()
            case requests.Keep() if self._prober:
                self._prober.close()
                self._provisional = False
            case requests.Remove():
                remove_lab(self._directory, self._token)
            case requests.ForwardOrder(order):
                return self._own().order(order)
            case requests.GetState(with_summaries):
                return checks.server_state(self._own(), with_summaries=with_summaries)
            case requests.CheckRouters(report, with_carrier):
                problems = checks.own_problems(self._own(), report, with_carrier)
                return list(itertools.islice(problems, MOST_PROBLEMS))
            case requests.GetLogTail(key):
                return self._own().log_tail(key)
            case requests.AskRouter(key, question):
                return self._own().ask(key, question)
            case requests.OpenTaps(ports):
                self._taps = self._own().tap(checks.ports_by_ifindex(self._own().plan, ports))
            case requests.ReadTaps() if self._taps:
                return self._taps.read()
            case requests.FinishTaps() if self._taps:
                return self._taps.finish()
            case _:
                raise UserError(f"{type(request).__name__} came out of turn")
        return None

    def _build(self, request: requests.Build) -> None:
        plan = LabPlan(request.topology)
        share = msgspec.structs.replace(request.share, underlay=Namespace.of(os.getpid()))
        self._provisional = True
        with build(self._directory, plan, request.timeout, share=share, token=self._token) as machine:
            assert machine.state["supervisor"]
            self._prober = Prober(share, share.remote_cables(plan), Namespace.of(machine.state["supervisor"]))

    def _own(self) -> LocalSite:
        if not self._machine:
            self._directory.share_state(self._token)
            self._machine = LocalSite(self._directory)
        return self._machine


def _listen(lines: "queue.SimpleQueue[bytes]") -> None:
    # Not sys.stdin itself, whose lock the interpreter wants when it exits.
    with contextlib.suppress(OSError), open(sys.stdin.fileno(), "rb", closefd=False) as source:
        for line in source:
            lines.put(line)
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


def _has_netem() -> bool:
    command = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as scratch:
        if not (scratch.stdout and scratch.stdout.readline()):
            raise UserError("cannot make a network namespace; a container must be privileged")
        return isinstance(choose_impairer(Namespace.of(scratch.pid)), NetemImpairer)
