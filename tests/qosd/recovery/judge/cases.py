"""Generated networks, and the events that happen to them."""

import itertools
import random
from typing import NamedTuple

import networkx as nx
from msgspec.structs import replace

from emulation.topology.model import External, Link, Topology
from emulation.topology.sources import load_topology
from qosd.base.schema import convert
from qosd.config.settings import QosSettings
from tests.support.virtual import link, random_links, topology, traffic_class

ANYCAST, EXTERNAL = "2001:db8:aaaa::1", "2001:db8:eeee::1"
CLASS = traffic_class(bandwidth="1Mbit")
EVENT_SETS_PER_NETWORK = 10

_ZOO = (
    "Abilene",
    "Nsfnet",
    "Sprint",
    "Gblnet",
    "Aarnet",
    "Quest",
    "Janetbackbone",
    "Geant2012",
    "Renater2001",
)
_FAMILIES = ("ring", "zoo", "random", "lans", "areas", "stock", "grid", "random", "lans", "zoo")
_DELAYS = ((0.0,), (0.0,), (0.0, 0.001, 0.005), (0.002, 0.01, 0.03), (0.0, 0.0, 0.02, 0.1, 0.3))


class Event(NamedTuple):
    time: float
    kind: str
    """One of link, node, stop, withdraw and cost."""
    subject: Link | str
    value: str | int | None = None
    """The manner of a failure, None for its repair, or the new cost."""

    def __str__(self):
        subject = "-".join(self.subject.ends) if isinstance(self.subject, Link) else self.subject
        return f"{self.time * 1000:g} ms: {self.kind} {subject} {self.value or ''}".rstrip()


class Site(NamedTuple):
    """A network before anything has happened to it."""

    family: str
    topology: Topology
    anycast: tuple[str, ...] = ()
    """These routers have the address ANYCAST. EXTERNAL lies behind the topology's external routes."""
    seed: int = 0


def generated(seed):
    """Returns a site, and lists of events of which each happens to a fresh copy of it."""
    rng, family = random.Random(seed), _FAMILIES[seed % len(_FAMILIES)]
    delays = rng.choice(_DELAYS)
    links = [
        # A distinct price tells parallel links apart.
        replace(each, delay=rng.choice(delays), price=number)
        for number, each in enumerate(_links(family, seed, rng))
    ]
    names = sorted({end for each in links for end in each.ends})
    small = len(names) <= 30
    asbrs = rng.sample(names, 2) if rng.random() < 0.4 else ()
    built = topology(
        links,
        stock=rng.sample(names, rng.randint(1, 3)) if family == "stock" else (),
        classes=(CLASS,) if len(names) <= 50 else (),
        qos=QosSettings(measure=small and rng.random() < 0.3),
        bfd=len(names) <= 12 and rng.random() < 0.1,
        externals=tuple(
            convert(
                {"router": name, "prefixes": ["2001:db8:eeee::/48"], "metric": rng.choice((20, 30))}, External
            )
            for name in asbrs
        ),
    )
    site = Site(family, built, tuple(rng.sample(names, rng.randint(2, 3))), seed)
    return site, [_events(site, rng) for _ in range(EVENT_SETS_PER_NETWORK)]


def nsfnet_failures(*, distances):
    """Returns NSFNET, and every failure of one or two of its links and routers."""
    built = load_topology("nsfnet")
    links = [
        replace(each, price=number, delay=_distance_delay(built, each) if distances else 0.0)
        for number, each in enumerate(built.links)
    ]
    built = replace(built, links=tuple(links), classes=(CLASS,), qos=QosSettings(measure=False))
    singles = [Event(0.0, "link", each, "carrier") for each in links]
    singles += [Event(0.0, "node", each.name, "carrier") for each in built.routers]
    events = [(each,) for each in singles] + list(itertools.combinations(singles, 2))
    return Site("nsfnet", built), events


def _distance_delay(built, each):
    a, b = (next(router for router in built.routers if router.name == name) for name in each.ends)
    kilometres = 111 * abs(complex(a.latitude - b.latitude, 0.77 * (a.longitude - b.longitude)))
    return round(kilometres / 200_000, 4)


def _links(family, seed, rng):
    match family:
        case "ring":
            size = {0: 100, 5: 50, 10: 70, 15: 40}.get(seed // len(_FAMILIES) % 20) or rng.randint(4, 24)
            return [link((f"r{n}", f"r{(n + 1) % size}")) for n in range(size)]
        case "zoo":
            return [link(each.ends) for each in load_topology(f"zoo:{rng.choice(_ZOO)}").links]
        case "grid":
            grid = nx.grid_2d_graph(rng.randint(2, 4), rng.randint(3, 5))
            return [link([f"g{x}{y}" for x, y in ends]) for ends in grid.edges]
        case "areas":
            return _areas(seed, rng)
    lans = rng.randint(1, 3) if family == "lans" else 0
    return random_links(seed, routers=rng.randint(5, 16), extra=rng.randint(2, 10), lans=lans)


def _areas(seed, rng):
    """A backbone, and up to two areas that each hang on two of its routers."""
    links = random_links(seed, routers=6, extra=4, lans=0)
    for area in range(1, rng.randint(2, 3)):
        inside = [f"a{area}{n}" for n in range(rng.randint(2, 5))]
        first, last = rng.sample([f"n{n}" for n in range(6)], 2)
        ends = [*itertools.pairwise([first, *inside, last]), *[(first, last)] * rng.randint(0, 1)]
        links += [link(each, area=area, cost=rng.randint(1, 3)) for each in ends]
    return links


def _events(site, rng):
    shape = rng.choice(("single", "single", "single", "together", "apart", "apart", "repaired", "other"))
    if shape == "single":
        return (_failure(site, rng, 0.0),)
    if shape == "other":
        return (_change(site, rng, 0.0),)
    if shape == "repaired":
        failure = _failure(site, rng, 0.0)
        return failure, failure._replace(time=rng.choice((0.02, 0.3, 1.5, 3.0, 9.0)), value=None)
    gaps = (0.0,) if shape == "together" else (0.002, 0.02, 0.1, 0.4, 1.5)
    times = itertools.accumulate(rng.choices(gaps, k=rng.randint(1, 2)), initial=0.0)
    events = [(_failure if rng.random() < 0.8 else _change)(site, rng, time) for time in times]
    return tuple(sorted({each.subject: each for each in events}.values(), key=lambda each: each.time))


def _failure(site, rng, time):
    draw = rng.random()
    manner = "silent" if draw < 0.15 else "carrier"
    if rng.random() < 0.4:
        return Event(time, "node", rng.choice(site.topology.routers).name, manner)
    return Event(time, "link", rng.choice(site.topology.links), "one-way" if draw > 0.88 else manner)


def _change(site, rng, time):
    kind = rng.choice(("stop", "withdraw", "cost"))
    if kind == "cost":
        return Event(time, kind, rng.choice(site.topology.links), rng.choice((1, 5, 100)))
    exits = [*site.anycast, *(each.router for each in site.topology.externals)]
    names = exits if kind == "withdraw" else [each.name for each in site.topology.routers]
    return Event(time, kind, rng.choice(names))
