"""Writes a topology for other tools: GraphML, Graphviz's DOT, or an SVG map."""

import io
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.sax.saxutils import escape

from emulation.topology.layout import extent, lay_out
from emulation.topology.model import Topology
from qosd.base.errors import UserError
from qosd.base.units import format_rate

if TYPE_CHECKING:
    import networkx

_MARGIN = 70
_SVG_SHAPES = {
    "router": '<circle r="7" fill="#1f6fb2"/>',
    "host": '<rect x="-6" y="-6" width="12" height="12" fill="#3a9152"/>',
    "lan": '<circle r="3" fill="#888"/>',
}
_DOT_SHAPES = {"router": "ellipse", "host": "box", "lan": "point"}


def export_topology(topology: Topology, path: Path) -> None:
    writers: dict[str, Callable[[Topology], str]] = {".graphml": _graphml, ".dot": _dot, ".svg": _svg}
    if path.suffix.lower() not in writers:
        raise UserError(f"{path}: the name must end in one of {', '.join(writers)}")
    text = writers[path.suffix.lower()](topology)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise UserError(f"{path}: the file exists; remove it or choose another name") from None


def _drawing(topology: Topology) -> "networkx.MultiGraph[int]":
    """Returns a graph of the routers, hosts and LANs, with the attribute names that our readers take."""
    import networkx  # Slow to import, and only exports need it.

    graph: networkx.MultiGraph[int] = networkx.MultiGraph()
    names = [router.name for router in topology.routers] + [host.name for host in topology.hosts]
    index = {name: position for position, name in enumerate(names)}
    for router in topology.routers:
        graph.add_node(index[router.name], label=router.name, kind="router")
        if router.latitude is not None:
            graph.add_node(index[router.name], Latitude=router.latitude, Longitude=router.longitude)
    for host in topology.hosts:
        graph.add_node(index[host.name], label=host.name, kind="host")
        graph.add_edge(index[host.name], index[host.router])
    for number, link in enumerate(topology.links, 1):
        figures: dict[str, Any] = {"bandwidth": link.bandwidth, "cost": link.cost}
        figures |= {
            key: f"{value}s" for key, value in (("delay", link.delay), ("jitter", link.jitter)) if value
        }
        if link.loss:
            figures["loss"] = f"{link.loss * 100:.12g}%"
        if len(link.ends) == 2:
            graph.add_edge(index[link.ends[0]], index[link.ends[1]], **figures)
        else:
            lan = len(graph)
            graph.add_node(lan, label=f"lan{number}", kind="lan")
            graph.add_edges_from([(lan, index[end]) for end in link.ends], **figures)
    return graph


def _rate(edge: dict[str, Any]) -> str:
    return format_rate(edge["bandwidth"]) if edge else ""


def _graphml(topology: Topology) -> str:
    import networkx

    graph = _drawing(topology)
    for number, (_, _, data) in enumerate(graph.edges(data=True)):
        data["id"] = f"e{number}"  # networkx would repeat the multigraph's keys as IDs.
    buffer = io.BytesIO()
    networkx.write_graphml_xml(graph, buffer, edge_id_from_attribute="id")
    return buffer.getvalue().decode()


def _dot(topology: Topology) -> str:
    def quoted(text: str) -> str:
        return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") + '"'

    graph = _drawing(topology)
    lines = [f"graph {quoted(topology.name)} {{"]
    for node, data in graph.nodes(data=True):
        kind = data["kind"]
        lines.append(f"  {node} [label={quoted(data['label'])}, shape={_DOT_SHAPES[kind]}, kind={kind}];")
    for a, b, data in graph.edges(data=True):
        lines.append(f"  {a} -- {b} [label={quoted(_rate(data))}];")
    return "\n".join([*lines, "}\n"])


def _svg(topology: Topology) -> str:
    graph = _drawing(topology)
    points = lay_out(graph)
    scale = max(700, 160 * math.sqrt(len(graph))) / extent(points)
    left, top = (min(axis) for axis in zip(*points.values(), strict=True))
    points = {n: ((x - left) * scale + _MARGIN, (y - top) * scale + _MARGIN) for n, (x, y) in points.items()}
    width, height = (max(axis) + _MARGIN for axis in zip(*points.values(), strict=True))
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width:.0f} {height:.0f}"'
        ' font-family="sans-serif" font-size="12" text-anchor="middle">',
        f'<title>{escape(topology.name)}</title><rect width="100%" height="100%" fill="white"/>',
    ]
    for a, b, parallel, data in graph.edges(keys=True, data=True):
        (x1, y1), (x2, y2) = points[a], points[b]
        bend = 12 * (2 * parallel + 1 - graph.number_of_edges(a, b)) / (math.hypot(x2 - x1, y2 - y1) or 1)
        via = f"{(x1 + x2) / 2 + bend * (y1 - y2):.1f} {(y1 + y2) / 2 + bend * (x2 - x1):.1f}"
        thickness = max(1.0, math.log10(data["bandwidth"]) - 5.5) if data else 1.0
        lines.append(
            f'<path d="M{x1:.1f} {y1:.1f} Q{via} {x2:.1f} {y2:.1f}" fill="none" stroke="#aab"'
            f' stroke-width="{thickness:.1f}"><title>{_rate(data)}</title></path>'
        )
    for node, data in graph.nodes(data=True):
        x, y = points[node]
        label = f'<text y="-11">{escape(data["label"])}</text>'
        lines.append(f'<g transform="translate({x:.1f} {y:.1f})">{_SVG_SHAPES[data["kind"]]}{label}</g>')
    return "\n".join([*lines, "</svg>\n"])
