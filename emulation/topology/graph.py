"""Builds the graph that a topology's routers would see with every link idle."""

from msgspec.structs import replace

from emulation.topology import model
from qosd.paths.graph import UNLIMITED, Graph, Kind, Link


def build_graph(topology: model.Topology) -> Graph:
    """Routers come first and in order, then hosts as stubs, then a network for each broadcast link."""
    graph = Graph()
    vertices = {router.name: graph.add_vertex(router.name) for router in topology.routers}
    for host in topology.hosts:
        stub, speed = graph.add_vertex(host.name, Kind.STUB), host.bandwidth or UNLIMITED
        access = Link(vertices[host.router], stub, cost=0, free=speed, capacity=speed)
        graph.add_link(replace(access, delay=host.delay, jitter=host.jitter, loss=host.loss))
    for port, link in enumerate(topology.links, start=1):
        ends = [vertices[end] for end in link.ends]
        if link.type == "broadcast":
            lan = graph.add_vertex(f"LAN of {', '.join(link.ends)}", Kind.NETWORK)
            for end in ends:
                graph.add_link(_direction(link, end, lan, port))
                graph.add_link(Link(lan, end, cost=0))
        else:
            graph.add_link(_direction(link, ends[0], ends[1], port))
            graph.add_link(_direction(link, ends[1], ends[0], port))
    return graph


def add_sender(graph: Graph, vertex: int) -> int:
    """Returns the vertex from which `vertex` sends. No link leaves a stub, so a host gets a second vertex."""
    if graph.kinds[vertex] is not Kind.STUB:
        return vertex
    sender = graph.add_vertex(graph.names[vertex], Kind.NETWORK)
    for link in graph.arriving()[vertex]:
        graph.add_link(replace(link, source=sender, target=link.source))
    return sender


def _direction(link: model.Link, source: int, target: int, port: int) -> Link:
    return Link(
        source,
        target,
        cost=link.cost,
        free=link.bandwidth,
        capacity=link.bandwidth,
        delay=link.delay,
        jitter=link.jitter,
        loss=link.loss,
        price=link.price,
        colours=frozenset(link.colours),
        medium=link.medium,
        port=port,
    )
