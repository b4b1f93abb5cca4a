"""The settings of one router, as typed values. toml_file.py reads and writes them."""

from typing import Annotated, Literal

from msgspec import Meta, field
from msgspec.structs import force_setattr

from packets.qos_lsa import USUAL_RESERVABLE
from qosd.base.schema import DottedId, Section
from qosd.base.units import Delay, DscpField, Fraction, Rate, Seconds
from qosd.config.lsp import EngineeringSettings, PathSettings, RequestSettings
from qosd.config.ospf import (
    AreaSettings,
    ExternalSettings,
    InstanceId,
    KeyId,
    KeySettings,
    RestartSettings,
    VirtualLinkSettings,
    check_timers,
)
from qosd.paths.graph import Medium
from qosd.paths.request import Colour, Request

DEFAULT_SOCKET = "/run/qosd.sock"
SERVICE_SOCKET = "/run/qosd/qosd.sock"
RTPROT_OSPF = 188
CONTROL_DSCP = 48  # CS6, RFC 5340 A.1

LinkType = Literal["point-to-point", "broadcast"]
Cost = Annotated[int, Meta(ge=1, le=65535)]
Price = Annotated[int, Meta(ge=0, le=65535)]
RiskGroup = Annotated[int, Meta(ge=0, le=0xFFFFFFFF)]
Priority = Annotated[int, Meta(ge=0, le=255)]


class TrafficClass(Request, frozen=True, kw_only=True):
    """The packets with one DSCP, and the algorithm and constraints that route them."""

    name: Annotated[str, Meta(min_length=1)]
    dscp: DscpField
    algorithm: str = "wsp"
    share: Literal["weighted", "round-robin"] = "weighted"
    """Sets how flows are spread over equal paths (qosr 5.5)."""
    spread: bool = True
    """With this, wsp also takes paths that are nearly as wide, and longer ones when those overflow."""
    fallback: Literal["best-effort", "nearest"] = "best-effort"
    """Where no path meets the constraints, the class follows SPF or the path that misses by the least."""

    @property
    def spreads(self) -> bool:
        return self.spread and self.algorithm == "wsp"

    def __post_init__(self) -> None:
        force_setattr(self, "dscp", int(self.dscp))
        if not self.dscp:
            raise ValueError("dscp 0 is best effort; a class needs another")
        if self.dscp == CONTROL_DSCP:
            raise ValueError(f"dscp {CONTROL_DSCP} is taken by OSPF's own packets")


class InterfaceSettings(Section, frozen=True, kw_only=True):
    name: str
    passive: bool = False
    type: LinkType | None = None
    """None leaves it to the device's flags."""
    area: DottedId = DottedId(0)
    instance: InstanceId = 0
    keys: tuple[KeyId, ...] | None = None
    """None means all."""
    cost: Cost = 10
    priority: Priority = 1
    hello: Seconds = Seconds(10)
    dead: Seconds | None = None
    retransmit: Seconds = Seconds(1)
    bandwidth: Rate | None = None
    delay: Delay = Delay(0)
    price: Price = 0
    colours: tuple[Colour, ...] = ()
    medium: Medium = Medium.WIRED
    srlg: tuple[RiskGroup, ...] = ()
    """Links that share one of these numbers are likely to fail together."""
    bfd: bool = False
    bfd_interval: Delay = Delay(0.05)
    bfd_multiplier: Annotated[int, Meta(ge=1, le=255)] = 3

    def __post_init__(self) -> None:
        if not 0 < len(self.name.encode()) <= 15 or any(c in "/:\0" or c.isspace() for c in self.name):
            raise ValueError(f"{self.name!r} is no interface name: 1 to 15 bytes, without spaces, / or :")
        check_timers(self.hello, self.dead, self.retransmit)
        if not 0.01 <= self.bfd_interval <= 60:
            raise ValueError("bfd_interval must be from 10ms to 60s")
        if self.bandwidth == 0:
            raise ValueError("bandwidth must be more than 0")

    @property
    def dead_interval(self) -> int:
        return int(self.dead or 4 * self.hello)


