"""A router's settings in the configuration languages of FRR and BIRD."""

from collections.abc import Iterator
from pathlib import Path

from msgspec.structs import replace

from packets.addresses import DEFAULT_ROUTE, Prefix, format_id
from packets.codepoints import MAX_LINK_METRIC
from qosd.base.schema import DottedId
from qosd.config.ospf import AreaSettings, ExternalSettings, KeySettings
from qosd.config.settings import InterfaceSettings, Settings

FRR_PROGRAMS = Path("/usr/lib/frr")


def frr_files(settings: Settings) -> dict[str, str]:
    router = [
        f"ospf6 router-id {format_id(settings.router_id)}",
        "log-adjacency-changes",
        "timers throttle spf 0 10 200",
        "timers lsa min-arrival 0",
        f"graceful-restart grace-period {settings.graceful_restart.period:.0f}",
        *(["graceful-restart helper enable"] if settings.graceful_restart.helper else []),
        *(line for area in settings.areas for line in _frr_area(area)),
        *_frr_redistribution(settings.externals),
    ]
    lines = [*_frr_route_maps(settings.externals), "router ospf6", *(f" {each}" for each in router), "exit"]
    for interface in settings.interfaces:
        # Its own stub-router command clears the V6-bit, which cuts the router itself off.
        idle = settings.stub_router and not interface.passive
        costed = replace(interface, cost=MAX_LINK_METRIC) if idle else interface
        options = _frr_interface(costed, _keys(settings, interface.keys))
        lines += [f"interface {interface.name}", *(f" ipv6 ospf6 {each}" for each in options), "exit"]
    # After a link flaps, zebra 8.4 can point routes at nexthop objects that the kernel has dropped, for good.
    zebra = "no zebra nexthop kernel enable\n"
    files = {"ospf6d.conf": "\n".join([*lines, ""]), "zebra.conf": zebra, "vtysh.conf": ""}
    if static := [prefix for each in settings.externals for prefix in _static_prefixes(each)]:
        files["staticd.conf"] = "".join(f"ipv6 route {prefix} blackhole\n" for prefix in static)
    if bfd := next((each for each in settings.interfaces if each.bfd), None):
        interval = round(bfd.bfd_interval * 1000)
        timers = f"receive-interval {interval}\ntransmit-interval {interval}\n"
        files["bfdd.conf"] = f"bfd\nprofile lab\n{timers}detect-multiplier {bfd.bfd_multiplier}\n"
    return files


def _frr_interface(interface: InterfaceSettings, keys: list[KeySettings]) -> Iterator[str]:
    yield f"cost {interface.cost}"
    if interface.passive:
        yield "passive"
    else:
        if interface.type:
            yield f"network {interface.type}"
        yield f"priority {interface.priority}"
        yield f"hello-interval {interface.hello:.0f}"
        yield f"dead-interval {interface.dead_interval}"
        yield "retransmit-interval 1"
        yield f"instance-id {interface.instance}"
        if keys:  # It takes one key on an interface.
            yield f"authentication key-id {keys[0].id} hash-algo hmac-sha-256 key {keys[0].secret}"
        if interface.bfd:
            yield "bfd profile lab"
    # The area comes last, as it starts the interface with the timers it has by then.
    yield f"area {format_id(interface.area)}"


def _frr_area(area: AreaSettings) -> Iterator[str]:
    start = f"area {format_id(area.id)}"
    if area.type == "nssa" and area.summaries:
        yield f"{start} nssa default-information-originate metric {area.default_cost}"
    elif area.type != "normal":
        yield f"{start} {area.type}{'' if area.summaries else ' no-summary'}"
    yield from (f"{start} range {each.prefix}" for each in area.ranges)
    yield from (f"{start} range {each.prefix} not-advertise" for each in area.hidden_ranges)


def _frr_redistribution(externals: tuple[ExternalSettings, ...]) -> Iterator[str]:
    for kind in sorted({_frr_kind(each) for each in externals}):
        yield f"redistribute {kind} route-map {kind}"
    for each in externals:
        if not each.source and any(text.prefix == DEFAULT_ROUTE for text in each.prefixes):
            yield f"default-information originate always metric {each.metric} metric-type {each.type}"


def _frr_route_maps(externals: tuple[ExternalSettings, ...]) -> Iterator[str]:
    for number, each in enumerate(externals, 1):
        kind = _frr_kind(each)
        # A long prefix list is slow to load, and the only static routes are the ones listed.
        alone = kind == "static" and sum(_frr_kind(other) == kind for other in externals) == 1
        for text in () if alone else each.prefixes:
            longer = " le 128" if each.source and text.prefix.length < 128 else ""
            yield f"ipv6 prefix-list list{number} permit {text.prefix}{longer}"
        yield f"route-map {kind} permit {number}"
        if each.prefixes and not alone:
            yield f" match ipv6 address prefix-list list{number}"
        yield f" set metric {each.metric}"
        yield f" set metric-type type-{each.type}"
        if each.tag:
            yield f" set tag {each.tag}"
        yield "exit"


def _frr_kind(external: ExternalSettings) -> str:
    """FRR's "static" routes are its own, and those that `ip route` adds are "kernel"."""
    return {None: "static", "static": "kernel", "connected": "connected"}[external.source]


