"""Checks the settings and limits that hold for the whole network namespace."""

import resource
from collections.abc import Iterator
from pathlib import Path

from qosd.doctor.finding import Finding

_LEAST_OPTMEM = 10240  # Below the smallest default, the socket filters may not fit.
_LEAST_OPEN_FILES = 512  # The control socket alone may have 256 clients.


def read_sysctl(*parts: str) -> int | None:
    """Takes the path below /proc/sys/net. Returns None if this kernel or namespace has no such sysctl."""
    try:
        return int(Path("/proc/sys/net", *parts).read_text())
    except OSError:
        return None


def check_forwarding() -> Iterator[Finding]:
    if read_sysctl("ipv6/conf/all/forwarding") == 0:
        yield Finding(
            "error", "forwarding", "IPv6 forwarding is off", "sysctl net.ipv6.conf.all.forwarding=1"
        )
    if read_sysctl("ipv6/fib_multipath_hash_policy") == 0:
        problem = "equal-cost routes ignore ports, so flows without a flow label all take one path"
        yield Finding("advice", "forwarding", problem, "sysctl net.ipv6.fib_multipath_hash_policy=1")


def check_limits() -> Iterator[Finding]:
    if (optmem := read_sysctl("core/optmem_max")) is not None and optmem < _LEAST_OPTMEM:
        problem = f"a socket may have only {optmem} bytes for its options, too few to filter or send packets"
        yield Finding("warning", "limits", problem, "sysctl net.core.optmem_max=20480")
    if (files := resource.getrlimit(resource.RLIMIT_NOFILE)[0]) in range(_LEAST_OPEN_FILES):
        problem = f"only {files} files may be open"
        yield Finding("warning", "limits", problem, "ulimit -n 1024, or LimitNOFILE=1024 in the service")
    # These two are visible only in the first network namespace, and hold for all of them.
    limit = read_sysctl("ipv6/neigh/default/gc_thresh3")
    if limit and (entries := _neighbor_entries()) > 0.8 * limit:
        problem = f"the neighbour table holds {entries} of at most {limit} entries"
        yield Finding("warning", "limits", problem, f"sysctl net.ipv6.neigh.default.gc_thresh3={4 * limit}")


def _neighbor_entries() -> int:
    try:
        return int(Path("/proc/net/stat/ndisc_cache").read_text().splitlines()[1].split()[0], 16)
    except OSError:
        return 0
