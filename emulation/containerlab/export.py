"""Writes the topology file, each node's folder, and the context from which the image is built."""

import importlib.metadata
import re
import shutil
import tempfile
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any

import yaml

import packets
import qosd
from emulation.containerlab.nodes import NODE_FOLDER, START_SCRIPT, node_files
from emulation.plan.conditions import Conditions
from emulation.plan.plan import LabPlan
from qosd.base.errors import UserError

_IMAGE = re.compile(r"[a-z0-9][\w.:/@-]*", re.ASCII)
_LABEL_LENGTH = 24  # Kubernetes has 63 characters for the lab's name, the node's and a suffix.
_DAEMON_LIBRARIES = ("asyncio-dgram", "msgspec", "pyroute2", "tomli-w")
_DOCKERFILE = """\
# Every node of the lab runs this image. qosd is the copy beside this file.
FROM debian:12-slim
RUN apt-get update \\
 && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \\
    python3-venv iproute2 nftables procps iputils-ping tcpdump iperf3 frr bird2 \\
 && rm -rf /var/lib/apt/lists/*
COPY requirements.txt /opt/qosd/
RUN python3 -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir -r /opt/qosd/requirements.txt
COPY qosd /opt/qosd/qosd
COPY packets /opt/qosd/packets
RUN printf '#!/bin/sh\\nPYTHONPATH=/opt/qosd exec /opt/venv/bin/python -m qosd "$@"\\n' \\
    >/usr/local/bin/qosd && chmod 755 /usr/local/bin/qosd
ENV QOSD_SOCKET=/run/qosd.sock
"""


def export_lab(plan: LabPlan, folder: Path, image: str) -> Path:
    """Writes the lab into `folder` and returns the topology file. A failure leaves the folder empty."""
    if not _IMAGE.fullmatch(image):
        raise UserError(f"{image!r} cannot name an image; give such as registry.example/qoslab-node:1")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UserError(f"{folder}: it exists and is not an empty folder; remove it or choose another name")
    conditions = Conditions.initial(plan)
    names = container_names(plan)
    lab_name = _label(plan.topology.name) or "lab"
    nodes = {names[key]: node_files(plan, node, conditions) for key, node in plan.nodes.items()}
    files = {f"nodes/{node}/{name}": text for node, own in nodes.items() for name, text in own.items()}
    description = {"name": lab_name, "topology": _topology(plan, names, nodes, image)}
    files[f"{lab_name}.clab.yml"] = yaml.safe_dump(description, sort_keys=False)
    files["image/Dockerfile"] = _DOCKERFILE
    files["image/requirements.txt"] = "".join(
        f"{name}=={importlib.metadata.version(name)}\n" for name in _DAEMON_LIBRARIES
    )
    _write(folder, files)
    return folder / f"{lab_name}.clab.yml"


def container_names(plan: LabPlan) -> dict[str, str]:
    """Maps node keys to container names.

    They are DNS labels, as Kubernetes demands, so containerlab expands nothing in them.
    """
    labels = {key: key if node.kind == "lan" else _label(node.name) for key, node in plan.nodes.items()}
    # These three are special as ends of a link.
    uses = Counter([*labels.values(), "", "host", "macvlan", "mgmt-net"])
    # No label has two hyphens in a row, so these cannot clash with one.
    return {key: label if uses[label] == 1 else f"{label or 'node'}--{key}" for key, label in labels.items()}


def _label(text: str) -> str:
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    label = "-".join(re.findall("[a-z0-9]+", plain))
    return (f"n{label}" if label[:1].isdigit() else label)[:_LABEL_LENGTH].rstrip("-")


def _topology(
    plan: LabPlan, names: dict[str, str], files: dict[str, dict[str, str]], image: str
) -> dict[str, Any]:
    nodes = {
        node: {
            "kind": "linux",
            "image": image,
            "cmd": f"sh {NODE_FOLDER}/{START_SCRIPT}",
            "binds": [f"nodes/{node}/{name}:{NODE_FOLDER}/{name}:ro" for name in own],
        }
        for node, own in files.items()
    }
    links = [
        {"endpoints": [f"{names[port.node]}:{port.name}" for port in cable]}
        for segment in plan.segments
        for cable in segment.cables
    ]
    return {"nodes": nodes} | ({"links": links} if links else {})  # The schema refuses an empty list.


def _write(folder: Path, files: dict[str, str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as draft:
        for name, text in files.items():
            Path(draft, name).parent.mkdir(parents=True, exist_ok=True)
            Path(draft, name).write_text(text, encoding="utf-8")
        for package in (qosd, packets):
            target = Path(draft, "image", package.__name__)
            shutil.copytree(package.__path__[0], target, ignore=shutil.ignore_patterns("__pycache__"))
        for entry in list(Path(draft).iterdir()):
            entry.rename(folder / entry.name)
