"""Builds a plan's namespaces and veth pairs with Mininet, and gives them their addresses.

Mininet's Node and Link are used without its `Mininet` class, whose constructor rewrites host-wide sysctls.
"""

import ctypes
import fcntl
import os
import socket
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import mininet.link
import mininet.node

from emulation.lab.namespace import Namespace
from emulation.lab.share import Share
from emulation.lab.tunnels import make_tunnels, stand_in, tunnel
from emulation.plan.node_setup import addressing, default_route, ipv6_sysctls
from emulation.plan.plan import LabPlan, LabPort, Node
from qosd.base.errors import UserError

_SIOCETHTOOL = 0x8946
_OFFLOADS = {"rx": 0x15, "tx": 0x17, "sg": 0x19, "tso": 0x1F, "gso": 0x24, "gro": 0x2C}


class _Shell(mininet.node.Node):  # type: ignore[misc]
    @classmethod
    def checkSetup(cls) -> None:
        """Mininet would insist on ifconfig, which the lab does not use."""


class _Interface(mininet.link.Intf):  # type: ignore[misc]
    def config(self, **_: object) -> None:
        """Nothing is configured here, because one `ip -batch` for each node does it later."""


class _VethPair(mininet.link.Link):  # type: ignore[misc]
    def __init__(self, shells: dict[str, Any], near: LabPort, far: LabPort) -> None:
        self._ends = near, far
        super().__init__(
            shells[near.node], shells[far.node], intfName1=near.name, intfName2=far.name, intf=_Interface
        )

    def makeIntfPair(self, *arguments: Any, **_: object) -> None:
        """Unlike Mininet's own, this sets the plan's ifindexes and makes TCP send one packet at a time."""
        *_names, near_shell, far_shell = arguments
        near, far = (_veth_end(port.name, port) for port in self._ends)
        if complaint := near_shell.cmd(f"ip link add {near} type veth peer {far} netns {far_shell.pid}"):
            raise UserError(f"cannot make a veth pair: {complaint.strip()}")


class NamespaceNetwork:
    """Owns the namespaces of a lab's nodes, and the veth pairs between them."""

    def __init__(self, plan: LabPlan, share: Share | None = None) -> None:
        """With `share`, only that server's nodes are made."""
        self._plan = plan
        self._share = share
        self._nodes = {key: node for key, node in plan.nodes.items() if not share or share.holds(key)}
        self._shells = {key: _Shell(key) for key in self._nodes}
        self.namespaces = {key: Namespace.of(shell.pid) for key, shell in self._shells.items()}
        self._own = Namespace.of(os.getpid())
        self._stand_ins: set[LabPort] = set()

    def connect(self) -> None:
        """Makes the cables, and leaves every port addressed and down."""
        for key, node in self._nodes.items():
            self._set_sysctls(node, self.namespaces[key])
        for segment in self._plan.segments:
            for near, far in segment.cables:
                if near.node in self._nodes and far.node in self._nodes:
                    _VethPair(self._shells, near, far)
        if self._share:
            self._connect_other_servers(self._share)
        for key, node in self._nodes.items():
            self._switch_offloads_off((port.name for port in node.ports), self.namespaces[key])
            self.namespaces[key].batch("ip", addressing(node))

    def set_ports(self, node: Node, wanted: dict[LabPort, bool]) -> None:
        """Sets ports up or down.

        For a node on another server it sets the stand-ins, so that its neighbours here see the change.
        """
        if node.key not in self._nodes:
            states = {stand_in(port): up for port, up in wanted.items() if port in self._stand_ins}
            self._own.batch("ip", _states(states))
            return
        lines = _states({port.name: up for port, up in wanted.items()})
        if node.kind == "host" and any(wanted.values()):
            lines.append(default_route(self._plan, node))
        self.namespaces[node.key].batch("ip", lines)

    def _connect_other_servers(self, share: Share) -> None:
        remote_cables = share.remote_cables(self._plan)
        self._stand_ins = {each.far for each in remote_cables}
        Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
        pairs = [
            f"link add {_veth_end(stand_in(far), far)} type veth "
            f"peer {_veth_end(near.name, near)} netns {self.namespaces[near.node].pid}"
            for near, far, _ in remote_cables
        ]
        self._own.batch("ip", pairs)
        make_tunnels(share, remote_cables, self._own)
        devices = [name(port) for port in self._stand_ins for name in (stand_in, tunnel)]
        self._switch_offloads_off(devices, self._own)

    @staticmethod
    def _set_sysctls(node: Node, namespace: Namespace) -> None:
        def write() -> None:
            for name, value in ipv6_sysctls(node).items():
                Path("/proc/sys/net/ipv6", name).write_text(f"{value:d}")

        namespace.call(write)

    @staticmethod
    def _switch_offloads_off(devices: Iterable[str], namespace: Namespace) -> None:
        with namespace.call(lambda: socket.socket(socket.AF_INET, socket.SOCK_DGRAM)) as handle:
            for device in devices:
                for command in _OFFLOADS.values():
                    value = (ctypes.c_uint32 * 2)(command, 0)
                    request = struct.pack("16sP16x", device.encode(), ctypes.addressof(value))
                    fcntl.ioctl(handle, _SIOCETHTOOL, request)


def _veth_end(name: str, port: LabPort) -> str:
    return f"name {name} index {port.ifindex} address {port.mac} gso_max_segs 1"


def _states(devices: dict[str, bool]) -> list[str]:
    return [f"link set {name} {'up' if up else 'down'}" for name, up in devices.items()]
