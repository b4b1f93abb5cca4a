"""The cases of the outage benchmark: for each kind of failure a network, what fails, and the streams."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from failure_injection import (
    AddressWithdrawal,
    Failure,
    LinksDown,
    OneWayLink,
    RouterDeath,
    SilentLink,
    TunnelsDown,
)
from failure_setups import (
    IN_LAST_PREFIX,
    SHARED_ADDRESS,
    SHARED_PREFIX,
    Anycast,
    FreshElection,
    ManyPrefixes,
    ReversePathFilter,
    Setup,
    SharedUplinks,
    TunLinks,
)
from msgspec.structs import replace

from emulation.topology.model import Link, Router, Topology
from emulation.topology.native import read_yaml
from emulation.topology.sources import load_topology

EDGE = "edge"
"""A router of this name runs BIRD in every variant."""


class Stream(NamedTuple):
    source: str
    targets: tuple[str, ...]
    """A packet counts as delivered when any of these nodes receives it."""
    address: str | None = None
    """None means the address of the only target."""


class Trial(NamedTuple):
    failure: Failure
    streams: tuple[Stream, ...]


@dataclass(frozen=True)
class Case:
    """A case is one row of the table."""

    title: str
    topology: Topology
    trials: tuple[Trial, ...]
    """A run takes these in turn, and starts again if it needs more."""
    setup: Setup = field(default_factory=Setup)
    random_phase: bool = False
    """Timers detect the failure, so it must come at any phase of the Hellos."""
    alone: bool = False
    """Each lab of this case uses so much CPU that no other lab is up beside it."""
    with_bird: bool = True


def _topology(text: str) -> Topology:
    return read_yaml(f"{{hello: 1, dead: 4, {text}}}", "a case", "failures", load_topology)


def _streams(*pairs: str) -> tuple[Stream, ...]:
    """Each pair is written "source>target"."""
    return tuple(Stream(source, (target,)) for source, target in (pair.split(">") for pair in pairs))


def _once(failure: Failure, *pairs: str) -> tuple[Trial, ...]:
    return (Trial(failure, _streams(*pairs)),)


# Each is the only shortest path between its ends.
_PATHS = (
    ("Palo-Alto", "Salt-Lake-City", "Boulder"),
    ("Seattle", "Urbana-Champaign", "Pittsburgh"),
    ("San-Diego", "Houston", "Washington"),
)


def _on_each_path(failure: Callable[[str, str], Failure]) -> tuple[Trial, ...]:
    return tuple(Trial(failure(near, far), _streams(f"{source}>{far}")) for source, near, far in _PATHS)


_NSFNET = _topology("base: nsfnet, defaults: {delay: 0ms}")
_NSFNET_BFD = replace(_NSFNET, bfd=True, recovery=replace(_NSFNET.recovery, fast_detection=False))
_NSFNET_EDGE = replace(
    _NSFNET,
    routers=(*_NSFNET.routers, Router(name=EDGE, daemon="bird")),
    links=(*_NSFNET.links, Link(ends=("Boulder", EDGE))),
)
_TO_LAST_PREFIX = (Stream("Palo-Alto", (EDGE,), IN_LAST_PREFIX),)
_SILENT_LINKS = _on_each_path(SilentLink)
_SILENT_ROUTERS = _on_each_path(lambda near, _: RouterDeath(near, silent=True))
_DEAD_ROUTERS = tuple(Trial(RouterDeath(middle), _streams(f"{a}>{b}", f"{b}>{a}")) for a, middle, b in _PATHS)

# r1, r2, r3 and r4 share a switch. r4 is its DR, and is on the best path from r3 to r8.
_LAN = _topology("""
    routers: {r1: , r2: {priority: 2}, r3: , r4: {priority: 3}, r5: , r6: , r7: , r8: },
    links: [[r1, r2, r3, r4], [r1, r5], [r5, r6], [r6, r7], [r7, r2], [r4, r8], [r8, r6]]
""")
# Seen from r1, the exit r3 is two hops away and the exit r5 is three.
_EXITS = _topology(f"""
    base: "ring:7",
    hosts: [{{name: near, router: r3, ospf: false}}, {{name: far, router: r5, ospf: false}}],
    externals: [
        {{router: r3, source: connected, prefixes: ["{SHARED_PREFIX}"], type: 1}},
        {{router: r5, source: connected, prefixes: ["{SHARED_PREFIX}"], type: 1}}]
