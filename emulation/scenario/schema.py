"""The keys of a scenario's YAML file. None means that the file leaves the key out."""

import re
from collections.abc import Collection, Iterable
from typing import Annotated, Any, ClassVar, Literal

import yaml
from msgspec import Meta, field, inspect
from msgspec.structs import fields

from emulation.topology.model import Daemon
from emulation.topology.schema import Name, QualityKeys, TopologyFile
from emulation.topology.yaml_file import ShortFormSection, YamlFile
from emulation.traffic.flow import LARGEST_FRAME, SMALLEST_FRAME, Pattern, Protocol
from qosd.base.schema import Place, SchemaError, Section
from qosd.base.units import Delay, Dscp, Fraction, Rate, Seconds

VERSION = 1

Names = tuple[Name, ...]
PathKeys = dict[str, Any]
"""These keys are passed on to the router, which checks them."""

ROUTER_LISTS = ("via", "backup_via")
_PATH_NAME_KEYS = ("name", "router", "to", *ROUTER_LISTS)


class TopologyEntry(TopologyFile, ShortFormSection, frozen=True, kw_only=True):
    short_keys: ClassVar = ("base",)


class VariantEntry(TopologyFile, ShortFormSection, frozen=True, kw_only=True):
    """A variant's topology keys apply on top of the scenario's topology."""

    short_keys: ClassVar = ("name", "daemon")

    daemon: Daemon | None = None
    algorithm: Name | None = None
    policy: Name | None = None
    requests: PathKeys | None = None


class TrafficEntry(Section, frozen=True, kw_only=True):
    name: Name | None = None
    source: Name | None = None
    target: Name | None = None
    rate: Rate | None = None
    demands: Annotated[float, Meta(gt=0, le=1e9)] | None = None
    flows: Annotated[int, Meta(ge=1, le=1000)] = 1
    protocol: Protocol = "udp"
    pattern: Pattern | None = None
    on: Seconds | None = None
    off: Seconds | None = None
    size: Annotated[int, Meta(ge=SMALLEST_FRAME, le=LARGEST_FRAME)] | None = None
    dscp: Dscp = Dscp(0)
    port: Annotated[int, Meta(ge=1, le=65535)] | None = None
    start: Seconds = Seconds(0)
    stop: Seconds | None = None


class TimelineEntry(QualityKeys, frozen=True, kw_only=True):
    at: Seconds
    variants: Names | None = None
    # One action,
    fail: Names | None = None
    restore: Names | None = None
    flap: Names | None = None
    random: Literal["link", "router"] | None = None
    impair: Names | None = None
    add: Name | None = None
    request: PathKeys | None = None
    remove: Name | None = None
    run: str | None = None
    # and its options, besides the inherited ones of `impair`.
    link: int | None = None
    silent: bool | None = None
    one_way: bool | None = None
    times: Annotated[int, Meta(ge=1, le=10_000)] | None = None
    down: Seconds | None = None
    up: Seconds | None = None
    trace: Name | None = None
    node: Name | None = None


class CaptureEntry(ShortFormSection, frozen=True, kw_only=True):
    short_keys: ClassVar = ("ends",)

    ends: Names
    link: int | None = None
    echoes: bool = False


class ExpectationEntry(Section, frozen=True, kw_only=True):
    variants: Names | None = None
    by: Seconds = Seconds(0)
    until: Seconds | None = None
    # One subject,
    flow: Name | None = None
    link: Names | None = None
    path: Name | None = None
    # and what is expected of it.
    max_loss: Fraction | None = None
    min_loss: Fraction | None = None
    max_throughput: Rate | None = None
    min_throughput: Rate | None = None
    max_delay: Delay | None = None
    min_delay: Delay | None = None
    max_jitter: Delay | None = None
    max_reordering: Fraction | None = None
    max_outage: Delay | None = None
    via: Names | None = None
    avoid: Names | None = None
    max_load: Rate | None = None
    min_load: Rate | None = None
    state: Literal["accepted", "refused"] | None = None


class ScenarioFile(Section, frozen=True, kw_only=True):
    version: Annotated[int, Meta(ge=1)] = VERSION
    name: Name | None = None
    description: str = ""
    topology: TopologyEntry
    duration: Seconds
    interval: Seconds | None = None
    warm_up: Seconds = Seconds(0)
    seed: Annotated[int, Meta(ge=0)] = 1
    traffic: tuple[TrafficEntry, ...] = ()
    timeline: tuple[TimelineEntry, ...] = ()
    captures: tuple[CaptureEntry, ...] = ()
    variants: tuple[VariantEntry, ...] = ()
    expectations: tuple[ExpectationEntry, ...] = field(default=(), name="expect")


class ScenarioYaml(YamlFile[ScenarioFile]):
    """This reader also takes PathKeys, whose types no schema gives."""

    def _read(self, node: yaml.Node, expected: inspect.Type, place: Place) -> object:
        wanted = expected.types[0] if isinstance(expected, inspect.UnionType) else expected
        if not isinstance(wanted, inspect.DictType):
            return super()._read(node, expected, place)
        if not isinstance(node, yaml.MappingNode):
            raise SchemaError(place, "expected a table of keys, written 'key: value'")
        values = {}
        for key, (_, value) in self._pairs(node).items():
            is_list = key in ROUTER_LISTS or (
                isinstance(value, yaml.SequenceNode) and key not in _PATH_NAME_KEYS
            )
            kind = inspect.VarTupleType(inspect.StrType()) if is_list else inspect.StrType()
            text = super()._read(value, kind, (*place, key))
            values[key] = text if key in _PATH_NAME_KEYS else _guess_type(text)
        return values


def given_keys(entry: Section) -> list[str]:
    return [
        each.name for each in fields(entry) if each.default is None and getattr(entry, each.name) is not None
    ]


def one_of(entry: Section, keys: Collection[str], place: Place) -> str:
    found = [key for key in given_keys(entry) if key in keys]
    if len(found) != 1:
        both = f"{found[0]!r} and {found[1]!r} need an item each; " if found else ""
        raise SchemaError(place, f"{both}an item has one of {', '.join(keys)}")
    return found[0]


def refuse_keys(entry: Section, keys: Iterable[str], because: str, place: Place) -> None:
    for key in keys:
        if getattr(entry, key) is not None:
            raise SchemaError((*place, key), f"this does not go with {because}")


def _guess_type(text: Any) -> object:
    if isinstance(text, list):
        return [_guess_type(each) for each in text]
    if re.fullmatch(r"[0-9]{1,18}", text):
        return int(text)
    if re.fullmatch(r"[0-9]*\.[0-9]+", text):
        return float(text)
    return {"true": True, "false": False}.get(text.lower(), text)
