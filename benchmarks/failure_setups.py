"""Adds to a running lab what a topology cannot describe: firewalls, tun links and shared addresses."""

import fcntl
import os
import struct
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from emulation.lab.lab import Lab
from qosd.base.errors import UserError

PREFIXES = 10_000
IN_LAST_PREFIX = f"2001:db8:f:{PREFIXES - 1:x}::1"
SHARED_PREFIX = "2001:db8:e::/64"
SHARED_ADDRESS = "2001:db8:e::1"

_TUNSETIFF, _TUNSETIFINDEX = 0x400454CA, 0x400454DA
_IFF_TUN_NO_PI = 0x1001
_FIREWALLD_RULES = """
table inet firewalld {
    chain filter_PREROUTING {
        type filter hook prerouting priority filter + 10;
        icmpv6 type { nd-router-advert, nd-neighbor-solicit } accept
        meta nfproto ipv6 fib saddr . mark . iif oif missing drop
    }
}
"""


class Setup:
    """The base class leaves the lab as it was built."""

    def install(self, lab: Lab, resources: ExitStack) -> None:
        """Runs once, just after the daemons have started."""

    def repair(self, lab: Lab) -> None:
        """Runs each time a failure has been undone."""

    def wait_ready(self, lab: Lab, timeout: float) -> None:
        """Waits for routes that the lab's own check of convergence does not know."""


class ReversePathFilter(Setup):
    """Every router has the reverse-path rule that firewalld installs by default."""

    def install(self, lab: Lab, resources: ExitStack) -> None:
        for router in lab.plan.routers:
            lab.run(router.name, ["nft", "-f", "-"], input=_FIREWALLD_RULES)


@dataclass(frozen=True)
class Anycast(Setup):
    """Several routers have the shared address on their loopbacks."""

    routers: tuple[str, ...]

    def install(self, lab: Lab, resources: ExitStack) -> None:
        for router in self.routers:
            _ip(lab, router, f"address add {SHARED_ADDRESS}/128 dev lo")


class FreshElection(Setup):
    """The LAN elects its DR again before each trial, as a router that returns does not preempt."""

    def repair(self, lab: Lab) -> None:
        ends = next(each.link.ends for each in lab.plan.segments if each.is_lan)
        cables = list(zip(ends, (*ends[1:], ends[0]), strict=True))
        for cable in cables:
            lab.fail_link(*cable)
        lab.wait_converged()
        for cable in cables:
            lab.restore_link(*cable)


class SharedUplinks(Setup):
    """Every host's link has the shared prefix, and every host the shared address."""

    def install(self, lab: Lab, resources: ExitStack) -> None:
        for host in lab.plan.topology.hosts:
            uplink = lab.interface(host.router, host.name)
            _ip(lab, host.router, f"address add {SHARED_ADDRESS}:1/64 dev {uplink} nodad")
            _ip(lab, host.name, f"address add {SHARED_ADDRESS}/64 dev e0 nodad")


@dataclass(frozen=True)
class ManyPrefixes(Setup):
    """A router that runs BIRD announces 10,000 external prefixes, and has an address in the last."""

    edge: str

    def install(self, lab: Lab, resources: ExitStack) -> None:
        lab.wait_converged()
        config = lab.log(self.edge).with_name("bird.conf")
        routes = "".join(f"route 2001:db8:f:{number:x}::/64 blackhole;\n" for number in range(PREFIXES))
        export = "ipv6 { export where source = RTS_STATIC; };"
        exporting = config.read_text().replace("ecmp yes", f"{export} ecmp yes")
        config.write_text(f"{exporting}protocol static {{ ipv6; {routes} }}\n")
        _ip(lab, self.edge, f"address add {IN_LAST_PREFIX} dev lo")
        lab.run(self.edge, ["birdc", "configure"])

    def wait_ready(self, lab: Lab, timeout: float) -> None:
        deadline = time.monotonic() + timeout
        for name in (router.name for router in lab.plan.routers if router.name != self.edge):
            while lab.run(name, ["ip", "-6", "route"]).stdout.count("2001:db8:f:") < PREFIXES:
                if time.monotonic() > deadline:
                    raise UserError(f"{name} did not get the {PREFIXES:,} routes")
                time.sleep(1)


class TunLinks(Setup):
    """Each veth pair gives way to two tun devices with its names and addresses, joined by a relay."""

    def install(self, lab: Lab, resources: ExitStack) -> None:
        handles = []
        for segment in lab.plan.segments:
            _ip(lab, segment.link.ends[0], f"link del {segment.ports[0].name}")
            for router, port in zip(segment.link.ends, segment.ports, strict=True):
                handles.append(lab.call(router, partial(_open_tun, port.name, port.ifindex)))
                resources.callback(os.close, handles[-1])
                _ip(
                    lab,
                    router,
                    f"link set {port.name} addrgenmode none",
                    f"address add {port.address}/64 dev {port.name} nodad",
                    f"link set {port.name} up",
                )
        command = [sys.executable, str(Path(__file__).with_name("tun_relay.py")), *map(str, handles)]
        resources.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=handles))
        self.repair(lab)

    def repair(self, lab: Lab) -> None:
        """A device loses its link-local address when it goes down, and has no MAC address to derive one."""
        for router in lab.plan.routers:
            _ip(lab, router.name, *(f"address replace {p.link_local}/64 dev {p.name}" for p in router.ports))


def _ip(lab: Lab, node: str, *lines: str) -> None:
    lab.run(node, ["ip", "-batch", "-"], input="".join(f"{line}\n" for line in lines))


def _open_tun(name: str, index: int) -> int:
    """The device takes the veth's index too, by which the lab checks routes and sets links down."""
    handle = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(handle, _TUNSETIFINDEX, struct.pack("I", index))
    fcntl.ioctl(handle, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TUN_NO_PI))
    return handle
