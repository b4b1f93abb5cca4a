"""Makes and reads a node's links, addresses and routes, in messages that pyroute2 encodes and decodes.

They travel on plain sockets, many to a write. pyroute2's own would refuse to work inside an event loop.
"""

import contextlib
import os
import socket
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE
from pyroute2.netlink.rtnl import (
    RTM_DELLINK,
    RTM_GETROUTE,
    RTM_NEWADDR,
    RTM_NEWLINK,
    RTM_NEWROUTE,
    rt_proto,
    rt_type,
)
from pyroute2.netlink.rtnl.ifaddrmsg import IFA_F_NODAD, ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import IFF_UP, ifinfmsg
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from emulation.lab.namespace import Namespace
from packets.addresses import Prefix
from qosd.base.errors import UserError
from qosd.linux.messages import decode, encode
from qosd.linux.netlink import Channel, NetlinkRequest, query

LOOPBACK = 1
CREATE = NLM_F_CREATE | NLM_F_EXCL
REPLACE = NLM_F_CREATE | NLM_F_REPLACE

_MAIN_TABLE = 254
# The kernel starts an IPv6 route with its header, RTA_TABLE, and then RTA_DST unless it is a default route.
_DESTINATION = slice(24, 40)


class KernelHop(NamedTuple):
    ifindex: int
    gateway: str
    weight: int


class KernelRoute(NamedTuple):
    prefix: Prefix
    metric: int
    hops: tuple[KernelHop, ...]


def send(namespace: Namespace, requests: Sequence[NetlinkRequest]) -> None:
    """Raises UserError for the first request that the kernel refuses."""
    if requests:
        with contextlib.closing(namespace.call(Channel)) as channel:
            for request, code in channel.attempt(requests):
                raise UserError(f"the lab cannot {request.kind} {request.subject}: {os.strerror(code)}")


def index_of(namespace: Namespace, device: str) -> int:
    return namespace.call(lambda: socket.if_nametoindex(device))


def nested(**attributes: object) -> dict[str, Any]:
    return {"attrs": list(attributes.items())}


def add_device(name: str, kind: str, data: object = None, **attributes: object) -> NetlinkRequest:
    """`data` holds the attributes of this kind of device."""
    info = nested(IFLA_INFO_KIND=kind, **({"IFLA_INFO_DATA": data} if data else {}))
    payload = encode(ifinfmsg, IFLA_IFNAME=name, **attributes, IFLA_LINKINFO=info)
    return NetlinkRequest(RTM_NEWLINK, CREATE, payload, f"make the {kind} device", name)


def remove_device(index: int) -> NetlinkRequest:
    return NetlinkRequest(RTM_DELLINK, 0, encode(ifinfmsg, index=index), "remove device", index)


def set_device(index: int, *, up: bool | None = None, **attributes: object) -> NetlinkRequest:
    state = {} if up is None else {"flags": IFF_UP * up, "change": IFF_UP}
    return NetlinkRequest(
        RTM_NEWLINK, 0, encode(ifinfmsg, index=index, **state, **attributes), "change device", index
    )


def add_address(index: int, address: str, length: int) -> NetlinkRequest:
    payload = encode(
        ifaddrmsg,
        family=socket.AF_INET6,
        prefixlen=length,
        flags=IFA_F_NODAD,
        index=index,
        IFA_ADDRESS=address,
    )
    return NetlinkRequest(RTM_NEWADDR, REPLACE, payload, "add the address", address)


def set_default_route(index: int, gateway: str) -> NetlinkRequest:
    kind = {"table": _MAIN_TABLE, "proto": rt_proto["boot"], "type": rt_type["unicast"]}
    payload = encode(rtmsg, family=socket.AF_INET6, **kind, RTA_GATEWAY=gateway, RTA_OIF=index)
    return NetlinkRequest(RTM_NEWROUTE, REPLACE, payload, "add a default route by", gateway)


def main_routes(namespace: Namespace) -> Iterator[KernelRoute]:
    """Most routes differ from another only in their destination, so the rest is decoded once for them all."""
    request = encode(rtmsg, family=socket.AF_INET6)
    for payload in namespace.call(lambda: list(query(RTM_GETROUTE, request))):
        _, length, _, _, table = payload[:5]
        if table == _MAIN_TABLE:
            address = payload[_DESTINATION] if length else b""
            rest = (
                payload[: _DESTINATION.start]
                + bytes(len(address))
                + payload[_DESTINATION.start + len(address) :]
            )
            yield KernelRoute(Prefix.of(int.from_bytes(address), length), *_metric_and_hops(rest))


@lru_cache(4096)
def _metric_and_hops(payload: bytes) -> tuple[int, tuple[KernelHop, ...]]:
    def convert(route: Any) -> tuple[int, tuple[KernelHop, ...]]:
        hops = [
            KernelHop(hop["oif"], hop.get_attr("RTA_GATEWAY", ""), hop["hops"] + 1)
            for hop in route.get_attr("RTA_MULTIPATH", ())
        ]
        only = KernelHop(route.get_attr("RTA_OIF", 0), route.get_attr("RTA_GATEWAY", ""), 1)
        return route.get_attr("RTA_PRIORITY", 0), tuple(hops or [only])

    return decode(rtmsg, payload, convert)
