"""A lab's folder under /run: its state, its lock, and the way into its nodes.

`qoslab exec` needs only this file, so it imports little.
"""

import fcntl
import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self, TypedDict

from emulation.lab.namespace import Namespace
from emulation.lab.surroundings import node_variables
from qosd.base.errors import UserError

ROOT = Path("/run/qoslab")
FORMAT = 1
OWNER_VARIABLE = "QOSLAB_OWNER"
_SYSTEM_PATH = "/usr/local/sbin:/usr/sbin:/sbin:/usr/bin:/bin"
_NAME = re.compile(r"\w[\w.-]*")
_SERVERS = "@servers"
_NAME_BYTES = 60  # The sockets' paths must fit in 107.


class LabState(TypedDict):
    format: int
    token: str
    """The token is in the environment of every process that the lab starts."""
    supervisor: int | None
    keys: dict[str, str]
    """Maps node names to keys. It is empty until the lab is built."""
    namespaces: dict[str, tuple[int, int, int]]
    """Maps node keys to the fields of a Namespace."""


class LabDirectory:
    """Names the files of one lab under /run/qoslab, and reads and writes its state."""

    def __init__(self, name: str) -> None:
        if not _NAME.fullmatch(name) or len(name.encode()) > _NAME_BYTES:
            raise UserError(
                f"{name!r} cannot name a lab: use up to {_NAME_BYTES} letters, digits, '_', '.' and '-', "
                "starting with a letter or digit"
            )
        self.name = name
        self.path = ROOT / name
        self.socket = self.path / "supervisor.sock"
        self.log = self.path / "supervisor.log"
        self.topology = self.path / "topology.json"
        self.tools = self.path / "bin"
        self.share = self.path / "share.json"
        """This file exists if the folder is one server's share of a lab."""
        self.servers = ROOT / f"{name}{_SERVERS}"
        """This file exists if this machine has spread the lab over servers.

        It lies outside the folder, because the folder holds this machine's own share if it is one of the
        servers.
        """

    @classmethod
    def named_after(cls, text: str) -> Self:
        name = re.sub(r"[^\w.-]+", "-", text).lstrip(".-").encode()[:_NAME_BYTES].decode(errors="ignore")
        return cls(name.rstrip("-") or "lab")

    @classmethod
    def find(cls, name: str | None) -> Self:
        """Returns the named lab, or the only one if no name is given."""
        require_root()
        names = lab_names()
        if name is None and len(names) == 1:
            return cls(names[0])
        if name is not None and name in names:
            return cls(name)
        if name is not None:
            raise UserError(f"there is no lab {name!r}; running: {', '.join(names) or 'none'}")
        if names:
            raise UserError(f"several labs are running; pick one with --lab: {', '.join(names)}")
        raise UserError("no lab is running; start one with `qoslab up TOPOLOGY`")

    def lock(self, *, shared: bool = False) -> int | None:
        """Returns a descriptor that holds the folder's lock, or None if it is taken or the folder is gone.

        `up` takes the lock and hands it to the supervisor, so it is free only when both are dead.
        """
        try:
            handle = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        except FileNotFoundError:
            return None
        try:
            fcntl.flock(handle, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
            if os.path.samestat(os.fstat(handle), self.path.stat()):
                return handle
        except (BlockingIOError, FileNotFoundError):
            pass
        os.close(handle)
        return None

    def is_held(self) -> bool:
        handle = self.lock(shared=True)
        if handle is not None:
            os.close(handle)
        return handle is None and self.path.exists()

    def read_state(self) -> LabState | None:
        path = self.path / "state.json"
        try:
            state: LabState = json.loads(path.read_text())
        except FileNotFoundError:
            return None
        except ValueError as error:
            raise UserError(f"{path} is damaged: {error}") from None
        if state.get("format") != FORMAT:
            raise UserError(f"{path} was written by another version of qoslab; use that one to take it down")
        return state

    def write_state(self, state: LabState) -> None:
        draft = self.path / "state.new"
        draft.write_text(json.dumps(state))
        draft.replace(self.path / "state.json")

    def running_state(self) -> LabState:
        state = self.read_state()
        if not self.is_held():
            raise self.dead()
        if not state or not state["keys"]:
            raise UserError(f"lab {self.name!r} is still starting")
        return state

    def share_state(self, token: str) -> LabState:
        """Returns the state of this server's share of the lab that has the token."""
        state = self.read_state()
        if not state or state["token"] != token:
            raise UserError(f"its share of lab {self.name!r} is gone; `qoslab down` removes the rest")
        return self.running_state()

    def taken(self) -> UserError:
        return UserError(f"lab {self.name!r} is already running; take it down, or name this one with --lab")

    def dead(self) -> UserError:
        if not self.path.exists():
            return UserError(f"lab {self.name!r} has been taken down")
        return UserError(f"the lab's supervisor is gone; `qoslab down --lab {self.name}` removes the rest")

    def enter(
        self, state: LabState, node: str, command: Sequence[str], environment: Mapping[str, str]
    ) -> tuple[list[str], dict[str, str]]:
        """Returns the command line and environment that run `command` in the named node."""
        if node not in state["keys"]:
            from qosd.base.schema import suggest

            raise UserError(f"there is no node {node!r}; {suggest(node, list(state['keys']))}")
        key = state["keys"][node]
        return Namespace(*state["namespaces"][key]).command(command), {
            **environment,
            OWNER_VARIABLE: state["token"],
            **node_variables(self.path, key, node, search_path(environment)),
        }


def lab_names() -> list[str]:
    names = {path.name for path in ROOT.glob("*") if path.is_dir()}
    names |= {path.name.removesuffix(_SERVERS) for path in ROOT.glob(f"*{_SERVERS}")}
    return sorted(filter(_NAME.fullmatch, names))


def make_root() -> None:
    ROOT.mkdir(exist_ok=True)
    ROOT.chmod(0o755)  # FRR runs as its own user.


def search_path(environment: Mapping[str, str] = os.environ) -> str:
    """`su` without a dash leaves the sbin folders out of PATH."""
    return os.pathsep.join(filter(None, [environment.get("PATH"), _SYSTEM_PATH]))


def require_root() -> None:
    if os.geteuid():
        raise UserError("a lab is made of network namespaces, which need root: run this with sudo")


def log_tail(path: Path, lines: int = 15) -> str:
    try:
        tail = path.read_bytes()[-8000:].decode(errors="replace").splitlines()[-lines:]
    except FileNotFoundError:
        tail = []
    return "".join(f"\n    {line}" for line in tail or ["(the log is empty)"])
