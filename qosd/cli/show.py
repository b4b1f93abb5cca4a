"""The tables of `qosd show`."""

from collections.abc import Callable, Iterator
from typing import Any

from qosd.base.timestamps import format_moment
from qosd.base.units import format_fraction, format_rate, format_time
from qosd.cli.output import print_table
from qosd.cli.paths import print_paths

Json = dict[str, Any]

_FIGURES: dict[str, Callable[[float], str]] = {
    "free": format_rate,
    "delay": format_time,
    "jitter": format_time,
    "loss": format_fraction,
}


def _columns(key: str, *names: str, **formats: Callable[[Any], object]) -> Callable[[Json], None]:
    """Returns a printer for the list at `key`, with a column for each of `names`."""

    def cell(row: Json, name: str) -> object:
        return formats[name](row[name]) if name in formats and row.get(name) is not None else row.get(name)

    def printer(answer: Json) -> None:
        headings = [name.upper().replace("_", " ") for name in names]
        print_table(headings, ([cell(row, name) for name in names] for row in answer[key]))

    return printer


def _pairs(values: Json) -> None:
    rows = ((name, " ".join(value) if isinstance(value, list) else value) for name, value in values.items())
    print_table(("NAME", "VALUE"), rows)


def _neighbors(answer: Json) -> None:
    for neighbor in answer["neighbors"]:
        neighbor["state"] += " (restarting)" * neighbor["restarting"]
    _columns(
        "neighbors",
        *("router_id", "interface", "state", "role", "address", "qos", "dead_in", "problem"),
        qos=lambda speaks: "yes" if speaks else "no",
        dead_in="{:.1f} s".format,
    )(answer)


def _routes(answer: Json) -> None:
    print_table(("PREFIX", "TRAFFIC", "TYPE", "COST", "NEXT HOPS"), _route_rows(answer))


def _route_rows(answer: Json) -> Iterator[tuple[object, ...]]:
    for prefix in answer["discards"]:
        yield prefix, "all", "range", None, "discarded, unless a longer prefix takes it"
    for route in answer["routes"]:
        cost = f"{route['type_2_cost']}/{route['cost']}" if route["type_2_cost"] else route["cost"]
        yield route["prefix"], "best effort", route["type"], cost, _next_hops(route["next_hops"])
        for name, each in route["classes"].items():
            way = "as best effort" if each["fallback"] else _next_hops(each["next_hops"])
            yield " ", name, each["type"], None, way


def _next_hops(next_hops: list[Json]) -> str:
    weighted = any(hop["weight"] > 1 for hop in next_hops)
    return ", ".join(
        f"{hop['address'] or 'on link'} {hop['interface']}" + (f" x{hop['weight']}" if weighted else "")
        for hop in next_hops
    )


def _figures(values: Json) -> list[str | None]:
    return [None if values[name] is None else write(values[name]) for name, write in _FIGURES.items()]


def _qos(answer: Json) -> None:
    figures = [name.upper() for name in _FIGURES]
    links = answer["links"]
    print_table(
        ("LINK", "CAPACITY", "LOAD", *figures, "ADVERTISED FREE"),
        (
            (
                each["interface"],
                format_rate(each["capacity"]),
                format_rate(each["load"]),
                *_figures(each),
                each["advertised"] and format_rate(each["advertised"]["free"]),
            )
            for each in links
        ),
    )
    print()
    print_table(
        ("NEIGHBOUR", "LINK", "DIRECTION", *figures),
        (
            (each["router_id"], each["interface"], direction, *_figures(each[direction]))
            for each in answer["neighbors"]
            for direction in ("out", "in")
        ),
    )
    if answer["classes"]:
        print()
        names = "name", "dscp", "algorithm", "bandwidth", "routes"
        counts = dict.fromkeys(("fallbacks", "partial", "nearest", "spread"), len)
        _columns(
            "classes", *names, *counts, "coordinators", bandwidth=format_rate, coordinators=" ".join, **counts
        )(answer)
        print()
        print_table(
            ("CLASS", "LINK", "USED", "AVAILABLE", "QUEUE", "OVERLOADED"),
            (
                (
                    name,
                    link["interface"],
                    format_rate(share["used"]),
                    format_rate(share["available"]),
                    format_time(share["queue_delay"]),
                    "yes" if share["overloaded"] else "no",
                )
                for link in links
                for name, share in link["classes"].items()
            ),
        )
    cost = answer["advertising"]
    triggers = ", ".join(f"{count} for {name}" for name, count in cost["triggers"].items())
    print(
        f"\nPolicy {cost['policy']}: {cost['updates']} updates ({triggers}) of {cost['bytes']} bytes in all."
    )
    print(f"The hold timer of {format_time(cost['hold'])} put off {cost['held_back']}.")
    tables = answer["tables"]
    print(
        f"The pre-computed tables were renewed {tables['renewals']} times, and answered {tables['answers']} "
        f"of {tables['answers'] + tables['misses']} requests."
    )


