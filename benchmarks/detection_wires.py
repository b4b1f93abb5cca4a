"""Leads chosen links through a namespace of their own, so that they can fail outside the routers."""

import subprocess
from collections.abc import Iterable
from contextlib import ExitStack

from emulation.lab.lab import Lab
from emulation.plan.plan import LabPort
from emulation.plan.shaping import shape

Direction = tuple[str, str]
"""A direction of a link is named by its sender and its receiver."""

_TABLE = "netdev wires"


class Wires:
    """Each link gets a bridge in the middle. One nftables transaction then drops any set of directions."""

    def __init__(self, lab: Lab, links: Iterable[Direction], resources: ExitStack) -> None:
        self._lab = lab
        holder = subprocess.Popen(
            ["unshare", "--net", "sh", "-c", "sysctl -qw net.ipv6.conf.default.disable_ipv6=1; echo; cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        resources.enter_context(holder)
        assert holder.stdout
        holder.stdout.readline()
        self._pid = holder.pid
        self._run("nft", f"add table {_TABLE}; add set {_TABLE} cut {{ type ifname; }}")
        for a, b in {tuple(sorted(each)) for each in links}:
            self._splice(a, b)

    def cut(self, directions: Iterable[Direction]) -> None:
        names = ", ".join(_facing(self._lab.plan.ports_towards(*each)[0]) for each in directions)
        self._run("nft", f"add element {_TABLE} cut {{ {names} }}")

    def mend(self) -> None:
        self._run("nft", f"flush set {_TABLE} cut")

    def _splice(self, a: str, b: str) -> None:
        """The end at `b` moves to the middle, and a new veth pair takes its place."""
        lab = self._lab
        near, far = lab.plan.ports_towards(a, b)[0], lab.plan.ports_towards(b, a)[0]
        bridge, home = f"bridge{far.link}", lab.require_one_machine("this benchmark").namespaces[far.node].pid
        lab.run(b, f"ip link set {far.name} down netns {self._pid} name {_facing(near)}".split())
        peer = f"name {far.name} index {far.ifindex} address {far.mac} netns {home}"
        self._run(
            "ip",
            f"link set {_facing(near)} address 02:ff:{far.mac[6:]}\n"
            f"link add {_facing(far)} index {100_000 + far.ifindex} type veth peer {peer}\n"
            f"link add {bridge} index {200_000 + far.ifindex} up type bridge stp_state 0 mcast_snooping 0\n"
            + "".join(f"link set {_facing(each)} master {bridge} up\n" for each in (near, far)),
        )
        for name in map(_facing, (near, far)):
            hook = f"type filter hook ingress device {name} priority 0"
            self._run("nft", f"table {_TABLE} {{ chain {name} {{ {hook}; iifname @cut drop; }}; }}")
        lab.run(
            b, ["tc", "-batch", "-"], input="\n".join(shape(far.name, None, lab.plan.segment(far).bandwidth))
        )
        if far.address:
            lab.run(b, ["ip", "address", "add", f"{far.address}/64", "dev", far.name, "nodad"])
        lab.run(b, ["ip", "link", "set", far.name, "up"])

    def _run(self, tool: str, script: str) -> None:
        command = [
            "nsenter",
            "--net",
            "--target",
            str(self._pid),
            tool,
            "-f" if tool == "nft" else "-batch",
            "-",
        ]
        subprocess.run(command, input=script + "\n", text=True, check=True)


def _facing(port: LabPort) -> str:
    """Names the device in the middle that receives what this port sends."""
    return f"from{port.ifindex}"
