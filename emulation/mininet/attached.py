"""Presents a running lab as a Mininet object, with its routers as the switches."""

import re
import shutil
import subprocess
from collections import Counter
from typing import Any

from mininet.link import Intf, Link
from mininet.log import output
from mininet.net import Mininet
from mininet.node import Node

from emulation.lab.directory import search_path
from emulation.lab.lab import Lab
from emulation.plan import plan
from qosd.base.errors import UserError

_PING_SECONDS = 2
_IPERF_GRACE_SECONDS = 10


class LabNode(Node):  # type: ignore[misc]
    """A shell in a node of the lab. It starts with the first command, as a lab may have hundreds of nodes."""

    def __init__(self, name: str, lab: Lab, node: plan.Node) -> None:
        self.lab, self.node = lab, node
        super().__init__(name)
        self.pid = lab.require_one_machine("Mininet's prompt").namespaces[node.key].pid

    @classmethod
    def checkSetup(cls) -> None:
        """Mininet would insist on ifconfig."""

    def startShell(self, mnopts: str | None = None) -> None:
        """See `_ensure_shell`."""

    def cmd(self, *args: Any, **kwargs: Any) -> Any:
        self._ensure_shell()
        return super().cmd(*args, **kwargs)

    def sendCmd(self, *args: Any, **kwargs: Any) -> None:
        self._ensure_shell()
        super().sendCmd(*args, **kwargs)

    def IP(self, intf: object = None) -> str:
        return self.node.address

    def start(self, controllers: object = ()) -> None:
        self.lab.restore_node(self.node.name)

    def stop(self, deleteIntfs: bool = False) -> None:
        self.lab.fail_node(self.node.name)

    def _ensure_shell(self) -> None:
        if not self.shell:
            self.inNamespace = False  # Or Mininet would make a new one.
            super().startShell()
            self.inNamespace = True

    def _popen(self, cmd: list[str], **params: Any) -> "subprocess.Popen[Any]":
        return self.lab.popen(self.node.name, cmd, **params)


class _LabInterface(Intf):  # type: ignore[misc]
    def __init__(self, node: LabNode, port: plan.LabPort, link: "_LabLink") -> None:
        super().__init__(port.name, node, link=link, mac=port.mac, moveIntfFn=lambda *_: None)
        self.ip = port.address or node.IP()

    def config(self, **_: object) -> None:
        """The lab has configured it."""

    def updateIP(self) -> str:
        return str(self.node.IP())

    def status(self) -> str:
        node = self.node.node
        carrier = self.node.lab.require_one_machine("links").with_carrier()
        return "OK" if any(port.name == self.name for port in node.ports if port in carrier) else "DOWN"


class _LabLink(Link):  # type: ignore[misc]
    """Mininet's links have two ends, so a LAN shows as a link from its first router to each other one."""

    def __init__(self, ends: list[tuple[LabNode, plan.LabPort]]) -> None:
        self.intf1, self.intf2 = (
            node.nameToIntf.get(port.name) or _LabInterface(node, port, self) for node, port in ends
        )

    def __str__(self) -> str:
        return "<->".join(f"{end.node}:{end}" for end in (self.intf1, self.intf2))


class LabNet(Mininet):  # type: ignore[misc]
    """Overrides what would change the lab behind its supervisor's back, assume IPv4, or kill by name."""

    def __init__(self, lab: Lab) -> None:
        super().__init__(controller=None)
        self.lab = lab
        words = _typed_names(lab.plan.routers + lab.plan.hosts)
        nodes = {key: LabNode(word, lab, lab.plan.nodes[key]) for key, word in words.items()}
        self.switches = [nodes[router.key] for router in lab.plan.routers]
        self.hosts = [nodes[host.key] for host in lab.plan.hosts]
        if len(self.hosts) < 2:  # Then `pingall` and `iperf` are of use only between routers.
            self.hosts, self.switches = self.hosts + self.switches, []
        self.nameToNode = {node.name: node for node in nodes.values()}
        self.links = [
            _LabLink([(nodes[port.node], port) for port in (segment.ports[0], other)])
            for segment in lab.plan.segments
            for other in segment.ports[1:]
        ]

    def stop(self) -> None:
        """Ends the shells, and leaves the lab running."""
        for node in self.values():
            node.terminate()

    def configLinkStatus(self, src: str, dst: str, status: str) -> None:
        a, b = (self[name].node.name if name in self else name for name in (src, dst))
        (self.lab.restore_link if status == "up" else self.lab.fail_link)(a, b)

    def ping(self, hosts: Any = None, timeout: Any = None) -> Any:
        return super().ping(hosts, timeout or _PING_SECONDS)

    def iperf(
        self,
        hosts: Any = None,
        l4Type: str = "TCP",
        udpBw: str = "10M",
        fmt: str | None = None,
        seconds: float = 5,
        port: int = 5001,
    ) -> list[str]:
        """Returns the rates that the server and the client saw, after `udpBw` for UDP."""
        if not shutil.which("iperf", path=search_path()):
            raise UserError("cannot find iperf: run `apt-get install iperf`")
        client, server = hosts or (self.hosts[0], self.hosts[-1])
        output(f"*** Iperf: testing {l4Type} bandwidth between {client} and {server}\n")
        udp = l4Type == "UDP"
        common = ["iperf", "-V", "-p", str(port), *(["-u"] if udp else []), *(["-f", fmt] if fmt else [])]
        limit = ["timeout", "--foreground", str(seconds + _IPERF_GRACE_SECONDS)]
        text = {
            "stdout": subprocess.PIPE,
            "stderr": subprocess.STDOUT,
            "stdin": subprocess.DEVNULL,
            "text": True,
        }
        with self.lab.popen(server.node.name, [*limit, *common, "-s"], **text) as listener:
            assert listener.stdout
            try:
                heard = next((line for line in listener.stdout if re.search("listening|failed", line)), "")
                sending = [
                    *limit,
                    *common,
                    "-c",
                    server.IP(),
                    "-t",
                    str(seconds),
                    *(["-b", udpBw] if udp else []),
                ]
                sent = self.lab.run(client.node.name, sending, check=False, **text).stdout
                if "listening" not in heard or "/sec" not in sent:
                    cause = sent if "listening" in heard else heard
                    raise UserError(f"iperf from {client} to {server} failed: {cause.strip() or 'no answer'}")
                received = next((line for line in listener.stdout if "/sec" in line), "0 bits/sec")
            finally:
                listener.terminate()
        result = [*([udpBw] if udp else []), self._parseIperf(received), self._parseIperf(sent)]
        output(f"*** Results: {result}\n")
        return result


def _typed_names(nodes: list[plan.Node]) -> dict[str, str]:
    """Maps node keys to names that are one word at the prompt."""
    words = {
        node.key: node.name if re.fullmatch(r"[\w.-]+", node.name) else plan.host_name(node.name)
        for node in nodes
    }
    uses = Counter([*words.values(), ""])
    return {
        node.key: word if (word := words[node.key]) == node.name or uses[word] == 1 else f"{word}--{node.key}"
        for node in nodes
    }
