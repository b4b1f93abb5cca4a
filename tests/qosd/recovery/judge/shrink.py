"""Makes a failing case as small as it can while it still fails."""

import networkx as nx
from msgspec.structs import replace

from emulation.topology.model import Link


def shrink(site, events, fails):
    """`fails(site, events)` runs a case."""
    while smaller := next((each for each in _simpler(site, events) if fails(*each)), None):
        site, events = smaller
    return site, events


def describe(site, events):
    built = site.topology
    links = (
        "-".join(each.ends)
        + f" (cost {each.cost}, {each.delay * 1000:g} ms"
        + f", area {each.area}" * bool(each.area)
        + ")"
        for each in built.links
    )
    facts = {
        "links": ", ".join(links),
        "stock": [each.name for each in built.routers if each.daemon != "qosd"],
        "anycast": site.anycast,
        "external": [each.router for each in built.externals],
        "bfd": built.bfd,
        "events": "; ".join(map(str, events)),
    }
    return "\n".join(f"  {name}: {value}" for name, value in facts.items() if value)


def _simpler(site, events):
    built = site.topology
    for position in range(len(events)) if len(events) > 1 else ():
        yield site, events[:position] + events[position + 1 :]
    plain = {
        "classes": (),
        "bfd": False,
        "externals": (),
        "qos": replace(built.qos, measure=False),
        "links": tuple(replace(each, delay=0.0) for each in built.links),
        "routers": tuple(replace(each, daemon="qosd") for each in built.routers),
    }
    for name, value in plain.items():
        if getattr(built, name) != value:
            yield site._replace(topology=replace(built, **{name: value})), events
    named = {each.subject.price if isinstance(each.subject, Link) else each.subject for each in events}
    removals = [[each for each in built.links if router.name in each.ends] for router in built.routers]
    for gone in removals + [[each] for each in built.links]:
        links = tuple(each for each in built.links if each not in gone)
        graph = nx.Graph((each.ends[0], end) for each in links for end in each.ends[1:])
        if links and nx.is_connected(graph) and named <= {*graph, *(each.price for each in links)}:
            routers = tuple(each for each in built.routers if each.name in graph)
            externals = tuple(each for each in built.externals if each.router in graph)
            smaller = replace(built, links=links, routers=routers, externals=externals)
            yield site._replace(topology=smaller, anycast=tuple(filter(graph.has_node, site.anycast))), events
