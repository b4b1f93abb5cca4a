"""Reads GraphML, as the Internet Topology Zoo and networkx write it."""

from emulation.topology.attributes import add_edge, add_node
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
        for tag in ("node", "edge")
    }

    def data(element: Element) -> dict[str, str]:
        own = {names.get(each.attributes.get("key"), ""): each.text for each in element.find("data")}
        return defaults[element.tag] | own

    builder = TopologyBuilder()
    for node in graph.find("node"):
        add_node(builder, node.attributes.get("id", ""), data(node), node.line)
    by_default = "true" if graph.attributes.get("edgedefault") == "directed" else "false"
    for edge in graph.find("edge"):
        ends = (edge.attributes.get("source", ""), edge.attributes.get("target", ""))
        directed = edge.attributes.get("directed", by_default) == "true"
        add_edge(builder, ends, data(edge), edge.line, directed=directed)
    return builder
