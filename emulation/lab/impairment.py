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

from emulation.lab.delay_line import DelayLine
from emulation.lab.namespace import Namespace
from emulation.plan.conditions import LinkQuality
from emulation.plan.plan import LabPort
from emulation.plan.shaping import shape
from qosd.base.errors import UserError

_TUNSETIFF = 0x400454CA
_IFF_TAP_NO_PI = 0x1002
_EVERY_FRAME = "u32 match u32 0 0"
_LOSS_STEPS = 1_000_000
_NETEM_PACKETS = 1_000_000


class Impairer(ABC):
    """Applies each port's link quality in the kernel, and remembers what it has applied."""

    name: str
    delays_at_receiver: bool

    def __init__(self) -> None:
        self._applied: dict[LabPort, LinkQuality] = {}
        self._diverted: set[LabPort] = set()
        """These ports have a second device. It stays when idle, as frames may still be on their way."""

    def apply(self, namespace: Namespace, wanted: dict[LabPort, LinkQuality]) -> None:
        """Brings ports of one namespace to the wanted quality, changing only what differs."""
        changes = [(port, self._applied.get(port, LinkQuality()), new) for port, new in wanted.items()]
        changes = [(port, old, new) for port, old, new in changes if old != new]
        shaping = [
            line
            for port, old, new in changes
            for line in shape(port.name, old.bandwidth, new.bandwidth, new.queue)
        ]
        namespace.batch("tc", shaping)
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
        scratch.batch("tc", ["qdisc add dev lo root netem delay 1ms", "qdisc del dev lo root"])
        # Loaded on demand, the module would put two devices of its own in the root namespace.
        with contextlib.suppress(FileNotFoundError, UserError):
            scratch.run(["modprobe", "ifb", "numifbs=0"])
        scratch.batch("ip", ["link add name probe type ifb", "link del probe"])
    except UserError:
        return DelayLineImpairer()
    return NetemImpairer()


class NetemImpairer(Impairer):
    name = "netem"
    delays_at_receiver = True

    def _impair(self, namespace: Namespace, changes: list[tuple[LabPort, LinkQuality, LinkQuality]]) -> None:
        lines = []
        for port, old, new in changes:
            ifb = f"{port.name}-delay"
            was, now = (bool(each.delay or each.jitter or each.loss) for each in (old, new))
            if now and port not in self._diverted:
                namespace.batch("ip", [f"link add name {ifb} type ifb"])
                _bring_up_without_ipv6(namespace, ifb)
                lines.append(f"qdisc replace dev {port.name} clsact")
                self._diverted.add(port)
            if now:
                lines.append(
                    f"qdisc replace dev {ifb} root handle 1: netem limit {_NETEM_PACKETS} "
                    f"delay {new.delay * 1e6:.0f}us {new.jitter * 1e6:.0f}us loss {new.loss * 100:.6f}%"
                )
            if now and not was:
                lines.append(_redirect(f"{port.name} ingress", 2, ifb))
            if was and not now:
                lines.append(f"filter del dev {port.name} ingress prio 2")
        namespace.batch("tc", lines)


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
        namespace.batch("tc", [line for change in changes for line in self._delay(namespace, *change)])

    def _delay(self, namespace: Namespace, port: LabPort, old: LinkQuality, new: LinkQuality) -> list[str]:
        tap = f"{port.name}-delay"
        was, now = (bool(each.delay or each.jitter) for each in (old, new))
        if not now and port not in self._diverted:
            return []
        self._line = self._line or DelayLine()
        if port in self._diverted:
            self._line.set(port.ifindex, new.delay, new.jitter)
            lines = shape(tap, old.bandwidth, new.bandwidth, new.queue)
        else:
            with open(namespace.call(lambda: _open_tap(tap)), "rb", buffering=0) as handle:
                self._line.set(port.ifindex, new.delay, new.jitter, handle.fileno())
            _bring_up_without_ipv6(namespace, tap)
            self._diverted.add(port)
            lines = [
                *shape(tap, None, new.bandwidth, new.queue),
                f"qdisc add dev {tap} clsact",
                _redirect(f"{tap} ingress", 1, port.name),
                f"qdisc replace dev {port.name} clsact",
                # What comes back from the delay line goes on to the wire.
                f"filter add dev {port.name} egress prio 1 {_EVERY_FRAME} indev {tap} flowid 1:1",
            ]
        if now and not was:
            lines.append(_redirect(f"{port.name} egress", 2, tap))
        if was and not now:
            lines.append(f"filter del dev {port.name} egress prio 2")
        return lines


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


def _redirect(hook: str, priority: int, target: str) -> str:
    action = f"action mirred egress redirect dev {target}"
    return f"filter add dev {hook} prio {priority} {_EVERY_FRAME} {action}"


def _open_tap(name: str) -> int:
    handle = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(handle, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TAP_NO_PI))
    return handle


def _bring_up_without_ipv6(namespace: Namespace, device: str) -> None:
    namespace.call(lambda: Path(f"/proc/sys/net/ipv6/conf/{device}/disable_ipv6").write_text("1"))
    namespace.batch("ip", [f"link set {device} txqueuelen 4096 up"])
