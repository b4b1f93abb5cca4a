"""Carries a cable from one server to another.

    node's port == veth == stand-in <-> VXLAN ... VXLAN <-> stand-in == veth == far node's port

The node keeps an ordinary veth, so it is shaped, delayed and captured as any other. The stand-in goes down
whenever the far port does, which gives the node a true loss of carrier. Both devices live in the supervisor's
namespace and vanish with it. Filters join them, and not a bridge: a bridged VXLAN device answers a
full-size frame with "packet too big", where this one has it fragmented, so the lab's MTU stays 1500.
"""

import contextlib
import select
import socket
import time
from collections.abc import Sequence

from pyroute2.netlink.rtnl.ifinfmsg import IFF_UP

from emulation.lab.namespace import Namespace
from emulation.lab.rtnetlink import add_device, index_of, nested, send
from emulation.lab.share import RemoteCable, Share
from emulation.lab.traffic_control import INGRESS, clsact, redirect
from emulation.plan.plan import LabPort
from emulation.plan.shaping import FULL_FRAME
from qosd.base.errors import UserError

VXLAN_PORT = 4789
PROBE_SIZES = (60, FULL_FRAME)
_PROBE_TYPE = 0x88B5  # IEEE 802's first local experimental EtherType.
_PROBE_HEADER = bytes.fromhex("02ffffffffff 02fffffffffe") + _PROBE_TYPE.to_bytes(2)
_PROBE_SECONDS = 0.1


def stand_in(far: LabPort) -> str:
    return f"far{far.ifindex}"


def tunnel(far: LabPort) -> str:
    return f"vxlan{far.ifindex}"


def make_tunnels(share: Share, remote_cables: Sequence[RemoteCable], home: Namespace) -> None:
    """Makes the VXLAN devices and joins them to the stand-ins, which must already be in `home`."""
    assert share.underlay
    # A VXLAN device keeps its socket in the namespace from which it was made.
    up = {"flags": IFF_UP, "change": IFF_UP}
    devices = [
        add_device(tunnel(far), "vxlan", _vxlan(share, far, vni), **up, IFLA_NET_NS_PID=home.pid)
        for _, far, vni in remote_cables
    ]
    try:
        send(share.underlay, devices)
    except UserError as error:
        raise UserError(f"cannot make a VXLAN tunnel on UDP port {VXLAN_PORT}: {error}") from None
    joints = []
    for _, far, _ in remote_cables:
        ends = far.ifindex, index_of(home, tunnel(far))
        for source, target in (ends, ends[::-1]):
            joints += [clsact(source), redirect(source, INGRESS, 1, target)]
    send(home, joints)


def _vxlan(share: Share, far: LabPort, vni: int) -> object:
    local, remote = share.addresses[share.server], share.addresses[share.placement[far.node]]
    family = "6" if ":" in local else ""
    ends = {f"IFLA_VXLAN_LOCAL{family}": local, f"IFLA_VXLAN_GROUP{family}": remote}
    return nested(IFLA_VXLAN_ID=vni, IFLA_VXLAN_PORT=VXLAN_PORT, IFLA_VXLAN_LEARNING=0, **ends)


class Prober:
    """Finds which sizes of frame arrive from each server, while the others do the same."""

    def __init__(self, share: Share, remote_cables: Sequence[RemoteCable], home: Namespace) -> None:
        devices = {share.placement[far.node]: tunnel(far) for _, far, _ in remote_cables}
        self._sockets = home.call(lambda: {_probe_socket(name): server for server, name in devices.items()})
        self._heard: dict[int, set[int]] = {server: set() for server in devices}

    def exchange(self) -> dict[int, set[int]]:
        """Sends probes, and returns the frame sizes received so far from each server."""
        for each in self._sockets:
            for size in PROBE_SIZES:
                with contextlib.suppress(OSError):  # The other end will say that it heard nothing.
                    each.send(_PROBE_HEADER.ljust(size, b"\0"))
        deadline = time.monotonic() + _PROBE_SECONDS
        while (left := deadline - time.monotonic()) > 0:
            for each in select.select(list(self._sockets), [], [], left)[0]:
                frame, (_, _, kind, *_) = each.recvfrom(FULL_FRAME)
                if kind != socket.PACKET_OUTGOING and frame.startswith(_PROBE_HEADER):
                    self._heard[self._sockets[each]].add(len(frame))
        return self._heard

    def close(self) -> None:
        for each in self._sockets:
            each.close()


def _probe_socket(device: str) -> socket.socket:
    opened = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    opened.bind((device, 3))  # ETH_P_ALL, as only that hears a frame before `tc` takes it away.
    return opened
