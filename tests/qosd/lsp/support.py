"""Asks the routers of a virtual network for paths, by node name."""

from msgspec.structs import replace

from emulation.topology.sources import load_topology
from packets.addresses import format_address
from packets.codepoints import PacketType
from qosd.base.driver import PATH_LABELS
from qosd.qos.link_state import LinkState
from tests.support.network import Network
from tests.support.virtual import converged

PORT = 5004


def built_in(name, seed=0, **changes):
    network = converged(Network(replace(load_topology(name), **changes), seed))
    network.run(1.5)  # For the first measured figures to be advertised.
    return network


def router_id(network, name):
    return network.plan.node(name).router_id


def order(network, target, bandwidth, name="p", **keys):
    for key in ("via", "backup_via"):
        if key in keys:
            keys[key] = [router_id(network, each) for each in keys[key].split()]
    to = format_address(network.machines[target].address) if target in network.machines else target
    return {"command": "path-add", "name": name, "to": to, "bandwidth": bandwidth, "udp_port": PORT, **keys}


def add(network, ingress, target, bandwidth, name="p", **keys):
    return network.ask(ingress, order(network, target, bandwidth, name, **keys))


def delete(network, ingress, name="p"):
    return network.ask(ingress, {"command": "path-del", "name": name})


def names(network, route):
    by_id = {node.router_id: node.name for node in network.plan.routers}
    return " ".join(by_id[each] for each in route["nodes"])


def shown(network, ingress, name="p"):
    return next(each for each in network.show(ingress, "paths")["paths"] if each["name"] == name)


def reserved(network, a, b):
    return network.router(a).monitor.reservations.held(network.ends(a, b)[0].port.ifindex)


def events(network, name):
    return "\n".join(each.message for each in network.router(name).log.recent)


def leftovers(network):
    """Whatever any router still holds, forwards or advertises for an explicit path."""
    found = []
    for name, router in network.routers().items():
        forwarding, service = router.rib.forwarding, router.paths
        held = [
            *(each for listed in network.show(name, "paths").values() for each in listed),
            *(label for label in forwarding.labels if label in PATH_LABELS),
            *forwarding.steering,
            *service.signalling.lsps,
            *service.spiders.searches,
            *service.spiders.waiting,
            *LinkState(router.ospf.table.topology).reserved,
        ]
        found += [(name, each) for each in held]
    return found


def is_signalling(packet):
    return not packet.bfd and packet.data[1] >= PacketType.PATH_SETUP
