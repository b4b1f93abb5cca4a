"""Networks in virtual time, and what networkx says that they should do."""

import itertools
import random

import networkx as nx
from msgspec.structs import replace

from emulation.topology.model import Link, Router, Topology
from packets.addresses import Prefix
from packets.packet import Packet
from qosd.base.driver import Incoming
from qosd.base.schema import convert
from qosd.config.settings import QosSettings, TrafficClass
from qosd.ospf.states import InterfaceState, NeighborState
from tests.support.network import Network

UNMEASURED = QosSettings(measure=False)


def traffic_class(name="video", dscp=34, **keys):
    return convert({"name": name, "dscp": dscp, **keys}, TrafficClass)


def topology(links, *, stock=(), **keys):
    """`links` are Links, or strings of one-letter router names: "ab" is a wire and "abc" a LAN."""
    links = [link(each) if isinstance(each, str) else each for each in links]
    names = sorted({end for each in links for end in each.ends})
    routers = tuple(Router(name=name, daemon="frr" if name in stock else "qosd") for name in names)
    return Topology(name="test", routers=routers, links=tuple(links), **keys)


def link(ends, **keys):
    return Link(ends=tuple(ends), **{"type": "broadcast" if len(ends) > 2 else "point-to-point", **keys})


def random_links(seed, routers=9, extra=6, lans=2, **fixed):
    """A connected network with parallel links, LANs, and many ties in cost and bandwidth."""
    rng = random.Random(seed)
    names = [f"n{number}" for number in range(routers)]
    ends = [(name, rng.choice(names[:position])) for position, name in enumerate(names) if position]
    ends += [rng.sample(names, 2) for _ in range(extra)]
    ends += [rng.sample(names, rng.randint(3, 4)) for _ in range(lans)]
    return [
        link(each, cost=rng.randint(1, 3), bandwidth=rng.choice((2, 5, 10, 20)) * 1_024_000, **fixed)
        for each in ends
    ]


def converged(network, timeout=60):
    """Runs until every router has its adjacencies and the shortest paths to all that it is connected to."""
    if not isinstance(network, Network):
        network = Network(network)
    assert network.run_until(lambda: _quiet(network) and not wrong_routes(network), timeout, step=0.25), (
        wrong_routes(network)[:3] or "never quiet"
    )
    return network


def live_graph(network):
    """Routers, and a vertex for each wire, so that LANs and parallel links need no special case."""
    graph = nx.DiGraph()
    graph.add_nodes_from(network.routers())
    for wire in network.wires:
        for end in wire.ends:
            if end.works and end.carrier and end.machine.router:
                graph.add_edge(end.machine.name, wire, weight=wire.segment.link.cost)
                graph.add_edge(wire, end.machine.name, weight=0)
    return graph


def wrong_routes(network):
    graph = live_graph(network)
    distance = dict(nx.all_pairs_dijkstra_path_length(graph))
    wrong = []
    for source, target in itertools.permutations(network.routers(), 2):
        machine = network.machines[source]
        expected = {
            (out.port.ifindex, far.link_local)
            for out in machine.ends.values()
            for far in out.wire.ends
            if graph.has_edge(source, out.wire) and graph.has_edge(out.wire, far.machine.name)
            if target in distance[source]
            if out.wire.segment.link.cost + distance[far.machine.name][target] == distance[source][target]
        }
        hops = machine.forwarding.best_effort.get(loopback(network, target), ())
        if {(hop.interface, hop.address) for hop in hops} != expected:
            wrong.append((source, target, hops, expected))
    return wrong


def loopback(network, name):
    return Prefix(network.machines[name].address, 128)


def area_database(router):
    return {each.key: (each.lsa.header.sequence, each.lsa.body) for each in router.ospf.areas[0].lsdb}


def paths(network, source, target, **fields):
    """The ways that a packet can take, as strings of names. It must arrive by each."""
    found = network.trace(source, target, **fields)
    assert {journey.fate for journey in found} == {"delivered"}, [(j.nodes, j.fate) for j in found]
    return {" ".join(journey.nodes) for journey in found}


def reconfigure(network, name, **changes):
    machine = network.machines[name]
    machine.settings = replace(machine.settings, **changes)
    machine.router.reconfigure(network.now, machine.settings)
    network.follow(machine)


def record(network):
    """A list that fills with (time, sending End, Packet)."""
    seen = []
    network.taps.append(
        lambda end, out: None if out.bfd else seen.append((network.now, end, Packet.decode(out.data)))
    )
    return seen


def inject(network, sender, receiver, message, **header):
    """Hands `receiver` a message, or raw bytes, as if its neighbour `sender` had sent it."""
    (out, *_), (into, *_) = network.ends(sender, receiver), network.ends(receiver, sender)
    if not isinstance(message, bytes):
        header = {"router_id": out.machine.settings.router_id, "area": 0, **header}
        message = Packet(message=message, **header).encode_between(out.link_local, into.link_local)
    incoming = Incoming(into.port.ifindex, out.link_local, into.link_local, message, network.now)
    into.machine.router.receive(network.now, incoming)
    network.follow(into.machine)


def _quiet(network):
    routers = network.routers()
    for router in routers.values():
        interfaces = router.ospf.interfaces.values()
        if not router.settled or any(each.state is InterfaceState.WAITING for each in interfaces):
            return False
        if any(each.state is NeighborState.INIT for each in router.ospf.neighbors()):
            return False
    for part in nx.strongly_connected_components(live_graph(network)):
        digests = {network.show(name, "summary")["database_digest"] for name in part if name in routers}
        if len(digests) > 1:
            return False
    return True
