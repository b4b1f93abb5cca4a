"""A topology as the graph that its routers would see with every link idle."""

from msgspec.structs import replace

from emulation.topology import model
from qosd.paths.graph import UNLIMITED, Graph, Kind, Link


def build_graph(topology: model.Topology) -> Graph:
    """Routers come first and in order, then hosts as stubs, then a network for each broadcast link."""
    graph = Graph()
    vertices = {router.name: graph.add_vertex(router.name) for router in topology.routers}
    for host in topology.hosts:
        stub, speed = graph.add_vertex(host.name, Kind.STUB), host.bandwidth or UNLIMITED
        graph.add_link(Link(vertices[host.router], stub, cost=0, free=speed, capacity=speed))
    for port, wire in enumerate(topology.links, start=1):
        ends = [vertices[end] for end in wire.ends]
        if wire.type == "broadcast":
            lan = graph.add_vertex(f"LAN of {', '.join(wire.ends)}", Kind.NETWORK)
            for end in ends:
                graph.add_link(_direction(wire, end, lan, port))
                graph.add_link(Link(lan, end, cost=0))
        else:
            graph.add_link(_direction(wire, ends[0], ends[1], port))
            graph.add_link(_direction(wire, ends[1], ends[0], port))
    return graph


def add_sender(graph: Graph, vertex: int) -> int:
    """The vertex from which `vertex` sends. Nothing leaves a stub, so a host gets a second one."""
    if graph.kinds[vertex] is not Kind.STUB:
        return vertex
    sender = graph.add_vertex(graph.names[vertex], Kind.NETWORK)
    for link in graph.arriving()[vertex]:
        graph.add_link(replace(link, source=sender, target=link.source))
    return sender


def _direction(wire: model.Link, source: int, target: int, port: int) -> Link:
    return Link(
        source,
        target,
        cost=wire.cost,
        free=wire.bandwidth,
        capacity=wire.bandwidth,
        delay=wire.delay,
        jitter=wire.jitter,
        loss=wire.loss,
        price=wire.price,
        colours=frozenset(wire.colours),
        medium=wire.medium,
        port=port,
    )
