"""The detached process that builds a lab, is the parent of its daemons, and makes every change to it.

`Lab.up` starts it in network and mount namespaces of its own, with the lock of the lab's folder.
"""

import contextlib
import ctypes
import os
import resource
import signal
import socket
import subprocess
import sys
from collections.abc import Collection
from pathlib import Path
from typing import IO

import msgspec

from emulation.lab import messages
from emulation.lab.capture import Capture, PacketSockets, every_cable
from emulation.lab.daemons import TOOL_OPTIONS, Qosd, daemon_of
from emulation.lab.directory import LabDirectory, LabState, search_path
from emulation.lab.impairment import DelayLineImpairer, choose_impairer
from emulation.lab.launcher import Launch, Launcher, forking_wanted
from emulation.lab.messages import Order, Report
from emulation.lab.namespace import Namespace
from emulation.lab.network import NamespaceNetwork
from emulation.lab.ownership import end_processes
from emulation.lab.preflight import open_files_needed
from emulation.lab.processes import DaemonProcesses
from emulation.lab.share import Share
from emulation.lab.surroundings import write_names, write_tools
from emulation.plan.conditions import Conditions, LinkQuality
from emulation.plan.faults import FailureMode, Impair, SetLink, SetNode
from emulation.plan.plan import LabPlan, LabPort, Node
from emulation.topology.model import Topology
from qosd.base.errors import UserError

_PR_SET_CHILD_SUBREAPER = 36


