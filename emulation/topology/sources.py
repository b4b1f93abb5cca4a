"""Finds the topology that a command line names."""

from importlib import resources
from pathlib import Path

from emulation.topology.model import Topology
from emulation.topology.native import read_yaml
from qosd.errors import UserError
from qosd.schema import read_text, suggest


def load_topology(spec: str) -> Topology:
    """A file or a built-in name. Raises UserError."""
    path = Path(spec)
    if path.is_file():
        return read_yaml(read_text(path), spec, path.stem, load_topology)
    if spec.lower() not in builtin_names():
        raise UserError(f"{spec}: no such file or built-in topology; {suggest(spec, builtin_names())}")
    text = resources.files("topologies").joinpath(f"{spec.lower()}.yaml").read_text("utf-8")
    return read_yaml(text, spec, spec.lower(), load_topology)


def builtin_names() -> list[str]:
    files = resources.files("topologies").iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files if file.name.endswith(".yaml"))
