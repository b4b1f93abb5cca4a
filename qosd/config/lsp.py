"""The settings of explicit paths, traffic engineering and applications' requests."""

from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import force_setattr

from packets.addresses import Prefix
from packets.codepoints import TCP, UDP
from packets.pre_resv import PORT
from qosd.base.driver import Selector
from qosd.base.schema import DottedId, Section
from qosd.base.units import DscpField, Fraction, Rate
from qosd.paths.request import Request

MAX_HOPS = 64
MAX_RATE = 10**14
_USUAL_THRESHOLD = Fraction(0.95)

Protect = Literal["none", "spider", "makam", "haskin"]
Merge = Literal["next", "egress"]
Port = Annotated[int, Meta(ge=1, le=65535)]


class PathTerms(Request, frozen=True, kw_only=True):
    """A path's settings without its listed hops, which a router's file and a topology write differently."""

    name: Annotated[str, Meta(min_length=1, max_length=200)]
    to: str
    source: str | None = None
    dscp: DscpField | None = None
    protocol: Annotated[int, Meta(ge=0, le=255)] | None = None
    udp_port: Port | None = None
    tcp_port: Port | None = None
    source_port: Port | None = None
    algorithm: str = "wsp"
    guaranteed: bool = True
    """Guaranteed traffic is marked EF and admitted at any load. Other traffic needs free bandwidth."""
    protect: Protect = "none"
    merge: Merge = "next"

    def __post_init__(self) -> None:
        if self.dscp is not None:
            force_setattr(self, "dscp", int(self.dscp))
        if not self.name.isprintable():
            raise ValueError(f"{self.name!r} is not a name; a name is printable text")
        if self.bandwidth > MAX_RATE:
            raise ValueError("bandwidth must be at most 100Tbit")
        if len(self._protocols()) > 1:
            raise ValueError("udp_port, tcp_port and protocol name different protocols; give one of them")
        if self.source_port and not self._protocols() & {TCP, UDP}:
            raise ValueError("source_port needs udp_port, tcp_port, or protocol 6 or 17")
        if self.protect != "none" and self.max_paths > 1:
            raise ValueError("a path that is split cannot be protected; give max_paths or protect")
        if self.merge != "next" and self.protect != "spider":
            raise ValueError("merge is an option of protect = spider")

    def _protocols(self) -> set[int]:
        named = self.protocol, self.udp_port and UDP, self.tcp_port and TCP
        return {each for each in named if each is not None}


class PathSettings(PathTerms, frozen=True, kw_only=True):
    """One explicit path: the traffic that it takes, its constraints, and its protection."""

    via: Annotated[tuple[DottedId, ...], Meta(max_length=MAX_HOPS - 2)] = ()
    """Lists every router on the way, in order. The ingress and the egress may be left out."""
    backup_via: Annotated[tuple[DottedId, ...], Meta(max_length=MAX_HOPS - 2)] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.selector.destination.routable:
            raise ValueError(f"to: {self.to} is link-local or multicast, and so is never routed")
        for key, routers in (("via", self.via), ("backup_via", self.backup_via)):
            if len(set(routers)) < len(routers):
                raise ValueError(f"{key} names a router twice")
        if self.via and self.max_paths > 1:
            raise ValueError("via gives one route, so max_paths cannot be more")
        if self.backup_via and self.protect not in ("makam", "haskin"):
            raise ValueError("backup_via is an option of protect = makam or haskin")

    @property
    def selector(self) -> Selector:
        return Selector(
            _prefix("to", self.to),
            None if self.source is None else _prefix("source", self.source),
            self.dscp,
            next(iter(self._protocols()), None),
            self.udp_port or self.tcp_port,
            self.source_port,
        )

    @property
    def request(self) -> Request:
        return Request(**{key: getattr(self, key) for key in Request.__struct_fields__})


class EngineeringSettings(Section, frozen=True, kw_only=True):
    """The settings of traffic engineering. Names in brackets are those of xue section 2."""

    enabled: bool = True
    method: Literal["xue", "balance"] = "xue"
    threshold: Fraction = _USUAL_THRESHOLD
    max_paths: Annotated[int, Meta(ge=1, le=16)] | None = None
    """[N]"""
    hops: Annotated[int, Meta(ge=1, le=MAX_HOPS - 1)] | None = None
    """[H]"""
    colours: tuple[Annotated[int, Meta(ge=0, le=31)], ...] = ()
    """[COLOR]"""

    def __post_init__(self) -> None:
        if self.threshold < 0.3:
            raise ValueError("threshold must be at least 30%")
        if self.method == "balance" and self.threshold != _USUAL_THRESHOLD:
            raise ValueError("threshold is an option of method = xue; balancing works at any load")

    @property
    def path_limit(self) -> int:
        return self.max_paths or (16 if self.method == "balance" else 4)


class RequestSettings(Section, frozen=True, kw_only=True):
    """The interfaces on which applications may send Pre_Resv, and their total bandwidth."""

    interfaces: Annotated[tuple[str, ...], Meta(min_length=1)]
    bandwidth: Rate
    port: Port = PORT


def _prefix(key: str, text: str) -> Prefix:
    try:
        return Prefix.parse(text)
    except ValueError:
        raise ValueError(f"{key}: {text!r} is not an IPv6 address or prefix") from None
