"""Packet types 13 to 20: the signalling of explicit paths, and the spiders. docs/paths.md has the layouts."""

from enum import IntEnum
from typing import Annotated, ClassVar

from packets.codepoints import PacketType
from packets.layout import (
    U8,
    U16,
    U32,
    Bandwidth,
    BitRate,
    Delay,
    Flag,
    Label,
    Loss,
    Microseconds,
    Record,
    RouterId,
    choice,
)


class LabelPlane(IntEnum):
    FLOWLABEL = 0
    MPLS = 1


class Role(IntEnum):
    WORKING = 0
    BACKUP = 1
    REPAIR = 2


class Scheme(IntEnum):
    """The protection scheme of an LSP."""

    NONE = 0
    MAKAM = 1
    HASKIN = 2
    SPIDER_NEXT = 3
    SPIDER_EGRESS = 4


class Cause(IntEnum):
    NO_BANDWIDTH = 1
    NO_NEIGHBOR = 2
    NO_PLANE = 3
    NO_ROOM = 4
    NO_ANSWER = 5
    FORGOTTEN = 6
    LINK_FAILED = 7
    REPAIRING = 8
    UPSTREAM_FAILED = 9
    """This is the only cause that travels towards the egress."""


class Metric(IntEnum):
    """The metric that a Constraint bounds. Times are microseconds, loss is millionths, sets are bit masks."""

    LINK_DELAY = 1
    COLOURS = 2
    AVOID_COLOURS = 3
    AVOID_MEDIA = 4
    DELAY = 5
    JITTER = 6
    LOSS = 7
    HOPS = 8
    PRICE = 9


class SpiderKind(IntEnum):
    SCOUT = 0
    """Scouts belong to S-DQRA, and the other kinds to S-DQRRA."""
    FATHER = 1
    MOTHER = 2
    CHILD = 3


class Constraint(Record, frozen=True):
    metric: Annotated[Metric, choice(Metric, "B3x")]
    value: U32


class RouteHop(Record, frozen=True):
    router: RouterId
    interface_id: U32
    """The route leaves that router by this interface. It is 0 at the last hop."""
    present: BitRate = 0
    """Ordinary routing already sends this much of the traffic over that link."""


class PathSetup(Record, frozen=True):
    """Sets up an LSP, and reserves bandwidth as it travels downstream. `head` and `number` identify it."""

    TYPE: ClassVar = PacketType.PATH_SETUP
    serial: U32
    """The neighbour's PathAck repeats this number, and 0 asks for no acknowledgement."""
    head: RouterId
    number: U32
    ingress: RouterId
    tunnel: U32
    """This and `ingress` name the path that the route belongs to."""
    group: U32
    """Within a path, the routes of one group add up, and different groups share their reservation."""
    bandwidth: BitRate
    role: Annotated[Role, choice(Role)]
    plane: Annotated[LabelPlane, choice(LabelPlane)]
    scheme: Annotated[Scheme, choice(Scheme)]
    guaranteed: Flag
    turn_label: Label
    """Haskin: the label with which the sender takes traffic back."""
    repairs: U32
    """A repair joins the ingress's route with this number."""
    hops: tuple[RouteHop, ...]
    constraints: tuple[Constraint, ...]


class PathConfirm(Record, frozen=True):
    """Tells the upstream router that the rest of the LSP forwards, and which label it expects."""

    TYPE: ClassVar = PacketType.PATH_CONFIRM
    serial: U32
    head: RouterId
    number: U32
    label: Label


class PathNotice(Record, frozen=True):
    """Reports a refusal or a failure, and the link at which it happened."""

    TYPE: ClassVar = PacketType.PATH_NOTICE
    serial: U32
    head: RouterId
    number: U32
    cause: Annotated[Cause, choice(Cause, "B3x")]
    router: RouterId
    interface_id: U32
    available: BitRate = 0


class PathTeardown(Record, frozen=True):
    TYPE: ClassVar = PacketType.PATH_TEARDOWN
    serial: U32
    head: RouterId
    number: U32


class PathAck(Record, frozen=True):
    TYPE: ClassVar = PacketType.PATH_ACK
    serial: U32


class RouteKey(Record, frozen=True):
    head: RouterId
    number: U32


class PathRefresh(Record, frozen=True):
    """Refreshes the soft state of the LSPs that the sender still leads through the receiver."""

    TYPE: ClassVar = PacketType.PATH_REFRESH
    routes: tuple[RouteKey, ...]


class Strand(Record, frozen=True):
    """A link that a spider has crossed, in the direction that the traffic would take."""

    router: RouterId
    interface_id: U32
    capacity: Bandwidth
    free: Bandwidth
    delay: Delay
    jitter: Delay
    loss: Loss
    price: U16


class Spider(Record, frozen=True):
    """A path-search probe (spider 2.1.1, 3.1.1).

    `ingress` and `number` name the search, or the LSP to repair.
    """

    TYPE: ClassVar = PacketType.SPIDER
    ingress: RouterId
    number: U32
    tunnel: U32
    origin: RouterId
    egress: RouterId
    kind: Annotated[SpiderKind, choice(SpiderKind)]
    second_try: Flag
    guaranteed: Flag
    most_hops: U8
    bandwidth: BitRate
    life: Microseconds
    """The spider has this long left to live. The paper's start time would need clocks that agree."""
    break_at: U32
    """In a repair, the router at this position in the route is the first known to lie past the failure."""
    trail: tuple[Strand, ...]
    constraints: tuple[Constraint, ...]


class SpiderReturn(Record, frozen=True):
    """Carries a complete route back to the spider's origin: the routers of `trail`, and then `end`."""

    TYPE: ClassVar = PacketType.SPIDER_RETURN
    ingress: RouterId
    number: U32
    end: RouterId
    kind: Annotated[SpiderKind, choice(SpiderKind, "B3x")]
    trail: tuple[Strand, ...]


Signal = PathSetup | PathConfirm | PathNotice | PathTeardown
PathMessage = Signal | PathAck | PathRefresh | Spider | SpiderReturn
