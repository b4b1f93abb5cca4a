"""Reads the nodes and links of a containerlab topology. Images and configurations have no counterpart."""

import re
from collections import Counter
from typing import Any

from emulation.topology.builder import FormatError, NodeKind, TopologyBuilder
from emulation.topology.model import Link

_BRIDGES = ("bridge", "ovs-bridge")
_OUTSIDE = ("host", "mgmt-net", "macvlan")
_ROUTER_WORDS = re.compile(r"frr|bird|quagga|holo|vyos|router|rtr|gobgp|qosd", re.IGNORECASE)


def read_containerlab(document: Any) -> TopologyBuilder:
    topology = _table(document, "topology")
    nodes = _table(topology, "nodes")
    links = topology.get("links") or []
    if not isinstance(links, list):
        raise FormatError("containerlab's 'links' must be a list")
    cables = [_ends(link, number, nodes) for number, link in enumerate(links, 1)]
    degrees = Counter(end for ends in cables if len(ends) == 2 for end in ends)
    kinds = {name: _kind(name, topology, degrees[name]) for name in nodes}
    if "router" not in kinds.values():
        kinds = {name: "router" if kind == "host" else kind for name, kind in kinds.items()}

    builder = TopologyBuilder()
    builder.notes.append("containerlab's images, addresses and configurations are left out")
    if hosts := list(kinds.values()).count("host"):
        builder.notes.append(f"Linux nodes with one link and no router's image, made hosts: {hosts}")
    if outward := sum(len(ends) < 2 for ends in cables):
        builder.notes.append(f"links that leave the lab, left out: {outward}")
    for name, kind in kinds.items():
        builder.add_node(name, kind=kind)
    for ends in cables:
        if len(ends) == 2:
            builder.add_edge(Link(ends=tuple(ends)), None)
    return builder


def _table(parent: Any, key: str) -> dict[str, Any]:
    """BaseLoader leaves `<<` in place, so the tables that it merges are looked up here."""
    table = parent.get(key) if isinstance(parent, dict) else None
    if not isinstance(table, dict):
        return {}
    merged = table.get("<<", [])
    layers = [*reversed(merged if isinstance(merged, list) else [merged]), table]
    return {
        name: value
        for each in layers
        if isinstance(each, dict)
        for name, value in each.items()
        if name != "<<"
    }


def _ends(link: Any, number: int, nodes: dict[str, Any]) -> list[str]:
    """Returns the ends that are nodes of the lab."""
    if isinstance(link, dict) and "endpoint" in link:
        return []
    endpoints = link.get("endpoints") if isinstance(link, dict) else None
    if not isinstance(endpoints, list) or len(endpoints) != 2:
        raise FormatError(f'link {number} needs two endpoints, such as ["a:eth1", "b:eth1"]')
    names = [each.get("node") if isinstance(each, dict) else each for each in endpoints]
    if not all(isinstance(name, str) for name in names):
        raise FormatError(f"an endpoint of link {number} names no node")
    return [name for each in names if (name := str(each).partition(":")[0]) in nodes or name not in _OUTSIDE]


def _kind(name: str, topology: dict[str, Any], degree: int) -> NodeKind:
    def text(settings: dict[str, Any], key: str) -> str:
        return value if isinstance(value := settings.get(key), str) else ""

    # containerlab's precedence is the node, its group, its kind, and the defaults.
    defaults, own = _table(topology, "defaults"), _table(_table(topology, "nodes"), name)
    own = _table(_table(topology, "groups"), text(defaults | own, "group")) | own
    settings = defaults | _table(_table(topology, "kinds"), text(defaults | own, "kind")) | own
    kind = text(settings, "kind")
    if kind in _BRIDGES:
        return "lan"
    routes = _ROUTER_WORDS.search(f"{name} {text(settings, 'image')} {text(settings, 'group')}")
    return "host" if kind == "linux" and degree == 1 and not routes else "router"
