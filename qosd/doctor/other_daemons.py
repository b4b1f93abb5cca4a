"""Finds other routing daemons by their sockets, which /proc/net lists for this network namespace alone."""

from collections.abc import Iterator
from pathlib import Path

from packets.codepoints import IP_PROTOCOL
from qosd.config.settings import RTPROT_OSPF, KernelSettings, Settings
from qosd.doctor.finding import Finding

_QOSD_RAW_SOCKETS = 2
_ZEBRA_SOCKETS = "/zebra.vty", "/zserv.api"
# At its start, zebra deletes the routes of every protocol that one of FRR's daemons might have installed.
_ZEBRA_PROTOCOLS = {11, 42, 186, 187, RTPROT_OSPF, *range(189, 199)}


def check(settings: Settings | None) -> Iterator[Finding]:
    unix_sockets = [row[-1] for row in _rows("unix")]
    protocol = (settings.kernel if settings else KernelSettings()).protocol
    if protocol in _ZEBRA_PROTOCOLS and any(each.endswith(_ZEBRA_SOCKETS) for each in unix_sockets):
        problem = f"FRR's zebra runs here, and takes routes of protocol {protocol} for its own"
        yield Finding("warning", "zebra", problem, "set protocol = 210 under [kernel]")
    # For a raw socket, the port is the IP protocol.
    speakers = sum(row[1].endswith(f":{IP_PROTOCOL:04X}") for row in _rows("raw6"))
    if speakers > _QOSD_RAW_SOCKETS * ("@qosd" in unix_sockets):
        problem = "another OSPFv3 daemon runs here, and will disturb any link that both use"
        yield Finding(
            "warning", "ospf", problem, "stop it, or give the two different interfaces or instances"
        )


def _rows(table: str) -> list[list[str]]:
    lines = Path("/proc/self/net", table).read_text(errors="replace").split("\n")[1:]
    return [row for row in map(str.split, lines) if row]
