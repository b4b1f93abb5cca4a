"""Topology Zoo and SNDlib networks by name, from the topohub package."""

import json
from importlib import resources

from emulation.topology.builder import FormatError, TopologyBuilder
from emulation.topology.model import Link
from emulation.topology.sndlib import MEGABIT, NO_UNIT
from qosd.base.schema import suggest

COLLECTIONS = {"zoo": "topozoo", "sndlib": "sndlib"}


def read_catalogue(collection: str, name: str) -> TopologyBuilder:
    folder = resources.files("topohub").joinpath("data").joinpath(COLLECTIONS[collection])
    files = {
        file.name.removesuffix(".json"): file for file in folder.iterdir() if file.name.endswith(".json")
    }
    found = next((file for known, file in files.items() if known.lower() == name.lower()), None)
    if found is None:
        raise FormatError(f"topohub has no such network; {suggest(name, sorted(files))}")
    # Not topohub.get(), which decodes by the locale and leaves the file open.
    network = json.loads(found.read_bytes())

    builder = TopologyBuilder()
    if collection == "zoo":
        builder.notes.append(
            "topohub leaves out the speeds, parallel links and unplaced nodes of the Zoo's own files"
        )
    for node in network["nodes"]:
        longitude, latitude = node["pos"]
        builder.add_node(str(node["id"]), str(node.get("name", "")), (latitude, longitude))
    for edge in network["edges"]:
        builder.add_edge(Link(ends=(str(edge["source"]), str(edge["target"]))), None)
    for source, targets in network["graph"]["demands"].items():
        for target, value in targets.items():
            builder.add_demand(source, target, value * MEGABIT)
    if network["graph"]["demands"]:
        builder.notes.append(NO_UNIT)
    return builder
