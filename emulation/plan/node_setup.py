"""Lists the kernel settings that a node needs before its daemon starts, in a namespace or a container."""

from emulation.plan.plan import LabPlan, Node

# Beyond the kernel's defaults, which a container may not have, these are what `qosd doctor` asks for.
_IPV6_CONF = {
    "disable_ipv6": 0,
    "addr_gen_mode": 0,
    "use_tempaddr": 0,
    "accept_dad": 0,
    "keep_addr_on_down": 1,
}


def ipv6_sysctls(node: Node) -> dict[str, int]:
    """The keys are paths under /proc/sys/net/ipv6. Ports that are made afterwards inherit the values."""
    conf = {
        "lan": {"disable_ipv6": 1},
        "router": {**_IPV6_CONF, "forwarding": 1},
        "host": {**_IPV6_CONF, "forwarding": 0, "accept_ra": 0},
    }[node.kind]
    values = {f"conf/{scope}/{name}": value for scope in ("all", "default") for name, value in conf.items()}
    return values | {"fib_multipath_hash_policy": 1}


def addressing(node: Node) -> list[str]:
    """Returns `ip -batch` lines, to be run once the ports exist."""
    if node.kind == "lan":
        bridge = ["link add name bridge0 up type bridge stp_state 0 mcast_snooping 0"]
        return bridge + [f"link set {port.name} master bridge0" for port in node.ports]
    lines = ["link set lo up"]
    if node.kind == "router":
        lines.append(f"address add {node.address}/128 dev lo")
    return lines + [
        f"address add {port.address}/64 dev {port.name} nodad" for port in node.ports if port.address
    ]


def default_route(plan: LabPlan, host: Node) -> str:
    """Returns an `ip -batch` line, to be run each time the host's port comes up."""
    gateway = plan.segment(host.ports[0]).ports[0]
    return f"route replace ::/0 via {gateway.address} dev {host.ports[0].name}"
