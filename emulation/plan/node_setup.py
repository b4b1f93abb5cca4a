"""Lists the kernel settings that a node needs before its daemon starts, in a namespace or a container."""

from emulation.plan.plan import LabPlan, Node

BRIDGE = "bridge0"

# Beyond the kernel's defaults, which a container may not have, these are what `qosd doctor` asks for.
_IPV6_CONF = {
    "disable_ipv6": 0,
    "addr_gen_mode": 0,
    "use_tempaddr": 0,
    "accept_dad": 0,
    "keep_addr_on_down": 1,
}


def ipv6_sysctls(node: Node, *, existing_ports: bool = False) -> dict[str, int]:
    """The keys are paths under /proc/sys/net/ipv6. Ports that are made afterwards inherit the values."""
    conf = {
        "lan": {"disable_ipv6": 1},
        "router": {**_IPV6_CONF, "forwarding": 1},
        "host": {**_IPV6_CONF, "forwarding": 0, "accept_ra": 0},
    }[node.kind]
    scopes = ["all", "default", *(port.name for port in node.ports if existing_ports)]
    values = {f"conf/{scope}/{name}": value for scope in scopes for name, value in conf.items()}
    return values | {"fib_multipath_hash_policy": 1}


def gateway_of(plan: LabPlan, host: Node) -> str:
    return str(plan.segment(host.ports[0]).ports[0].address)
