"""The `tc` commands that give a device a link's bandwidth, and its queues: control, EF, AF and default."""

FULL_FRAME = 1514
QUEUE_SECONDS = 0.025
QUEUE_BYTES = (8 * FULL_FRAME, 8_000_000)
BURST_SECONDS = 0.004  # A timer may be this late without a loss of throughput.

_CONTROL, _EF, _AF, _DEFAULT = "10", "20", "30", "40"
# Each queue has a guaranteed share of the link, a priority for borrowing, and a weight at that priority.
_DATA_QUEUES = {_EF: (0.0, 1, 1), _AF: (0.01, 2, 4), _DEFAULT: (0.01, 2, 1)}

_DSCP_MATCHES = (
    ("match ip6 priority 0xb8 0xfc", _EF),
    ("match ip6 priority 0x20 0xfc", _DEFAULT),  # CS1 asks for less than best effort.
    ("match ip6 priority 0x20 0xe0", _AF),  # AF1x
    ("match ip6 priority 0x40 0xc0", _AF),  # AF2x and AF3x
    ("match ip6 priority 0x80 0xe0", _AF),  # AF4x
)
# A QoSstate packet whose `last` is 0 measures the queue of its DSCP, so it must wait there.
_QUEUE_PROBE = "match ip6 protocol 89 0xff match u8 6 0xff at 41 match u8 0 0xff at 59"
_MATCHES = (
    *((f"{_QUEUE_PROBE} {match}", name) for match, name in _DSCP_MATCHES),
    (_QUEUE_PROBE, _DEFAULT),
    ("match ip6 protocol 89 0xff", _CONTROL),
    ("match ip6 priority 0xc0 0xfc", _CONTROL),  # CS6, which also marks the fragments of a large OSPF packet.
    ("match ip6 protocol 58 0xff match u8 135 0xff at 40", _CONTROL),  # Neighbour solicitation
    ("match ip6 protocol 58 0xff match u8 136 0xff at 40", _CONTROL),  # and advertisement.
    ("match ip6 protocol 17 0xff match ip6 dport 3784 0xfffe", _CONTROL),  # BFD and its echo.
    *_DSCP_MATCHES,
)
# Behind one MPLS label, the IPv6 traffic class lies four bytes further on.
_MPLS_MATCHES = (
    ("match u16 0x0b80 0x0fc0 at 4", _EF),
    ("match u16 0x0200 0x0fc0 at 4", _DEFAULT),
    ("match u16 0x0200 0x0e00 at 4", _AF),
    ("match u16 0x0400 0x0c00 at 4", _AF),
    ("match u16 0x0800 0x0e00 at 4", _AF),
)


def queue_bytes(bandwidth: int, frames: int | None) -> int:
    usual = min(max(QUEUE_BYTES[0], round(bandwidth / 8 * QUEUE_SECONDS)), QUEUE_BYTES[1])
    return frames * FULL_FRAME if frames else usual


def shape(device: str, old: int | None, new: int | None, frames: int | None = None) -> list[str]:
    """Returns `tc -batch` lines that change a device's bandwidth.

    Queued packets are kept, and a bandwidth of None means unshaped.
    """
    if new is None or (new == old and frames is None):
        return []
    dev = f"dev {device}"
    burst = min(max(2 * FULL_FRAME, round(new / 8 * BURST_SECONDS)), 2**30)
    queue = queue_bytes(new, frames)
    full = f"rate {new}bit burst {burst}"
    ceiling = f"ceil {new}bit cburst {burst}"
    whole = f"{full} {ceiling} quantum {FULL_FRAME}"
    classes = [
        f"class replace {dev} parent 1: classid 1:1 htb {whole}",
        # Control is guaranteed the whole link, so it never waits; the rest borrows what it leaves.
        f"class replace {dev} parent 1:1 classid 1:{_CONTROL} htb {whole} prio 0",
        f"qdisc replace {dev} parent 1:{_CONTROL} handle {_CONTROL}: pfifo limit 1000",
    ]
    for name, (share, priority, weight) in _DATA_QUEUES.items():
        own = f"rate {max(round(share * new), 1000)}bit burst {FULL_FRAME}"
        borrowed = f"{ceiling} quantum {weight * FULL_FRAME} prio {priority}"
        classes += [
            f"class replace {dev} parent 1:1 classid 1:{name} htb {own} {borrowed}",
            f"qdisc replace {dev} parent 1:{name} handle {name}: bfifo limit {queue}",
        ]
    if old is not None:
        return classes
    filters = [
        f"filter add {dev} parent 1: protocol {protocol} prio {order} u32 {match} flowid 1:{name}"
        for order, (protocol, matches) in enumerate((("ipv6", _MATCHES), ("mpls_uc", _MPLS_MATCHES)), 1)
        for match, name in matches
    ]
    return [f"qdisc add {dev} root handle 1: htb default {_DEFAULT}", *classes, *filters]
