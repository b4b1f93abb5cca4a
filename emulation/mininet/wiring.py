"""Describes the links of live Mininet nodes as a lab's plan, which gives addresses and configurations."""

import dataclasses
from collections.abc import Iterator, Sequence
from ipaddress import IPv6Address
from typing import Any, NamedTuple

from mininet.node import Switch
from msgspec.structs import replace

from emulation.lab.namespace import Namespace
from emulation.lab.rtnetlink import index_of
from emulation.plan.plan import LabPlan, LabPort, Node
from emulation.topology.mininet_options import link_from_options, with_options
from emulation.topology.model import Host, Link, Router, Topology
from qosd.base.errors import UserError


class Wire(NamedTuple):
    """These interfaces are joined by a link, or by Mininet's own switches."""

    routers: list[Any]
    hosts: list[Any]


class HostPort(NamedTuple):
    interface: Any
    address: str
    gateway: str


class WiredPlan(LabPlan):
    """Takes the names, indexes and MAC addresses of its ports from Mininet's interfaces.

    A wire with one router is the link of a host, the first on that wire.
    """

    def __init__(self, routers: Sequence[Any]) -> None:
        wires = list(_wires(routers))
        transit = [wire for wire in wires if len(wire.routers) > 1]
        stubs = [wire for wire in wires if len(wire.routers) == 1 and wire.hosts]
        self._wires = transit + stubs
        self.shells: dict[str, Any] = {}
        """Maps node keys to Mininet's nodes."""
        topology = Topology(
            name="mininet",
            routers=tuple(Router(name=router.name) for router in routers),
            links=tuple(map(_link, transit)),
            hosts=tuple(map(_host, stubs)),
        )
        super().__init__(
            with_options(
                topology, {router.name: router.params | {"daemon": router.daemon} for router in routers}
            )
        )
        for node, router in zip(self.routers, routers, strict=True):
            self.shells[node.key] = router
            try:
                node.address = str(IPv6Address(router.params.get("loopback") or node.address))
            except ValueError as error:
                raise UserError(f"{router.name}: loopback: this needs an IPv6 address: {error}") from None

    def host_ports(self) -> Iterator[HostPort]:
        for wire, segment in zip(self._wires, self.segments, strict=True):
            gateway = segment.ports[0].address
            for number, interface in enumerate(wire.hosts, len(wire.routers) + 1):
                assert gateway
                yield HostPort(interface, str(IPv6Address(gateway) - 1 + number), gateway)

    def _add_port(self, node: Node, link: int, address: str | None) -> LabPort:
        port = super()._add_port(node, link, address)
        if node.kind != "lan":
            wire = self._wires[link - 1]
            if node.kind == "host":
                interface = wire.hosts[0]
                self.shells[node.key] = interface.node
            else:
                interface = next(each for each in wire.routers if each.node.name == node.name)
            index = index_of(Namespace.of(interface.node.pid), interface.name)
            mac = interface.MAC() or interface.updateMAC()
            node.ports[-1] = dataclasses.replace(port, name=interface.name, ifindex=index, mac=mac)
        return node.ports[-1]


def _wires(routers: Sequence[Any]) -> Iterator[Wire]:
    seen: set[Any] = set()
    for start in (interface for router in routers for interface in router.intfList()):
        found, waiting = [], [start]
        while waiting:
            interface = waiting.pop(0)
            if interface in seen or not interface.link:
                continue
            seen.add(interface)
            waiting += [interface.link.intf1, interface.link.intf2]
            if isinstance(interface.node, Switch):
                waiting += interface.node.intfList()
            elif interface.node.inNamespace:  # The machine's own namespace is not ours to address.
                found.append(interface)
        ours = [each for each in found if each.node in routers]
        if len({each.node for each in ours}) < len(ours):
            raise UserError(f"a router has two interfaces on the LAN of {start}; give it one")
        yield Wire(ours, [each for each in found if each not in ours])


def _link(wire: Wire) -> Link:
    """The options are those of the first router's cable."""
    first = wire.routers[0]
    link, _ = link_from_options(tuple(each.node.name for each in wire.routers), first.params)
    is_cable = {first.link.intf1, first.link.intf2} == set(wire.routers)
    return link if is_cable else replace(link, type="broadcast")


def _host(wire: Wire) -> Host:
    router, host = wire.routers[0], wire.hosts[0]
    # A host with several links stands in the plan once for each.
    name = host.node.name if host is host.node.defaultIntf() else host.name
    _, bandwidth = link_from_options((router.node.name, name), router.params)
    return Host(name=name, router=router.node.name, bandwidth=bandwidth)
