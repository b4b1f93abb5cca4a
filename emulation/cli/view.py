"""`qoslab view`."""

import argparse
import contextlib
import json
import threading
import time

from emulation.cli.options import add_lab_option, interrupt_on_termination
from qosd.base.errors import UserError
from qosd.cli.output import Commands, add_command, note


def register(commands: Commands) -> None:
    summary = "serve a live map of a running lab, on which a click fails or restores a link or a node"
    parser = add_command(commands, "view", _view, summary, "qoslab view\nqoslab view --port 8600")
    parser.add_argument("--port", type=int, default=0, help="on 127.0.0.1 (default: any that is free)")
    add_lab_option(parser)


def _view(arguments: argparse.Namespace) -> int:
    from emulation.lab.lab import Lab
    from emulation.view.monitor import SAMPLE_SECONDS, Monitor
    from emulation.view.server import ViewServer

    if not 0 <= arguments.port <= 65535:
        raise UserError("--port must be from 0 to 65535")
    lab = Lab.attach(arguments.lab)
    lab.require_one_machine("`qoslab view`")
    monitor = Monitor(lab)
    interrupt_on_termination()
    with contextlib.suppress(KeyboardInterrupt), ViewServer(monitor, arguments.port) as server, monitor:
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        try:
            note("open this address in a browser; whoever has it can fail links in this lab. Ctrl-C stops")
            address = json.dumps({"lab": lab.name, "url": server.url}) if arguments.json else server.url
            print(address, flush=True)
            while True:
                time.sleep(SAMPLE_SECONDS)
                monitor.sample()
        except UserError:
            note(f"lab {lab.name!r} has stopped, and the view with it")
        finally:
            server.shutdown()
    return 0
