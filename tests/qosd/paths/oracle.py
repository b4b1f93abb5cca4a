"""Small random graphs, and the truth about them by listing every path in exact arithmetic."""

import math
import random
from fractions import Fraction as Exact
from functools import cache

from qosd.base.schema import convert
from qosd.paths.graph import UNLIMITED, FirstHop, Graph, Kind, Link, Medium
from qosd.paths.request import Request

M = 1_000_000


def ask(**keys):
    return convert(keys, Request)


def build(*links):
    """A graph from ("ab", {figures}) pairs, with both directions of each, and its vertices by name."""
    graph, at = Graph(), {}
    for ends, figures in links:
        for name in ends:
            if name not in at:
                at[name] = graph.add_vertex(name)
        for near, far in (ends, ends[::-1]):
            graph.add_link(Link(at[near], at[far], port=len(graph.links[at[near]]), **figures))
    return graph, at


def random_graph(seed, routers=6):
    """Few distinct values, so that ties abound; with parallel links, LANs, stubs and zero metrics."""
    rng, graph = random.Random(seed), Graph()
    for number in range(routers):
        graph.add_vertex(f"r{number}")

    def wire(source, target):
        free = rng.choice([0, M, M, 2 * M, 3 * M, 5 * M, 5 * M, 10 * M])
        link = Link(
            source,
            target,
            cost=rng.choice([1, 1, 2, 3]),
            free=free,
            capacity=rng.choice([free or M, 10 * M]),
            delay=rng.choice([0, 0.0001, 0.0002, 0.0003, 0.001]),
            jitter=rng.choice([0, 0.001, 0.002]),
            loss=rng.choice([0, 0, 0.01, 0.02]),
            price=rng.randrange(4),
            colours=frozenset(rng.sample(range(4), 2)),
            medium=rng.choice([Medium.WIRED] * 4 + [Medium.SATELLITE]),
            port=len(graph.links[source]),
        )
        graph.add_link(link)

    for _ in range(routers + 3):
        near, far = rng.sample(range(routers), 2)
        wire(near, far)
        wire(far, near)
    for number in range(rng.randrange(3)):
        lan = graph.add_vertex(f"lan{number}", Kind.NETWORK)
        for router in rng.sample(range(routers), 3):
            wire(router, lan)
            graph.add_link(Link(lan, router, cost=0))
    owners = range(len(graph))
    for number in range(3):
        stub = graph.add_vertex(f"stub{number}", Kind.STUB)
        for owner in rng.sample(owners, rng.choice([1, 2])):
            free = rng.choice([UNLIMITED, 2 * M]) if owner < routers else UNLIMITED
            graph.add_link(Link(owner, stub, cost=rng.choice([0, 1]), free=free, capacity=free))
    return graph


def random_keys(seed, chance=0.3):
    rng = random.Random(f"request {seed}")
    choices = {
        "bandwidth": ["1M", "2M", "3M", "5M"],
        "link_delay": ["0.2ms", "0.3ms"],
        "colours": [[0, 1], [1, 2]],
        "avoid_colours": [[3]],
        "avoid_media": [["satellite"]],
    }
    bounds = {
        "delay": ["0.3ms", "0.5ms", "1.2ms"],
        "jitter": ["1ms", "3ms"],
        "loss": ["0%", "1.99%", "3%"],
        "hops": [1, 2, 3],
        "price": [0, 3, 5],
    }
    keys = {key: rng.choice(values) for key, values in choices.items() if rng.random() < 0.2}
    return keys | {key: rng.choice(values) for key, values in bounds.items() if rng.random() < chance}


def routers_of(graph):
    return [vertex for vertex, kind in enumerate(graph.kinds) if kind is Kind.ROUTER]


def all_paths(graph, source):
    """Every simple path from `source`, as tuples of links, by the vertex at which it ends."""
    found = {vertex: [] for vertex in range(len(graph))}

    def walk(vertex, seen, links):
        found[vertex].append(links)
        for link in graph.links[vertex]:
            if link.target not in seen:
                walk(link.target, seen | {link.target}, (*links, link))

    walk(source, {source}, ())
    return found


@cache
def exact(number):
    return Exact(repr(float(number)))


def width(links):
    return min((link.free for link in links), default=UNLIMITED)


def wires(graph, links):
    kinds = graph.kinds
    return [x for x in links if kinds[x.source] is Kind.ROUTER and kinds[x.target] is not Kind.STUB]


def hops(graph, links):
    return len(wires(graph, links))


def total(links, field):
    return sum(exact(getattr(link, field)) for link in links)


def meets(graph, links, request):
    def within(bound, value):
        return bound is None or value() <= exact(bound)

    return (
        width(links) >= request.bandwidth
        and within(request.link_delay, lambda: max((exact(link.delay) for link in links), default=0))
        and all(not request.colours or link.colours & set(request.colours) for link in wires(graph, links))
        and not any(link.colours & set(request.avoid_colours) for link in links)
        and not any(link.medium in request.avoid_media for link in links)
        and within(request.hops, lambda: hops(graph, links))
        and within(request.price, lambda: total(links, "price"))
        and within(request.delay, lambda: total(links, "delay"))
        and within(request.jitter, lambda: total(links, "jitter"))
        and within(request.loss, lambda: 1 - math.prod(1 - exact(link.loss) for link in links))
    )


def first_hop(graph, links):
    routers = [link.target for link in links if graph.kinds[link.target] is Kind.ROUTER]
    return FirstHop(links[0], routers[0] if routers else None)


def all_best(candidates, key):
    keys = [key(links) for links in candidates]
    least = min(keys, default=None)
    return [links for links, value in zip(candidates, keys, strict=True) if value == least]
