"""Checks the process's privileges, and what the kernel and its libraries can do."""

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from pyroute2.netlink import NETLINK_NETFILTER

from qosd.config.settings import Settings
from qosd.doctor.finding import Finding
from qosd.linux.netlink import open_socket
from qosd.linux.nftables import load_library
from qosd.linux.rules import read_rules

_CAPABILITIES = {"CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13}
_RESILIENT_GROUPS = 5, 13


def check_privileges() -> Iterator[Finding]:
    if missing := missing_capabilities():
        problem = f"this user lacks {' and '.join(missing)}, so qosd cannot run, nor the firewall be read"
        yield Finding("error", "privileges", problem, "use sudo, or the service")


def missing_capabilities() -> list[str]:
    effective = int(Path("/proc/self/status").read_text().partition("CapEff:")[2].split()[0], 16)
    return [name for name, bit in _CAPABILITIES.items() if not effective >> bit & 1]


def check_kernel(settings: Settings | None) -> Iterator[Finding]:
    if _fails(lambda: next(read_rules(), None)):
        problem = "it has no IPv6 policy routing, which qosd needs"
        yield Finding("error", "kernel", problem, "use a kernel with CONFIG_IPV6_MULTIPLE_TABLES")
    without = "so there are no detours, no explicit paths and no load measured by class"
    if _fails(load_library):
        yield Finding("warning", "nftables", f"libnftables is missing, {without}", "install nftables")
    elif _fails(lambda: open_socket(NETLINK_NETFILTER).close()):
        yield Finding("warning", "kernel", f"it has no netfilter, {without}", "use one with CONFIG_NF_TABLES")
    if (settings is None or settings.recovery.enabled) and _kernel_version() < _RESILIENT_GROUPS:
        problem = "it has no resilient nexthop groups, which fast reroute needs beyond 500 routes"
        yield Finding("warning", "kernel", problem, "use Linux 5.13 or later, or switch [recovery] off")


def _fails(attempt: Callable[[], object]) -> bool:
    try:
        attempt()
    except OSError:
        return True
    return False


def _kernel_version() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
