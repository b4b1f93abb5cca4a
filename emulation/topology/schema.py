"""The keys of a topology's YAML file. None means that the file leaves the key out."""

from collections.abc import Collection
from typing import Annotated, Any, ClassVar, Self

from msgspec import Meta
from msgspec.structs import asdict

from emulation.topology.model import FASTEST_LINK, MOST_QUEUE, SLOWEST_LINK, Daemon, ExplicitPath, External
from emulation.topology.yaml_file import ShortFormSection
from qosd.base.schema import DottedId, Place, SchemaError, Section, suggest
from qosd.base.units import Delay, Fraction, Rate, Seconds
from qosd.config.lsp import EngineeringSettings
from qosd.config.ospf import AreaSettings, InstanceId, KeyId, KeySettings, RestartSettings
from qosd.config.settings import (
    Cost,
    LinkType,
    Price,
    Priority,
    QosSettings,
    RecoverySettings,
    RiskGroup,
    TrafficClass,
)
from qosd.paths.graph import Medium
from qosd.paths.request import Colour

VERSION = 1


class Name(str):
    @classmethod
    def parse(cls, value: str) -> Self:
        if not value.strip() or not value.isprintable():
            raise ValueError(f"{value!r} is not a name; a name is printable text")
        return cls(value.strip())


class LinkBandwidth(Rate):
    @classmethod
    def parse(cls, value: object) -> Self:
        rate = super().parse(value)
        if not SLOWEST_LINK <= rate <= FASTEST_LINK:
            raise ValueError(f"{value!r} is not between 1kbit and 100Tbit; write it like 10Mbit")
        return rate


class LinkDelay(Delay):
    """A link's delay is a time, or the word `distance`."""

    by_distance = False

    @classmethod
    def parse(cls, value: object) -> Self:
        if str(value).lower() != "distance":
            return super().parse(value)
        delay = cls()
        delay.by_distance = True
        return delay


class RouterEntry(ShortFormSection, frozen=True, kw_only=True):
    short_keys: ClassVar = ("name", "daemon")

    name: Name
    daemon: Daemon | None = None
    priority: Priority | None = None
    area: DottedId | None = None
    stub_router: bool | None = None
    latitude: Annotated[float, Meta(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Meta(ge=-180, le=180)] | None = None


class HostEntry(ShortFormSection, frozen=True, kw_only=True):
    short_keys: ClassVar = ("name", "router")

    name: Name
    router: Name
    bandwidth: LinkBandwidth | None = None
    delay: Delay | None = None
    jitter: Delay | None = None
    loss: Fraction | None = None
    ospf: bool | None = None


class QualityKeys(ShortFormSection, frozen=True, kw_only=True):
    """A topology gives a link these keys, and a scenario's `impair` changes them."""

    delay: Delay | None = None
    jitter: Delay | None = None
    loss: Fraction | None = None
    bandwidth: LinkBandwidth | None = None
    cost: Cost | None = None
    queue: Annotated[int, Meta(ge=1, le=MOST_QUEUE)] | None = None


class LinkOptions(QualityKeys, frozen=True, kw_only=True):
    type: LinkType | None = None
    area: DottedId | None = None
    instance: InstanceId | None = None
    keys: tuple[KeyId, ...] | None = None
    delay: LinkDelay | None = None
    price: Price | None = None
    colours: tuple[Colour, ...] | None = None
    medium: Medium | None = None
    srlg: tuple[RiskGroup, ...] | None = None


class LinkEntry(LinkOptions, frozen=True, kw_only=True):
    short_keys: ClassVar = ("ends",)

    ends: tuple[Name, ...]


class VirtualLinkEntry(Section, frozen=True, kw_only=True):
    ends: tuple[Name, ...]
    area: DottedId
    keys: tuple[KeyId, ...] | None = None


class DemandEntry(Section, frozen=True, kw_only=True):
    source: Name
    target: Name
    rate: Rate


class PreResvEntry(Section, frozen=True, kw_only=True):
    bandwidth: Rate


class TopologyFile(Section, frozen=True, kw_only=True):
    version: Annotated[int, Meta(ge=1)] = VERSION
    name: Name | None = None
    base: Name | None = None
    scale: Annotated[float, Meta(gt=0, le=1e9)] | None = None
    defaults: LinkOptions = LinkOptions()
    routers: tuple[RouterEntry, ...] = ()
    links: tuple[LinkEntry, ...] = ()
    hosts: tuple[HostEntry, ...] = ()
    areas: tuple[AreaSettings, ...] | None = None
    virtual_links: tuple[VirtualLinkEntry, ...] | None = None
    externals: tuple[External, ...] | None = None
    keys: tuple[KeySettings, ...] | None = None
    graceful_restart: RestartSettings | None = None
    classes: tuple[TrafficClass, ...] | None = None
    demands: tuple[DemandEntry, ...] | str | None = None
    demand_scale: Annotated[float, Meta(gt=0, le=1e12)] | None = None
    qos: QosSettings | None = None
    recovery: RecoverySettings | None = None
    engineering: EngineeringSettings | None = None
    paths: tuple[ExplicitPath, ...] | None = None
    pre_resv: PreResvEntry | None = None
    bfd: bool | None = None
    hello: Seconds | None = None
    dead: Seconds | None = None


def given_values(entry: Section) -> dict[str, Any]:
    """Returns the keys that the file sets, with the parsers' subclasses turned into built-in values."""
    given = {key: value for key, value in asdict(entry).items() if value is not None}
    for key, value in given.items():
        if hasattr(value, "parse"):
            given[key] = next(kind for kind in (str, int, float) if isinstance(value, kind))(value)
    return given


def check_name(name: str, known: Collection[str], what: str, place: Place) -> None:
    if name not in known:
        hint = f"; {suggest(name, list(known))}" if known else ""
        raise SchemaError(place, f"there is no {what} {name!r}{hint}")