class Supervisor:
    """Builds the lab when it is made, and then carries out orders one at a time."""

    def __init__(self, directory: LabDirectory, state: LabState, capture: IO[bytes] | None) -> None:
        self._directory = directory
        self._state = state
        self._plan = plan = LabPlan(messages.decode(directory.topology.read_bytes(), Topology))
        share = Share.read(directory)
        self._own = own = share.narrow(plan) if share else plan
        self._conditions = Conditions.initial(plan)
        self._daemons = {router.key: daemon_of(router, directory.path) for router in own.routers}
        self._is_up: dict[LabPort, bool] = {}

        # No higher than needed: mnexec closes every possible descriptor, one by one.
        most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (min(max(1024, open_files_needed(own)), most_files), most_files)
        )
        self._make_private_mounts()
        ours = {key: each for key, each in self._daemons.items() if isinstance(each, Qosd)}
        forking = len(ours) > 1 and forking_wanted()
        launcher = Launcher(str(each.config) for each in ours.values()) if forking else None
        self._impairer = (
            DelayLineImpairer() if share and not share.netem else choose_impairer(Namespace.of(os.getpid()))
        )
        self._network = NamespaceNetwork(plan, share)
        self._processes = DaemonProcesses(self._daemons, self._network.namespaces)
        # Recorded before anything but the shells, which carry the token, can be inside them.
        state["namespaces"] = dict(self._network.namespaces)
        directory.write_state(state)
        for key, daemon in self._daemons.items():
            daemon.path.mkdir()
            self._configure(key)
        if launcher:
            shells = self._network.namespaces
            launcher.fork(
                [Launch(shells[key].pid, str(each.config), str(each.log)) for key, each in ours.items()]
            )
        self._network.connect()
        self._reconcile()
        self._capture = None
        if capture:
            self._capture = Capture(
                lambda ports: PacketSockets(self._network.namespaces, ports, lambda: True),
                every_cable(plan),
                capture,
            )
        if launcher:
            for key, process in zip(ours, launcher.release(), strict=True):
                self._processes.adopt(key, process)
        self._processes.start([key for key in self._daemons if not (launcher and key in ours)])

    def serve(self) -> None:
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(str(self._directory.socket))
            self._directory.socket.chmod(0o600)
            listener.listen(128)
            listener.settimeout(1)
            self._state["keys"] = {node.name: node.key for node in self._own.routers + self._own.hosts}
            self._directory.write_state(self._state)
            # Without its folder nothing could find the lab again, so it ends.
            while self._directory.socket.exists():
                self._processes.deaths()
                with contextlib.suppress(TimeoutError, ConnectionError, msgspec.DecodeError):
                    connection, _ = listener.accept()
                    with connection:
                        connection.settimeout(5)
                        messages.send(connection, self._answer(connection))

    def _answer(self, connection: socket.socket) -> Report:
        refusal = None
        try:
            match messages.receive(connection, Order):
                case SetLink() as order:
                    self._set_link(order)
                case SetNode(name, failure):
                    self._set_node(self._plan.node(name), failure)
                case Impair() as change:
                    self._impair(change)
        except msgspec.ValidationError as error:
            refusal = f"an argument has the wrong type: {error}"
        except (UserError, OSError) as error:
            refusal = str(error)
        pids, deaths = self._processes.pids(), self._processes.deaths()
        impairer = self._impairer.name, self._impairer.problem()
        capture_problem = str(self._capture.error) if self._capture and self._capture.error else None
        return Report(self._conditions, pids, deaths, *impairer, refusal, capture_problem)

    def stop_capture(self) -> None:
        if self._capture:
            with contextlib.suppress(OSError):
                self._capture.stop()

    def _set_link(self, order: SetLink) -> None:
        ports = self._plan.ports_towards(order.a, order.b, order.link)
        if order.failure:
            self._conditions.fail_link(self._plan, ports, order.failure)
        else:
            ports += self._plan.ports_towards(order.b, order.a, order.link)
            self._conditions.restore_link(ports)
        self._reconcile(ports)

    def _set_node(self, node: Node, failure: FailureMode | None) -> None:
        if failure:
            self._conditions.failed_nodes[node.key] = failure
            # Frozen first, so that it cannot tell its neighbours of the links that it loses.
            self._processes.send_signal(node.key, signal.SIGSTOP)
            try:
                self._reconcile(node.ports)
            finally:
                self._processes.kill(node.key)
            return
        self._conditions.failed_nodes.pop(node.key, None)
        self._reconcile(node.ports)
        if node.key in self._daemons:
            self._processes.revive(node.key)

    def _impair(self, order: Impair) -> None:
        nearest = self._plan.ports_towards(order.a, order.b, order.link)
        before = {
            port: self._conditions.quality_from(port)
            for near in nearest
            for port in self._plan.segment(near).ports
        }
        self._conditions.impair(self._plan, order)
        self._reconcile()
        for port, old in before.items():
            new, daemon = self._conditions.quality_from(port), self._daemons.get(port.node)
            if daemon and (
                new.cost != old.cost or (isinstance(daemon, Qosd) and new.bandwidth != old.bandwidth)
            ):
                self._configure(port.node)
                self._processes.reload(port.node, {port.name: new.cost})

    def _reconcile(self, named: Collection[LabPort] = ()) -> None:
        """Brings the kernel in line with the conditions. `named` ports are set even if set so before."""
        qualities: dict[str, dict[LabPort, LinkQuality]] = {key: {} for key in self._plan.nodes}
        states: dict[str, dict[LabPort, bool]] = {key: {} for key in self._plan.nodes}
        for segment in self._plan.segments:
            for cable in segment.cables:
                deaf = self._conditions.deaf_ends(cable)
                for port in cable:
                    quality = self._quality_at(port)
                    qualities[port.node][port] = (
                        msgspec.structs.replace(quality, loss=1) if port in deaf else quality
                    )
                    up = "carrier" not in self._conditions.failures_at(port)
                    if up != self._is_up.get(port) or port in named:
                        states[port.node][port] = up
        # Down before and up after the rest, so that no frame slips by when one failure replaces another.
        self._set_ports(states, up=False)
        for key, namespace in self._network.namespaces.items():
            self._impairer.apply(namespace, qualities[key])
        self._set_ports(states, up=True)

    def _set_ports(self, states: dict[str, dict[LabPort, bool]], *, up: bool) -> None:
        for key, ports in states.items():
            wanted = {port: up for port in ports if ports[port] == up}
            self._network.set_ports(self._plan.nodes[key], wanted)
            self._is_up |= wanted

    def _quality_at(self, port: LabPort) -> LinkQuality:
        """Returns what to apply at a port: the shaping of what it sends, and the loss of what it receives."""
        segment = self._plan.segment(port)
        if port not in segment.ports:  # A LAN is impaired at its routers alone, or frames would suffer twice.
            return LinkQuality()
        sent = self._conditions.quality_from(port)
        received = self._conditions.quality_from(next(each for each in segment.ports if each != port))
        delayed = received if self._impairer.delays_at_receiver else sent
        return msgspec.structs.replace(sent, delay=delayed.delay, jitter=delayed.jitter, loss=received.loss)

    def _configure(self, key: str) -> None:
        daemon = self._daemons[key]
        qualities = {port.link: self._conditions.quality_from(port) for port in daemon.router.ports}
        bandwidths = {link: quality.bandwidth for link, quality in qualities.items()}
        costs = {link: quality.cost for link, quality in qualities.items()}
        daemon.configure(self._plan.settings(daemon.router, str(daemon.socket), bandwidths, costs))

    def _make_private_mounts(self) -> None:
        """The nodes inherit these mounts, and the host sees none of them."""
        hosts, tools = write_names(self._directory.path, self._plan), self._directory.tools
        if Path("/etc/hosts").exists():
            subprocess.run(["mount", "-n", "--bind", hosts, "/etc/hosts"], check=True)
        # /run itself is often mounted noexec.
        tools.mkdir()
        subprocess.run(["mount", "-n", "-t", "tmpfs", "-o", "mode=755", "tmpfs", tools], check=True)
        write_tools(self._directory.path, TOOL_OPTIONS, search_path())


def main(name: str, lock: int, capture: int | None = None) -> int:
    os.set_inheritable(lock, False)
    if capture is not None:
        os.set_inheritable(capture, False)
    os.umask(0o022)
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    directory = LabDirectory(name)
    state = directory.read_state()
    if not state:
        return 1
    state["supervisor"] = os.getpid()
    directory.write_state(state)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    supervisor = None
    try:
        supervisor = Supervisor(directory, state, None if capture is None else os.fdopen(capture, "wb"))
        supervisor.serve()
    except (UserError, OSError, subprocess.CalledProcessError) as error:
        print(error, file=sys.stderr, flush=True)
        return 1
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        end_processes(state)
        if supervisor:
            supervisor.stop_capture()
        # Leave no zombies to an init that may not reap them.
        with contextlib.suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], *map(int, sys.argv[2:])))
