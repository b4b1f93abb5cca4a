"""The files of one container: its daemon's configuration, and a script that makes it the lab's node."""

from emulation.plan.conditions import Conditions, LinkQuality
from emulation.plan.node_setup import BRIDGE, gateway_of, ipv6_sysctls
from emulation.plan.plan import LabPlan, LabPort, Node
from emulation.plan.shaping import shape
from emulation.plan.stock_configs import FRR_PROGRAMS, bird_config, frr_files
from qosd.config.toml_file import dump_config

NODE_FOLDER = "/srv/qoslab"
START_SCRIPT = "start.sh"
_SOCKET = "/run/qosd.sock"


def node_files(plan: LabPlan, node: Node, conditions: Conditions) -> dict[str, str]:
    """Returns the text of each of the node's files, by its name within NODE_FOLDER."""
    files, start = _daemon(plan, node)
    if node.kind != "lan":
        files["hosts"] = plan.hosts_file()
        start.insert(0, f"cat {NODE_FOLDER}/hosts >>/etc/hosts")
    lines = ["#!/bin/sh", "set -e", *_network(plan, node), *_links(plan, node, conditions), "", *start, ""]
    return {START_SCRIPT: "\n".join(lines), **files}


def _network(plan: LabPlan, node: Node) -> list[str]:
    names = " ".join(port.name for port in node.ports)
    sysctls = ipv6_sysctls(node, existing_ports=True)
    commands = [f"link set {port.name} address {port.mac} mtu 1500 gso_max_segs 1" for port in node.ports]
    commands += [*_addressing(node), *(f"link set {port.name} up" for port in node.ports)]
    if node.kind == "host":
        commands.append(f"route replace ::/0 via {gateway_of(plan, node)} dev {node.ports[0].name}")
    return [
        "",
        "# containerlab adds the links after it has started the container, and sets them up last.",
        f"for port in {names}; do",
        '    until [ -n "$(ip link show dev $port up 2>/dev/null)" ]; do sleep 0.2; done',
        "    ip link set $port down",
        "    ip -6 address flush dev $port",
        "done",
        "# What the lab cannot route must not leave by the management network.",
        "ip -6 route flush default",
        *(f"echo {value:d} >/proc/sys/net/ipv6/{name}" for name, value in sysctls.items()),
        *_batch("ip", commands),
    ]


def _addressing(node: Node) -> list[str]:
    if node.kind == "lan":
        bridge = [f"link add name {BRIDGE} up type bridge stp_state 0 mcast_snooping 0"]
        return bridge + [f"link set {port.name} master {BRIDGE}" for port in node.ports]
    lines = ["link set lo up"]
    if node.kind == "router":
        lines.append(f"address add {node.address}/128 dev lo")
    return lines + [
        f"address add {port.address}/64 dev {port.name} nodad" for port in node.ports if port.address
    ]


def _links(plan: LabPlan, node: Node, conditions: Conditions) -> list[str]:
    lines = []
    # A LAN is shaped and impaired at its routers alone, as in the lab.
    for port in (port for port in node.ports if port in plan.segment(port).ports):
        quality = conditions.qualities[port.link]
        lines += _batch("tc", shape(port.name, None, quality.bandwidth, quality.queue))
        if quality.delay or quality.jitter or quality.loss:
            lines += _impairment(port, quality)
    return lines


def _impairment(port: LabPort, quality: LinkQuality) -> list[str]:
    ifb = f"{port.name}-delay"
    redirect = f"action mirred egress redirect dev {ifb}"
    figures = f"delay {quality.delay * 1e6:.0f}us {quality.jitter * 1e6:.0f}us loss {quality.loss * 100:.6f}%"
    return [
        f"ip link add name {ifb} type ifb &&",
        f"    echo 1 >/proc/sys/net/ipv6/conf/{ifb}/disable_ipv6 && ip link set {ifb} up &&",
        f"    tc qdisc add dev {ifb} root netem limit 1000000 {figures} &&",
        f"    tc qdisc add dev {port.name} clsact &&",
        f"    tc filter add dev {port.name} ingress u32 match u32 0 0 {redirect} ||",
        f'    echo "warning: {port.name} has no delay, jitter or loss, which need netem and ifb" >&2',
    ]


def _daemon(plan: LabPlan, node: Node) -> tuple[dict[str, str], list[str]]:
    """Returns the daemon's files, and the commands that start it."""
    if not node.daemon:
        return {}, ["exec sleep infinity"]
    settings = plan.settings(node, _SOCKET)
    if node.daemon == "qosd":
        return {"qosd.toml": dump_config(settings)}, [f"exec qosd run {NODE_FOLDER}/qosd.toml"]
    if node.daemon == "bird":
        start = ["mkdir -p /run/bird", f"exec bird -f -c {NODE_FOLDER}/bird.conf"]
        return {"bird.conf": bird_config(settings, node.address)}, start
    files = {name: text for name, text in frr_files(settings).items() if name != "vtysh.conf"}
    programs = [name.removesuffix(".conf") for name in files]
    programs.sort(key=lambda name: (name != "zebra", name == "ospf6d"))  # Each needs those before it.
    *helpers, last = (f"{FRR_PROGRAMS / name} -f /run/frr/{name}.conf -P 0" for name in programs)
    return files, [
        "install -d -o frr -g frr /run/frr",
        f"install -o frr -g frr -m 640 {NODE_FOLDER}/*.conf /run/frr",
        *(f"{command} -d" for command in helpers),
        f"exec {last} --log stdout",
    ]


def _batch(tool: str, commands: list[str]) -> list[str]:
    return [f"{tool} -batch - <<'END'", *commands, "END"] if commands else []
