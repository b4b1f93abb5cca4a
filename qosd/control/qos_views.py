"""The QoS views of `qosd show`, as values ready for JSON."""

from packets.addresses import format_id
from packets.qos_lsa import LinkTlv
from qosd.control.ospf_views import Json, interface_names
from qosd.ospf.interface import Interface
from qosd.paths.graph import UNLIMITED, Kind
from qosd.paths.widest_table import WidestTable
from qosd.qos.probing import ProbeSession
from qosd.router import Router

_UPDATES = "qos.updates."


def qos(router: Router) -> Json:
    counters, settings = router.log.counters, router.settings.qos
    triggers = {name.removeprefix(_UPDATES): n for name, n in counters.items() if name.startswith(_UPDATES)}
    return {
        "links": [_link(router, interface) for interface in router.monitor.links()],
        "neighbors": [_neighbor(router, session) for session in router.monitor.sessions.values()],
        "classes": [
            {
                "name": name,
                "dscp": each.traffic_class.dscp,
                "algorithm": each.traffic_class.algorithm,
                "bandwidth": int(each.traffic_class.bandwidth),
                "routes": len(each.routes),
                "fallbacks": [str(prefix) for prefix in sorted(each.fallbacks)],
                "partial": [str(prefix) for prefix in sorted(each.partial)],
                "nearest": [str(prefix) for prefix in sorted(each.nearest)],
                "spread": [str(prefix) for prefix in sorted(each.spread_prefixes)],
                "coordinators": [format_id(each.island.coordinator(area)) for area in each.areas],
                "demands": {
                    str(prefix): round(rate.mean)
                    for (dscp, prefix), rate in sorted(router.monitor.demands.entering.items())
                    if dscp == each.traffic_class.dscp
                },
            }
            for name, each in router.class_routing.classes.items()
        ],
        "tables": {name: counters[f"qos.table_{name}"] for name in ("answers", "misses", "renewals")},
        "advertising": {
            "policy": settings.policy,
            "hold": float(settings.hold),
            "updates": sum(triggers.values()),
            "triggers": triggers,
            "held_back": counters["qos.updates_held_back"],
            "bytes": counters["qos.update_bytes"],
            "demand_updates": counters["qos.demand_updates"],
            "class_computations": counters["qos.class_computations"],
            "class_route_changes": counters["qos.class_route_changes"],
        },
    }


def table(router: Router) -> Json:
    """Returns the QoS routing table of qosr 5.3, from which route queries are answered."""
    tables, names = router.precomputation.tables(), interface_names(router)
    graph, widest = tables.graph, tables.get(WidestTable)
    return {
        "table": [
            {
                "destination": graph.names[vertex],
                "hops": hops,
                "bandwidth": None if bandwidth == UNLIMITED else bandwidth,
                "next_hops": [
                    {
                        "interface": names.get(hop.link.port),
                        "router": None if hop.router is None else graph.names[hop.router],
                    }
                    for hop in first_hops
                ],
            }
            for vertex, kind in enumerate(graph.kinds)
            if kind is not Kind.NETWORK
            for hops, bandwidth, first_hops in widest.rows(vertex)
            if hops
        ]
    }


def _link(router: Router, interface: Interface) -> Json:
    figures, advertised = router.monitor.figures(interface), router.advertiser.advertised.get(interface.id)
    waits = {each.dscp: each.delay for each in router.monitor.queues() if each.interface_id == interface.id}
    shares = router.monitor.shares.get(interface.id)
    return {
        "interface": interface.name,
        "capacity": int(figures.capacity),
        "load": router.monitor.meter(interface).load,
        **_figures(figures),
        "classes": {
            each.name: {
                "used": share.used,
                "available": int(share.available),
                "queue_delay": waits.get(each.dscp, 0.0),
                "overloaded": bool(shares and each.dscp in shares.overloads),
            }
            for each, share in zip(router.settings.classes, figures.shares, strict=True)
        },
        "advertised": _figures(advertised) if advertised else None,
    }


def _figures(link: LinkTlv) -> Json:
    return {"free": int(link.free), "delay": float(link.delay), "jitter": link.jitter, "loss": link.loss}


def _neighbor(router: Router, session: ProbeSession) -> Json:
    neighbor, timing, incoming = session.neighbor, session.timing, session.incoming.loss
    # Both are halves of a round trip, so the two directions share them.
    times = {"delay": timing.delay, "jitter": None if timing.delay is None else timing.jitter}
    free_out = int(router.monitor.figures(neighbor.interface).free)
    return {
        "router_id": format_id(neighbor.router_id),
        "interface": neighbor.interface.name,
        "out": {"free": free_out, **times, "loss": session.loss_out},
        "in": {"free": session.free_in, **times, "loss": incoming.rate if incoming.samples else None},
        "samples": incoming.samples,
        "probe_gap": session.gap,
    }
