"""Reads Graphviz's DOT, which pydot parses."""

import html
import itertools
import re
import warnings
from collections.abc import Mapping
from typing import Any

from emulation.topology.attributes import EdgeRecord, NodeRecord, from_records
from emulation.topology.builder import FormatError, TopologyBuilder, check_size

# pydot reads about 5 kB a second, and parses a subgraph again for each level that it is nested.
_MOST_CHARACTERS = 300_000
_MOST_LEVELS = 6
_QUOTED = r'"(?:[^"\\]|\\.)*"'


def read_dot(text: str) -> TopologyBuilder:
    graph = _parse(text)
    walk = _Walk(directed=graph["type"] == "digraph", strict=graph["strict"])
    walk.visit(graph, {}, {})
    nodes = [NodeRecord(key, attributes) for key, attributes in walk.nodes.items()]
    return from_records(nodes, list(walk.edges.values()), _attributes(graph))


def _parse(text: str) -> Mapping[str, Any]:
    with warnings.catch_warnings():  # pydot uses names that pyparsing has deprecated.
        warnings.simplefilter("ignore")
        from pydot.dot_parser import GraphParser
        from pyparsing import ParseBaseException

    if len(text) > _MOST_CHARACTERS:
        raise FormatError(f"a DOT file may hold at most {_MOST_CHARACTERS:,} characters")
    steps = ({"{": 1, "}": -1}.get(token, 0) for token in re.findall(rf"{_QUOTED}|[{{}}]", text, re.DOTALL))
    if max(itertools.accumulate(steps), default=0) > _MOST_LEVELS:
        raise FormatError(f"subgraphs may be nested at most {_MOST_LEVELS - 1} deep")
    try:
        # Not graph_from_dot_data, which prints its errors and ignores what follows one.
        graphs = GraphParser.parser.parse_string(text, parse_all=True)
    except ParseBaseException as error:
        raise FormatError(f"not valid DOT, from {error.line.strip()[:40]!r} on", error.lineno) from None
    except RecursionError:
        raise FormatError("the DOT is nested too deeply") from None
    if len(graphs) != 1:
        raise FormatError(f"expected one graph, found {len(graphs)}")
    found: Mapping[str, Any] = graphs[0].obj_dict
    return found


class _Walk:
    """Collects nodes and edges in the file's order, since a default applies only to what follows it."""

    def __init__(self, *, directed: bool, strict: bool) -> None:
        self.nodes: dict[str, dict[str, str]] = {}
        self.edges: dict[object, EdgeRecord] = {}
        self._directed = directed
        self._strict = strict

    def visit(
        self, graph: Mapping[str, Any], for_nodes: dict[str, str], for_edges: dict[str, str]
    ) -> list[str]:
        """Returns the nodes that the graph or subgraph names."""
        named: list[str] = []
        statements = [
            each for kind in ("nodes", "edges", "subgraphs") for same in graph[kind].values() for each in same
        ]
        for statement in sorted(statements, key=lambda each: each["sequence"]):
            own = _attributes(statement)
            if "points" in statement:
                sources, targets = (self._end(end, for_nodes, for_edges) for end in statement["points"])
                named += sources + targets
                for ends in itertools.product(sources, targets):
                    self._add_edge(ends, for_edges | own)
            elif "nodes" in statement:
                named += self.visit(statement, for_nodes, for_edges)
            elif statement["name"] == "node":
                for_nodes = for_nodes | own
            elif statement["name"] == "edge":
                for_edges = for_edges | own
            elif statement["name"] != "graph":
                named += self._end(statement["name"], for_nodes, for_edges)
                self.nodes[named[-1]] |= own
        return list(dict.fromkeys(named))

    def _end(self, end: Any, for_nodes: dict[str, str], for_edges: dict[str, str]) -> list[str]:
        if isinstance(end, Mapping):
            return self.visit(end, for_nodes, for_edges)
        without_port = re.match(rf"{_QUOTED}|<.*>|[^:]*", str(end), re.DOTALL)
        assert without_port
        key = _text(without_port[0])
        self.nodes.setdefault(key, dict(for_nodes))
        return [key]

    def _add_edge(self, ends: tuple[str, str], attributes: dict[str, str]) -> None:
        # A strict graph has at most one edge between two nodes.
        key = (ends if self._directed else frozenset(ends)) if self._strict else len(self.edges)
        earlier = self.edges[key].attributes if key in self.edges else {}
        self.edges[key] = EdgeRecord(ends, {**earlier, **attributes}, directed=self._directed)
        check_size(len(self.nodes), len(self.edges) // 2)


def _attributes(statement: Mapping[str, Any]) -> dict[str, str]:
    values = {_text(name).lower(): _text(value or "") for name, value in statement["attributes"].items()}
    return {name: "" if value == "\\N" else value for name, value in values.items()}  # \N is the node's ID.


def _text(token: str) -> str:
    if token.startswith('"'):
        escapes = {"\n": "", '"': '"', "\\": "\\", "n": " ", "l": " ", "r": " "}
        token = re.sub(r"\\(.)", lambda match: escapes.get(match[1], match[0]), token[1:-1], flags=re.DOTALL)
    elif token.startswith("<"):
        token = re.sub(r"<[^<>]*>", " ", token[1:-1])
    return re.sub(r"&#?\w{1,10};", lambda entity: html.unescape(entity[0]), token).strip()