def _backup(answer: Json) -> None:
    if not answer["enabled"]:
        print("Recovery is switched off.")
    names = "router_id", "interface", "state", "path", "label", "secondary", "echo", "detection_time"
    _columns("backups", *names, path=" > ".join, secondary=" > ".join, detection_time=format_time)(answer)
    answer["bypasses"] = [each | bypass for each in answer["backups"] for bypass in each.get("bypasses", ())]
    for key, printer in (
        (
            "bypasses",
            _columns("bypasses", "router_id", "interface", "merge_point", "path", "label", path=" > ".join),
        ),
        ("overrides", _columns("overrides", "prefix", "dscp", "origin", "path", path=" > ".join)),
        ("sleeping", _columns("sleeping", "router_id", "dscp", "prefix")),
        (
            "bfd",
            _columns("bfd", "router_id", "interface", "state", "detection_time", detection_time=format_time),
        ),
        ("events", _columns("events", "time", "message", time=format_moment)),
    ):
        if answer[key]:
            print(f"\n{key.upper()}")
            printer(answer)


def _balance(answer: Json) -> None:
    if not answer["areas"]:
        print('This router does not balance. It needs method = "balance" in [engineering], and nftables.')
        return
    columns = "area", "routers", "planner", "plan", "segments", "peak", "ospf_peak", "held_down"
    _columns("areas", *columns, peak=format_fraction, ospf_peak=format_fraction, held_down=format_time)(
        answer
    )
    print()
    names = "egress", "dscp", "rate", "routed", "segments"
    _columns("demands", *names, rate=format_rate, routed=format_fraction, segments=_segments)(answer)


def _segments(segments: list[Json]) -> str:
    return ", ".join(f"{format_fraction(each['share'])} {' > '.join(each['nodes'][1:])}" for each in segments)


def _first_hops(next_hops: list[Json]) -> str:
    return ", ".join(f"{hop['router'] or 'on link'} {hop['interface']}" for hop in next_hops)


PRINTERS: dict[str, Callable[[Json], None]] = {
    "summary": _pairs,
    "neighbors": _neighbors,
    "interfaces": _columns(
        "interfaces",
        *(
            "name",
            "area",
            "state",
            "cost",
            "hello",
            "dead",
            "key_id",
            "dr",
            "backup",
            "neighbors",
            "prefixes",
            "problem",
        ),
        prefixes=", ".join,
    ),
    "database": _columns(
        "lsas",
        *(
            "scope",
            "area",
            "interface",
            "type",
            "name",
            "id",
            "router",
            "sequence",
            "checksum",
            "age",
            "length",
        ),
        type="{:#06x}".format,
        sequence="{:#010x}".format,
        checksum="{:#06x}".format,
    ),
    "routes": _routes,
    "qos": _qos,
    "backup": _backup,
    "paths": print_paths,
    "balance": _balance,
    "table": _columns(
        "table", "destination", "hops", "bandwidth", "next_hops", bandwidth=format_rate, next_hops=_first_hops
    ),
    "counters": lambda answer: _pairs(answer["counters"]),
    "events": _columns("events", "time", "level", "message", time=format_moment),
}
