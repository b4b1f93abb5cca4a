"""Every number with a meaning on the wire. Those marked private are not assigned by IANA."""

from enum import IntEnum
from typing import Final

IP_PROTOCOL: Final = 89
TCP, UDP = 6, 17
VERSION: Final = 3
ALL_SPF_ROUTERS: Final = 0xFF02 << 112 | 5
ALL_D_ROUTERS: Final = 0xFF02 << 112 | 6

# RFC 2328 appendix B and 12.1.6
MAX_AGE: Final = 3600
LS_INFINITY: Final = 0xFFFFFF
MAX_LINK_METRIC: Final = 0xFFFF  # RFC 6987 3
BACKBONE: Final = 0
INITIAL_SEQUENCE: Final = 0x80000001
MAX_SEQUENCE: Final = 0x7FFFFFFF


class PacketType(IntEnum):
    HELLO = 1
    DATABASE_DESCRIPTION = 2
    LINK_STATE_REQUEST = 3
    LINK_STATE_UPDATE = 4
    LINK_STATE_ACK = 5
    # Private, from the son paper.
    QOS_STATE = 6
    QOS_STATE_ACK = 7
    FALSE_DEATH_REQUEST = 8
    FALSE_DEATH_REPLY = 9
    MIGRATION = 10
    SLEEP = 11
    WAKE = 12
    # Private, for explicit paths.
    PATH_SETUP = 13
    PATH_CONFIRM = 14
    PATH_NOTICE = 15
    PATH_TEARDOWN = 16
    PATH_ACK = 17
    PATH_REFRESH = 18
    SPIDER = 19
    SPIDER_RETURN = 20


class LsType(IntEnum):
    ROUTER = 0x2001
    NETWORK = 0x2002
    INTER_AREA_PREFIX = 0x2003
    INTER_AREA_ROUTER = 0x2004
    AS_EXTERNAL = 0x4005
    NSSA = 0x2007
    LINK = 0x0008
    INTRA_AREA_PREFIX = 0x2009
    GRACE = 0x000B
    QOS = 0xBFF0
    """Private: the U-bit, area scope, and the first experimental function code (RFC 5340 A.4.2.1)."""


U_BIT: Final = 0x8000


class Scope(IntEnum):
    """The S2 and S1 bits of an LS type."""

    LINK = 0
    AREA = 1
    AS = 2
    RESERVED = 3


class QosTlvType(IntEnum):
    LINK = 1
    STUB = 2
    CLASS = 3
    CAPABILITY = 4
    DETOUR = 5
    RESERVATION = 6
    RESERVABLE = 7
    SRLG = 8
    CLASS_VERSION = 9
    CLASS_QUEUE = 10
    CLASS_DEMANDS = 11
    CLASS_OVERLOAD = 12
    CLASS_ROUTE = 13
    BALANCER = 16
    DEMANDS = 17
    LOAD = 18
    PLAN = 19
    SEGMENT = 20


# Flags are plain integers because enum.IntFlag is slow to combine.
class Options:
    """RFC 5340 A.2."""

    V6: Final = 0x000001
    E: Final = 0x000002
    N: Final = 0x000008
    R: Final = 0x000010
    L: Final = 0x000200
    AT: Final = 0x000400
    Q: Final = 0x000800
    """Private: the router speaks the QoS extensions."""


class Capability:
    """The flags of the QoS LSA's capability TLV."""

    FLOW_LABELS: Final = 0x01
    MPLS: Final = 0x02
    RECOVERY: Final = 0x04
    ORDERLY: Final = 0x08
    """The router delays route changes in order, to avoid micro-loops."""
    STRICT_RPF: Final = 0x10
    """A reverse-path filter on the router drops packets that arrive over a backup."""


class DescriptionFlags:
    MASTER: Final = 0x01
    MORE: Final = 0x02
    INIT: Final = 0x04


class FlowLabels:
    """A flow label from BASE on carries a label. Those from FIRST_DETOUR on belong to detours."""

    BASE: Final = 0xF0000
    FIRST_DETOUR: Final = 1 << 15


class RouterFlags:
    BORDER: Final = 0x01
    EXTERNAL: Final = 0x02
    VIRTUAL: Final = 0x04
    TRANSLATOR: Final = 0x10


class RouterLinkType:
    POINT_TO_POINT: Final = 1
    TRANSIT: Final = 2
    VIRTUAL: Final = 4


class PrefixOptions:
    """RFC 5340 A.4.1.1."""

    NO_UNICAST: Final = 0x01
    LOCAL_ADDRESS: Final = 0x02
    PROPAGATE: Final = 0x08


class ExternalFlags:
    TAG: Final = 0x01
    FORWARDING_ADDRESS: Final = 0x02
    TYPE_2: Final = 0x04
