"""Builds a lab on servers, once it has made sure that their tunnels carry its frames."""

import contextlib
import ipaddress
import secrets
import time
from collections.abc import Iterator

from emulation.lab.cluster import requests
from emulation.lab.cluster.connections import Agents
from emulation.lab.cluster.record import ClusterRecord
from emulation.lab.cluster.requests import Greeting
from emulation.lab.cluster.servers import ClusterSite, remove_shares
from emulation.lab.cluster.ssh import Cluster, is_routable
from emulation.lab.directory import LabDirectory, require_root
from emulation.lab.share import Share
from emulation.lab.tunnels import PROBE_SIZES, VXLAN_PORT
from emulation.plan.plan import LabPlan
from emulation.plan.shaping import FULL_FRAME
from qosd.base.errors import UserError

_PROBE_SECONDS = 3
_VXLAN_OVERHEAD = {4: 36, 6: 56}
"""The outer IP, UDP and VXLAN headers add this many bytes, by IP version."""


@contextlib.contextmanager
def spread(directory: LabDirectory, plan: LabPlan, timeout: float, cluster: Cluster) -> Iterator[ClusterSite]:
    """Works like `local_site.build`.

    Until the block ends, an agent that loses this process removes its share.
    """
    from emulation.lab.cluster.placement import place  # Mininet and networkx are slow to import.

    require_root()
    if directory.path.exists():
        raise directory.taken()
    placement = place(plan, len(cluster.servers))
    record = ClusterRecord(directory.name, secrets.token_hex(16), cluster, placement, plan.topology)
    agents = Agents(record.connect())
    try:
        addresses = _tunnel_ends(cluster, agents.greetings)
        netem = all(agents.ask_all(requests.HasNetem(), bool).values())
        # At random, so that the tunnels of two labs on the same servers do not meet.
        first_vni = 1 + secrets.randbelow(2**24 - 1 - sum(len(each.cables) for each in plan.segments))
        record.create()
    except BaseException:
        agents.close()
        record.delete()
        raise
    try:
        shares = [Share(placement, addresses, number, first_vni, netem) for number in agents.greetings]
        agents.ask({each.server: requests.Build(plan.topology, each, timeout) for each in shares}, None)
        _probe_tunnels(agents, cluster, addresses)
        yield ClusterSite(record, agents)
        agents.ask_all(requests.Keep(), None)
    except BaseException as cause:
        agents.close()
        try:
            remove_shares(record)
        except UserError as error:
            raise UserError(f"{str(cause) or 'interrupted'}\n{error}") from None
        raise


def _tunnel_ends(cluster: Cluster, greetings: dict[int, Greeting]) -> list[str]:
    addresses: list[str] = []
    for server, greeting in zip(cluster.servers, greetings.values(), strict=True):
        if greeting.version != requests.version():
            raise server.error(f"it has qoslab {greeting.version}, and this is {requests.version()}")
        address = server.address or greeting.address
        if len(cluster.servers) > 1:
            if not is_routable(address):
                raise server.error(
                    f"the others cannot reach it at {address!r}; name it as {server.name}=ADDRESS"
                )
            if address in addresses:
                raise server.error(
                    f"{address} is also server {cluster.servers[addresses.index(address)].name}"
                )
            if addresses and (":" in address) != (":" in addresses[0]):
                raise server.error(
                    f"a tunnel cannot join {address} to {addresses[0]}; name it as {server.name}=ADDRESS"
                )
        addresses.append(address)
    return addresses


def _probe_tunnels(agents: Agents, cluster: Cluster, addresses: list[str]) -> None:
    """Checks that small and full-size frames cross every tunnel.

    Otherwise a firewall would show as a lab that never converges, and a small MTU as TCP that stalls.
    """
    deadline = time.monotonic() + _PROBE_SECONDS
    while True:
        missing = [
            (size, source, target)
            for target, heard in agents.ask_all(requests.ProbeTunnels(), dict[int, set[int]]).items()
            for source, sizes in heard.items()
            for size in set(PROBE_SIZES) - sizes
        ]
        if not missing:
            return
        if time.monotonic() > deadline:
            break
    size, *ends = min(missing)
    way = " to ".join(f"server {cluster.servers[end].name} ({addresses[end]})" for end in ends)
    if size < FULL_FRAME:
        raise UserError(f"no frame gets from {way}: let UDP port {VXLAN_PORT} through, or give NAME=ADDRESS")
    mtu = FULL_FRAME + _VXLAN_OVERHEAD[ipaddress.ip_address(addresses[0]).version]
    raise UserError(
        f"full-size frames do not get from {way}: that path needs an MTU of {mtu}, or IPv4 fragments"
    )