def _static_prefixes(external: ExternalSettings) -> list[Prefix]:
    prefixes = (each.prefix for each in external.prefixes if not external.source)
    return [prefix for prefix in prefixes if prefix != DEFAULT_ROUTE]


def bird_config(settings: Settings, loopback: str) -> str:
    learn = " learn;" if any(each.source == "static" for each in settings.externals) else ""
    lines = [
        "log stderr all;",
        f"router id {format_id(settings.router_id)};",
        "protocol device {}",
        f"protocol kernel {{{learn} graceful restart; ipv6 {{ export where source != RTS_STATIC; }}; }}",
        *_bird_sources(settings.externals),
        "protocol ospf v3 lab {",
        "  ecmp yes limit 64;",
        "  merge external yes;",
        f"  graceful restart {'yes' if settings.graceful_restart.helper else 'no'};",
        f"  graceful restart time {settings.graceful_restart.period:.0f};",
        *(["  stub router yes;"] if settings.stub_router else []),
        *(_bird_export(settings.externals) if settings.externals else []),
    ]
    given = {each.id: each for each in settings.areas}
    used = {each.area for each in settings.interfaces} | ({DottedId(0)} if settings.virtual_links else set())
    for area_id in sorted(used):
        area = _bird_area(settings, given.get(area_id) or AreaSettings(id=area_id), loopback)
        lines += [f"  area {format_id(area_id)} {{", *(f"    {each}" for each in area), "  };"]
    lines.append("}")
    if bfd := next((each for each in settings.interfaces if each.bfd), None):
        timers = f"interval {round(bfd.bfd_interval * 1000)} ms; multiplier {bfd.bfd_multiplier};"
        lines.append(f'protocol bfd {{ interface "*" {{ {timers} }}; }}')
    return "\n".join([*lines, ""])


def _bird_area(settings: Settings, area: AreaSettings, loopback: str) -> Iterator[str]:
    if area.type != "normal":
        yield "nssa; default nssa yes;" if area.type == "nssa" else "stub yes;"
        yield f"summary {'yes' if area.summaries else 'no'};"
        yield f"default cost{'2' * (area.type == 'nssa' and area.summaries)} {max(area.default_cost, 1)};"
    if area.translator == "always":
        yield "translator yes;"
    ranges = [f"{each.prefix};" for each in area.ranges] + [
        f"{each.prefix} hidden;" for each in area.hidden_ranges
    ]
    if ranges:
        yield f"networks {{ {' '.join(ranges)} }};"
    if settings.interfaces[0].area == area.id:
        yield f"stubnet {loopback}/128 {{ cost 1; }};"  # BIRD ignores lo.
    for interface in settings.interfaces[1:]:
        if interface.area != area.id:
            continue
        options = "stub yes;"
        if not interface.passive:
            kind = "ptp" if interface.type == "point-to-point" else "broadcast"
            options = f"type {kind}; priority {interface.priority}; bfd {'yes' if interface.bfd else 'no'}; "
            options += _bird_protocol(
                interface.hello, interface.dead_interval, _keys(settings, interface.keys)
            )
        yield f'interface "{interface.name}" instance {interface.instance} {{'
        yield f"  cost {interface.cost}; {options} }};"
    for link in settings.virtual_links:
        if link.area == area.id:
            options = _bird_protocol(link.hello, link.dead or 4 * link.hello, _keys(settings, link.keys))
            yield f"virtual link {format_id(link.router_id)} {{ {options} }};"


def _bird_protocol(hello: float, dead: float, keys: list[KeySettings]) -> str:
    passwords = [f' password "{key.secret}" {{ id {key.id}; algorithm hmac sha256; }};' for key in keys]
    authentication = " authentication cryptographic;" + "".join(passwords) if keys else ""
    return f"hello {hello:.0f}; retransmit 2; dead {dead:.0f}; wait {dead:.0f};{authentication}"


def _bird_sources(externals: tuple[ExternalSettings, ...]) -> Iterator[str]:
    if any(each.source == "connected" for each in externals):
        yield 'protocol direct { ipv6; interface "e*"; check link yes; }'
    for number, each in enumerate(externals, 1):
        if not each.source:
            yield f"protocol static list{number} {{ ipv6;"
            yield from (f"  route {text.prefix} unreachable;" for text in each.prefixes)
            yield "}"


def _bird_export(externals: tuple[ExternalSettings, ...]) -> Iterator[str]:
    yield "  ipv6 { export filter {"
    for number, each in enumerate(externals, 1):
        test = f'proto = "list{number}"'
        if each.source:
            test = f"source = {'RTS_DEVICE' if each.source == 'connected' else 'RTS_INHERIT'}"
            listed = ", ".join(f"{text.prefix}+" for text in each.prefixes)
            test += f" && net ~ [ {listed} ]" if listed else " && net.len > 0"
        terms = f"ospf_metric{each.type} = {each.metric}; ospf_tag = {each.tag or 0};"
        yield f"    if {test} then {{ {terms} accept; }}"
    yield "    reject; }; };"


def _keys(settings: Settings, chosen: tuple[int, ...] | None) -> list[KeySettings]:
    by_id = {each.id: each for each in settings.keys}
    return list(settings.keys) if chosen is None else [by_id[each] for each in chosen]
