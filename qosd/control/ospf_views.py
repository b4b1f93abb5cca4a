"""The OSPF views of `qosd show`, as values ready for JSON."""

import zlib
from collections.abc import Mapping
from operator import attrgetter
from typing import Any

import msgspec

from packets.addresses import Prefix, format_address, format_id
from packets.codepoints import LsType
from qosd.base.driver import NextHops
from qosd.control.rows import Rows
from qosd.ospf.interface import Interface
from qosd.ospf.lsdb import LsaEntry, Lsdb
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.route import OspfRoute
from qosd.ospf.states import NeighborState
from qosd.qos.classes import ClassRoutes
from qosd.router import Router

Json = dict[str, Any]

_QOS = int(LsType.QOS)
_TYPE_NAMES: dict[int, str] = {each: each.name.lower().replace("_", "-") for each in LsType}


def summary(router: Router) -> Json:
    ospf = router.ospf
    return {
        "router_id": format_id(ospf.router_id),
        "areas": [format_id(each) for each in ospf.areas],
        "border": ospf.is_abr,
        "stub_router": router.settings.stub_router,
        "graceful_restart": ospf.restart.state,
        "full_neighbors": sum(each.state is NeighborState.FULL for each in ospf.all_neighbors()),
        "routes": len(ospf.table.routes),
        "lsas": sum(map(len, ospf.lsdbs())),
        "database_digest": " ".join(_digest(area.lsdb) for area in ospf.areas.values()),
        "settled": router.settled,
        "problem": ospf.misconfigurations.duplicate_id,
    }


def neighbors(router: Router) -> Json:
    now = router.clock.now
    return {
        "neighbors": [
            {
                "router_id": format_id(each.router_id),
                "interface": each.interface.name,
                "address": format_address(each.address),
                "state": each.state.label,
                "role": {each.interface.bdr: "Backup", each.interface.dr: "DR"}.get(each.router_id),
                "priority": each.priority,
                "qos": each.has_q_bit,
                "state_age": round(now - each.state_since, 3),
                "dead_in": round(_dead_in(each, now), 3),
                "restarting": each.gr_helper.active,
                "requests": len(each.requests),
                "retransmissions": len(each.retransmissions),
                "problem": each.exchange.mtu_problem or router.ospf.misconfigurations.type_mismatch(each),
            }
            for each in router.ospf.all_neighbors()
        ]
    }


def interfaces(router: Router) -> Json:
    return {
        "interfaces": [
            {
                "name": each.name,
                "id": each.id or None,
                "state": each.state.value,
                "type": "virtual" if each.is_virtual else each.network_type,
                "area": format_id(each.area.id),
                "instance": each.settings.instance,
                "key_id": key.id if (key := each.authenticator.sending_key) else None,
                "cost": each.cost,
                "hello": int(each.settings.hello),
                "dead": each.settings.dead_interval,
                "mtu": each.link.mtu if each.id else None,
                "address": format_address(each.link.link_local) if each.link.link_local else None,
                "prefixes": [str(prefix) for prefix in each.prefixes],
                "dr": format_id(each.dr) if each.dr else None,
                "backup": format_id(each.bdr) if each.bdr else None,
                "neighbors": len(each.neighbors),
                "problem": _problem(each),
            }
            for each in router.ospf.all_interfaces()
        ]
    }


def database(router: Router, *, with_data: bool = False) -> Json:
    ospf, now = router.ospf, router.clock.now
    places = {each.lsdb: (each.area.id, each.name) for each in ospf.all_interfaces()}
    areas = {area.lsdb: area.id for area in ospf.areas.values()}
    held = [(scope, list(scope)) for scope in ospf.lsdbs()]
    rows = (
        _lsa(entry, now, *places.get(scope, (areas.get(scope), None)))
        | ({"data": entry.lsa.encode().hex()} if with_data else {})
        for scope, entries in held
        for entry in sorted(entries, key=attrgetter("key"))
    )
    return {"lsas": Rows(rows)}


def routes(router: Router) -> Json:
    names, table, classes = interface_names(router), router.ospf.table, router.class_routing.classes

    def row(prefix: Prefix, route: OspfRoute) -> Json:
        return {
            "prefix": str(prefix),
            "type": route.type.name.lower().replace("_", "-") if route.next_hops else "connected",
            "area": format_id(table.internal[prefix].area) if prefix in table.internal else None,
            "cost": route.cost,
            "type_2_cost": route.type_2_cost or None,
            "next_hops": _next_hops(route.next_hops, names),
            "classes": _class_routes(classes, prefix, names) if route.next_hops else {},
        }

    return {
        "routes": Rows(row(prefix, table.routes[prefix]) for prefix in sorted(table.routes)),
        "discards": [str(prefix) for prefix in sorted(table.discards)],
    }


def counters(router: Router) -> Json:
    return {"counters": dict(sorted(router.log.counters.items()))}


def events(router: Router) -> Json:
    epoch = router.context.epoch
    return {"events": [each._asdict() | {"time": epoch + each.time} for each in router.log.recent]}


def interface_names(router: Router) -> dict[int, str]:
    return {each.id: each.name for each in router.ospf.interfaces.values()}


def _problem(interface: Interface) -> str | None:
    mismatches = map(interface.ospf.misconfigurations.type_mismatch, interface.neighbors.values())
    return interface.down_reason or interface.recent_drop_reason or next(filter(None, mismatches), None)


def _dead_in(neighbor: Neighbor, now: float) -> float:
    grace = neighbor.gr_helper.seconds_left
    return max(neighbor.inactivity_timer.deadline - now if grace is None else grace, 0)


def _digest(area: Lsdb) -> str:
    """Returns a digest of the LSDB. A QoS LSA changes with the load, so only its key counts."""
    headers = (each.decoded.lsa.header for each in area if not each.flushed)
    instances = sorted(
        (each.type, each.id, each.router, *((0, 0) if each.type == _QOS else (each.sequence, each.checksum)))
        for each in headers
    )
    return f"{zlib.crc32(msgspec.msgpack.encode(instances)):08x}"


def _lsa(entry: LsaEntry, now: float, area: int | None, interface: str | None) -> Json:
    header = entry.header(now)
    return {
        "scope": entry.lsdb.scope.name.lower(),
        "area": None if area is None else format_id(area),
        "interface": interface,
        "type": int(header.type),
        "name": _TYPE_NAMES.get(header.type, "unknown"),
        "id": format_id(header.id),
        "router": format_id(header.router),
        "sequence": header.sequence,
        "checksum": header.checksum,
        "age": header.age,
        "length": header.length,
    }


def _class_routes(classes: Mapping[str, ClassRoutes], prefix: Prefix, names: Mapping[int, str]) -> Json:
    return {
        name: {
            "fallback": prefix not in each.routes,
            "type": each.type_of(prefix),
            "next_hops": _next_hops(each.routes.get(prefix, ()), names),
        }
        for name, each in classes.items()
    }


def _next_hops(next_hops: NextHops, names: Mapping[int, str]) -> list[Json]:
    return [
        {
            "interface": names.get(hop.interface),
            "address": format_address(hop.address) if hop.address else None,
            "weight": hop.weight,
        }
        for hop in next_hops
    ]
