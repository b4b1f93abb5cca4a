"""`qoslab down`."""

import argparse
import os

from emulation.cli.options import add_lab_option
from emulation.lab.directory import OWNER_VARIABLE, LabDirectory, lab_names, require_root
from emulation.lab.ownership import remove_lab
from qosd.base.errors import UserError
from qosd.cli.output import Commands, add_command, note, print_json


def register(commands: Commands) -> None:
    summary = "remove a lab and every process in it"
    parser = add_command(commands, "down", _down, summary, "qoslab down\nqoslab down --lab fish")
    add_lab_option(parser)
    parser.add_argument(
        "--force", action="store_true", help="forget a lab on servers even if one cannot be reached"
    )


def _down(arguments: argparse.Namespace) -> int:
    require_root()
    names = lab_names()
    removed = None
    if names and arguments.lab in (None, *names):
        directory = LabDirectory.find(arguments.lab)
        if (state := directory.read_state()) and state["token"] == os.environ.get(OWNER_VARIABLE):
            raise UserError("this would end the command itself: run it outside `qoslab exec`")
        if directory.servers.exists():
            _leave_servers(directory, force=arguments.force)
        else:
            remove_lab(directory)
        removed = directory.name
        note(f"lab {removed} is down")
    elif names:
        note(f"there is no lab {arguments.lab!r} to take down; running: {', '.join(names)}")
    else:
        note("no lab is running")
    if arguments.json:
        print_json({"removed": removed})
    return 0


def _leave_servers(directory: LabDirectory, *, force: bool) -> None:
    from emulation.lab.cluster.record import ClusterRecord
    from emulation.lab.cluster.servers import remove_shares

    for problem in remove_shares(ClusterRecord.read(directory), force=force):
        note(f"{problem}; `qoslab down --lab {directory.name}` there removes what is left")
