"""Recognises the formats of other tools that qoslab does not read, so that it can refuse them by name."""

import re

from emulation.topology.builder import FormatError

READABLE = (
    "YAML, GraphML, GML, DOT, node-link JSON, SNDlib, Rocketfuel, containerlab, Mininet or an edge list"
)

_SAMPLE = 100_000
_SIGNATURES = {
    "a Kathara or Netkit lab": r"^[ \t]*(LAB_[A-Z]+ ?=|\w+\[\d+\] ?=)",
    "a Pajek network": r"(?i)^\*vertices\s+\d",
    "a GEXF graph": r"<gexf[\s>]",
    "a draw.io diagram": r"<mx(file|GraphModel)[\s>]",
    "a CORE scenario": r"<scenario[\s>]|^node n\d+ \{",
    "an EVE-NG lab": r"<lab\s[^>]{0,500}name=",
    "an FNSS topology": r"<topology\s+(type|linkdefault)=",
    "a GNS3 project": r'"project_id"\s*:',
    "a MiniEdit file": r'"application"\s*:\s*\{\s*"dpctl"',
    "a Cytoscape graph": r'"elements"\s*:\s*[\[{]',
    "networkx's adjacency JSON": r'"adjacency"\s*:\s*\[',
    "a BRITE topology": r"^Topology: \( ?\d+ Nodes",
    "an OMNeT++ NED file": r"^[ \t]*submodules:",
    "an ns-2 script": r"\[new Simulator\]",
    "a CAIDA AS relationship file": r"^\d+\|\d+\|-1\b",
    "a Matrix Market file": r"^%%MatrixMarket",
    "a Rocketfuel router map (.cch)": r"^-?\d+ @\S+ .{0,30}\(\d+\) .{0,10}->",
    "a Cisco Modeling Labs topology": r"^[ \t-]*node_definition:",
    "a Docker Compose file": r"^services:",
    "a munet topology": r"^[ \t]+(networks-autonumber|connections):",
    "a netlab topology": r"^(provider|module|defaults\.device):|^[ \t]+device:",
}


def refuse_by_name(text: str) -> None:
    """Raises FormatError if the text has the marks of a known format."""
    for name, signature in _SIGNATURES.items():
        if re.search(signature, text[:_SAMPLE], re.MULTILINE):
            raise unreadable(name)


def unreadable(name: str) -> FormatError:
    return FormatError(f"this is {name}, which qoslab does not read; it reads {READABLE}")
