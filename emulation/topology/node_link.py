"""Reads the node-link JSON of networkx, D3 and NetJSON."""

import json
from typing import Any

from emulation.topology.attributes import EdgeRecord, NodeRecord, from_records
from emulation.topology.builder import FormatError, TopologyBuilder, check_size


def read_node_link(text: str) -> TopologyBuilder:
    try:
        # Numbers stay as they were typed, so that the node 1.10 keeps its name.
        graph = json.loads(text, parse_int=str, parse_float=str, parse_constant=str)
    except json.JSONDecodeError as error:
        raise FormatError(f"not valid JSON: {error.msg}", error.lineno) from None
    except RecursionError:
        raise FormatError("the JSON is nested too deeply") from None
    nodes = _records(graph, "nodes")
    # networkx says "edges" from 3.6 on.
    edges = _records(graph, "edges" if "edges" in graph else "links")
    # Without IDs, D3's links refer to their nodes by position, or else by name.
    named = {node.get("name") for node in nodes}
    by_name = bool(edges) and all(edge.get(end) in named for edge in edges for end in ("source", "target"))
    return from_records(
        [
            NodeRecord(node.get("id", node.get("name", "") if by_name else str(position)), node)
            for position, node in enumerate(nodes)
        ],
        [
            EdgeRecord(
                (edge.get("source", ""), edge.get("target", "")),
                edge,
                directed=graph.get("directed") is not False,
            )
            for edge in edges
        ],
        _attributes(graph["graph"]) if isinstance(graph.get("graph"), dict) else {},
    )


def _records(graph: Any, key: str) -> list[dict[str, str]]:
    records = graph.get(key) if isinstance(graph, dict) else None
    if not isinstance(records, list) or not all(isinstance(each, dict) for each in records):
        raise FormatError(f"node-link JSON needs {key!r}, a list of objects")
    check_size(0, len(records) // 2)
    return [_attributes(each) for each in records]


def _attributes(record: dict[str, Any]) -> dict[str, str]:
    return {name.lower(): _text(value) for name, value in record.items() if value is not None}


def _text(value: object) -> str:
    if isinstance(value, list):  # A grid's nodes are pairs of numbers.
        return "-".join(each if isinstance(each, str) else "..." for each in value)
    return "..." if isinstance(value, dict) else str(value).strip()
