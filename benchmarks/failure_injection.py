"""Makes each kind of failure in as nearly one step as the kernel allows, and undoes it.

The lab's own commands start a process for each node, set ports down one at a time, and kill a failed router's
daemon while its neighbours react. Here all such work comes before the failure or after traffic is back.
"""

import itertools
import os
import signal
import socket
import struct
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from emulation.lab.lab import Lab
from emulation.lab.messages import GetReport
from emulation.plan.plan import LabPort
from qosd.base.errors import UserError
from qosd.linux.netlink import exchange, open_socket, pack_u32

Trigger = Callable[[], None]

_IFINFOMSG = struct.Struct("BxHiII")
_RTM_NEWLINK = 16
_IFLA_GROUP = 27
_IFF_UP = 1
_TABLE = "netdev benchmark"
_groups = itertools.count(1)


class Failure(ABC):
    """A trial calls `arm`, the trigger that it returns, `wait_converged` and `restore`, in that order."""

    @abstractmethod
    def ports(self, lab: Lab) -> list[LabPort]:
        """Returns the ports that fail. A trial is valid only if a stream crosses one of them."""

    @abstractmethod
    def arm(self, lab: Lab, resources: ExitStack) -> Trigger:
        """Does the slow work beforehand, and returns the function that makes the failure."""

    @abstractmethod
    def wait_converged(self, lab: Lab, timeout: float) -> None:
        """Tells the lab what has failed, so that it knows which routes to expect, and waits for them."""

    @abstractmethod
    def restore(self, lab: Lab) -> None: ...


@dataclass(frozen=True)
class LinksDown(Failure):
    """A router's ports towards some neighbours go down. On a LAN the other routers keep their carrier."""

    router: str
    neighbors: tuple[str, ...]

    def ports(self, lab: Lab) -> list[LabPort]:
        return [port for each in self.neighbors for port in lab.plan.ports_towards(self.router, each)]

    def arm(self, lab: Lab, resources: ExitStack) -> Trigger:
        return _arm_ports_down(lab, self.router, self.ports(lab), resources)

    def wait_converged(self, lab: Lab, timeout: float) -> None:
        for neighbor in self.neighbors:
            lab.fail_link(self.router, neighbor)
        lab.wait_converged(timeout)

    def restore(self, lab: Lab) -> None:
        for neighbor in self.neighbors:
            lab.restore_link(self.router, neighbor)


class TunnelsDown(LinksDown):
    """Both ends are set down, one just after the other, as a tun device has no peer to lose carrier."""

    def arm(self, lab: Lab, resources: ExitStack) -> Trigger:
        far_ends = [LinksDown(each, (self.router,)).arm(lab, resources) for each in self.neighbors]
        return _together(super().arm(lab, resources), *far_ends)


@dataclass(frozen=True)
class SilentLink(Failure):
    """Both ends of a link drop every frame that arrives, and keep their carrier."""

    sender: str
    receiver: str

    def ports(self, lab: Lab) -> list[LabPort]:
        return lab.plan.ports_towards(self.sender, self.receiver)

    def arm(self, lab: Lab, resources: ExitStack) -> Trigger:
        return _together(
            *(_arm_drop(lab, a, lab.plan.ports_towards(a, b), resources) for a, b in self._deaf_ends())
        )

    def wait_converged(self, lab: Lab, timeout: float) -> None:
        lab.fail_link(self.sender, self.receiver, silent=True)
        lab.wait_converged(timeout)

    def restore(self, lab: Lab) -> None:
        for router, _ in self._deaf_ends():
            _stop_dropping(lab, router)
        lab.restore_link(self.sender, self.receiver)

    def _deaf_ends(self) -> list[tuple[str, str]]:
        return [(self.receiver, self.sender), (self.sender, self.receiver)]


class OneWayLink(SilentLink):
    """Only the frames from `sender` to `receiver` are dropped."""

    def wait_converged(self, lab: Lab, timeout: float) -> None:
        lab.fail_link(self.sender, self.receiver, one_way=True)
        lab.wait_converged(timeout)

    def _deaf_ends(self) -> list[tuple[str, str]]:
        return [(self.receiver, self.sender)]


