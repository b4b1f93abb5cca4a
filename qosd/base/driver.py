"""The values that pass between the router and whatever drives it."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from msgspec import Struct, field

from packets.addresses import Prefix
from packets.codepoints import FlowLabels


class LinkStatus(Struct, frozen=True, kw_only=True):
    """A network device as the system sees it."""

    index: int
    up: bool = True
    """The device is administratively up and has carrier."""
    mtu: int = 1500
    loopback: bool = False
    point_to_point: bool = False
    """The device has one far end, as a tun, WireGuard or PPP device has."""
    link_local: int | None = None
    """It is None until an address has passed duplicate address detection."""
    addresses: tuple[tuple[int, int], ...] = ()
    """Global addresses, each with its prefix length."""
    speed: int | None = None


class InterfaceCounters(Struct, frozen=True):
    """An interface's running totals of outgoing bytes."""

    sent: int
    offered: Mapping[int, int] | None = None
    """Bytes are counted by DSCP before the queue. It is None where the system cannot do that."""
    received: Mapping[tuple[int, int], int] = {}
    """These bytes of the classes came in here and were routed on, by DSCP and destination address.

    A total may start again from zero. Packets that left with a label are not counted.
    """


OWN_TRAFFIC = 0
"""The packets that the router sends itself are `received` on an interface with this index."""


class RestartState(Struct, frozen=True):
    """The state that a router leaves to its next run in a graceful restart."""

    until: float
    """The grace period ends at this Unix time."""
    adjacencies: tuple[tuple[str, int], ...]
    """Each is an interface's name and a neighbour's router ID."""


class PersistentState(Struct, frozen=True):
    """The state that a router needs from its earlier runs."""

    sequence: int = 0
    """No earlier run has sent a higher cryptographic sequence number."""
    grace: RestartState | None = None


ROUTED = 0
"""This interface index marks a virtual link's packet, which is routed like data."""


class Incoming(NamedTuple):
    """A packet that the driver has received."""

    interface: int
    source: int
    destination: int
    data: bytes
    arrived_at: float
    bfd: bool = False


class Outgoing(NamedTuple):
    """A packet that the driver is to send."""

    interface: int
    source: int
    destination: int
    data: bytes
    after_forwarding: bool = False
    """It tells the neighbour that we are ready, so it waits until the forwarding state is in place."""
    bfd: bool = False
    """A BFD control packet is sent over UDP. All other packets are OSPF."""
    dscp: int | None = None
    """If set, it replaces the usual DSCP of control packets."""


class NextHop(NamedTuple):
    interface: int
    address: int | None
    """It is None when the destination is on the link."""
    weight: int = 1
    merge_point: int = 0
    """The ID of a router beyond this next hop, from which the route goes on without it; 0 for none."""


NextHops = tuple[NextHop, ...]


Plane = Literal["flowlabel", "mpls"]

PATH_LABELS = range(16, FlowLabels.FIRST_DETOUR)
"""Each router gives these out for the explicit paths that enter it."""
BALANCE_LABELS = PATH_LABELS[1 << 14 :]
"""A balancing plan gives these out for a whole area, so a router leaves them out of its own."""
DETOUR_LABELS = range(FlowLabels.FIRST_DETOUR, 1 << 16)
"""These name a detour throughout the area, and always ride in the flow label."""


class LabelHop(Struct, frozen=True):
    """Sends a packet to a neighbour with this label in place of the one it had."""

    interface: int
    address: int
    label: int | None
    """None sends it on as plain IPv6."""
    plane: Plane = "flowlabel"
    keeps_hop_limit: bool = False
    """If true, this hop does not count against the hop limit. Only a detour's transit label can ask it."""


class Selector(Struct, frozen=True):
    """Matches packets by their headers. A field that is None matches anything."""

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
    """Traffic is counted under this local label, which no neighbour uses. With 0 it is not counted."""


class Steering(Struct, frozen=True):
    """Puts unlabelled packets, forwarded or our own, on explicit paths. One flow keeps to one branch."""

    selector: Selector
    branches: tuple[Branch, ...]
    expedited: int = 0
    """Up to this many bit/s, whole frames counted, are marked EF; the excess is marked default."""
    entering_only: bool = False
    """If true, it applies only to packets that enter the area here, and not from a label source."""


