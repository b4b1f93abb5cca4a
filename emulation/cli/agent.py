"""`qoslab agent`: what `up --servers` and the commands after it run on each server."""

import argparse
import contextlib
import ctypes
import os
import signal
import sys

from emulation.cli.execute import exec_command
from emulation.cli.options import interrupt_on_termination
from emulation.lab.directory import LabDirectory
from qosd.base.errors import UserError
from qosd.cli.output import Commands, add_command

_PR_SET_PDEATHSIG = 1


def register(commands: Commands) -> None:
    summary = "hold a server's share of a lab; `up --servers` runs this there, by ssh"
    parser = add_command(commands, "agent", _agent, summary, "qoslab up fish --servers a,b", with_json=False)
    add = parser.add_argument
    add("--lab", metavar="NAME", required=True, help="the lab's name")
    add("--token", required=True, help="tells the lab from another of that name")
    add("--connection", default="", metavar="TEXT", help="SSH_CONNECTION, which sudo drops")
    add("--node", metavar="KEY", help="run COMMAND in this node instead of answering requests")
    add("command", metavar="COMMAND", nargs=argparse.REMAINDER, help="after --")


def _agent(arguments: argparse.Namespace) -> int:
    directory = LabDirectory(arguments.lab)
    if arguments.node:
        state = directory.share_state(arguments.token)
        names = {key: name for name, key in state["keys"].items()}
        if len(arguments.command) < 2:
            raise UserError("--node needs -- and a command")
        # Without a terminal, sshd would leave the command running when its caller is interrupted.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGHUP, 0, 0, 0)
        node = names.get(arguments.node, arguments.node)
        exec_command(*directory.enter(state, node, arguments.command[1:], os.environ))

    from emulation.lab.cluster.agent import Agent

    interrupt_on_termination()
    address = "".join(arguments.connection.split()[2:3])
    with contextlib.suppress(KeyboardInterrupt):
        Agent(directory, arguments.token).serve(address, sys.stdout.buffer)
    return 0
