"""Builds a plan's namespaces and veth pairs with Mininet, and gives them their addresses.

Mininet's Node and Link are used without its `Mininet` class, whose constructor rewrites host-wide sysctls.
"""

import ctypes
import fcntl
import socket
import struct
from pathlib import Path
from typing import Any

import mininet.link
import mininet.node

from emulation.lab.namespace import Namespace
from emulation.lab.plan import Node, Plan, Port
from qosd.errors import UserError

_SIOCETHTOOL = 0x8946
_OFFLOADS = {"rx": 0x15, "tx": 0x17, "sg": 0x19, "tso": 0x1F, "gso": 0x24, "gro": 0x2C}
_IPV6_CONF = {
    "disable_ipv6": 0,
    "accept_dad": 0,
    "accept_ra": 0,
    "addr_gen_mode": 0,
    "use_tempaddr": 0,
    "keep_addr_on_down": 1,
    "ignore_routes_with_linkdown": 1,
}


class _Shell(mininet.node.Node):  # type: ignore[misc]
    @classmethod
    def checkSetup(cls) -> None:
        """Mininet would insist on ifconfig, which the lab does not use."""


class _Interface(mininet.link.Intf):  # type: ignore[misc]
    def config(self, **_: object) -> None:
        """One `ip -batch` for each node does this later."""


class _Cable(mininet.link.Link):  # type: ignore[misc]
    def __init__(self, shells: dict[str, Any], near: Port, far: Port) -> None:
        self._ends = near, far
        super().__init__(
            shells[near.node], shells[far.node], intfName1=near.name, intfName2=far.name, intf=_Interface
        )

    def makeIntfPair(self, *arguments: Any, **_: object) -> None:
        """As Mininet's, with the plan's ifindexes, and with TCP handing the shaper one packet at a time."""
        *_names, near_shell, far_shell = arguments
        near, far = (
            f"name {port.name} index {port.ifindex} address {port.mac} gso_max_segs 1" for port in self._ends
        )
        if complaint := near_shell.cmd(f"ip link add {near} type veth peer {far} netns {far_shell.pid}"):
            raise UserError(f"cannot make a veth pair: {complaint.strip()}")


class Network:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._shells = {key: _Shell(key) for key in plan.nodes}
        self.namespaces = {key: Namespace.of(shell.pid) for key, shell in self._shells.items()}

    def connect(self) -> None:
        """Leaves every port addressed and down."""
        for key, node in self._plan.nodes.items():
            self._set_sysctls(node, self.namespaces[key])
        for segment in self._plan.segments:
            for near, far in segment.cables:
                _Cable(self._shells, near, far)
        for key, node in self._plan.nodes.items():
            self._switch_offloads_off(node, self.namespaces[key])
            self.namespaces[key].batch("ip", _addressing(node))

    def set_ports(self, node: Node, wanted: dict[Port, bool]) -> None:
        lines = [f"link set {port.name} {'up' if up else 'down'}" for port, up in wanted.items()]
        if node.kind == "host" and any(wanted.values()):
            gateway = self._plan.segment(node.ports[0]).ports[0]
            lines.append(f"route replace ::/0 via {gateway.address} dev {node.ports[0].name}")
        self.namespaces[node.key].batch("ip", lines)

    @staticmethod
    def _set_sysctls(node: Node, namespace: Namespace) -> None:
        conf = (
            {"disable_ipv6": 1} if node.kind == "lan" else {**_IPV6_CONF, "forwarding": node.kind == "router"}
        )
        values = {
            f"conf/{scope}/{name}": value for scope in ("all", "default") for name, value in conf.items()
        }
        values["fib_multipath_hash_policy"] = 1

        def write() -> None:
            for name, value in values.items():
                Path("/proc/sys/net/ipv6", name).write_text(f"{value:d}")

        namespace.call(write)

    @staticmethod
    def _switch_offloads_off(node: Node, namespace: Namespace) -> None:
        with namespace.call(lambda: socket.socket(socket.AF_INET, socket.SOCK_DGRAM)) as handle:
            for port in node.ports:
                for command in _OFFLOADS.values():
                    value = (ctypes.c_uint32 * 2)(command, 0)
                    request = struct.pack("16sP16x", port.name.encode(), ctypes.addressof(value))
                    fcntl.ioctl(handle, _SIOCETHTOOL, request)


def _addressing(node: Node) -> list[str]:
    if node.kind == "lan":
        bridge = ["link add name bridge0 up type bridge stp_state 0 mcast_snooping 0"]
        return bridge + [f"link set {port.name} master bridge0" for port in node.ports]
    lines = ["link set lo up"]
    if node.kind == "router":
        lines.append(f"address add {node.address}/128 dev lo")
    return lines + [
        f"address add {port.address}/64 dev {port.name} nodad" for port in node.ports if port.address
    ]
