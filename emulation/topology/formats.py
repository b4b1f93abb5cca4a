"""Chooses the reader for a file. The content counts most, since downloads often end in .txt or .xml."""

import re
from pathlib import Path

from emulation.topology import repetita, rocketfuel
from emulation.topology.builder import FormatError, TopologyBuilder
from emulation.topology.containerlab import read_containerlab
from emulation.topology.dot import read_dot
from emulation.topology.edge_list import read_edge_list
from emulation.topology.gml import read_gml
from emulation.topology.graphml import read_graphml
from emulation.topology.node_link import read_node_link
from emulation.topology.sndlib import read_sndlib_text, read_sndlib_xml
from emulation.topology.unsupported import READABLE, refuse_by_name, unreadable
from emulation.topology.xml_tree import parse_xml
from emulation.topology.yaml_file import untyped_yaml

_YAML_START = re.compile(r"""---|%YAML|\{|["']?\w+["']?:(\s|$)""")
_GML_START = re.compile(r'(graph\s*(\[|$)|creator\s+")', re.IGNORECASE)
_DOT_START = re.compile(
    r'(\s|(#|//).*\n|/\*(?s:.*?)\*/)*+(strict\s+)?(di)?graph\b\s*("[^"]*"|[\w.]*)\s*\{', re.I
)
_SNDLIB_START = re.compile(r"\?SNDlib|(META|NODES)\s*\(")
_OUR_KEYS = re.compile(r"""^ ?["']?(routers|base)["']?\s*:|"(routers|base)"\s*:""", re.MULTILINE)


def read_foreign(text: str, path: Path) -> TopologyBuilder | None:
    """Returns None for our own YAML."""
    suffix = path.suffix.lower()
    first = re.search(r"^[^\S\n]*([^#\s].*)", text, re.MULTILINE)
    start = first[1].rstrip() if first else ""
    if repetita.GRAPH_START.match(start):
        return repetita.read_repetita(text)
    if repetita.ARC_LIST_START.match(start):
        return repetita.read_arc_list(text)
    if repetita.DEMANDS_START.match(start):
        raise FormatError("this file has only demands; name its .graph, and give this one with --demands")
    if suffix in (".yaml", ".yml", ".json"):
        return _read_yaml_or_json(text, start, path)
    if suffix in (".csv", ".tsv"):
        return read_edge_list(text)
    if rocketfuel.FILE_NAME.search(path.name):
        return rocketfuel.read_rocketfuel(text, path)
    if start.startswith("<") or suffix in (".xml", ".graphml"):
        return _read_xml(text)
    if _DOT_START.match(text) or suffix in (".dot", ".gv"):
        return read_dot(text)
    if _GML_START.match(start) or suffix == ".gml":
        return read_gml(text)
    if _SNDLIB_START.match(start):
        return read_sndlib_text(text)
    if _YAML_START.match(start):
        return _read_yaml_or_json(text, start, path)
    refuse_by_name(text)
    if suffix == ".intra":
        raise FormatError(
            "Rocketfuel's files are told apart by name; call it weights.intra or latencies.intra"
        )
    if suffix in (".txt", ".edges", ".edgelist", ".dat", ""):
        return read_edge_list(text)
    raise FormatError(f"this is not {READABLE}; an edge list's name ends in .txt or .csv")


def _read_yaml_or_json(text: str, start: str, path: Path) -> TopologyBuilder | None:
    is_scenario = re.search(r"^duration\s*:", text, re.MULTILINE)
    if _OUR_KEYS.search(text) and not is_scenario:
        return None
    if not re.search(r"^topology\s*:", text, re.MULTILINE):
        refuse_by_name(text)  # Before parsing, as some of these formats only begin like YAML.
    if start.startswith("{") and re.search(r'"nodes"\s*:\s*\[', text):
        return read_node_link(text)
    document = untyped_yaml(text, str(path))
    if not isinstance(document, dict):
        return None
    if "topology" in document and is_scenario:
        raise FormatError("this is a scenario and not a topology; give it to `qoslab run`")
    if isinstance(document.get("topology"), dict) and isinstance(document["topology"].get("nodes"), dict):
        return read_containerlab(document)
    refuse_by_name(text)
    if "nodes" in document:
        raise FormatError(f"{unreadable('a netlab topology')}. In qoslab's YAML, 'nodes' is called 'routers'")
    return None


def _read_xml(text: str) -> TopologyBuilder:
    root = parse_xml(text)
    if root.tag == "graphml":
        return read_graphml(root)
    if root.tag == "network":
        return read_sndlib_xml(root)
    refuse_by_name(text)
    raise FormatError(f"expected GraphML or an SNDlib network, found <{root.tag}>", root.line)
