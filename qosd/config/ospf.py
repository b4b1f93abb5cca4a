"""The settings of areas, virtual links, external routes, keys and graceful restart."""

import math
from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta

from packets.codepoints import BACKBONE, LS_INFINITY
from qosd.base.schema import DottedId, PrefixText, Secret, Section
from qosd.base.units import Seconds

InstanceId = Annotated[int, Meta(ge=0, le=255)]
KeyId = Annotated[int, Meta(ge=0, le=65535)]
Metric = Annotated[int, Meta(ge=0, lt=LS_INFINITY)]
Moment = Annotated[datetime, Meta(tz=True)]
RouteSource = Literal["connected", "static"]

MAX_GRACE_PERIOD = 1800  # LSRefreshTime: after it, the router's LSAs would need refreshing.


class AreaSettings(Section, frozen=True, kw_only=True):
    id: DottedId
    type: Literal["normal", "stub", "nssa"] = "normal"
    summaries: bool = True
    """Without summaries, an ABR gives a stub area or an NSSA the default route alone."""
    default_cost: Metric = 1
    ranges: tuple[PrefixText, ...] = ()
    hidden_ranges: tuple[PrefixText, ...] = ()
    translator: Literal["candidate", "always"] = "candidate"

    def __post_init__(self) -> None:
        if self.id == BACKBONE and self.type != "normal":
            raise ValueError("the backbone cannot be a stub area or an NSSA")
        if self.type == "normal" and not self.summaries:
            raise ValueError("only a stub area or an NSSA can do without summaries")
        if self.type != "nssa" and self.translator != "candidate":
            raise ValueError("only an NSSA has a translator")
        if both := {each.prefix for each in self.ranges} & {each.prefix for each in self.hidden_ranges}:
            raise ValueError(f"{min(both)} is both in ranges and in hidden_ranges")


class VirtualLinkSettings(Section, frozen=True, kw_only=True):
    area: DottedId
    """The transit area."""
    router_id: DottedId
    instance: InstanceId = 0
    keys: tuple[KeyId, ...] | None = None
    hello: Seconds = Seconds(10)
    dead: Seconds | None = None
    retransmit: Seconds = Seconds(1)

    def __post_init__(self) -> None:
        check_timers(self.hello, self.dead, self.retransmit)
        if self.area == BACKBONE:
            raise ValueError("area is the one that the link crosses, so it cannot be the backbone")


class ExternalSettings(Section, frozen=True, kw_only=True):
    prefixes: tuple[PrefixText, ...] = ()
    source: RouteSource | None = None
    """If set, the kernel's routes of that kind are redistributed, and `prefixes` only filters them."""
    type: Annotated[int, Meta(ge=1, le=2)] = 2
    metric: Metric = 20
    tag: Annotated[int, Meta(ge=0, le=0xFFFFFFFF)] | None = None

    def __post_init__(self) -> None:
        if not (self.prefixes or self.source):
            raise ValueError("give prefixes, a source, or both")


class KeySettings(Section, frozen=True, kw_only=True):
    """A security association (RFC 7166 3)."""

    id: KeyId
    secret: Secret
    accept_from: Moment | None = None
    send_from: Moment | None = None
    send_until: Moment | None = None
    accept_until: Moment | None = None

    def __post_init__(self) -> None:
        for use, (start, end) in (("send", self.sending), ("accept", self.accepting)):
            if start >= end:
                raise ValueError(f"{use}_until must be later than {use}_from")

    @property
    def sending(self) -> tuple[float, float]:
        return _window(self.send_from, self.send_until)

    @property
    def accepting(self) -> tuple[float, float]:
        return _window(self.accept_from, self.accept_until)


class RestartSettings(Section, frozen=True, kw_only=True):
    period: Seconds = Seconds(120)
    helper: bool = True

    def __post_init__(self) -> None:
        if not self.period.is_integer() or not 1 <= self.period <= MAX_GRACE_PERIOD:
            raise ValueError(f"period must be a whole number of seconds from 1 to {MAX_GRACE_PERIOD}")


def check_timers(hello: float, dead: float | None, retransmit: float = 1) -> None:
    """Raises ValueError unless a Hello can carry both (RFC 5340 A.3.2). No `dead` means four Hellos."""
    dead = 4 * hello if dead is None else dead
    for name, value in (("hello", hello), ("dead", dead)):
        if value != int(value) or not 1 <= value <= 65535:
            raise ValueError(f"{name} must be a whole number of seconds from 1 to 65535, not {value:g}")
    if dead <= hello:
        raise ValueError(f"dead ({dead:g} s) must be longer than hello ({hello:g} s)")
    if retransmit < 0.01:
        raise ValueError("retransmit must be at least 10ms")


def _window(start: datetime | None, end: datetime | None) -> tuple[float, float]:
    return start.timestamp() if start else -math.inf, end.timestamp() if end else math.inf
