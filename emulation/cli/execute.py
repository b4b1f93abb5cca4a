"""`qoslab exec`."""

import argparse
import os
import signal
from typing import NoReturn

from emulation.cli.options import add_lab_option
from emulation.lab.directory import LabDirectory
from qosd.cli.output import Commands, add_command

# A user's .bashrc sets PS1 anew, so bash adds the name before each prompt. The name itself is never code.
_PREFIX = "(${QOSLAB_NODE}) "
_PROMPT = {"PS1": f"{_PREFIX}# ", "PROMPT_COMMAND": f"""[[ $PS1 == '{_PREFIX}'* ]] || PS1='{_PREFIX}'$PS1"""}


def register(commands: Commands) -> None:
    summary = "run a command in a node and pass on its exit status"
    example = "qoslab exec a -- ping -c 3 b\nqoslab exec a -- qosd show neighbors\nqoslab exec a -- bash"
    parser = add_command(commands, "exec", _execute, summary, example, with_json=False)
    parser.usage = "qoslab exec [--lab NAME] NODE -- COMMAND..."
    add_lab_option(parser)
    parser.add_argument("node", metavar="NODE", help="a router or a host")
    parser.add_argument(
        "command", metavar="COMMAND", nargs=argparse.PARSER, help="the command and its arguments"
    )


def _execute(arguments: argparse.Namespace) -> int:
    directory = LabDirectory.find(arguments.lab)
    command = arguments.command[1:] if arguments.command[0] == "--" else arguments.command
    if directory.servers.exists():
        from emulation.lab.cluster.record import ClusterRecord

        terminal = os.isatty(0) and os.isatty(1)
        line = ClusterRecord.read(directory).enter(arguments.node, command, terminal=terminal)
        exec_command(line, dict(os.environ))
    environment = {**os.environ, **_PROMPT}
    exec_command(*directory.enter(directory.running_state(), arguments.node, command, environment))


def exec_command(line: list[str], environment: dict[str, str]) -> NoReturn:
    # Python ignores these, and the command would inherit that.
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    os.execvpe(line[0], line, environment)
