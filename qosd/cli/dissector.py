"""`qosd dissector`."""

import argparse
import os
from pathlib import Path

from qosd.cli.output import Commands, add_command, note

_PERSONAL_FOLDER = Path(".local/lib/wireshark/plugins")
_GLOBAL_FOLDERS = (
    "usr/lib*/wireshark/plugins",
    "usr/lib/*/wireshark/plugins",
    "usr/local/lib*/wireshark/plugins",
)
_FIRST_TO_DISTRUST_ROOT = [4, 2]


def register(commands: Commands) -> None:
    summary = "print the Wireshark plug-in, whose filter name is qosd"
    example = "qosd dissector --install\nqosd dissector > qosd.lua"
    dissector = add_command(commands, "dissector", _dissector, summary, example, with_json=False)
    meaning = f"write it to ~/{_PERSONAL_FOLDER}, and for root to Wireshark's global folder if need be"
    dissector.add_argument("--install", action="store_true", help=meaning)


def folders_for_root() -> list[Path]:
    """Returns the global plug-in folder of each Wireshark that ignores root's own plug-ins and `-X`.

    Such a folder has a subfolder that is named for the version.
    """
    versions = (each for folder in _GLOBAL_FOLDERS for each in Path("/").glob(f"{folder}/[0-9]*.[0-9]*"))
    return sorted(
        {each.parent.resolve() for each in versions if _numbers(each.name) >= _FIRST_TO_DISTRUST_ROOT}
    )


def _numbers(version: str) -> list[int]:
    return [int(each) for each in version.split(".") if each.isdecimal()]


def _dissector(arguments: argparse.Namespace) -> int:
    from packets.dissector import lua_plugin

    plugin = lua_plugin()
    global_folders = folders_for_root() if os.name == "posix" and os.geteuid() == 0 else []
    if not arguments.install:
        print(plugin, end="")
        if global_folders:
            note("this Wireshark ignores `-X lua_script` for root; use `qosd dissector --install`")
        return 0
    for folder in (Path.home() / _PERSONAL_FOLDER, *global_folders):
        folder.mkdir(parents=True, exist_ok=True)
        (path := folder / "qosd.lua").write_text(plugin, encoding="ascii")
        path.chmod(0o644)  # Every user's Wireshark loads the global one, whatever root's umask.
        note(f"installed {path}")
    note("in a running Wireshark, choose Analyze > Reload Lua Plugins")
    return 0
