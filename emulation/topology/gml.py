"""Reads GML. networkx refuses the Zoo's repeated labels, and its parallel edges without a multigraph flag."""

import html
import re
from dataclasses import dataclass, field

from emulation.topology.attributes import EdgeRecord, NodeRecord, from_records
from emulation.topology.builder import MAX_ELEMENTS, FormatError, TopologyBuilder

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"|[\[\]"]|[^\s\[\]"]+|\n')


@dataclass
class _Block:
    key: str
    line: int
    values: dict[str, str] = field(default_factory=dict)
    blocks: list["_Block"] = field(default_factory=list)

    def find(self, key: str) -> list["_Block"]:
        return [block for block in self.blocks if block.key == key]


def read_gml(text: str) -> TopologyBuilder:
    graphs = _parse(text).find("graph")
    if len(graphs) != 1:
        raise FormatError(f"expected one 'graph [', found {len(graphs)}")
    graph = graphs[0]
    directed = graph.values.get("directed") == "1"
    nodes = [NodeRecord(each.values.get("id", ""), each.values, each.line) for each in graph.find("node")]
    edges = [
        EdgeRecord(
            (each.values.get("source", ""), each.values.get("target", "")), each.values, each.line, directed
        )
        for each in graph.find("edge")
    ]
    return from_records(nodes, edges, graph.values)


def _parse(text: str) -> _Block:
    stack = [_Block("", 0)]
    key, line, blocks = None, 1, 0
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token == "\n" or token.startswith("#"):
            pass
        elif token == '"':
            raise FormatError("not valid GML: this quotation never ends", line)
        elif key is None:
            if token == "]" and len(stack) > 1:
                stack.pop()
            elif token[0].isalpha() or token[0] == "_":
                key = token.lower()
            else:
                raise FormatError(f"not valid GML: expected a key, found {token[:40]!r}", line)
        elif token == "]":
            raise FormatError(f"not valid GML: {key!r} has no value", line)
        elif token == "[":
            if (blocks := blocks + 1) > MAX_ELEMENTS:
                raise FormatError(f"the file may hold at most {MAX_ELEMENTS:,} blocks", line)
            stack[-1].blocks.append(_Block(key, line))
            stack.append(stack[-1].blocks[-1])
            key = None
        else:
            stack[-1].values[key] = _unescape(token.strip('"')).strip()
            key = None
        line += token.count("\n")
    if len(stack) > 1:
        raise FormatError(f"not valid GML: this '{stack[-1].key} [' is never closed", stack[-1].line)
    return stack[0]


def _unescape(text: str) -> str:
    # Only with the semicolon: html.unescape alone would read the "&reg" of "A&region" as an entity.
    return re.sub(r"&#?\w{1,10};", lambda entity: html.unescape(entity[0]), text)
