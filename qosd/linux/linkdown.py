"""Makes the kernel ignore the routes of our interfaces while they have no carrier.

By default a connected or static route stays in force when its cable is pulled, and hides OSPF's way round.
"""

from collections.abc import Mapping
from pathlib import Path

from qosd.base.driver import LinkStatus

IPV6_CONF = Path("/proc/sys/net/ipv6/conf")
SYSCTL = "ignore_routes_with_linkdown"
_SET_BY_US = "188"
"""Any value but 0 means yes. This one tells a later run, even after a crash, that it is to be put back."""


class LinkdownSysctls:
    """Sets the sysctl on our own interfaces. Where that is refused, `qosd doctor` says so."""

    def __init__(self) -> None:
        self._devices: set[tuple[str, int, int]] | None = None

    def set_on(self, links: Mapping[str, LinkStatus]) -> None:
        """Puts the sysctl back on all other devices."""
        # The kernel forgets a device's sysctls while its MTU is too small for IPv6.
        devices = {(name, link.index, link.mtu) for name, link in links.items() if not link.loopback}
        before, self._devices = self._devices, devices
        if before is None or before - devices:
            for path in IPV6_CONF.glob("*"):
                if path.name not in links:
                    _replace(path.name, _SET_BY_US, "0")
        for name, *_ in devices - (before or set()):
            _replace(name, "0", _SET_BY_US)


def _replace(interface: str, old: str, new: str) -> None:
    path = IPV6_CONF / interface / SYSCTL
    try:
        if path.read_text().strip() == old:
            path.write_text(new)
    except OSError:
        return  # The device has gone or has no IPv6, or /proc/sys is read-only.
