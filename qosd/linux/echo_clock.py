"""A clock that runs in the kernel: a frame circles a private veth pair, and a token bucket paces it."""

import contextlib
import os
import socket
import struct

from pyroute2.netlink import NLM_F_CREATE, NLM_F_REPLACE
from pyroute2.netlink.rtnl import RTM_DELLINK, RTM_NEWLINK, RTM_NEWQDISC, TC_H_ROOT
from pyroute2.netlink.rtnl.ifinfmsg import IFF_UP, ifinfmsg
from pyroute2.netlink.rtnl.tcmsg import sched_tbf, tcmsg

from packets.bfd import ECHO_FRAME_SIZE, echo_datagram
from packets.codepoints import UDP
from qosd.config.settings import CONTROL_DSCP
from qosd.linux.messages import encode
from qosd.linux.netlink import Channel, NetlinkRequest

CLOCK_OUT, CLOCK_IN = "qosd-tick", "qosd-tock"

# Too small for IPv6, so the devices send nothing of their own. Above the burst, tbf would log a warning.
_MTU = 68
_QDISC_HANDLE = 0x10000
_QUEUED_FRAMES = 2
_ETH_P_IPV6 = 0x86DD
_HOP_LIMIT = 255  # RFC 5881 4


class EchoClock:
    """Owns the two devices. The rule that sends each frame round again is in echo_rules.py."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._period: float | None = None
        self._socket: socket.socket | None = None

    def set_period(self, period: float) -> None:
        """Creates the devices if they are missing. Raises OSError."""
        if not _index(CLOCK_OUT):
            self._period = None
            peer = {"attrs": [("IFLA_IFNAME", CLOCK_IN), ("IFLA_MTU", _MTU)]}
            veth = [("IFLA_INFO_KIND", "veth"), ("IFLA_INFO_DATA", {"attrs": [("VETH_INFO_PEER", peer)]})]
            payload = encode(ifinfmsg, IFLA_IFNAME=CLOCK_OUT, IFLA_MTU=_MTU, IFLA_LINKINFO={"attrs": veth})
            self._send(NetlinkRequest(RTM_NEWLINK, NLM_F_CREATE, payload, "the veth pair", CLOCK_OUT))
        if period != self._period:
            self._send(_token_bucket(period))
            self._period = period
            self._set_up()

    def start(self) -> None:
        """Puts a frame on its way. A second one does no harm, since the bucket paces them together."""
        self._socket = self._socket or socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        self._socket.sendto(_blank_echo(), socket.MSG_DONTWAIT, (CLOCK_OUT, _ETH_P_IPV6))

    def remove(self) -> None:
        """Removes the devices, whether this process or an earlier one made them. Raises OSError."""
        if index := _index(CLOCK_OUT):
            self._send(NetlinkRequest(RTM_DELLINK, 0, encode(ifinfmsg, index=index), "the device", CLOCK_OUT))

    def close(self) -> None:
        if self._socket:
            self._socket.close()

    def _set_up(self) -> None:
        for name in (CLOCK_IN, CLOCK_OUT):
            payload = encode(ifinfmsg, index=_index(name), flags=IFF_UP, change=IFF_UP)
            self._send(NetlinkRequest(RTM_NEWLINK, 0, payload, "the device", name))

    def _send(self, request: NetlinkRequest) -> None:
        for _, code in self._channel.attempt([request]):
            raise OSError(f"the kernel refuses {request.kind} {request.subject}: {os.strerror(code)}")


def _token_bucket(period: float) -> NetlinkRequest:
    options = sched_tbf.get_parameters(
        {
            "rate": int(ECHO_FRAME_SIZE / period),
            # The spare half makes up for a late timer, and is too little for two frames in a row.
            "burst": ECHO_FRAME_SIZE * 3 // 2,
            "limit": _QUEUED_FRAMES * ECHO_FRAME_SIZE,
        }
    )
    place = {"index": _index(CLOCK_OUT), "handle": _QDISC_HANDLE, "parent": TC_H_ROOT}
    payload = encode(tcmsg, **place, TCA_KIND="tbf", TCA_OPTIONS=options)
    return NetlinkRequest(RTM_NEWQDISC, NLM_F_CREATE | NLM_F_REPLACE, payload, "a tbf qdisc on", CLOCK_OUT)


def _blank_echo() -> bytes:
    """The frame is an Echo packet that lacks only the addresses and the discriminator."""
    datagram = echo_datagram(0, 0)
    first_word = 6 << 28 | CONTROL_DSCP << 22
    return struct.pack("!12xHIHBB32x", _ETH_P_IPV6, first_word, len(datagram), UDP, _HOP_LIMIT) + datagram


def _index(device: str) -> int:
    with contextlib.suppress(OSError):
        return socket.if_nametoindex(device)
    return 0
