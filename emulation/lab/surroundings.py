"""Gives a command in a node what it needs to find that node's daemon, and to know the other nodes by name.

`qoslab exec` imports this file, so it imports little.
"""

import json
import os
import shlex
import shutil
import socket
import sysconfig
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from emulation.plan.plan import LabPlan


def node_variables(folder: Path, key: str, name: str, search_path: str) -> dict[str, str]:
    """Returns the variables for a command in a node of the lab that has this folder."""
    return {
        "QOSLAB_NODE": name,
        "QOSLAB_NODE_DIR": str(folder / key),
        "QOSD_SOCKET": str(folder / key / "qosd.sock"),
        "QOSD_NAMES": str(folder / "names.json"),
        "PATH": os.pathsep.join([str(folder / "bin"), sysconfig.get_path("scripts"), search_path]),
    }


def write_names(folder: Path, plan: "LabPlan", more_hosts: str = "") -> Path:
    """Writes the names for `qosd`, and returns a file to mount on /etc/hosts."""
    names = {
        node.name: {"address": node.address, "prefix": f"{node.address}/128"}
        for node in plan.routers + plan.hosts
    }
    for router in plan.routers:
        names[router.name]["router_id"] = router.router_id
    for host in plan.hosts:
        names[host.name]["prefix"] = str(plan.segment(host.ports[0]).prefix)
    (folder / "names.json").write_text(json.dumps(names))
    hosts = folder / "hosts"
    hosts.write_text(
        f"{plan.hosts_file()}{more_hosts}127.0.0.1 localhost {socket.gethostname()}\n::1 localhost\n"
    )
    return hosts


def write_tools(folder: Path, options: Mapping[str, str], search_path: str) -> None:
    """Writes a wrapper that adds the options, for each of these programs that is installed."""
    for tool, words in options.items():
        if real := shutil.which(tool, path=search_path):
            (folder / "bin" / tool).write_text(f'#!/bin/sh\nexec {shlex.quote(real)} {words} "$@"\n')
            (folder / "bin" / tool).chmod(0o755)
