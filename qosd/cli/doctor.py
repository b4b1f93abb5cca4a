"""`qosd doctor`."""

import argparse
import sys
from pathlib import Path

from qosd.base.errors import UserError
from qosd.cli.output import Commands, add_command, note, print_json, print_table
from qosd.config.toml_file import load_config

_SERVICE_CONFIG = Path("/etc/qosd/qosd.toml")


def register(commands: Commands) -> None:
    summary = "say what on this machine will break routing or recovery, and how to mend it"
    doctor = add_command(commands, "doctor", _doctor, summary, "sudo qosd doctor r1.toml")
    meaning = f"the router's configuration, for its interfaces (default: {_SERVICE_CONFIG}, if it exists)"
    doctor.add_argument("config", metavar="CONFIG", type=Path, nargs="?", help=meaning)


def _doctor(arguments: argparse.Namespace) -> int:
    if sys.platform != "linux":
        raise UserError("the daemon runs only on Linux")
    from qosd.doctor.examination import examine  # Netlink would slow every other command.

    path = arguments.config or (_SERVICE_CONFIG if _SERVICE_CONFIG.exists() else None)
    findings = examine(load_config(path) if path else None)
    healthy = all(each.severity == "advice" for each in findings)
    if path is None:
        note("no configuration is given, so no interface is checked")
    if arguments.json:
        print_json({"ok": healthy, "findings": [each._asdict() for each in findings]})
        return int(not healthy)
    if findings:
        rows = [row for *found, remedy in findings for row in (found, (" ", " ", f"remedy: {remedy}"))]
        print_table(("SEVERITY", "SUBJECT", "FINDING"), rows)
    if healthy:
        print("nothing here will break routing or recovery")
    return int(not healthy)
