"""Answers a route query from the router's own database."""

from typing import Any

from packets.addresses import Prefix
from qosd.base.errors import UserError
from qosd.base.schema import DottedId, Section, suggest
from qosd.config.settings import TrafficClass
from qosd.ospf.routing import RoutingTable
from qosd.ospf.topology import SpfTopology
from qosd.paths.describe import describe_path
from qosd.paths.explain import explain
from qosd.paths.request import Request
from qosd.qos.link_state import NO_VIRTUAL_LINKS, LinkState, as_advertised
from qosd.router import Router


class RouteQuery(Section, frozen=True, kw_only=True):
    destination: str
    source: str | None = None
    traffic_class: str | None = None
    algorithm: str = "wsp"
    request: Request = Request()


def find_route(router: Router, query: RouteQuery) -> dict[str, Any]:
    topology = router.ospf.table.topology
    source = topology.source if query.source is None else _router_vertex(topology, query.source)
    target = _destination_vertex(router.ospf.table, query.destination)
    traffic_class = None if query.traffic_class is None else _class_named(router, query.traffic_class)
    algorithm = traffic_class.algorithm if traffic_class else query.algorithm
    request = as_advertised(traffic_class or query.request, algorithm)
    is_stored = source == topology.source and traffic_class is None
    if is_stored and (path := router.precomputation.path(algorithm, target, request)):
        return {"algorithm": algorithm, "paths": [describe_path(topology.graph, source, path)]}
    link_state = LinkState(topology)
    graph = link_state.graph(traffic_class)
    answer = explain(graph, source, target, algorithm, request)
    outsiders = link_state.non_transit_routers(traffic_class)
    if outsiders and not answer["paths"]:
        answer["not_crossed"] = names = [graph.names[vertex] for vertex in outsiders]
        why = "do not define this class as this router does" if traffic_class else "advertise no QoS figures"
        answer["reason"] += (
            f" These routers are stub routers or {why}, so no path crosses them: {', '.join(names)}."
        )
    if not answer["paths"] and topology.virtual_links:
        answer["reason"] += NO_VIRTUAL_LINKS
    return answer


def _class_named(router: Router, name: str) -> TrafficClass:
    classes = {each.name: each for each in router.settings.classes}
    if name not in classes:
        advice = suggest(name, list(classes)) if classes else "none is set"
        raise UserError(f"there is no class {name!r}; {advice}")
    return classes[name]


def _router_vertex(topology: SpfTopology, text: str) -> int:
    try:
        return topology.routers[DottedId.parse(text)]
    except ValueError as error:
        raise UserError(str(error)) from None
    except KeyError:
        raise UserError(f"the area has no router {text}") from None


def _destination_vertex(table: RoutingTable, text: str) -> int:
    if ":" not in text:
        return _router_vertex(table.topology, text)
    try:
        destination = Prefix.parse(text)
    except ValueError:
        raise UserError(f"{text!r} is not an IPv6 address or prefix") from None
    return table.topology.prefixes[table.covering(destination)]
