"""Builds the netlink requests for a device's queues and filters, with pyroute2's traffic control plug-ins."""

import socket
import struct
from functools import lru_cache
from typing import Any

from pyroute2.netlink import NLM_F_CREATE
from pyroute2.netlink.rtnl import (
    RTM_DELQDISC,
    RTM_DELTFILTER,
    RTM_NEWQDISC,
    RTM_NEWTCLASS,
    RTM_NEWTFILTER,
    TC_H_ROOT,
)
from pyroute2.netlink.rtnl.tcmsg import cls_u32, plugins, sched_htb, sched_netem, sched_pfifo, tcmsg
from pyroute2.protocols import ETH_P_ALL

from emulation.lab.rtnetlink import CREATE, REPLACE
from emulation.plan.conditions import LinkQuality
from emulation.plan.shaping import DEFAULT_CLASS, FILTERS, htb_classes
from qosd.linux.messages import encode
from qosd.linux.netlink import NetlinkRequest

INGRESS, EGRESS = 0xFFFFFFF2, 0xFFFFFFF3

_CLSACT_HANDLE, _CLSACT_PARENT = 0xFFFF0000, 0xFFFFFFF1
_ROOT = 1 << 16
_LINKLAYER_ETHERNET = 1
_NETEM_PACKETS = 1_000_000
_EVERY_FRAME = ["0x0/0x0+0"]
_IFINDEX = struct.Struct("=4xi")  # The start of struct tcmsg.

plugins.setdefault("bfifo", sched_pfifo)  # Its one option is pfifo's, counted in bytes.


def shaping(index: int, old: LinkQuality, new: LinkQuality) -> list[NetlinkRequest]:
    """Returns what changes a device's bandwidth or queue size. Queued packets are kept."""
    if new.bandwidth is None or (new.bandwidth, new.queue) == (old.bandwidth, old.queue):
        return []
    requests = _classes(new.bandwidth, new.queue)
    if old.bandwidth is None:
        root, *filters = _root_and_filters()
        requests = (root, *requests, *filters)
    # pyroute2 takes 15 ms for these messages, and a lab has hundreds of ports with the same bandwidth.
    start = _IFINDEX.pack(index)
    return [each._replace(payload=start + each.payload[len(start) :], subject=index) for each in requests]


def netem(index: int, quality: LinkQuality) -> NetlinkRequest:
    times = {"delay": round(quality.delay * 1e6), "jitter": round(quality.jitter * 1e6)}
    options = sched_netem.get_parameters({**times, "loss": quality.loss * 100, "limit": _NETEM_PACKETS})
    options |= {name: round(options[name]) for name in times}
    return _request(RTM_NEWQDISC, REPLACE, "netem", options, index=index, handle=_ROOT, parent=TC_H_ROOT)


def remove_root(index: int) -> NetlinkRequest:
    return _request(RTM_DELQDISC, 0, None, None, index=index, parent=TC_H_ROOT)


def clsact(index: int) -> NetlinkRequest:
    """Gives a device the INGRESS and EGRESS hooks."""
    return _request(
        RTM_NEWQDISC, NLM_F_CREATE, "clsact", None, index=index, handle=_CLSACT_HANDLE, parent=_CLSACT_PARENT
    )


def redirect(index: int, hook: int, priority: int, target: int) -> NetlinkRequest:
    action = {"kind": "mirred", "direction": "egress", "action": "redirect", "ifindex": target}
    options = cls_u32.get_parameters({"target": 0, "keys": _EVERY_FRAME, "action": action})
    return _filter(index, hook, priority, ETH_P_ALL, options)


def let_pass(index: int, hook: int, priority: int, source: str) -> NetlinkRequest:
    """Keeps the frames that came in by the device `source` from the filters of a later priority."""
    options = cls_u32.get_parameters({"target": _ROOT | 1, "keys": _EVERY_FRAME})
    options["attrs"].append(["TCA_U32_INDEV", f"{source}\0".encode()])
    return _filter(index, hook, priority, ETH_P_ALL, options)


def remove_filter(index: int, hook: int, priority: int) -> NetlinkRequest:
    return _request(RTM_DELTFILTER, 0, None, None, index=index, parent=hook, info=priority << 16)


@lru_cache(1)
def _root_and_filters() -> tuple[NetlinkRequest, ...]:
    options = sched_htb.get_parameters({"default": DEFAULT_CLASS})
    requests = [_request(RTM_NEWQDISC, CREATE, "htb", options, handle=_ROOT, parent=TC_H_ROOT)]
    for priority, (ethertype, rules) in enumerate(FILTERS.items(), 1):
        for matches, number in rules:
            keys = [f"{value:#04x}/{mask:#04x}+{offset}" for offset, value, mask in matches]
            options = cls_u32.get_parameters({"target": _ROOT | number, "keys": keys})
            requests.append(_filter(0, _ROOT, priority, ethertype, options))
    return tuple(requests)


@lru_cache(256)
def _classes(bandwidth: int, frames: int | None) -> tuple[NetlinkRequest, ...]:
    requests = []
    for each in htb_classes(bandwidth, frames):
        rates = {
            "rate": each.rate // 8,
            "ceil": bandwidth // 8,
            "burst": each.burst,
            "cburst": each.ceiling_burst,
        }
        options = sched_htb.get_class_parameters({**rates, "quantum": each.quantum, "prio": each.priority})
        # Told the link layer, the kernel needs no rate tables, from which it might take a slow link for ATM.
        options["attrs"] = [pair for pair in options["attrs"] if not pair[0].endswith("TAB")]
        options["attrs"][0][1] |= dict.fromkeys(("rate___reserved", "ceil___reserved"), _LINKLAYER_ETHERNET)
        handle = _ROOT | each.number
        requests.append(
            _request(RTM_NEWTCLASS, NLM_F_CREATE, "htb", options, handle=handle, parent=_ROOT | each.parent)
        )
        if each.fifo:
            kind, limit = each.fifo
            requests.append(
                _request(
                    RTM_NEWQDISC, REPLACE, kind, {"limit": limit}, handle=each.number << 16, parent=handle
                )
            )
    return tuple(requests)


def _filter(index: int, parent: int, priority: int, ethertype: int, options: Any) -> NetlinkRequest:
    info = priority << 16 | socket.htons(ethertype)
    return _request(RTM_NEWTFILTER, CREATE, "u32", options, index=index, parent=parent, info=info)


def _request(operation: int, flags: int, kind: str | None, options: Any, **fields: int) -> NetlinkRequest:
    payload = encode(tcmsg, **fields, TCA_KIND=kind, TCA_OPTIONS=options)
    what = f"set up {kind} on device" if kind else "remove a queue or a filter from device"
    return NetlinkRequest(operation, flags, payload, what, fields.get("index"))
