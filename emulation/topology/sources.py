"""Finds the topology that a command line names, and the reader for its format."""

import os
import re
from collections.abc import Callable
from importlib import resources
from pathlib import Path

from msgspec.structs import replace

from emulation.topology.builder import FormatError, TopologyBuilder, check_size
from emulation.topology.catalogue import COLLECTIONS, read_catalogue
from emulation.topology.decoding import decode
from emulation.topology.edge_list import read_edge_list
from emulation.topology.generators import GENERATORS, generate
from emulation.topology.gml import read_gml
from emulation.topology.graphml import read_graphml
from emulation.topology.model import Topology
from emulation.topology.native import read_yaml
from emulation.topology.sndlib import read_sndlib_text, read_sndlib_xml
from emulation.topology.xml_tree import parse_xml
from qosd.base.errors import UserError
from qosd.base.schema import read_bytes, suggest
from topologies import built_in

SPEC_HELP = "a file, a built-in name such as fish, zoo:Geant2012, sndlib:germany50, or grid:10x10"

_MAX_BASES = 20
_YAML_START = re.compile(r"""---|%YAML|\{|["']?\w+["']?:(\s|$)""")
_GML_START = re.compile(r'(graph\s*(\[|$)|creator\s+")', re.IGNORECASE)
_SNDLIB_START = re.compile(r"\?SNDlib|(META|NODES)\s*\(")


def load_topology(spec: str, folder: Path = Path()) -> Topology:
    """Loads the topology that `spec` names, taking a relative path from `folder`. Raises UserError."""
    return _load(spec, folder, ())


def _load(spec: str, folder: Path, readers: tuple[str, ...]) -> Topology:
    """`readers` are the files whose `base` led here."""
    path = folder / os.path.expanduser(spec)
    is_file = os.path.exists(path) and not os.path.isdir(path)
    try:
        topology = _load_file(path, readers) if is_file else _load_named(spec, path)
        check_size(len(topology.routers), len(topology.links))
    except FormatError as error:
        raise UserError(f"{path if is_file else spec}: {error}") from None
    return topology


def _load_named(spec: str, path: Path) -> Topology:
    kind, colon, rest = spec.partition(":")
    kind = kind.lower()
    if kind in GENERATORS:
        return generate(kind, rest)
    if colon and kind in COLLECTIONS:
        return read_catalogue(kind, rest.strip()).finish(rest.strip())
    if not colon and kind in built_in():
        text = resources.files("topologies").joinpath(f"{kind}.yaml").read_text("utf-8")
        return read_yaml(text, kind, kind, load_topology)
    if spec and os.path.isdir(path):
        raise FormatError("this is a folder; name a topology file")
    if colon and kind.isalpha():
        raise FormatError(
            f"no such file, collection or generator; {suggest(kind, [*COLLECTIONS, *GENERATORS])}"
        )
    if "/" in spec or "." in spec:
        raise FormatError("no such file")
    raise FormatError(f"no such file or built-in topology; {suggest(spec, built_in())}")


def _load_file(path: Path, readers: tuple[str, ...]) -> Topology:
    identity = os.path.realpath(path)
    if identity in readers or len(readers) > _MAX_BASES:
        raise FormatError(f"a file cannot be its own base, nor lie more than {_MAX_BASES} bases deep")
    text, notes = decode(read_bytes(path), str(path))
    if not text.strip():
        raise FormatError("the file is empty")
    name = "".join(c if c.isprintable() else "_" for c in path.stem)
    if reader := _foreign_reader(text, path.suffix.lower()):
        topology = reader(text).finish(name)
    else:
        topology = read_yaml(
            text, str(path), name, lambda base: _load(base, path.parent, (*readers, identity))
        )
    return replace(topology, notes=(*notes, *topology.notes))


def _foreign_reader(text: str, suffix: str) -> Callable[[str], TopologyBuilder] | None:
    """Returns None for our own YAML. The content counts most, since downloads often end in .txt or .xml."""
    first = re.search(r"^[^\S\n]*([^#\s].*)", text, re.MULTILINE)
    start = first[1].rstrip() if first else ""
    if suffix in (".yaml", ".yml", ".json"):
        return None
    if suffix in (".csv", ".tsv"):
        return read_edge_list
    if start.startswith("<") or suffix in (".xml", ".graphml"):
        return _read_xml
    if _GML_START.match(start) or suffix == ".gml":
        return read_gml
    if _SNDLIB_START.match(start):
        return read_sndlib_text
    if _YAML_START.match(start):
        return None
    if suffix in (".txt", ".edges", ".edgelist", ".dat", ""):
        return read_edge_list
    raise FormatError("this is not YAML, GraphML, GML or SNDlib; an edge list's name ends in .txt or .csv")


def _read_xml(text: str) -> TopologyBuilder:
    root = parse_xml(text)
    if root.tag == "graphml":
        return read_graphml(root)
    if root.tag == "network":
        return read_sndlib_xml(root)
    raise FormatError(f"expected GraphML or an SNDlib network, found <{root.tag}>", root.line)
