"""`qoslab capture`."""

import argparse
import contextlib
import math
import os
import pwd
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import IO, Any

from emulation.cli.options import SECONDS, add_link_arguments, interrupt_on_termination
from emulation.lab.capture import calling_user
from emulation.lab.lab import Lab
from qosd.base.errors import UserError
from qosd.cli.dissector import folders_for_root
from qosd.cli.output import Commands, add_command, note, print_json


def register(commands: Commands) -> None:
    summary = "record both directions of a link, at A's end, or the whole lab, as pcapng"
    example = "qoslab capture a b -w ab.pcapng --seconds 10\nqoslab capture --all --wireshark\n"
    example += "qoslab capture a b -w - | qosd decode -"
    parser = add_command(commands, "capture", _capture, summary, example)
    parser.add_argument("--all", action="store_true", help="every link, each as a named interface")
    add_link_arguments(parser, nargs="?")
    target = parser.add_mutually_exclusive_group(required=True)
    target.add_argument("-w", "--write", metavar="FILE", help="the file to write; - is standard output")
    target.add_argument("--wireshark", action="store_true", help="watch it live, with the dissector loaded")
    parser.add_argument("--echoes", action="store_true", help="keep the BFD Echo packets of fast detection")
    parser.add_argument(
        "--seconds", type=SECONDS, metavar="N", help="stop after this long (default: at Ctrl-C)"
    )


def _capture(arguments: argparse.Namespace) -> int:
    names_a_link = arguments.a is not None or arguments.link is not None
    if (arguments.all and names_a_link) or (not arguments.all and arguments.b is None):
        raise UserError("name the two ends of a link, or give --all alone")
    if arguments.write == "-" and (arguments.json or sys.stdout.isatty()):
        raise UserError("-w - writes pcapng to standard output: pipe it to a program, and leave out --json")
    lab = Lab.attach(arguments.lab)
    if not arguments.all:
        lab.plan.ports_towards(arguments.a, arguments.b, arguments.link)
    viewer = open_wireshark() if arguments.wireshark else None
    output: Path | IO[bytes]
    if viewer and viewer.stdin:
        output = viewer.stdin
    else:
        output = sys.stdout.buffer if arguments.write == "-" else Path(arguments.write)

    interrupt_on_termination()
    if arguments.all:
        capture, place = lab.capture_all(output, echoes=arguments.echoes), "on every link"
    else:
        capture = lab.capture(arguments.a, arguments.b, output, link=arguments.link, echoes=arguments.echoes)
        place = f"between {arguments.a} and {arguments.b}"
    deadline = time.monotonic() + (math.inf if arguments.seconds is None else arguments.seconds)
    closing_the_viewer = [BrokenPipeError] if viewer else []
    with contextlib.suppress(KeyboardInterrupt, *closing_the_viewer), capture:
        note(f"capturing {place}; Ctrl-C stops")
        while (left := deadline - time.monotonic()) > 0 and not capture.wait(min(left, 0.2)):
            if viewer and viewer.poll() is not None:
                break
    if viewer and viewer.poll():
        raise UserError(f"Wireshark exited with status {viewer.returncode}; without a display, use -w FILE")
    lost = f"; {capture.dropped} more came too fast to be written" if capture.dropped else ""
    note(f"{capture.packets} packets captured{lost}")
    if arguments.json:
        print_json({"file": arguments.write, "packets": capture.packets, "dropped": capture.dropped})
    return 0


def open_wireshark() -> "subprocess.Popen[bytes]":
    """Starts Wireshark, reading from its `stdin`.

    It runs outside the lab and as the user who ran sudo, where the display is.
    """
    from packets.dissector import lua_plugin

    program = shutil.which("wireshark")
    if not program:
        raise UserError("cannot find wireshark: run `apt-get install wireshark`, or write a file instead")
    if not calling_user() and not all((each / "qosd.lua").exists() for each in folders_for_root()):
        note("this Wireshark loads the dissector for root only once you have run `qosd dissector --install`")
    # A file in memory lasts exactly as long as Wireshark, which may outlive this command.
    with open(os.memfd_create("qosd.lua"), "w", encoding="ascii") as plugin:
        plugin.write(lua_plugin())
        plugin.flush()
        return subprocess.Popen(
            [program, "-X", f"lua_script:/dev/fd/{plugin.fileno()}", "-k", "-i", "-"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            pass_fds=[plugin.fileno()],
            start_new_session=True,
            **_as_calling_user(),
        )


def _as_calling_user() -> dict[str, Any]:
    if not (user := calling_user()):
        return {}
    account = pwd.getpwuid(user[0])
    session = {"HOME": account.pw_dir, "USER": account.pw_name, "LOGNAME": account.pw_name}
    return {
        "user": user[0],
        "group": user[1],
        "extra_groups": os.getgrouplist(account.pw_name, user[1]),
        "env": {"XDG_RUNTIME_DIR": f"/run/user/{user[0]}", **os.environ, **session},
    }
