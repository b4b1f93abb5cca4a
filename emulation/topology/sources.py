"""Finds the topology that a command line names: a file, a built-in one, or a generator."""

import os
import re
from importlib import resources
from pathlib import Path

from msgspec.structs import replace

from emulation.topology.builder import FormatError, check_size
from emulation.topology.catalogue import COLLECTIONS, read_catalogue
from emulation.topology.decoding import decode
from emulation.topology.formats import read_foreign
from emulation.topology.generators import GENERATORS, generate
from emulation.topology.matrices import with_demands
from emulation.topology.mininet_file import read_mininet
from emulation.topology.model import Topology
from emulation.topology.native import read_yaml
from qosd.base.errors import UserError
from qosd.base.schema import read_bytes, suggest
from topologies import built_in

SPEC_HELP = "a file, a built-in name such as fish, zoo:Geant2012, sndlib:germany50, or grid:10x10"

_MAX_BASES = 20
_MININET_CHOICE = re.compile(r"(.*\.py):(.*)", re.IGNORECASE)


def load_topology(spec: str | os.PathLike[str], folder: str | os.PathLike[str] = Path()) -> Topology:
    """Loads the topology that `spec` names, taking a relative path from `folder`. Raises UserError."""
    return _load(os.fspath(spec), Path(folder), ())


def _load(spec: str, folder: Path, readers: tuple[str, ...]) -> Topology:
    """`readers` are the files whose `base` led here."""
    choice = ""
    if (chosen := _MININET_CHOICE.fullmatch(spec)) and not os.path.exists(folder / spec):
        spec, choice = chosen.groups()
    path = folder / os.path.expanduser(spec)
    is_file = os.path.exists(path) and not os.path.isdir(path)
    try:
        topology = _load_file(path, choice, readers) if is_file else _load_named(spec, path)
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


def _load_file(path: Path, choice: str, readers: tuple[str, ...]) -> Topology:
    identity = os.path.realpath(path)
    if identity in readers or len(readers) > _MAX_BASES:
        raise FormatError(f"a file cannot be its own base, nor lie more than {_MAX_BASES} bases deep")
    text, notes = decode(read_bytes(path), str(path))
    if not text.strip():
        raise FormatError("the file is empty")
    name = "".join(c if c.isprintable() else "_" for c in path.stem)
    if path.suffix.lower() == ".py":
        topology = read_mininet(text, path, choice, name)
    elif builder := read_foreign(text, path):
        topology = builder.finish(name)
        if path.suffix == ".graph" and os.path.isfile(first := path.with_suffix(".0000.demands")):
            topology = with_demands(topology, first)
    else:
        topology = read_yaml(
            text, str(path), name, lambda base: _load(base, path.parent, (*readers, identity)), path.parent
        )
    return replace(topology, notes=(*notes, *topology.notes))
