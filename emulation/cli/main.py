"""The entry point of `qoslab`."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from qosd.cli.output import run_command

_MODULES = {
    "demo": "demo",
    "up": "up",
    "status": "status",
    "exec": "execute",
    "cli": "prompt",
    "fail": "faults",
    "restore": "faults",
    "impair": "faults",
    "capture": "capture",
    "traffic": "traffic",
    "view": "view",
    "down": "down",
    "run": "run",
    "compare": "compare",
    "report": "report",
    "paper": "paper",
    "optimum": "paper",
    "info": "info",
    "route": "route",
    "export": "export",
    "agent": "agent",
}
"""Maps commands to modules. Only the given command's module is imported, so that `exec` starts quickly."""


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="qoslab",
        description="Run a network of OSPFv3 routers on this machine, or on several.",
        epilog="example:\n  qoslab up fish\n  qoslab status\n  qoslab down",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--lab", metavar="NAME", help="which lab; may also follow the command")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    modules = [_MODULES[words[0]]] if words and words[0] in _MODULES else dict.fromkeys(_MODULES.values())
    for module in modules:
        importlib.import_module(f"emulation.cli.{module}").register(commands)
    return run_command(parser, words)
