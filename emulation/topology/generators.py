"""Regular and random topologies of a given size. Routers are named r1, r2 and so on."""

import math
import random
import re
from collections.abc import Callable, Iterable
from itertools import combinations
from typing import NamedTuple

from emulation.topology.builder import FormatError, check_size
from emulation.topology.model import Link, Router, Topology

Shape = tuple[int, Iterable[tuple[int, int]]]
"""The number of routers, and the links between their indices."""

_WAXMAN_LINKS_PER_ROUTER = 2
_WAXMAN_REACH = 0.2 * math.sqrt(2)
_WAXMAN_MOST = 2000  # The work is quadratic.


def _line(size: int) -> Shape:
    return size, ((n - 1, n) for n in range(1, size))


def _ring(size: int) -> Shape:
    if size < 3:
        raise FormatError("a ring has at least 3 routers")
    return size, ((n, (n + 1) % size) for n in range(size))


def _star(size: int) -> Shape:
    return size, ((0, n) for n in range(1, size))


def _mesh(size: int) -> Shape:
    check_size(size, size * (size - 1) // 2)
    return size, combinations(range(size), 2)


def _grid(rows: int, columns: int) -> Shape:
    size = rows * columns
    check_size(size, 0)
    across = [(n, n + 1) for n in range(size) if (n + 1) % columns]
    return size, sorted(across + [(n, n + columns) for n in range(size - columns)])


def _fat_tree(ports: int) -> Shape:
    """The core routers are numbered first, and then each pod's aggregation and edge routers."""
    if ports % 2:
        raise FormatError("a fat tree's routers have an even number of ports")
    half = ports // 2
    check_size(5 * half**2, ports**3 // 2)
    links = []
    for pod in range(half**2, 5 * half**2, ports):
        for upper in range(half):
            links += [(upper * half + core, pod + upper) for core in range(half)]
            links += [(pod + upper, pod + half + lower) for lower in range(half)]
    return 5 * half**2, links


def _waxman(size: int, seed: int = 1) -> Shape:
    """The graph grows one router at a time, so it is connected.

    A nearer router is exponentially more likely to become a neighbour.
    """
    if size > _WAXMAN_MOST:
        raise FormatError(f"a Waxman graph may have at most {_WAXMAN_MOST:,} routers")
    chance = random.Random(seed)
    points = [(chance.random(), chance.random()) for _ in range(size)]
    links = []
    for new in range(1, size):
        weights = [math.exp(-math.dist(points[new], point) / _WAXMAN_REACH) for point in points[:new]]
        for _ in range(min(new, _WAXMAN_LINKS_PER_ROUTER)):
            (peer,) = chance.choices(range(new), weights)
            weights[peer] = 0
            links.append((peer, new))
    return size, links


class _Generator(NamedTuple):
    build: Callable[..., Shape]
    example: str
    pattern: str = r"([1-9]\d*)"


GENERATORS = {
    "line": _Generator(_line, "5"),
    "ring": _Generator(_ring, "5"),
    "star": _Generator(_star, "5"),
    "mesh": _Generator(_mesh, "5"),
    "grid": _Generator(_grid, "10x10", r"([1-9]\d*)[xX\u00d7]([1-9]\d*)"),
    "fattree": _Generator(_fat_tree, "4"),
    "waxman": _Generator(_waxman, "50 or waxman:50,seed=7", r"([1-9]\d*)(?:,seed=(\d+))?"),
}


def generate(kind: str, arguments: str) -> Topology:
    generator = GENERATORS[kind]
    match = re.fullmatch(generator.pattern, arguments.replace(" ", ""))
    if not match or len(arguments) > 100:
        raise FormatError(f"write it like {kind}:{generator.example}")
    size, pairs = generator.build(*(int(number) for number in match.groups() if number))
    check_size(size, 0)
    return Topology(
        name="-".join([kind, *re.findall(r"\w+", match[0])]),
        routers=tuple(Router(name=f"r{n + 1}") for n in range(size)),
        links=tuple(Link(ends=(f"r{a + 1}", f"r{b + 1}")) for a, b in pairs),
    )
