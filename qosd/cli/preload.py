"""Does a daemon's start-up work once, in a process that is going to fork many daemons."""

import contextlib
import importlib
from collections.abc import Callable
from functools import partial
from pathlib import Path

from qosd.base.errors import UserError
from qosd.base.imports import import_asyncio_without_tls, import_pyroute2_lazily
from qosd.cli.main import build_parser
from qosd.cli.output import run_command
from qosd.config.toml_file import load_config

_MODULES = ("qosd.daemon.main", "concurrent.futures.thread")


def preload() -> Callable[[list[str]], int]:
    """Returns the `qosd` command. Opens no socket, and leaves any error for each daemon to report."""
    import_asyncio_without_tls()
    import_pyroute2_lazily()
    from qosd.linux.nftables import load_library  # Only now may pyroute2 be imported.

    for name in _MODULES:
        importlib.import_module(name)
    with contextlib.suppress(OSError):
        load_library()
    return partial(run_command, build_parser())


def rehearse(config: Path) -> None:
    """Loads a configuration once, because the first load builds the schema."""
    with contextlib.suppress(UserError):
        load_config(config)
