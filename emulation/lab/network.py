"""Builds a plan's namespaces and veth pairs with Mininet, and gives them their addresses.

Mininet's Node and Link are used without its `Mininet` class, whose constructor rewrites host-wide sysctls.
"""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import mininet.link
import mininet.node
from pyroute2.ethtool.ioctl import IoctlEthtool

from emulation.lab.namespace import Namespace
from emulation.lab.rtnetlink import (
    LOOPBACK,
    add_address,
    add_device,
    index_of,
    nested,
    send,
    set_default_route,
    set_device,
)
from emulation.lab.share import Share
from emulation.lab.tunnels import make_tunnels, stand_in, tunnel
from emulation.plan.node_setup import BRIDGE, gateway_of, ipv6_sysctls
from emulation.plan.plan import LabPlan, LabPort, Node
from qosd.linux.netlink import NetlinkRequest

_OFFLOADS = (
    *("rx-checksumming", "tx-checksumming", "scatter-gather"),
    *("tcp-segmentation-offload", "generic-segmentation-offload", "generic-receive-offload"),
)


class _End(NamedTuple):
    name: str
    port: LabPort
    pid: int
    """The device is made in the namespace of this process."""


class _Shell(mininet.node.Node):  # type: ignore[misc]
    @classmethod
    def checkSetup(cls) -> None:
        """Mininet would insist on ifconfig, which the lab does not use."""


class _Interface(mininet.link.Intf):  # type: ignore[misc]
    def config(self, **_: object) -> None:
        """Nothing is configured here, because one batch of requests for each node does it later."""


class _VethPair(mininet.link.Link):  # type: ignore[misc]
    def __init__(self, shells: dict[str, Any], near: LabPort, far: LabPort, home: Namespace) -> None:
        self._ends, self._home = (near, far), home
        super().__init__(
            shells[near.node], shells[far.node], intfName1=near.name, intfName2=far.name, intf=_Interface
        )

    def makeIntfPair(self, *arguments: Any, **_: object) -> None:
        """Unlike Mininet's own, this sets the plan's ifindexes and makes TCP send one packet at a time."""
        *_names, near_shell, far_shell = arguments
        near, far = self._ends
        send(self._home, [_veth(_End(near.name, near, near_shell.pid), _End(far.name, far, far_shell.pid))])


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
            set_sysctls(node, self.namespaces[key])
        for segment in self._plan.segments:
            for near, far in segment.cables:
                if near.node in self._nodes and far.node in self._nodes:
                    _VethPair(self._shells, near, far, self._own)
        if self._share:
            self._connect_other_servers(self._share)
        for key, node in self._nodes.items():
            namespace = self.namespaces[key]
            _switch_offloads_off([port.name for port in node.ports], namespace)
            if node.kind == "lan":
                _bridge_ports(node, namespace)
            else:
                add_addresses(node, namespace)

    def set_ports(self, node: Node, wanted: dict[LabPort, bool]) -> None:
        """Sets ports up or down.

        For a node on another server it sets the stand-ins, so that its neighbours here see the change.
        """
        if node.key not in self._nodes:
            send(
                self._own,
                [set_device(port.ifindex, up=up) for port, up in wanted.items() if port in self._stand_ins],
            )
            return
        requests = [set_device(port.ifindex, up=up) for port, up in wanted.items()]
        if node.kind == "host" and any(wanted.values()):
            requests.append(set_default_route(node.ports[0].ifindex, gateway_of(self._plan, node)))
        send(self.namespaces[node.key], requests)

    def _connect_other_servers(self, share: Share) -> None:
        remote_cables = share.remote_cables(self._plan)
        self._stand_ins = {each.far for each in remote_cables}
        Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
        pairs = [
            _veth(
                _End(stand_in(far), far, self._own.pid), _End(near.name, near, self.namespaces[near.node].pid)
            )
            for near, far, _ in remote_cables
        ]
        send(self._own, pairs)
        make_tunnels(share, remote_cables, self._own)
        devices = [name(port) for port in self._stand_ins for name in (stand_in, tunnel)]
        _switch_offloads_off(devices, self._own)


def set_sysctls(node: Node, namespace: Namespace, *, existing_ports: bool = False) -> None:
    def write() -> None:
        for name, value in ipv6_sysctls(node, existing_ports=existing_ports).items():
            Path("/proc/sys/net/ipv6", name).write_text(f"{value:d}")

    namespace.call(write)


def add_addresses(node: Node, namespace: Namespace) -> None:
    loopback = [add_address(LOOPBACK, node.address, 128)] if node.kind == "router" else []
    ports = [add_address(port.ifindex, port.address, 64) for port in node.ports if port.address]
    send(namespace, [set_device(LOOPBACK, up=True), *loopback, *ports])


def _bridge_ports(lan: Node, namespace: Namespace) -> None:
    send(namespace, [add_device(BRIDGE, "bridge", nested(IFLA_BR_STP_STATE=0, IFLA_BR_MCAST_SNOOPING=0))])
    bridge = index_of(namespace, BRIDGE)
    send(
        namespace,
        [set_device(bridge, up=True), *(set_device(port.ifindex, IFLA_MASTER=bridge) for port in lan.ports)],
    )


def _switch_offloads_off(devices: Iterable[str], namespace: Namespace) -> None:
    with contextlib.closing(namespace.call(IoctlEthtool)) as ethtool:
        for device in devices:
            ethtool.change_ifname(device)
            for name in _OFFLOADS:
                ethtool.set_offload_flag(name, False)


def _veth(near: _End, far: _End) -> NetlinkRequest:
    def attributes(end: _End) -> dict[str, object]:
        return {"IFLA_ADDRESS": end.port.mac, "IFLA_GSO_MAX_SEGS": 1, "IFLA_NET_NS_PID": end.pid}

    peer = {"index": far.port.ifindex, **nested(IFLA_IFNAME=far.name, **attributes(far))}
    return add_device(
        near.name, "veth", nested(VETH_INFO_PEER=peer), index=near.port.ifindex, **attributes(near)
    )