@dataclass(frozen=True)
class RouterDeath(Failure):
    """The daemon is frozen, so that it tells nobody, and then all of the router's links fail."""

    router: str
    silent: bool = False

    def ports(self, lab: Lab) -> list[LabPort]:
        return lab.plan.node(self.router).ports

    def arm(self, lab: Lab, resources: ExitStack) -> Trigger:
        report = lab.require_one_machine("this benchmark").order(GetReport())
        pids = report.pids[lab.plan.node(self.router).key]

        def freeze() -> None:
            for pid in pids:
                os.kill(pid, signal.SIGSTOP)

        arm_links = _arm_drop if self.silent else _arm_ports_down
        return _together(freeze, arm_links(lab, self.router, self.ports(lab), resources))

    def wait_converged(self, lab: Lab, timeout: float) -> None:
        lab.fail_node(self.router, silent=self.silent)
        lab.wait_converged(timeout)

    def restore(self, lab: Lab) -> None:
        if self.silent:
            _stop_dropping(lab, self.router)
        lab.restore_node(self.router)


@dataclass(frozen=True)
class AddressWithdrawal(Failure):
    """An address is deleted from a router's loopback."""

    router: str
    address: str

    def ports(self, lab: Lab) -> list[LabPort]:
        return lab.plan.node(self.router).ports

    def arm(self, lab: Lab, resources: ExitStack) -> Trigger:
        script = f"address del {self.address}/128 dev lo\n"
        return _arm_tool(lab, self.router, ["ip", "-batch", "-"], script, resources)

    def wait_converged(self, lab: Lab, timeout: float) -> None:
        lab.wait_converged(timeout)

    def restore(self, lab: Lab) -> None:
        lab.run(self.router, ["ip", "address", "add", f"{self.address}/128", "dev", "lo"])


def _together(*triggers: Trigger) -> Trigger:
    def trigger() -> None:
        for each in triggers:
            each()

    return trigger


def _arm_ports_down(lab: Lab, node: str, ports: list[LabPort], resources: ExitStack) -> Trigger:
    """The ports join a device group, so that one netlink message sets them all down."""
    group = next(_groups)
    lab.run(node, ["ip", "-batch", "-"], input="".join(f"link set {p.name} group {group}\n" for p in ports))
    handle = resources.enter_context(lab.call(node, open_socket))
    message = _IFINFOMSG.pack(socket.AF_UNSPEC, 0, 0, 0, _IFF_UP) + pack_u32(_IFLA_GROUP, group)

    def trigger() -> None:
        list(exchange(handle, _RTM_NEWLINK, message, dump=False))

    return trigger


def _arm_drop(lab: Lab, node: str, ports: list[LabPort], resources: ExitStack) -> Trigger:
    """One nftables transaction makes all the ports drop what arrives."""
    chains = "".join(
        f'chain {port.name} {{ type filter hook ingress device "{port.name}" priority 0; }}\n'
        for port in ports
    )
    lab.run(node, ["nft", "-f", "-"], input=f"table {_TABLE} {{\n{chains}}}\n")
    rules = "".join(f"add rule {_TABLE} {port.name} drop\n" for port in ports)
    return _arm_tool(lab, node, ["nft", "-f", "-"], rules, resources)


def _stop_dropping(lab: Lab, node: str) -> None:
    lab.run(node, ["nft", f"delete table {_TABLE}"])


def _arm_tool(lab: Lab, node: str, command: list[str], script: str, resources: ExitStack) -> Trigger:
    """The tool starts now, and waits for its input."""
    process = lab.popen(node, command, stdin=subprocess.PIPE, text=True)

    def trigger() -> None:
        assert process.stdin
        process.stdin.write(script)
        process.stdin.close()

    def finish() -> None:
        assert process.stdin
        process.stdin.close()
        if process.wait():
            raise UserError(f"`{' '.join(command)}` failed on {node}")

    resources.callback(finish)
    return trigger
