"""Parses the servers' names, and builds the ssh command that reaches each."""

import ipaddress
import re
import shlex
import shutil
import sysconfig
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import msgspec

from emulation.lab.capture import calling_user
from qosd.base.errors import UserError

# Narrow, because ssh itself hands a name to a shell when the configuration has a ProxyCommand.
_DESTINATION = re.compile(r"(\w[\w.-]*@)?[\w:][\w.:-]*", re.ASCII)
_OPTIONS = (
    "BatchMode=yes",
    "ConnectTimeout=10",
    "ServerAliveInterval=5",
    "ServerAliveCountMax=3",
    "ClearAllForwardings=yes",
    "ForwardAgent=no",
    "EscapeChar=none",
    "RemoteCommand=none",
)
NO_QOSLAB = 97
# One line for sh, whatever the login shell. Its arguments: a folder to search last, the program, its words.
_LAUNCH = (
    f'qoslab=$(PATH=$PATH:$1; command -v -- "$2") && [ -x "$qoslab" ] || exit {NO_QOSLAB}; shift 2; '
    'set -- "$qoslab" agent --connection="$SSH_CONNECTION" "$@"; '
    '[ "$(id -u)" = 0 ] || set -- sudo -n -- "$@"; exec "$@"'
)


class Server(msgspec.Struct, frozen=True):
    name: str
    """The name is an ssh destination."""
    address: str | None = None
    """The other servers reach it at this address. None means the address that ssh uses."""

    def __post_init__(self) -> None:
        if not _DESTINATION.fullmatch(self.name):
            raise UserError(
                f"{self.name!r} cannot name a server: give HOST or USER@HOST in letters, digits and '.-_:'"
            )
        if self.address is not None and not is_routable(self.address):
            raise UserError(f"server {self.name}: {self.address!r} is no address that others could reach")

    def error(self, cause: str) -> UserError:
        return UserError(f"server {self.name}: {cause}")


def is_routable(text: str) -> bool:
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return False
    scoped = "%" in text or (address.version == 6 and address.is_link_local)
    return not (scoped or address.is_loopback or address.is_multicast or address.is_unspecified)


class Cluster(msgspec.Struct, frozen=True):
    """A cluster is the servers over which a lab is spread, and the way to run qoslab on them."""

    servers: tuple[Server, ...]
    ssh_config: str | None = None
    qoslab: str = "qoslab"
    """This is the name or path of the program on the servers."""

    @classmethod
    def parse(cls, text: str, ssh_config: Path | None = None, qoslab: str | None = None) -> Self:
        """Parses a list such as `a,root@b=192.0.2.2`."""
        servers = tuple(Server(*word.strip().split("=", 1)) for word in text.split(","))
        names = [server.name for server in servers]
        if twice := [name for name in names if names.count(name) > 1]:
            raise UserError(f"server {twice[0]} is named twice")
        if ssh_config and not ssh_config.is_file():
            raise UserError(f"{ssh_config}: there is no such ssh configuration")
        return cls(servers, str(ssh_config.absolute()) if ssh_config else None, qoslab or "qoslab")

    def command(self, server: Server, words: Sequence[str], *, terminal: bool = False) -> list[str]:
        """Returns the command that runs `qoslab agent WORDS` on the server as root.

        Under sudo, ssh runs as the calling user, with their keys.
        """
        if not shutil.which("ssh"):
            raise UserError("cannot find ssh: run `apt-get install openssh-client`")
        user = calling_user()
        return [
            *(["setpriv", f"--reuid={user[0]}", f"--regid={user[1]}", "--init-groups"] if user else []),
            "ssh",
            *(["-F", self.ssh_config] if self.ssh_config else []),
            *(["-t", "-oLogLevel=error"] if terminal else ["-T"]),
            *(f"-o{option}" for option in _OPTIONS),
            "--",
            server.name,
            shlex.join(
                ["exec", "sh", "-c", _LAUNCH, "sh", sysconfig.get_path("scripts"), self.qoslab, *words]
            ),
        ]