class QosSettings(Section, frozen=True, kw_only=True):
    measure: bool = True
    policy: Literal["periodic", "threshold", "equal-classes", "unequal-classes"] = "threshold"
    period: Seconds = Seconds(5)
    threshold: Fraction = Fraction(0.1)
    class_width: Rate | None = None
    """This is B of qosr 4.3 and 4.4. The default is a tenth of each link's capacity."""
    growth: Annotated[float, Meta(gt=1, le=1000)] = 2.0
    hold: Seconds = Seconds(1)
    reservable: Fraction = Fraction(USUAL_RESERVABLE)
    """Explicit paths may reserve this share of each link."""
    table_period: Seconds = Seconds(1)
    """The pre-computed tables are renewed this long after the first update that they lack."""
    table_updates: Annotated[int, Meta(ge=1)] = 1
    """A request that finds them lacking this many updates renews them first."""

    def __post_init__(self) -> None:
        if self.period < 0.1:
            raise ValueError("period must be at least 100ms")
        if self.table_period < 0.1:
            raise ValueError("table_period must be at least 100ms")
        if self.class_width == 0:
            raise ValueError("class_width must be more than 0")


class RecoverySettings(Section, frozen=True, kw_only=True):
    enabled: bool = True
    step: Delay | None = None
    """A route change waits this long for each hop of the new path. None follows the links' delays."""
    fast_detection: bool = True
    echo_interval: Delay = Delay(0.005)
    echo_multiplier: Annotated[int, Meta(ge=2, le=255)] = 4

    def __post_init__(self) -> None:
        if self.step and self.step > 1:
            raise ValueError("step must be at most 1s")
        if not 0.002 <= self.echo_interval <= 0.2:
            raise ValueError("echo_interval must be from 2ms to 200ms")


class KernelSettings(Section, frozen=True, kw_only=True):
    """Together these tell our routes in the main table from those of other programs."""

    protocol: Annotated[int, Meta(ge=5, le=255)] = RTPROT_OSPF
    """The lower numbers are those of the kernel's own routes and of static ones."""
    metric: Annotated[int, Meta(ge=1, le=0xFFFFFFFE)] = 1100
    """By default, connected (256) and static (1024) routes win over ours."""

    def __post_init__(self) -> None:
        if taken := {self.metric, self.backup_metric} & {256, 1024}:
            raise ValueError(
                f"qosd uses this metric and the next, and would replace the kernel's routes at {min(taken)}"
            )

    @property
    def backup_metric(self) -> int:
        return self.metric + 1


class Settings(Section, frozen=True, kw_only=True):
    """The whole configuration of one router."""

    router_id: DottedId
    control_socket: str = DEFAULT_SOCKET
    state_file: str | None = None
    """None means beside the control socket."""
    min_ls_arrival: Seconds = Seconds(0)
    max_lsas: Annotated[int, Meta(ge=100)] = 500_000
    stub_router: bool = False
    graceful_restart: RestartSettings = RestartSettings()
    kernel: KernelSettings = KernelSettings()
    qos: QosSettings = QosSettings()
    recovery: RecoverySettings = RecoverySettings()
    engineering: EngineeringSettings | None = None
    pre_resv: RequestSettings | None = None
    areas: tuple[AreaSettings, ...] = field(default=(), name="area")
    virtual_links: tuple[VirtualLinkSettings, ...] = field(default=(), name="virtual_link")
    externals: tuple[ExternalSettings, ...] = field(default=(), name="external")
    keys: tuple[KeySettings, ...] = field(default=(), name="key")
    paths: tuple[PathSettings, ...] = field(default=(), name="path")
    classes: tuple[TrafficClass, ...] = field(default=(), name="class")
    interfaces: tuple[InterfaceSettings, ...] = field(default=(), name="interface")
