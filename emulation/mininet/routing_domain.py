"""Addresses the nodes that a script's routers connect, and holds the daemons of those routers."""

import itertools
import os
import shlex
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from emulation.lab.convergence import ConvergenceChecker
from emulation.lab.daemons import TOOL_OPTIONS, daemon_of
from emulation.lab.directory import OWNER_VARIABLE, log_tail, search_path
from emulation.lab.messages import Report
from emulation.lab.namespace import Namespace
from emulation.lab.network import add_addresses, set_sysctls
from emulation.lab.preflight import check_machine
from emulation.lab.processes import DaemonProcesses
from emulation.lab.reaper import Reaper
from emulation.lab.rtnetlink import add_address, index_of, send, set_default_route
from emulation.lab.status import MOST_PROBLEMS
from emulation.lab.surroundings import node_variables, write_names, write_tools
from emulation.mininet.wiring import HostPort, WiredPlan
from emulation.plan.conditions import Conditions
from emulation.plan.plan import Node, host_name
from qosd.base.errors import UserError

_HOST_SYSCTLS = {"disable_ipv6": "0", "accept_dad": "0", "keep_addr_on_down": "1"}


class RoutingDomain:
    """Sets everything up when it is made. It ends when its last router leaves, or with the script."""

    def __init__(self, routers: Sequence[Any]) -> None:
        self.plan = plan = WiredPlan(routers)
        check_machine(plan)
        self._members = {router.name for router in routers}
        self._folder = Path(tempfile.mkdtemp(prefix="qosd-mininet-", dir="/run"))
        self._reaper = Reaper(self._folder)
        self._folder.chmod(0o755)  # FRR runs as its own user.
        self._namespaces = {key: Namespace.of(shell.pid) for key, shell in plan.shells.items()}
        self._daemons = {router.key: daemon_of(router, self._folder) for router in plan.routers}
        environment = {**os.environ, OWNER_VARIABLE: self._reaper.token, "PATH": search_path()}
        self._processes = DaemonProcesses(self._daemons, self._namespaces, environment)
        self._conditions = Conditions.initial(plan)
        self._checker = ConvergenceChecker(plan, self._namespaces, self._folder)

        hosts = list(plan.host_ports())
        self._publish_names([*routers, *(port.interface.node for port in hosts)], hosts)
        for port in hosts:
            _address_host(port)
        for router in plan.routers:
            self._address_router(router)
            daemon = self._daemons[router.key]
            daemon.path.mkdir()
            daemon.configure(plan.settings(router, str(daemon.socket)))
        self._processes.start(self._daemons)
        for key in self._daemons:
            self._processes.wait_until_answering(key)

    def variables(self, name: str) -> dict[str, str]:
        return node_variables(self._folder, self.plan.node(name).key, name, search_path())

    def start(self, name: str) -> None:
        key = self.plan.node(name).key
        self._conditions.failed_nodes.pop(key, None)
        self._processes.revive(key)

    def stop(self, name: str) -> None:
        key = self.plan.node(name).key
        self._conditions.failed_nodes[key] = "silent"
        self._processes.kill(key)

    def leave(self, name: str) -> None:
        if name in self._members:
            self._members.remove(name)
            self.stop(name)
            if not self._members:
                self._reaper.finish()

    def problems(self) -> list[str]:
        """Returns some reasons why the routes are not yet right. Raises UserError if a daemon has died."""
        for key, death in self._processes.deaths().items():
            router = self.plan.nodes[key]
            tail = log_tail(self._daemons[key].log)
            raise UserError(f"{router.daemon} on {router.name!r} {death}; its log ends:{tail}")
        report = Report(self._conditions, self._processes.pids(), {}, "TCLink", None)
        return list(itertools.islice(self._checker.problems(report), MOST_PROBLEMS))

    def _publish_names(self, shells: list[Any], hosts: list[HostPort]) -> None:
        planned = {node.address for node in self.plan.hosts}
        others = (
            f"{port.address} {host_name(port.interface.node.name)}\n"
            for port in hosts
            if port.address not in planned
        )
        hosts_file = write_names(self._folder, self.plan, "".join(others))
        (self._folder / "bin").mkdir()
        write_tools(self._folder, TOOL_OPTIONS, search_path())
        for shell in dict.fromkeys(shells):
            # Each node has mounts of its own. Mininet's iperf needs -V to speak IPv6.
            shell.cmd(f'mount -n --bind {hosts_file} /etc/hosts; iperf() {{ command iperf -V "$@"; }}')

    def _address_router(self, router: Node) -> None:
        shell, namespace = self.plan.shells[router.key], self._namespaces[router.key]
        set_sysctls(router, namespace, existing_ports=True)
        add_addresses(router, namespace)
        for interface in shell.intfList():
            _report_address(interface, router.address)
        shell.cmd(
            "export", *(shlex.quote(f"{name}={value}") for name, value in self.variables(router.name).items())
        )


def _address_host(port: HostPort) -> None:
    interface, namespace = port.interface, Namespace.of(port.interface.node.pid)
    index = index_of(namespace, interface.name)

    def write_sysctls() -> None:
        for name, value in _HOST_SYSCTLS.items():
            Path("/proc/sys/net/ipv6/conf", interface.name, name).write_text(value)

    namespace.call(write_sysctls)
    send(namespace, [add_address(index, port.address, 64)])
    _report_address(interface, port.address)
    if interface is not interface.node.defaultIntf():
        return
    plain_ifconfig = interface.ifconfig

    def ifconfig(*words: str) -> Any:
        """The route is lost whenever Mininet sets the interface down, also to change its MAC address."""
        complaint = plain_ifconfig(*words)
        if "up" in words:
            send(namespace, [set_default_route(index, port.gateway)])
        return complaint

    interface.ifconfig = ifconfig
    ifconfig("up")


def _report_address(interface: Any, address: str) -> None:
    """Makes `IP()`, and with it `pingAll` and the prompt, use the IPv6 address, as only that is routed."""
    interface.IP = interface.updateIP = lambda: address