class Detour(Struct, frozen=True):
    """The backups that stand in for one next hop."""

    hop: LabelHop | None
    """This one leads round the link, to the router at its other end (link protection)."""
    active: bool = False
    """An active detour is used now. Any other is used from the moment that the link loses carrier."""
    bypasses: Mapping[int, LabelHop] = field(default_factory=dict)
    """These lead round that router too, to the merge point that is their key (node protection)."""
    secondary: LabelHop | None = None
    """It carries nothing. It is kept ready because it is the likely successor of `hop`."""


def backups_for(next_hops: NextHops, detours: Mapping[tuple[int, int], Detour]) -> list[LabelHop]:
    """Returns the backups of a route, best first. They take over only when all its next hops are gone."""
    found = [
        (hop, detours[key]) for hop in next_hops if (key := (hop.interface, hop.address or 0)) in detours
    ]
    bypasses = [detour.bypasses.get(hop.merge_point) for hop, detour in found]
    backups = filter(None, [*bypasses, *(detour.hop for _, detour in found)])
    return sorted(backups, key=lambda backup: any(backup.interface == hop.interface for hop in next_hops))


class Forwarding(Struct, frozen=True):
    """The state that the kernel is to hold. Labels come first, then steering, classes and best effort."""

    best_effort: Mapping[Prefix, NextHops] = field(default_factory=dict)
    classes: Mapping[int, Mapping[Prefix, NextHops]] = field(default_factory=dict)
    """The key is the DSCP. A prefix that is missing, or that has no next hops, is left to best effort."""
    steering: tuple[Steering, ...] = ()
    """The first rule that matches decides."""
    labels: Mapping[int, LabelHop | None] = field(default_factory=dict)
    """The key is the incoming label. None pops it, and the packet is routed without further steering."""
    label_sources: Mapping[int, frozenset[int] | None] = field(default_factory=dict)
    """Each interface accepts labels from these link-local addresses, or from any sender if None."""
    detours: Mapping[tuple[int, int], Detour] = field(default_factory=dict)
    """The key is the interface and address of the protected next hop, in best effort and in classes."""
    path_backups: Mapping[LabelHop, LabelHop] = field(default_factory=dict)
    """While a next hop's echoes are missing, a protected path's packets for the key go to the value."""
    count_demands: bool = False
    discards: frozenset[Prefix] = frozenset()
    """Packets for these prefixes are dropped, unless a longer prefix matches."""


class EchoSession(Struct, frozen=True, kw_only=True):
    """How the driver is to watch one next hop with BFD Echo packets, while it is sent traffic."""

    interval: float
    """It is a whole multiple of the shortest interval of all sessions."""
    multiplier: int
    """The alarm is raised when this many echoes in a row have not returned."""
    patience: float
    """After so long without any echo, the neighbour is taken for one that does not return them."""
    pinned: bool = False
    """It is watched even without traffic."""

    @property
    def detection_time(self) -> float:
        return (self.multiplier + 1) * self.interval


EchoState = Literal["up", "down", "unanswered", "unsupported"]
"""A next hop is `unanswered` until an echo has returned, and raises no alarm until then."""

ECHO_HOLD = 1.0
"""An alarm lasts until the echoes have been returning for this many seconds."""
ECHO_IDLE_AFTER = 5.0
"""A next hop is no longer watched after this many seconds without traffic."""


class PacketCount(NamedTuple):
    packets: int
    bytes: int
    """Whole frames are counted."""


class LabelCounters(Struct, frozen=True):
    """Running totals of the label plane."""

    labels: Mapping[int, PacketCount] = field(default_factory=dict)
    """The key is an incoming label, or the `counter` of a steering branch."""
    demands: Mapping[int, int] = field(default_factory=dict)
    """With `count_demands`, it has the bytes that entered the area here for each active destination."""
    class_demands: Mapping[int, Mapping[int, int]] = field(default_factory=dict)
    """For the DSCP of each class, it has that class's part of `demands`."""
