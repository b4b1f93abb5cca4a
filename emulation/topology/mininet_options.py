"""Interprets the keyword arguments of Mininet's `addHost`, `addSwitch` and `addLink`."""

from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from emulation.topology.attributes import with_unit
from emulation.topology.model import Link, Topology
from emulation.topology.native import build_topology, check_topology
from emulation.topology.schema import LinkOptions, RouterEntry, TopologyFile, given_values
from qosd.base.errors import UserError
from qosd.base.schema import SchemaError, convert

_NETWORK_OPTIONS = (
    "classes",
    "qos",
    "recovery",
    "engineering",
    "paths",
    "areas",
    "keys",
    "bfd",
    "hello",
    "dead",
)
_OWN_OPTIONS = ("daemon", "priority", "area", "stub_router")
ROUTER_OPTIONS = (*_NETWORK_OPTIONS, *_OWN_OPTIONS)

# TCLink hands a bare delay to tc, which reads it as microseconds.
_TC_UNITS = {"bw": "Mbit", "delay": "us", "jitter": "us", "loss": "%"}
LINK_OPTIONS = (*_TC_UNITS, "max_queue_size", "cost", "area", "type", "price", "colours", "medium", "srlg")


def link_from_options(ends: tuple[str, ...], options: Mapping[str, Any]) -> tuple[Link, int | None]:
    """Returns the link, and its bandwidth if the options give one."""
    given = {key: options[key] for key in LINK_OPTIONS if options.get(key) is not None}
    given |= {key: with_unit(str(given[key]), unit) for key, unit in _TC_UNITS.items() if key in given}
    if given.pop("bw", None) and options["bw"]:
        given["bandwidth"] = with_unit(str(options["bw"]), _TC_UNITS["bw"])
    if "max_queue_size" in given:
        given["queue"] = given.pop("max_queue_size")
    values = given_values(_convert(given, LinkOptions, f"link {' - '.join(ends)}"))
    return Link(ends=ends, **values), values.get("bandwidth")


def with_options(topology: Topology, routers: Mapping[str, Mapping[str, Any]]) -> Topology:
    """Applies each router's options. Those that a topology file has at its top apply to every router."""
    shared: dict[str, Any] = {}
    entries = []
    for name, options in routers.items():
        own = {key: options[key] for key in _OWN_OPTIONS if key in options}
        entries.append(_convert({"name": name, **own}, RouterEntry, name))
        for key in options.keys() & _NETWORK_OPTIONS:
            if shared.setdefault(key, options[key]) != options[key]:
                raise UserError(f"{name}: {key}: all routers share this, and another one has another value")
    file = replace(_convert(shared, TopologyFile, "a router's options"), routers=tuple(entries))
    try:
        topology = build_topology(file, topology)
        check_topology(topology)
    except SchemaError as error:
        raise _explain("a router's options", error) from None
    return topology


def _convert(values: Mapping[str, Any], kind: type[Any], subject: str) -> Any:
    try:
        return convert(values, kind)
    except SchemaError as error:
        raise _explain(subject, error) from None


def _explain(subject: str, error: SchemaError) -> UserError:
    return UserError(
        ": ".join([subject, *(step for step in error.place if isinstance(step, str)), error.cause])
    )
