"""Checks, before anything is made, that this machine can hold a lab. Changes none of its settings."""

import os
import resource
import shutil
from pathlib import Path

from emulation.lab.directory import require_root, search_path
from emulation.lab.launcher import forking_wanted
from emulation.lab.namespace import Namespace
from emulation.plan.plan import LabPlan
from emulation.plan.stock_configs import FRR_PROGRAMS
from qosd.base.errors import UserError

_PACKAGES = {"mnexec": "mininet", "ip": "iproute2", "tc": "iproute2", "nft": "nftables"}
_DAEMON_PACKAGES = {"frr": {str(FRR_PROGRAMS / "ospf6d"): "frr"}, "bird": {"bird": "bird2"}}
_SYSCTLS = Path("/proc/sys")


def check_machine(plan: LabPlan) -> None:
    require_root()
    forking_wanted()
    needed = dict(_PACKAGES)
    for router in plan.routers:
        needed |= _DAEMON_PACKAGES.get(router.daemon or "", {})
    if missing := [tool for tool in needed if not shutil.which(tool, path=search_path())]:
        packages = " ".join(dict.fromkeys(needed[tool] for tool in missing))
        raise UserError(f"cannot find {', '.join(missing)}: run `apt-get install {packages}`")
    if not (_SYSCTLS / "net/ipv6").exists():
        raise UserError("this kernel has no IPv6: boot it without ipv6.disable=1")
    try:
        Namespace.of(os.getpid())
    except OSError as error:
        raise UserError(
            f"a lab needs Linux 5.14 or later, and a privileged container if any: {error}"
        ) from None
    check_limits(plan)


def check_limits(plan: LabPlan, sysctls: Path = _SYSCTLS) -> None:
    def read(name: str) -> int | None:
        path = sysctls / name.replace(".", "/")
        return int(path.read_text()) if path.exists() else None

    # One table serves all namespaces. Each port needs its peers and two multicast groups.
    entries = sum(len(segment.ports) * (len(segment.ports) + 1) for segment in plan.segments)
    table = "net.ipv6.neigh.default.gc_thresh"
    if (limit := read(f"{table}3")) and entries > limit:
        raise UserError(
            f"this lab needs about {entries} IPv6 neighbour entries and the machine allows {limit}: "
            f"run `sysctl -w {table}2={2 * entries} {table}3={4 * entries}`"
        )
    terminals = len(plan.nodes) + (read("kernel.pty.nr") or 0)
    if (limit := read("kernel.pty.max")) and terminals > limit:
        raise UserError(
            f"Mininet needs a terminal for each of {len(plan.nodes)} nodes and the machine allows {limit} "
            f"in all: run `sysctl -w kernel.pty.max={2 * terminals}`"
        )
    files, limit = open_files_needed(plan), resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    if files > limit:
        raise UserError(
            f"this lab needs {files} open files and the hard limit is {limit}: "
            f"run `ulimit -n {files}` in a root shell and start the lab from there"
        )


def open_files_needed(plan: LabPlan) -> int:
    """The supervisor needs two files for each Mininet shell, and the delay line one for each port."""
    return 64 + max(2 * len(plan.nodes), sum(len(node.ports) for node in plan.nodes.values()))
