"""What `qosd show` tells about OSPF, as values ready for JSON."""

import zlib
from collections.abc import Mapping
from typing import Any

from packets.addresses import Prefix, format_address, format_id
from packets.codepoints import LsType
from qosd.ospf.database import Database, Entry
from qosd.ospf.states import NeighborState
from qosd.ports import NextHops
from qosd.router import Router

Json = dict[str, Any]

_TYPE_NAMES: dict[int, str] = {each: each.name.lower().replace("_", "-") for each in LsType}


def summary(router: Router) -> Json:
    ospf = router.ospf
    return {
        "router_id": format_id(ospf.router_id),
        "area": format_id(router.settings.area),
        "full_neighbors": sum(each.state is NeighborState.FULL for each in ospf.neighbors()),
        "routes": len(ospf.table.routes),
        "database_digest": _digest(ospf.area_database),
        "settled": router.settled,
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
                "role": {each.interface.backup: "Backup", each.interface.dr: "DR"}.get(each.router_id),
                "priority": each.priority,
                "qos": each.speaks_qos,
                "state_age": round(now - each.state_since, 3),
                "dead_in": round(max(each.inactivity_timer.deadline - now, 0), 3),
                "requests": len(each.requests),
                "retransmissions": len(each.retransmissions),
                "problem": each.exchange.mtu_problem,
            }
            for each in router.ospf.neighbors()
        ]
    }


def interfaces(router: Router) -> Json:
    return {
        "interfaces": [
            {
                "name": each.name,
                "id": each.id or None,
                "state": each.state.value,
                "type": each.settings.type,
                "cost": each.settings.cost,
                "hello": int(each.settings.hello),
                "dead": each.settings.dead_interval,
                "mtu": each.link.mtu if each.id else None,
                "address": format_address(each.link.link_local) if each.link.link_local else None,
                "prefixes": [str(prefix) for prefix in each.prefixes],
                "dr": format_id(each.dr) if each.dr else None,
                "backup": format_id(each.backup) if each.backup else None,
                "neighbors": len(each.neighbors),
                "problem": each.obstacle or each.recent_refusal,
            }
            for each in router.ospf.interfaces.values()
        ]
    }


def database(router: Router) -> Json:
    ospf = router.ospf
    links = {each.database: each.name for each in ospf.interfaces.values()}
    return {
        "lsas": [
            _lsa(entry, router.clock.now, links.get(scope))
            for scope in ospf.databases()
            for entry in sorted(scope, key=lambda entry: entry.key)
        ]
    }


def routes(router: Router) -> Json:
    names = interface_names(router)
    return {
        "routes": [
            {
                "prefix": str(prefix),
                "type": route.type.name.lower().replace("_", "-") if route.next_hops else "connected",
                "cost": route.cost,
                "type_2_cost": route.type_2_cost or None,
                "next_hops": _next_hops(route.next_hops, names),
                "classes": _class_routes(router, prefix, names) if route.next_hops else {},
            }
            for prefix, route in sorted(router.ospf.table.routes.items())
        ]
    }


def counters(router: Router) -> Json:
    return {"counters": dict(sorted(router.journal.counters.items()))}


def events(router: Router) -> Json:
    return {"events": [each._asdict() | {"time": router.epoch + each.time} for each in router.journal.recent]}


def interface_names(router: Router) -> dict[int, str]:
    return {each.id: each.name for each in router.ospf.interfaces.values()}


def _digest(area: Database) -> str:
    digest = 0
    for entry in sorted((each for each in area if not each.flushed), key=lambda entry: entry.key):
        header = entry.lsa.header.aged(0).encode()
        # A QoS LSA follows the load, so only its key counts: the first 12 bytes.
        digest = zlib.crc32(header[:12] if entry.key[0] == LsType.QOS else header, digest)
    return f"{digest:08x}"


def _lsa(entry: Entry, now: float, interface: str | None) -> Json:
    header = entry.header(now)
    return {
        "scope": entry.database.scope.name.lower(),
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


def _class_routes(router: Router, prefix: Prefix, names: Mapping[int, str]) -> Json:
    return {
        name: {
            "fallback": prefix not in each.routes,
            "next_hops": _next_hops(each.routes.get(prefix, ()), names),
        }
        for name, each in router.classes.items()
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
