"""Reads GraphML, as the Internet Topology Zoo, networkx and yEd write it."""

from emulation.topology.attributes import EdgeRecord, NodeRecord, from_records
from emulation.topology.builder import FormatError, TopologyBuilder
from emulation.topology.xml_tree import Element


def read_graphml(root: Element) -> TopologyBuilder:
    graphs = list(root.find("graph"))
    if len(graphs) != 1:
        raise FormatError(f"expected one <graph>, found {len(graphs)}", root.line)
    graph = graphs[0]
    for element in (*graph.find("hyperedge"), *graph.find("node/graph")):
        raise FormatError("hyperedges and nested graphs are not supported", element.line)

    keys = list(root.find("key"))
    names = {key.attributes.get("id"): key.attributes.get("attr.name", "").lower() for key in keys}
    defaults = {
        tag: {
            names[key.attributes.get("id")]: key.text_at("default")
            for key in keys
            if key.attributes.get("for", "all") in (tag, "all")
        }
        for tag in ("graph", "node", "edge")
    }

    def data(element: Element) -> dict[str, str]:
        own = {names.get(each.attributes.get("key"), ""): each.text for each in element.find("data")}
        values = defaults[element.tag] | own
        values.pop("", None)  # yEd's keys for its drawing have no name.
        return values if values.get("label") else values | {"label": _drawn_label(element)}

    by_default = "true" if graph.attributes.get("edgedefault") == "directed" else "false"
    nodes = [NodeRecord(each.attributes.get("id", ""), data(each), each.line) for each in graph.find("node")]
    edges = [
        EdgeRecord(
            (each.attributes.get("source", ""), each.attributes.get("target", "")),
            data(each),
            each.line,
            each.attributes.get("directed", by_default) == "true",
        )
        for each in graph.find("edge")
    ]
    return from_records(nodes, edges, data(graph))


def _drawn_label(element: Element) -> str:
    """yEd keeps a label inside the shape that it draws."""
    shapes = (shape for data in element.find("data") for shape in data.children)
    labels = (
        each.text for shape in shapes for each in shape.children if each.tag in ("NodeLabel", "EdgeLabel")
    )
    return next(filter(None, labels), "")
