"""Mininet's own prompt, on a running lab."""

import shutil
import sys
from typing import Any

from mininet.cli import CLI
from mininet.log import lg, output

from emulation.lab.directory import search_path
from emulation.lab.lab import Lab
from emulation.mininet.attached import LabNet
from qosd.base.errors import UserError
from qosd.cli.output import note

_TERMINALS = {"xterm": "xterm", "gterm": "gnome-terminal"}


class LabPrompt(CLI):  # type: ignore[misc]
    """Runs until the user leaves. `failed` then says whether a command was refused."""

    failed = False

    def preloop(self) -> None:
        self.identchars = CLI.identchars + "".join(set("".join(self.mn)))
        self.locals["lab"] = self.mn.lab

    def onecmd(self, line: str) -> Any:
        try:
            return super().onecmd(line)
        except (UserError, OSError) as error:
            self.failed = True
            note(f"*** {error}")
            return False

    def default(self, line: str) -> None:
        if (word := self.parseline(line)[0]) not in self.mn:
            raise UserError(f"{word or line!r} is neither a command nor a node; try `help` or `nodes`")
        super().default(line)

    def do_wait(self, _line: str) -> None:
        """Wait until the routes have converged."""
        self.mn.lab.wait_converged()

    def do_switch(self, line: str) -> None:
        """Fail or restore a router. Usage: switch NAME stop|start"""
        match line.split():
            case [name, "start" | "stop" as action] if name in self.mn:
                getattr(self.mn[name], action)()
            case _:
                raise UserError("usage: switch NODE stop|start")

    def do_dpctl(self, _line: str) -> None:
        """A lab has no OpenFlow switches."""
        raise UserError("a lab has routers and no OpenFlow switches; try `NODE qosd show routes`")

    def do_xterm(self, line: str, term: str = "xterm") -> None:
        """Open a terminal in each of these nodes. Usage: xterm NODE..."""
        if not shutil.which(program := _TERMINALS[term], path=search_path()):
            raise UserError(f"cannot find {program}: install it, or use `qoslab exec NODE -- bash`")
        super().do_xterm(line, term)

    def waitForNode(self, node: Any) -> None:
        """Mininet would hand the node the rest of a script, as if it had been typed."""
        if self.isatty():
            super().waitForNode(node)
        while node.waiting:
            output(node.monitor())


def run_prompt(lab: Lab) -> bool:
    """Returns whether every command was accepted."""
    net = LabNet(lab)
    lg.setLogLevel("output")
    for handler in lg.handlers:
        handler.setStream(sys.stdout)
    try:
        return not LabPrompt(net).failed
    finally:
        net.stop()
