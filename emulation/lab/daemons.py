"""How each kind of router is configured, started, and asked for its neighbours."""

import json
import shutil
import socket
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from emulation.lab.launcher import qosd_command
from emulation.plan.plan import Node
from emulation.plan.stock_configs import FRR_PROGRAMS, bird_config, frr_files
from qosd.base.errors import UserError
from qosd.config.settings import Settings
from qosd.config.toml_file import dump_config
from qosd.control.client import ask

_ANSWER_SECONDS = 5
# Each FRR program sees the node's folder in place of FRR's usual ones. The host's own FRR may be using
# those, mgmtd takes no others, and AppArmor's profiles allow no others, even for the inherited log.
_IN_FRR_FOLDERS = """
mount -n --bind "$0" /etc/frr || exit
for folder in /run /var/tmp /var/lib/frr /var/log; do
    [ ! -d $folder ] || mount -n -t tmpfs tmpfs $folder || exit
done
for folder in /run/frr /var/log/frr; do
    mkdir $folder && mount -n --bind /etc/frr $folder || exit
done
exec "$@" >>/var/log/frr/daemon.log 2>&1
"""
_APPARMOR_PROFILES = Path("/sys/kernel/security/apparmor/profiles")

TOOL_OPTIONS = {
    "vtysh": '--vty_socket "$QOSLAB_NODE_DIR" --config_dir "$QOSLAB_NODE_DIR"',
    "birdc": '-s "$QOSLAB_NODE_DIR/bird.sock"',
}
"""These options point each stock client at the node that it runs in."""


class NeighborRow(NamedTuple):
    interface: str
    router_id: str
    state: str
    """The state has only lower-case letters and digits, as in "full", "2way" or "exstart"."""


class Program(NamedTuple):
    command: list[str]
    needs: Path | None = None
    """An earlier program must have made this socket before this one starts."""


class RouterDaemon(ABC):
    """Configures, starts and queries one router's daemon. A query raises UserError if it gets no answer."""

    clean_up: tuple[str, ...] = ()
    """This command runs in the node once the daemon's processes have been killed."""

    def __init__(self, router: Node, lab_path: Path) -> None:
        self.router = router
        self.path = lab_path / router.key
        self.log = self.path / "daemon.log"
        self.socket = self.path / "qosd.sock"

    @abstractmethod
    def configure(self, settings: Settings) -> None: ...

    @abstractmethod
    def programs(self) -> list[Program]: ...

    @abstractmethod
    def neighbors(self) -> list[NeighborRow]: ...

    def explain_exit(self) -> str:
        """Returns what to add to the news that a program has ended, if its log may not tell why."""
        return ""


def daemon_of(router: Node, lab_path: Path) -> RouterDaemon:
    kinds: dict[str | None, Callable[[Node, Path], RouterDaemon]] = {"qosd": Qosd, "frr": Frr, "bird": Bird}
    return kinds[router.daemon](router, lab_path)


class Qosd(RouterDaemon):
    @property
    def config(self) -> Path:
        return self.path / "qosd.toml"

    def configure(self, settings: Settings) -> None:
        draft = self.path / "qosd.new"
        draft.write_text(dump_config(settings), encoding="utf-8")
        draft.replace(self.config)

    def programs(self) -> list[Program]:
        return [Program(qosd_command(str(self.config)))]

    def neighbors(self) -> list[NeighborRow]:
        found = self.show("neighbors")["neighbors"]
        return [_neighbor(each["interface"], each["router_id"], each["state"]) for each in found]

    def show(self, what: str) -> Any:
        return ask(str(self.socket), {"command": "show", "what": what})


class Frr(RouterDaemon):
    # zebra 8.4 does not always remove the routes that its predecessor left.
    clean_up = ("ip", "-6", "route", "flush", "proto", "188")

    def configure(self, settings: Settings) -> None:
        for name, text in frr_files(settings).items():
            (self.path / name).write_text(text)
        shutil.chown(self.path, "frr", "frr")

    def programs(self) -> list[Program]:
        # From FRR 9 on, mgmtd reads the files of staticd and of ever more daemons, and configures them.
        managed = (FRR_PROGRAMS / "mgmtd").exists()
        programs = [Program(self._command("mgmtd"))] if managed else []
        programs.append(Program(self._command("zebra"), self.path / "mgmtd.vty" if managed else None))
        needs = self.path / "zserv.api"
        if (self.path / "staticd.conf").exists():
            programs.append(Program(self._command("staticd"), needs))
        if (self.path / "bfdd.conf").exists():
            programs.append(Program(self._command("bfdd"), needs))
            needs = self.path / "bfdd.vty"
        return [*programs, Program(self._command("ospf6d"), needs)]

    def explain_exit(self) -> str:
        try:
            profiles = _APPARMOR_PROFILES.read_text().splitlines()
        except OSError:
            return ""
        names = ("mgmtd", "zebra", "staticd", "bfdd", "ospf6d")
        if confined := [name for name in names if f"{name} (enforce)" in profiles]:
            return (
                f" (AppArmor confines {', '.join(confined)}: `journalctl -k -g DENIED` shows its refusals, "
                f"and /etc/apparmor.d/local/{confined[-1]} can allow it)"
            )
        return ""

    def neighbors(self) -> list[NeighborRow]:
        question = b"show ipv6 ospf6 neighbor json\0"
        answer = _query(self.path / "ospf6d.vty", question, lambda data: data[-4:-1] == b"\0\0\0")
        try:
            found = json.loads(answer[:-4]).get("neighbors", [])
        except ValueError:
            raise UserError("ospf6d has not read its configuration") from None
        return [_neighbor(each["interfaceName"], each["neighborId"], each["state"]) for each in found]

    def _command(self, name: str) -> list[str]:
        return [
            *("unshare", "--mount", "sh", "-c", _IN_FRR_FOLDERS, str(self.path)),
            str(FRR_PROGRAMS / name),
            *("-P", "0", "--log", "stdout", "--log-level", "informational"),
        ]


class Bird(RouterDaemon):
    def configure(self, settings: Settings) -> None:
        (self.path / "bird.conf").write_text(bird_config(settings, self.router.address))

    def programs(self) -> list[Program]:
        return [Program(["bird", "-f", "-c", f"{self.path}/bird.conf", "-s", f"{self.path}/bird.sock"])]

    def neighbors(self) -> list[NeighborRow]:
        def complete(data: bytes) -> bool:
            # A code and a space end a reply, and the greeting is the first.
            return sum(line[:4].isdigit() and line[4:5] == b" " for line in data.split(b"\n")[:-1]) == 2

        answer = _query(self.path / "bird.sock", b"show ospf neighbors\n", complete)
        rows = [line.split() for line in answer.decode().splitlines() if line.startswith(" ")]
        return [_neighbor(row[4], row[0], row[2].split("/")[0]) for row in rows if len(row) == 6]


def _neighbor(interface: str, router_id: str, state: str) -> NeighborRow:
    return NeighborRow(interface, router_id, "".join(filter(str.isalnum, state.lower())).replace("two", "2"))


def _query(path: Path, question: bytes, complete: Callable[[bytes], bool]) -> bytes:
    """Queries a daemon's socket directly, which is several times quicker than starting vtysh or birdc."""
    answer = b""
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_ANSWER_SECONDS)
            connection.connect(str(path))
            connection.sendall(question)
            while not complete(answer):
                if not (more := connection.recv(65536)):
                    raise ConnectionResetError("the connection was closed")
                answer += more
    except OSError as error:
        raise UserError(f"{path}: {error}") from None
    return answer
