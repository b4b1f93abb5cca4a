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
from typing import IO

from emulation.cli.options import add_link_arguments, interrupt_on_termination, quantity
from emulation.lab.capture import calling_user
from emulation.lab.lab import Lab
from qosd.cli.output import Commands, add_command, note, print_json
from qosd.errors import UserError
from qosd.units import Seconds


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "capture",
        _capture,
        "record both directions of a link, at A's end, as pcapng",
        "qoslab capture a b -w ab.pcapng --seconds 10\nqoslab capture a b -w - | tshark -r -",
    )
    add_link_arguments(parser)
    target = parser.add_mutually_exclusive_group(required=True)
    target.add_argument("-w", "--write", metavar="FILE", help="the file to write; - is standard output")
    target.add_argument("--wireshark", action="store_true", help="watch it live in Wireshark")
    parser.add_argument(
        "--seconds",
        type=quantity(Seconds.parse),
        metavar="N",
        help="stop after this long (default: at Ctrl-C)",
    )


def _capture(arguments: argparse.Namespace) -> int:
    if arguments.write == "-" and (arguments.json or sys.stdout.isatty()):
        raise UserError("-w - writes pcapng to standard output: pipe it to a program, and leave out --json")
    lab = Lab.attach(arguments.lab)
    lab.plan.ports_towards(arguments.a, arguments.b, arguments.link)
    viewer = _open_wireshark() if arguments.wireshark else None
    output: Path | IO[bytes]
    if viewer and viewer.stdin:
        output = viewer.stdin
    else:
        output = sys.stdout.buffer if arguments.write == "-" else Path(arguments.write)

    interrupt_on_termination()
    capture = lab.capture(arguments.a, arguments.b, output, link=arguments.link)
    deadline = time.monotonic() + (math.inf if arguments.seconds is None else arguments.seconds)
    closing_the_viewer = [BrokenPipeError] if viewer else []
    with contextlib.suppress(KeyboardInterrupt, *closing_the_viewer), capture:
        note(f"capturing between {arguments.a} and {arguments.b}; Ctrl-C stops")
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


def _open_wireshark() -> "subprocess.Popen[bytes]":
    """Outside the lab and as the user behind sudo, where the display is."""
    program = shutil.which("wireshark")
    if not program:
        raise UserError("cannot find wireshark: run `apt-get install wireshark`, or write a file with -w")
    command = [program, "-k", "-i", "-"]
    if not (user := calling_user()):
        return subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
    account = pwd.getpwuid(user[0])
    session = {"HOME": account.pw_dir, "USER": account.pw_name, "LOGNAME": account.pw_name}
    return subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        start_new_session=True,
        user=user[0],
        group=user[1],
        extra_groups=os.getgrouplist(account.pw_name, user[1]),
        env={"XDG_RUNTIME_DIR": f"/run/user/{user[0]}", **os.environ, **session},
    )
