"""The netlink parsers, behind a socket that is only pretended and that answers with the input."""

import contextlib
import struct
from pathlib import Path
from unittest import mock

from packets.addresses import Prefix, parse_address
from qosd.base.driver import LabelHop, NextHop
from qosd.config.settings import RTPROT_OSPF, KernelSettings
from qosd.linux import links, main_table, monitor, mpls_routes, netlink, nexthops, nftables, routes, rules
from qosd.linux.netlink import NetlinkRequest, pack_attribute
from qosd.linux.numbering import NEXTHOP_IDS
from qosd.linux.ruleset import Ruleset
from tests.fuzz.target import Target

_GATEWAY = parse_address("fe80::1")
_TABLE = nftables.LABEL_TABLE
_DONE = NetlinkRequest(3, 0, bytes(4), "", "")


def _framed(request):
    return netlink._pack(request.type, request.flags, request.payload, 0)


class _Socket(contextlib.AbstractContextManager):
    def __init__(self, reply):
        self._reply = reply
        self.send(b"")

    def send(self, _):
        self._waiting = [self._reply, _framed(_DONE)]

    def recv(self, _size, flags=0):
        if len(self._waiting) == 1 and flags:  # Events have no last message.
            raise BlockingIOError
        return self._waiting.pop(0)

    def getsockname(self):
        return 1, 0

    def _ignore(self, *_):
        pass

    bind = setsockopt = __exit__ = _ignore


def _nftables():
    tables = nftables.Nftables(lambda: None, lambda: None)
    tables._installed[_TABLE] = Ruleset(counters={"c"})
    return tables


_READERS = (
    lambda: monitor.NetlinkMonitor(1, KernelSettings()).read(),
    lambda: netlink.Channel().send([_DONE]),
    lambda: list(routes.read_routes()),
    lambda: rules.Rules(netlink.Channel(), range(2**32)).read_back(),
    lambda: links.LinkReader(lambda *_: False).read({"eth0"}),
    lambda: list(main_table._read([2, 3, 4]).__await__()),
    nexthops.read_nexthops,
    lambda: list(mpls_routes.read_labels(RTPROT_OSPF)),
    lambda: _nftables().read_counters(_TABLE),
    lambda: list(_nftables().read_set(_TABLE, "s")),
    lambda: _nftables()._generation(),
)


def _read_replies(data):
    with (
        mock.patch("socket.socket", lambda *_: _Socket(data)),
        mock.patch.object(links, "_speed", len),
        mock.patch.object(nftables, "_Library", object),
        mock.patch.object(mpls_routes, "SYSCTLS", Path()),
    ):
        for read in _READERS:
            with contextlib.suppress(OSError):
                read()


def _seeds():
    """The kernel describes an object as it was asked for, so most replies are our own requests."""
    location, prefix = routes.TableAndMetric(254, 20), Prefix.parse("2001:db8::/32")
    targets = ((), 7, (NextHop(2, _GATEWAY),), (NextHop(2, _GATEWAY, 3), NextHop(3, None)))
    counter = pack_attribute(1, bytes(8)) + pack_attribute(2, bytes(8))
    element = pack_attribute(1, pack_attribute(1, bytes(4))) + pack_attribute(7, pack_attribute(2, counter))
    table = nftables._pack_table(_TABLE)
    device = pack_attribute(3, b"eth0\0") + pack_attribute(4, bytes(4))
    others = (
        (2, struct.pack("=i", -17)),
        (16, struct.pack("=BxHiII", 0, 1, 2, 0x10041, 0) + device),
        (20, struct.pack("=4BI", 10, 64, 0, 0, 2) + pack_attribute(1, _GATEWAY.to_bytes(16))),
        (28, struct.pack("=B3xiHBx", 10, 2, 2, 0) + pack_attribute(1, _GATEWAY.to_bytes(16))),
        (32, struct.pack("=8B4x", 10, 0, 0, 136, 0, 0, 0, 1) + pack_attribute(6, bytes(4))),
        (0xA12, table + pack_attribute(2, b"c\0") + pack_attribute(4, counter)),
        (0xA0C, table + pack_attribute(3, pack_attribute(1, element))),
    )
    requests = [
        *(routes.put_route(RTPROT_OSPF, location, prefix, each) for each in targets),
        nexthops.put_nexthop(RTPROT_OSPF, NEXTHOP_IDS[0], nexthops.Gateway(2, _GATEWAY)),
        nexthops.put_nexthop(RTPROT_OSPF, NEXTHOP_IDS[1], nexthops.NexthopGroup(((1, 2), (3, 4)), True)),
        mpls_routes.put_label(RTPROT_OSPF, 16, LabelHop(2, _GATEWAY, 17, "mpls")),
        *(NetlinkRequest(kind, 0, payload, "", "") for kind, payload in others),
    ]
    return [_framed(each) for each in requests]


NETLINK = Target(_read_replies, _seeds)
