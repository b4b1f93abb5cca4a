"""Gives ports their bandwidth, delay, jitter and loss, with netem or without it.

Either way the veth pair stays as it is and frames are diverted beside it, so carrier is the kernel's own,
and a capture on the port sees each frame once. Loss happens at the receiver: after the shaper, and unknown
to the sender. A silent failure is a loss of 100%, at both ends or at one.

    netem       HTB -> veth -> ifb with netem -> stack
    fallback    tap with HTB -> delay line -> HTB -> veth -> nftables numgen -> stack

The tap's HTB keeps a flood out of the delay line, and is there only on ports that are delayed.
"""

import contextlib
import fcntl
import os
import struct
from abc import ABC, abstractmethod
from pathlib import Path

from pyroute2.netlink.rtnl.ifinfmsg import IFT_NO_PI, IFT_TAP
from pyroute2.netlink.rtnl.ifinfmsg.tuntap import TUNDEV, TUNSETIFF

from emulation.lab import traffic_control as tc
from emulation.lab.delay_line import DelayLine
from emulation.lab.namespace import Namespace
from emulation.lab.rtnetlink import LOOPBACK, add_device, index_of, remove_device, send, set_device
from emulation.plan.conditions import LinkQuality
from emulation.plan.plan import LabPort
from qosd.base.errors import UserError
from qosd.linux.netlink import NetlinkRequest

_LOSS_STEPS = 1_000_000


class Impairer(ABC):
    """Applies each port's link quality in the kernel, and remembers what it has applied."""

    name: str
    delays_at_receiver: bool

    def __init__(self) -> None:
        self._applied: dict[LabPort, LinkQuality] = {}
        self._diverted: dict[LabPort, int] = {}
        """Maps ports to their second device's index. It stays when idle, as frames may be on their way."""

    def apply(self, namespace: Namespace, wanted: dict[LabPort, LinkQuality]) -> None:
        """Brings ports of one namespace to the wanted quality, changing only what differs."""
        changes = [(port, self._applied.get(port, LinkQuality()), new) for port, new in wanted.items()]
        changes = [(port, old, new) for port, old, new in changes if old != new]
        send(namespace, [each for port, old, new in changes for each in tc.shaping(port.ifindex, old, new)])
        self._impair(namespace, changes)
        self._applied |= wanted

    def problem(self) -> str | None:
        return None

    @abstractmethod
    def _impair(
        self, namespace: Namespace, changes: list[tuple[LabPort, LinkQuality, LinkQuality]]
    ) -> None: ...


def choose_impairer(scratch: Namespace) -> Impairer:
    """Chooses netem if it works in `scratch`, a namespace that carries no traffic."""
    try:
        send(scratch, [tc.netem(LOOPBACK, LinkQuality(delay=0.001)), tc.remove_root(LOOPBACK)])
        # Loaded on demand, the module would put two devices of its own in the root namespace.
        with contextlib.suppress(FileNotFoundError, UserError):
            scratch.run(["modprobe", "ifb", "numifbs=0"])
        send(scratch, [add_device("probe", "ifb")])
        send(scratch, [remove_device(index_of(scratch, "probe"))])
    except UserError:
        return DelayLineImpairer()
    return NetemImpairer()


class NetemImpairer(Impairer):
    name = "netem"
    delays_at_receiver = True

    def _impair(self, namespace: Namespace, changes: list[tuple[LabPort, LinkQuality, LinkQuality]]) -> None:
        requests = []
        for port, old, new in changes:
            was, now = (bool(each.delay or each.jitter or each.loss) for each in (old, new))
            if now and port not in self._diverted:
                send(namespace, [add_device(_second_device(port), "ifb")])
                self._diverted[port] = _bring_up_without_ipv6(namespace, _second_device(port))
                requests.append(tc.clsact(port.ifindex))
            if now:
                requests.append(tc.netem(self._diverted[port], new))
            if now and not was:
                requests.append(tc.redirect(port.ifindex, tc.INGRESS, 2, self._diverted[port]))
            if was and not now:
                requests.append(tc.remove_filter(port.ifindex, tc.INGRESS, 2))
        send(namespace, requests)


class DelayLineImpairer(Impairer):
    name = "delay line"
    delays_at_receiver = False

    def __init__(self) -> None:
        super().__init__()
        self._line: DelayLine | None = None

    def problem(self) -> str | None:
        return "the delay line has died" if self._line and self._line.has_died() else None

    def _impair(self, namespace: Namespace, changes: list[tuple[LabPort, LinkQuality, LinkQuality]]) -> None:
        rules = [
            line for port, old, new in changes if old.loss != new.loss for line in _loss_rules(port, new.loss)
        ]
        if rules:
            namespace.run(["nft", "-f", "-"], ["add table netdev qoslab", *rules])
        send(namespace, [each for change in changes for each in self._delay(namespace, *change)])

    def _delay(
        self, namespace: Namespace, port: LabPort, old: LinkQuality, new: LinkQuality
    ) -> list[NetlinkRequest]:
        name = _second_device(port)
        was, now = (bool(each.delay or each.jitter) for each in (old, new))
        if not now and port not in self._diverted:
            return []
        self._line = self._line or DelayLine()
        if tap := self._diverted.get(port):
            self._line.set(port.ifindex, new.delay, new.jitter)
            requests = tc.shaping(tap, old, new)
        else:
            with open(namespace.call(lambda: _open_tap(name)), "rb", buffering=0) as handle:
                self._line.set(port.ifindex, new.delay, new.jitter, handle.fileno())
            tap = self._diverted[port] = _bring_up_without_ipv6(namespace, name)
            requests = [
                *tc.shaping(tap, LinkQuality(), new),
                tc.clsact(tap),
                tc.redirect(tap, tc.INGRESS, 1, port.ifindex),
                tc.clsact(port.ifindex),
                # What comes back from the delay line goes on to the wire.
                tc.let_pass(port.ifindex, tc.EGRESS, 1, name),
            ]
        if now and not was:
            requests.append(tc.redirect(port.ifindex, tc.EGRESS, 2, tap))
        if was and not now:
            requests.append(tc.remove_filter(port.ifindex, tc.EGRESS, 2))
        return requests


def _loss_rules(port: LabPort, loss: float) -> list[str]:
    chain = f"netdev qoslab {port.name}"
    lines = [
        f'add chain {chain} {{ type filter hook ingress device "{port.name}" priority -500; }}',
        f"flush chain {chain}",
    ]
    steps = round(loss * _LOSS_STEPS)
    if steps == _LOSS_STEPS:
        lines.append(f"add rule {chain} drop")
    elif steps:
        lines.append(f"add rule {chain} numgen random mod {_LOSS_STEPS} < {steps} drop")
    return lines


def _second_device(port: LabPort) -> str:
    return f"{port.name}-delay"


def _open_tap(name: str) -> int:
    """pyroute2 makes only persistent taps, and keeps no descriptor for them."""
    handle = os.open(TUNDEV, os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(handle, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFT_TAP | IFT_NO_PI))
    return handle


def _bring_up_without_ipv6(namespace: Namespace, device: str) -> int:
    """Returns the device's index."""
    namespace.call(lambda: Path(f"/proc/sys/net/ipv6/conf/{device}/disable_ipv6").write_text("1"))
    index = index_of(namespace, device)
    send(namespace, [set_device(index, up=True, IFLA_TXQLEN=4096)])
    return index
