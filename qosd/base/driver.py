"""The values that pass between the router and whatever drives it."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from msgspec import Struct, field

from packets.addresses import Prefix


class LinkStatus(Struct, frozen=True, kw_only=True):
    """A network device as the system sees it."""

    index: int
    up: bool = True
    """Switched on, and with carrier."""
    mtu: int = 1500
    loopback: bool = False
    link_local: int | None = None
    """None until one has passed duplicate address detection."""
    addresses: tuple[tuple[int, int], ...] = ()
    """Global addresses, each with its prefix length."""
    speed: int | None = None


class InterfaceCounters(Struct, frozen=True):
    """An interface's running totals of outgoing bytes."""

    sent: int
    offered: Mapping[int, int] | None = None
    """By DSCP, counted before the queue; None where the system cannot count that."""


class RestartState(Struct, frozen=True):
    """What a router that restarts gracefully leaves to its successor."""

    until: float
    """Unix time."""
    adjacencies: tuple[tuple[str, int], ...]
    """Interface names, each with a router ID."""


class PersistentState(Struct, frozen=True):
    """What a router must know of its earlier runs."""

    sequence: int = 0
    """None has sent a higher cryptographic sequence number."""
    grace: RestartState | None = None


ROUTED = 0
"""In place of an interface: the packet is for a virtual link, and travels as data does."""


class Incoming(NamedTuple):
    interface: int
    source: int
    destination: int
    data: bytes
    arrived_at: float
    bfd: bool = False


class Outgoing(NamedTuple):
    interface: int
    source: int
    destination: int
    data: bytes
    after_forwarding: bool = False
    """It tells the neighbour that we are ready, so it waits until the forwarding state is in place."""
    bfd: bool = False
    """A BFD control packet, for UDP; all others are OSPF."""
    dscp: int | None = None
    """In place of the usual one for control packets."""


class NextHop(NamedTuple):
    interface: int
    address: int | None
    """None when the destination is on the link."""
    weight: int = 1


NextHops = tuple[NextHop, ...]


Plane = Literal["flowlabel", "mpls"]

PATH_LABELS = range(16, 1 << 15)
"""Each router gives these out for the explicit paths that enter it."""
DETOUR_LABELS = range(1 << 15, 1 << 16)
"""These name a detour throughout the area, and always ride in the flow label."""


class LabelHop(Struct, frozen=True):
    """Sends a packet to a neighbour with this label in place of the one it had."""

    interface: int
    address: int
    label: int | None
    """None sends it on as plain IPv6."""
    plane: Plane = "flowlabel"


class Selector(Struct, frozen=True):
    """Which packets. None matches anything."""

    destination: Prefix
    source: Prefix | None = None
    dscp: int | None = None
    protocol: int | None = None
    port: int | None = None
    """The destination port; it needs `protocol` to be TCP or UDP."""
    source_port: int | None = None


class Branch(Struct, frozen=True):
    weight: int
    hop: LabelHop | None
    """None leaves this share of the flows to ordinary routing."""
    counter: int = 0
    """A path label of ours, which no neighbour uses, under which its traffic is counted; 0 for none."""


class Steering(Struct, frozen=True):
    """Puts unlabelled packets, forwarded or our own, on explicit paths. One flow keeps to one branch."""

    selector: Selector
    branches: tuple[Branch, ...]
    expedited: int = 0
    """Up to this many bit/s, whole frames counted, are marked EF; the excess is marked default."""
    entering_only: bool = False
    """Only for packets that enter the area here, not for those that a label source has forwarded."""


class Detour(Struct, frozen=True):
    """The way round a link, to the router at its other end."""

    hop: LabelHop
    active: bool = False
    """Use it now. Otherwise it stands by, and is used from the moment that the link loses carrier."""


class Forwarding(Struct, frozen=True):
    """What the router wants of the kernel. A label comes first, then steering, a class, best effort."""

    best_effort: Mapping[Prefix, NextHops] = field(default_factory=dict)
    classes: Mapping[int, Mapping[Prefix, NextHops]] = field(default_factory=dict)
    """By DSCP. A prefix that is missing, or that has no next hops, is left to best effort."""
    steering: tuple[Steering, ...] = ()
    """The first that matches decides."""
    labels: Mapping[int, LabelHop | None] = field(default_factory=dict)
    """By incoming label. None removes the label, and the packet is routed without being steered again."""
    label_sources: Mapping[int, frozenset[int] | None] = field(default_factory=dict)
    """Whose labels are believed: by interface, these link-local addresses, or with None all that arrives."""
    detours: Mapping[tuple[int, int], Detour] = field(default_factory=dict)
    """By the interface and address of the next hop that they stand in for, in best effort and in classes."""
    count_demands: bool = False
    discards: frozenset[Prefix] = frozenset()
    """What these cover is dropped, unless a longer prefix takes it."""


class PacketCount(NamedTuple):
    packets: int
    bytes: int
    """Whole frames."""


class LabelCounters(Struct, frozen=True):
    """Running totals of the label plane."""

    labels: Mapping[int, PacketCount] = field(default_factory=dict)
    """By incoming label, and by the `counter` of each steering branch."""
    demands: Mapping[int, int] = field(default_factory=dict)
    """With `count_demands`: bytes that entered the area here, by destination address. Idle ones drop out."""
