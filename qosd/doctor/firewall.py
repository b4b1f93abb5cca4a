"""Checks whether the firewall lets OSPF, BFD and forwarded packets through."""

import json
import subprocess
from collections.abc import Iterator
from pathlib import Path

from packets.bfd import BFD_PORT
from packets.codepoints import IP_PROTOCOL
from qosd.config.settings import Settings
from qosd.doctor.finding import Finding
from qosd.doctor.nft_command import run_nft
from qosd.doctor.rule_walk import Firewall, Packet
from qosd.linux.nftables import Nftables, has_foreign_tables

_UDP = 17


def check_filters(settings: Settings | None) -> Iterator[Finding]:
    if _has_legacy_tables():
        problem = "ip6tables-legacy is in use, and qosd cannot read its rules"
        remedy = (
            f"see that it accepts protocol {IP_PROTOCOL} and forwarding, and that any rpfilter is --loose"
        )
        yield Finding("advice", "firewall", problem, remedy)
    if not has_foreign_tables():
        return
    try:
        firewall = Firewall(
            json.loads(run_nft("--json", "--numeric-protocol", "list", "ruleset"))["nftables"]
        )
    except (OSError, ValueError, subprocess.SubprocessError):
        yield Finding(
            "warning", "firewall", "its rules cannot be read", "see that `nft -j list ruleset` works"
        )
        return
    seen = set()
    for what, rule, hooks, packet in _probes(settings):
        for drop in firewall.drops(hooks, packet):
            if (what, drop.chain) not in seen:
                seen.add((what, drop.chain))
                problem = f"{drop.chain} {'drops' if drop.certain else 'may drop'} {what}"
                remedy = (
                    f"add to the firewall's own configuration: nft insert rule {drop.chain} {rule} accept"
                )
                yield Finding("error" if drop.certain else "warning", "firewall", problem, remedy)


def check_reverse_path_filters() -> Iterator[Finding]:
    if not has_foreign_tables():
        return
    nftables = Nftables(lambda: None, lambda: None)
    try:
        rules = nftables.read_rpf_rules()
    finally:
        nftables.close()
    for table, chain in sorted({(each.table, each.chain) for each in rules if not each.uses_mark}):
        problem = (
            f"the reverse-path filter in {table} {chain} would drop rerouted packets, so recovery is off"
        )
        yield Finding("warning", "firewall", problem, "add `. mark` or --validmark to its lookup")


def _probes(settings: Settings | None) -> Iterator[tuple[str, str, tuple[str, ...], Packet]]:
    """Yields packets that must pass, each with its name, a rule that would accept it, and its hooks."""
    arriving, leaving = ("prerouting", "input"), ("output", "postrouting")
    active = {each.name: each.bfd for each in settings.interfaces if not each.passive} if settings else {}
    names: list[str | None] = [*active] or [None]
    for name, following in zip(names, [*names[1:], names[0]], strict=True):
        ospf = f"meta l4proto {IP_PROTOCOL}"
        for destination in ("ff02::5", "fe80::2"):
            yield "OSPF packets", ospf, arriving, Packet(name, None, IP_PROTOCOL, "fe80::1", destination)
            yield "OSPF packets", ospf, leaving, Packet(None, name, IP_PROTOCOL, "fe80::1", destination)
        if name and active[name]:
            for hooks, into, out in ((arriving, name, None), (leaving, None, name)):
                bfd = Packet(into, out, _UDP, "fe80::1", "fe80::2", BFD_PORT)
                yield "BFD packets", f"udp dport {BFD_PORT}", hooks, bfd
        yield "forwarded packets", "meta nfproto ipv6", ("forward",), Packet(name, following)


def _has_legacy_tables() -> bool:
    try:
        return bool(Path("/proc/self/net/ip6_tables_names").read_text())
    except OSError:
        return False
