"""The states and events of the two state machines (RFC 2328 9.1, 9.2, 10.1, 10.2)."""

from enum import Enum, IntEnum, StrEnum, auto


class InterfaceState(StrEnum):
    DOWN = "Down"
    LOOPBACK = "Loopback"
    PASSIVE = "Passive"
    WAITING = "Waiting"
    POINT_TO_POINT = "Point-to-point"
    DR_OTHER = "DROther"
    BACKUP = "Backup"
    DR = "DR"


class InterfaceEvent(Enum):
    UP = auto()
    WAIT_TIMER = auto()
    BACKUP_SEEN = auto()
    NEIGHBOR_CHANGE = auto()
    DOWN = auto()


class NeighborState(IntEnum):
    DOWN = 0
    INIT = 1
    TWO_WAY = 2
    EXSTART = 3
    EXCHANGE = 4
    LOADING = 5
    FULL = 6

    @property
    def label(self) -> str:
        return ("Down", "Init", "2-Way", "ExStart", "Exchange", "Loading", "Full")[self]


class NeighborEvent(Enum):
    """The value is the reason that the log gives, unless the caller has a better one."""

    HELLO_RECEIVED = "Hello received"
    TWO_WAY_RECEIVED = "it hears us"
    NEGOTIATION_DONE = "master chosen"
    EXCHANGE_DONE = "databases described"
    LOADING_DONE = "all requests answered"
    ADJACENCY_OK = "the DR or its backup changed"
    SEQUENCE_MISMATCH = "database description out of sequence"
    BAD_REQUEST = "link state request went wrong"
    ONE_WAY_RECEIVED = "it no longer lists us"
    INACTIVITY = "no Hello within the dead interval"
    KILL = "interface down"