""")
_TO_EXITS = tuple(Stream(source, ("near", "far"), SHARED_ADDRESS) for source in ("r1", "r2"))
_TO_ANYCAST = tuple(Stream(source, ("r3", "r5"), SHARED_ADDRESS) for source in ("r1", "r2"))
# With an odd number of routers all paths are symmetric, as a reverse-path filter needs.
_RING = _topology('base: "ring:5"')
_ACROSS_RING = ("r1>r3", "r2>r3", "r3>r1")

CASES = {
    "near": Case(
        "loss of carrier, link set down at the near end",
        _NSFNET,
        _on_each_path(lambda near, far: LinksDown(near, (far,))),
    ),
    "far": Case(
        "loss of carrier, link set down at the far end",
        _NSFNET,
        _on_each_path(lambda near, far: LinksDown(far, (near,))),
    ),
    "router": Case("a router dies, and its links lose carrier", _NSFNET, _DEAD_ROUTERS),
    "router-wan": Case(
        "a router dies, with real link delays",
        _topology("base: nsfnet, defaults: {delay: distance}"),
        _DEAD_ROUTERS,
    ),
    "double": Case(
        "a link and a link of its shortest detour are cut together",
        _topology('base: "ring:6", routers: [r7], links: [[r1, r7], [r7, r2]]'),
        _once(LinksDown("r2", ("r1", "r7")), "r1>r2", "r2>r1", "r7>r2"),
    ),
    "lan-cable": Case(
        "a router is unplugged from a LAN",
        _LAN,
        _once(LinksDown("r2", ("r1",)), "r1>r2", "r2>r1", "r3>r2"),
        FreshElection(),
    ),
    "lan-dr": Case(
        "the DR of a LAN dies", _LAN, _once(RouterDeath("r4"), "r1>r2", "r3>r7", "r3>r8"), FreshElection()
    ),
    "tun": Case(
        "a link fails in a ring of tun devices of type `broadcast`",
        _topology('base: "ring:5", defaults: {type: broadcast}'),
        _once(TunnelsDown("r2", ("r3",)), *_ACROSS_RING),
        TunLinks(),
    ),
    "uplink": Case(
        "the nearer of a prefix's two exits loses its uplink",
        _EXITS,
        (Trial(LinksDown("r3", ("near",)), _TO_EXITS),),
        SharedUplinks(),
    ),
    "exit": Case(
        "the nearer of a prefix's two exit routers dies",
        _EXITS,
        (Trial(RouterDeath("r3"), _TO_EXITS),),
        SharedUplinks(),
    ),
    "anycast": Case(
        "an anycast address is withdrawn",
        _topology('base: "ring:7"'),
        (Trial(AddressWithdrawal("r3", SHARED_ADDRESS), _TO_ANYCAST),),
        Anycast(("r3", "r5")),
        with_bird=False,  # BIRD ignores the addresses of lo.
    ),
    "firewall": Case(
        "a link fails, and every router filters by reverse path",
        _RING,
        _once(LinksDown("r2", ("r3",)), *_ACROSS_RING),
        ReversePathFilter(),
    ),
    "long-step": Case(
        "a link fails in a ring of 15 with one 300 ms link, and `step` is 400 ms",
        _topology('base: "ring:15", links: [{ends: [r10, r11], delay: 300ms}], recovery: {step: 400ms}'),
        _once(LinksDown("r3", ("r4",)), "r3>r4", "r1>r4"),
    ),
    "ring50": Case(
        "a link fails in a ring of 50",
        _topology('base: "ring:50"'),
        _once(LinksDown("r30", ("r31",)), "r7>r31", "r30>r31"),
        alone=True,
    ),
    "prefixes-near": Case(
        "near end, with 10,000 prefixes behind the link",
        _NSFNET_EDGE,
        (Trial(LinksDown("Salt-Lake-City", ("Boulder",)), _TO_LAST_PREFIX),),
        ManyPrefixes(EDGE),
        alone=True,
    ),
    "prefixes-far": Case(
        "far end, with 10,000 prefixes behind the link",
        _NSFNET_EDGE,
        (Trial(LinksDown("Boulder", ("Salt-Lake-City",)), _TO_LAST_PREFIX),),
        ManyPrefixes(EDGE),
        alone=True,
    ),
    "silent-link": Case("silent link failure", _NSFNET, _SILENT_LINKS, random_phase=True),
    "silent-router": Case("silent router failure", _NSFNET, _SILENT_ROUTERS, random_phase=True),
    "one-way": Case(
        "one direction of a link fails silently",
        _RING,
        _once(OneWayLink("r2", "r3"), *_ACROSS_RING),
        random_phase=True,
    ),
    "bfd-link": Case(
        "silent link failure, with BFD at 3 x 50 ms and no echoes",
        _NSFNET_BFD,
        _SILENT_LINKS,
        random_phase=True,
        alone=True,
    ),
    "bfd-router": Case(
        "silent router failure, with BFD and no echoes",
        _NSFNET_BFD,
        _SILENT_ROUTERS,
        random_phase=True,
        alone=True,
    ),
}
