"""Checks the devices that the configuration names."""

import os
import shlex
from collections.abc import Iterator
from typing import Any, NamedTuple

from pyroute2.netlink.rtnl import RTM_GETLINK
from pyroute2.netlink.rtnl.ifaddrmsg import IFA_F_DADFAILED
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOOPBACK, IFF_NOARP, IFF_UP, ifinfmsg

from packets.addresses import LINK_LOCAL, Prefix
from qosd.config.settings import InterfaceSettings, Settings
from qosd.doctor.finding import Finding
from qosd.doctor.sysctls import read_sysctl
from qosd.linux import linkdown
from qosd.linux.links import Address, is_running, read_addresses
from qosd.linux.messages import decode, encode
from qosd.linux.netlink import consistent_dump

_IPV6_MIN_MTU = 1280


class _Device(NamedTuple):
    name: str
    ifindex: int
    flags: int
    mtu: int
    master: int | None


def check(settings: Settings) -> Iterator[Finding]:
    payloads = consistent_dump(RTM_GETLINK, encode(ifinfmsg))
    devices = {each.name: each for each in (decode(ifinfmsg, payload, _device) for payload in payloads)}
    names = {each.ifindex: each.name for each in devices.values()}
    addresses = read_addresses()
    slow, forgetful = [], []
    for wanted in settings.interfaces:
        name = wanted.name
        if name not in devices:
            yield Finding("warning", name, "there is no such device", "create it, or correct its name")
            continue
        device = devices[name]
        own = [each for each in addresses if each.interface == device.ifindex]
        if fault := _fault(wanted, device, own, names):
            yield fault
        elif not device.flags & IFF_LOOPBACK:
            if not (wanted.passive or device.flags & IFF_NOARP) and _either(name, "accept_dad"):
                slow.append(name)
            if any(each.is_global for each in own) and not _either(name, "keep_addr_on_down"):
                forgetful.append(name)
    if slow:
        problem = "duplicate address detection delays OSPF by up to 2 s each time the link comes up"
        remedy = "if no address can be there twice: sysctl net.ipv6.conf.all.accept_dad=0 "
        yield Finding("advice", _some(slow), problem, remedy + _assignment(slow[0], "accept_dad", 0))
    if forgetful:
        problem = "the device loses its addresses when it is set down, and their prefixes do not come back"
        yield Finding("advice", _some(forgetful), problem, "sysctl net.ipv6.conf.all.keep_addr_on_down=1")


def _fault(
    wanted: InterfaceSettings, device: _Device, addresses: list[Address], names: dict[int, str]
) -> Finding | None:
    name, word = device.name, shlex.quote(device.name)
    link_locals = [each for each in addresses if LINK_LOCAL.covers(Prefix(each.address, 128))]
    if device.mtu < _IPV6_MIN_MTU:
        problem = f"IPv6 needs an MTU of {_IPV6_MIN_MTU}, and it has {device.mtu}"
        return Finding("error", name, problem, f"ip link set dev {word} mtu {_IPV6_MIN_MTU}")
    if read_sysctl("ipv6/conf", name, "disable_ipv6"):
        return Finding(
            "error", name, "IPv6 is disabled on it", f"sysctl {_assignment(name, 'disable_ipv6', 0)}"
        )
    if device.master:
        problem = f"it belongs to {names.get(device.master)}, which takes its packets"
        return Finding("error", name, problem, "name the bridge or bond instead; qosd does not run in a VRF")
    if not device.flags & IFF_UP:
        return Finding("warning", name, "the device is down", f"ip link set dev {word} up")
    if device.flags & IFF_LOOPBACK:
        return None
    if (
        not wanted.passive
        and is_running(device.flags)
        and all(a.flags & IFA_F_DADFAILED for a in link_locals)
    ):
        problem = "its link-local address is a duplicate" if link_locals else "it has no link-local address"
        return Finding("error", name, problem, f"ip address add fe80::UNIQUE/64 dev {word}")
    sysctl = linkdown.IPV6_CONF / name / linkdown.SYSCTL
    if read_sysctl("ipv6/conf", name, linkdown.SYSCTL) == 0 and os.statvfs(sysctl).f_flag & os.ST_RDONLY:
        problem = "/proc/sys is read-only, so its routes will stay in force when it loses carrier"
        return Finding("warning", name, problem, f"set {_assignment(name, linkdown.SYSCTL, 1)} from outside")
    return None


def _either(name: str, sysctl: str) -> bool:
    return any((read_sysctl("ipv6/conf", scope, sysctl) or 0) > 0 for scope in ("all", name))


def _assignment(name: str, sysctl: str, value: int) -> str:
    """sysctl takes a dot in a device's name as a slash."""
    return shlex.quote(f"net.ipv6.conf.{name.replace('.', '/')}.{sysctl}={value}")


def _some(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"


def _device(message: Any) -> _Device:
    name, mtu, master = map(message.get_attr, ("IFLA_IFNAME", "IFLA_MTU", "IFLA_MASTER"))
    return _Device(name, message["index"], message["flags"], mtu, master)
