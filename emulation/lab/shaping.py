"""The `tc` commands that give a device a link's bandwidth, with control packets first."""

_FRAME = 1514
_QUEUE_SECONDS = 0.025
_QUEUE_BYTES = (8 * _FRAME, 8_000_000)
_BURST_SECONDS = 0.004  # What a late timer may cost without costing throughput.

# Classes 1:20 and 1:30, with priorities 1 and 2, are free for EF and AF.
_CONTROL = "10"
_DEFAULT = "40"

_CONTROL_MATCHES = (
    "match ip6 protocol 89 0xff",
    "match ip6 priority 0xc0 0xfc",  # CS6, which also marks the fragments of a large OSPF packet.
    "match ip6 protocol 58 0xff match u8 135 0xff at 40",  # Neighbour solicitation
    "match ip6 protocol 58 0xff match u8 136 0xff at 40",  # and advertisement.
    "match ip6 protocol 17 0xff match ip6 dport 3784 0xfffe",  # BFD and its echo.
)


def shape(device: str, old: int | None, new: int | None) -> list[str]:
    """Takes `device` from one bandwidth to another, keeping its queued packets. None is unshaped."""
    if new is None or new == old:
        return []
    dev = f"dev {device}"
    burst = min(max(2 * _FRAME, round(new / 8 * _BURST_SECONDS)), 2**30)
    queue = min(max(_QUEUE_BYTES[0], round(new / 8 * _QUEUE_SECONDS)), _QUEUE_BYTES[1])
    full = f"rate {new}bit burst {burst}"
    ceiling = f"ceil {new}bit cburst {burst} quantum {_FRAME}"
    classes = [
        f"class replace {dev} parent 1: classid 1:1 htb {full} {ceiling}",
        # Control is guaranteed the whole link, so it never waits; the rest borrows what it leaves.
        f"class replace {dev} parent 1:1 classid 1:{_CONTROL} htb {full} {ceiling} prio 0",
        f"class replace {dev} parent 1:1 classid 1:{_DEFAULT} htb rate 1kbit burst {_FRAME} {ceiling} prio 3",
        f"qdisc replace {dev} parent 1:{_CONTROL} handle {_CONTROL}: pfifo limit 1000",
        f"qdisc replace {dev} parent 1:{_DEFAULT} handle {_DEFAULT}: bfifo limit {queue}",
    ]
    if old is not None:
        return classes
    filters = [
        f"filter add {dev} parent 1: protocol ipv6 prio 1 u32 {match} flowid 1:{_CONTROL}"
        for match in _CONTROL_MATCHES
    ]
    return [f"qdisc add {dev} root handle 1: htb default {_DEFAULT}", *classes, *filters]
