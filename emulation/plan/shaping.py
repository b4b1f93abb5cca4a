"""The HTB classes and filters that give a device a bandwidth and four queues: control, EF, AF, default."""

from typing import NamedTuple

FULL_FRAME = 1514
QUEUE_SECONDS = 0.025
QUEUE_BYTES = (8 * FULL_FRAME, 8_000_000)
BURST_SECONDS = 0.004  # A timer may be this late without a loss of throughput.

_LINK, _CONTROL, _EF, _AF, DEFAULT_CLASS = 0x1, 0x10, 0x20, 0x30, 0x40
_CONTROL_PACKETS = 1000
# Each queue has a guaranteed share of the link, a priority for borrowing, and a weight at that priority.
_DATA_QUEUES = {_EF: (0.0, 1, 1), _AF: (0.01, 2, 4), DEFAULT_CLASS: (0.01, 2, 1)}
_IPV6, _MPLS = 0x86DD, 0x8847
_MPLS_LABEL_BYTES = 4


class ByteMatch(NamedTuple):
    offset: int
    value: int
    mask: int = 0xFF


class HtbClass(NamedTuple):
    """Every class may borrow up to the link's bandwidth. Rates are in bit/s and sizes in bytes."""

    number: int
    parent: int
    rate: int
    burst: int
    ceiling_burst: int
    quantum: int = FULL_FRAME
    priority: int = 0
    fifo: tuple[str, int] | None = None
    """A leaf has a queue of this kind, with this limit."""


def _traffic_class(value: int, mask: int, start: int = 0) -> list[ByteMatch]:
    """The field lies across the first two bytes of the IPv6 header."""
    halves = (
        ByteMatch(start, value >> 4, mask >> 4),
        ByteMatch(start + 1, value << 4 & 0xFF, mask << 4 & 0xFF),
    )
    return [half for half in halves if half.mask]


_BY_TRAFFIC_CLASS = (
    (0xB8, 0xFC, _EF),
    (0x20, 0xFC, DEFAULT_CLASS),  # CS1 asks for less than best effort.
    (0x20, 0xE0, _AF),  # AF1x
    (0x40, 0xC0, _AF),  # AF2x and AF3x
    (0x80, 0xE0, _AF),  # AF4x
)
# A QoSstate packet whose `last` is 0 measures the queue of its DSCP, so it must wait there.
_QUEUE_PROBE = [ByteMatch(6, 89), ByteMatch(41, 6), ByteMatch(59, 0)]
FILTERS: dict[int, list[tuple[list[ByteMatch], int]]] = {
    _IPV6: [
        # CS6 comes first, as echoes are many. It also marks the fragments of a large OSPF packet.
        (_traffic_class(0xC0, 0xFC), _CONTROL),
        *((_QUEUE_PROBE + _traffic_class(value, mask), queue) for value, mask, queue in _BY_TRAFFIC_CLASS),
        (_QUEUE_PROBE, DEFAULT_CLASS),
        ([ByteMatch(6, 89)], _CONTROL),  # OSPF
        ([ByteMatch(6, 58), ByteMatch(40, 135)], _CONTROL),  # Neighbour solicitation
        ([ByteMatch(6, 58), ByteMatch(40, 136)], _CONTROL),  # and advertisement.
        ([ByteMatch(6, 17), ByteMatch(42, 0x0E), ByteMatch(43, 0xC8, 0xFE)], _CONTROL),  # BFD: 3784, 3785.
        *((_traffic_class(value, mask), queue) for value, mask, queue in _BY_TRAFFIC_CLASS),
    ],
    _MPLS: [
        (_traffic_class(value, mask, _MPLS_LABEL_BYTES), queue) for value, mask, queue in _BY_TRAFFIC_CLASS
    ],
}
"""Maps each EtherType to its rules. The first rule whose bytes all match chooses the class."""


def queue_bytes(bandwidth: int, frames: int | None) -> int:
    usual = min(max(QUEUE_BYTES[0], round(bandwidth / 8 * QUEUE_SECONDS)), QUEUE_BYTES[1])
    return frames * FULL_FRAME if frames else usual


def htb_classes(bandwidth: int, frames: int | None) -> list[HtbClass]:
    burst = min(max(2 * FULL_FRAME, round(bandwidth / 8 * BURST_SECONDS)), 2**30)
    fifo = "bfifo", queue_bytes(bandwidth, frames)
    return [
        HtbClass(_LINK, 0, bandwidth, burst, burst),
        # Control is guaranteed the whole link, so it never waits; the rest borrows what it leaves.
        HtbClass(_CONTROL, _LINK, bandwidth, burst, burst, fifo=("pfifo", _CONTROL_PACKETS)),
        *(
            HtbClass(
                number,
                _LINK,
                max(round(share * bandwidth), 1000),
                FULL_FRAME,
                burst,
                weight * FULL_FRAME,
                priority,
                fifo,
            )
            for number, (share, priority, weight) in _DATA_QUEUES.items()
        ),
    ]


def shape(device: str, old: int | None, new: int | None, frames: int | None = None) -> list[str]:
    """Returns `tc -batch` lines that change a device's bandwidth, for use outside a lab.

    Queued packets are kept, and a bandwidth of None means unshaped. Each data queue holds `frames` frames.
    """
    if new is None or (new == old and frames is None):
        return []
    dev, classes = f"dev {device}", []
    for each in htb_classes(new, frames):
        classes.append(
            f"class replace {dev} parent 1:{each.parent:x} classid 1:{each.number:x} htb rate {each.rate}bit "
            f"burst {each.burst} ceil {new}bit cburst {each.ceiling_burst} quantum {each.quantum} "
            f"prio {each.priority}"
        )
        if each.fifo:
            kind, limit = each.fifo
            classes.append(
                f"qdisc replace {dev} parent 1:{each.number:x} handle {each.number:x}: {kind} limit {limit}"
            )
    if old is not None:
        return classes
    filters = [
        f"filter add {dev} parent 1: protocol {ethertype:#x} prio {order} u32 "
        + "".join(f"match u8 {value:#x} {mask:#x} at {offset} " for offset, value, mask in matches)
        + f"flowid 1:{number:x}"
        for order, (ethertype, rules) in enumerate(FILTERS.items(), 1)
        for matches, number in rules
    ]
    return [f"qdisc add {dev} root handle 1: htb default {DEFAULT_CLASS:x}", *classes, *filters]
