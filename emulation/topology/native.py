"""Builds a topology from our own YAML, on top of its `base` if it has one."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path

from msgspec.structs import replace

from emulation.topology.attributes import SCALE_ADVICE
from emulation.topology.explicit import check_paths
from emulation.topology.geography import fibre_delay
from emulation.topology.matrices import scale_demands, with_demands
from emulation.topology.model import (
    FASTEST_LINK,
    SLOWEST_LINK,
    Demand,
    Host,
    Link,
    Router,
    Topology,
    VirtualLink,
)
from emulation.topology.ospf_checks import check_ospf
from emulation.topology.schema import (
    VERSION,
    DemandEntry,
    LinkOptions,
    TopologyFile,
    check_name,
    given_values,
)
from emulation.topology.yaml_file import YamlFile
from qosd.base.errors import UserError
from qosd.base.schema import Place, SchemaError, suggest
from qosd.base.units import Rate
from qosd.config.ospf import check_timers
from qosd.config.toml_file import check_classes, check_engineering

# A file that gives one of these keys replaces its base's value, and nothing is merged.
_REPLACED_WHOLE = (
    *("areas", "externals", "keys", "graceful_restart", "bfd"),
    *("classes", "qos", "recovery", "engineering", "paths"),
)


def read_yaml(
    text: str, source: str, name: str, load_base: Callable[[str], Topology], folder: Path = Path()
) -> Topology:
    document = YamlFile(text, source, TopologyFile, VERSION)
    file = document.content
    try:
        base = base_topology(file, load_base)
        topology = replace(build_topology(file, base, folder), name=str(file.name or name))
        check_topology(topology)
        return replace(topology, notes=(*topology.notes, *document.notes))
    except SchemaError as error:
        raise document.explain(error) from None


def check_topology(topology: Topology) -> None:
    check_engineering(topology.engineering, topology.qos)
    check_paths(topology)
    check_ospf(topology)


def base_topology(file: TopologyFile, load_base: Callable[[str], Topology]) -> Topology:
    if file.base is None:
        if not file.routers:
            raise SchemaError((), "no routers are given; list them under 'routers', or name a 'base'")
        if file.scale is not None:
            raise SchemaError(("scale",), "this multiplies the rates of a 'base', and there is none")
        return Topology(name="", routers=())
    try:
        base = load_base(file.base)
    except UserError as error:
        raise SchemaError(("base",), str(error)) from None
    return base if file.scale is None else _scaled(base, file.scale)


def _scaled(base: Topology, factor: float) -> Topology:
    def scale(bandwidth: int) -> int:
        if not SLOWEST_LINK <= bandwidth * factor <= FASTEST_LINK:
            raise SchemaError(("scale",), "this takes a link outside the range from 1kbit to 100Tbit")
        return round(bandwidth * factor)

    return replace(
        scale_demands(base, factor),
        notes=tuple(note for note in base.notes if SCALE_ADVICE not in note),
        links=tuple(replace(link, bandwidth=scale(link.bandwidth)) for link in base.links),
        hosts=tuple(replace(host, bandwidth=host.bandwidth and scale(host.bandwidth)) for host in base.hosts),
        paths=tuple(replace(path, bandwidth=Rate(path.bandwidth * factor)) for path in base.paths),
        request_bandwidth=base.request_bandwidth and round(base.request_bandwidth * factor),
    )


def build_topology(file: TopologyFile, base: Topology, folder: Path = Path()) -> Topology:
    routers = _routers(file, base)
    links, unplaced = _links(file, base, routers)
    if file.base:
        _refuse_stray_routers(file, base, links)
    if file.classes:
        check_classes(file.classes, "classes")
    hello, dead = _timers(file, base)
    notes = [f"links with an end that has no coordinates, so no delay by distance: {unplaced}"]
    topology = replace(
        base,
        **{key: value for key in _REPLACED_WHOLE if (value := getattr(file, key)) is not None},
        routers=tuple(routers.values()),
        links=tuple(links),
        hosts=_hosts(file, base, routers),
        virtual_links=base.virtual_links if file.virtual_links is None else _virtual_links(file, routers),
        request_bandwidth=int(file.pre_resv.bandwidth) if file.pre_resv else base.request_bandwidth,
        hello=hello,
        dead=dead,
        notes=(*base.notes, *(notes if unplaced else ())),
    )
    return _with_demands(file, topology, routers, folder)


def _router_name(name: str, routers: Mapping[str, Router], place: Place) -> str:
    check_name(name, routers, "router", place)
    return routers[name].name


def _routers(file: TopologyFile, base: Topology) -> dict[str, Router]:
    routers = {router.name: router for router in base.routers}
    taken = {host.name for host in base.hosts}
    for position, entry in enumerate(file.routers):
        if entry.name in taken:
            raise SchemaError(("routers", position), f"the name {entry.name!r} is given twice")
        taken.add(entry.name)
        router = replace(routers.get(entry.name, Router(name="")), **given_values(entry))
        if (router.latitude is None) != (router.longitude is None):
            raise SchemaError(("routers", position), "give both latitude and longitude, or neither")
        routers[router.name] = router
    return routers


def _refuse_stray_routers(file: TopologyFile, base: Topology, links: list[Link]) -> None:
    """A mistyped name would otherwise add a lone router and leave the intended one unchanged."""
    inherited = [router.name for router in base.routers]
    known = {end for link in links for end in link.ends}.union(inherited)
    for position, entry in enumerate(file.routers):
        if entry.name not in known:
            cause = f"{entry.name!r} is not in {file.base} and has no link; {suggest(entry.name, inherited)}"
            raise SchemaError(("routers", position), cause)


def _links(file: TopologyFile, base: Topology, routers: Mapping[str, Router]) -> tuple[list[Link], int]:
    """Returns the links, and how many of them lack the coordinates for a delay by distance."""
    wanted = [(link, [file.defaults]) for link in base.links]
    inherited: dict[frozenset[str], list[list[LinkOptions]]] = {}
    for link, layers in wanted:
        inherited.setdefault(frozenset(link.ends), []).append(layers)
    for position, entry in enumerate(file.links):
        place = ("links", position, "ends")
        ends = tuple(_router_name(end, routers, (*place, n)) for n, end in enumerate(entry.ends))
        if len(set(ends)) < max(2, len(ends)):
            raise SchemaError(place, "a link joins two or more different routers")
        if len(ends) > 2 and entry.type == "point-to-point":
            raise SchemaError(("links", position, "type"), "a link with more than two ends is broadcast")
        for layers in inherited.get(frozenset(ends), ()):
            layers.append(entry)
        if frozenset(ends) not in inherited:
            wanted.append((Link(ends=ends), [file.defaults, entry]))

    links, unplaced = [], 0
    for link, layers in wanted:
        options = {
            key: value for layer in layers for key, value in given_values(layer).items() if key != "ends"
        }
        if len(link.ends) > 2:
            options["type"] = "broadcast"
        delays = [layer.delay for layer in layers if layer.delay is not None]
        if delays and delays[-1].by_distance:
            delay = _delay_by_distance([routers[end] for end in link.ends])
            unplaced += delay is None
            options["delay"] = link.delay if delay is None else delay
        links.append(replace(link, **options))
    return links, unplaced


def _delay_by_distance(ends: list[Router]) -> float | None:
    if any(end.latitude is None for end in ends):
        return None
    return max(fibre_delay(a, b) or 0.0 for a in ends for b in ends)


def _hosts(file: TopologyFile, base: Topology, routers: Mapping[str, Router]) -> tuple[Host, ...]:
    hosts = {host.name: host for host in base.hosts}
    taken = set(routers)
    for position, entry in enumerate(file.hosts):
        if entry.name in taken:
            raise SchemaError(("hosts", position), f"the name {entry.name!r} is given twice")
        taken.add(entry.name)
        _router_name(entry.router, routers, ("hosts", position, "router"))
        hosts[entry.name] = Host(**given_values(entry))
    return tuple(hosts.values())


def _virtual_links(file: TopologyFile, routers: Mapping[str, Router]) -> tuple[VirtualLink, ...]:
    links = []
    for position, entry in enumerate(file.virtual_links or ()):
        place = ("virtual_links", position, "ends")
        ends = [_router_name(end, routers, place) for end in entry.ends]
        if len(ends) != 2 or ends[0] == ends[1]:
            raise SchemaError(place, "a virtual link joins two different routers")
        links.append(VirtualLink(ends=(ends[0], ends[1]), area=int(entry.area), keys=entry.keys))
    return tuple(links)


def _with_demands(
    file: TopologyFile, topology: Topology, routers: Mapping[str, Router], folder: Path
) -> Topology:
    if isinstance(file.demands, str):
        try:
            return with_demands(topology, folder / os.path.expanduser(file.demands), file.demand_scale or 1)
        except UserError as error:
            raise SchemaError(("demands",), str(error)) from None
    if file.demands is not None:
        topology = replace(topology, demands=_demands(file.demands, routers), demand_series=())
    return scale_demands(topology, file.demand_scale) if file.demand_scale else topology


def _demands(entries: tuple[DemandEntry, ...], routers: Mapping[str, Router]) -> tuple[Demand, ...]:
    for position, entry in enumerate(entries):
        _router_name(entry.source, routers, ("demands", position, "source"))
        _router_name(entry.target, routers, ("demands", position, "target"))
        if entry.source == entry.target:
            raise SchemaError(("demands", position), "the source and the target must differ")
    return tuple(Demand(**given_values(entry)) for entry in entries)


def _timers(file: TopologyFile, base: Topology) -> tuple[int, int]:
    hello = base.hello if file.hello is None else file.hello
    dead: float | None = file.dead
    if dead is None:
        dead = base.dead if file.hello is None else 4 * hello
    try:
        check_timers(hello, dead)
    except ValueError as error:
        key = "dead" if str(error).startswith("dead") and file.dead is not None else "hello"
        raise SchemaError((key,), str(error)) from None
    return int(hello), int(dead)
