"""Gives every node and link of a topology its names and addresses."""

from collections import Counter
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address, IPv6Network
from typing import Literal

from msgspec.structs import replace

from emulation.topology.explicit import path_settings
from emulation.topology.model import Daemon, Link, Topology
from qosd.base.errors import UserError
from qosd.base.schema import DottedId, suggest
from qosd.base.units import Delay, Rate, Seconds
from qosd.config.lsp import PathSettings, RequestSettings
from qosd.config.ospf import ExternalSettings, VirtualLinkSettings
from qosd.config.settings import InterfaceSettings, Settings

_FIRST_ROUTER_ID = IPv4Address("10.0.0.0")
_FIRST_IFINDEX = 100  # Above the fallback tunnels that some kernels put in every namespace.


@dataclass(frozen=True)
class LabPort:
    """A port is a node's interface at one end of a cable."""

    node: str
    """This is the node's key, and not its name."""
    name: str
    ifindex: int
    """The index is unique in the lab.

    The kernel reports a carrier change up to 1 s late if both ends of a veth pair have the same index.
    """
    mac: str
    link: int
    address: str | None = None

    @property
    def link_local(self) -> str:
        """The kernel derives this address from the MAC address (RFC 4291 appendix A)."""
        mac = bytes.fromhex(self.mac.replace(":", ""))
        return str(IPv6Address(b"\xfe\x80" + bytes(6) + bytes([mac[0] ^ 2, *mac[1:3], 0xFF, 0xFE, *mac[3:]])))


@dataclass
class Node:
    """A node is a router, a host or the bridge of a LAN. Each has a network namespace."""

    key: str
    """The key, such as r1, h1 or lan1, replaces the user's name in file names and commands."""
    name: str
    kind: Literal["router", "host", "lan"]
    address: str = ""
    """A router's loopback, or a host's only address."""
    router_id: str = ""
    daemon: Daemon | None = None
    priority: int = 1
    areas: list[int] = field(default_factory=list)
    """A router's loopback and hosts lie in the first of its areas."""
    stub_router: bool = False
    ports: list[LabPort] = field(default_factory=list)


@dataclass(frozen=True)
class NetworkSegment:
    """A segment is a link of the topology, or the link between a host and its router."""

    number: int
    """Segments are numbered from 1 in the topology's order, and host links come last."""
    link: Link
    ports: tuple[LabPort, ...]
    """The ports are in the order of `link.ends`."""
    cables: tuple[tuple[LabPort, LabPort], ...]
    """Each cable is a veth pair. A LAN has one from each router to its bridge."""
    prefix: str | None
    bandwidth: int | None
    to_host: bool

    @property
    def is_lan(self) -> bool:
        return len(self.ports) > 2


class LabPlan:
    """Holds the nodes, ports and addresses of a topology, and derives each router's settings from them."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        areas = topology.areas_of_routers()
        self.routers = [
            Node(
                f"r{number}",
                router.name,
                "router",
                loopback_address(number),
                str(_FIRST_ROUTER_ID + number),
                router.daemon,
                router.priority,
                areas[router.name],
                router.stub_router,
            )
            for number, router in enumerate(topology.routers, 1)
        ]
        self.hosts = [
            Node(f"h{number}", host.name, "host", f"2001:db8:2:{number:x}::2")
            for number, host in enumerate(topology.hosts, 1)
        ]
        self.nodes = {node.key: node for node in self.routers + self.hosts}
        self.segments: list[NetworkSegment] = []
        self._by_name = {node.name: node for node in self.nodes.values()}
        self._positions = {key: position for position, key in enumerate(self.nodes, 1)}
        self._ifindex = _FIRST_IFINDEX
        self.several_areas = len({area for each in areas.values() for area in each}) > 1
        self.outside = {host.name for host in topology.hosts if not host.ospf}
        """The links of these hosts are not in OSPF."""
        for number, link in enumerate(topology.links, 1):
            prefix = f"2001:db8:1:{number:x}::" if link.type == "broadcast" else None
            self._add_segment(link, prefix, link.bandwidth, to_host=False)
        for number, host in enumerate(topology.hosts, 1):
            impairments = {"delay": host.delay, "jitter": host.jitter, "loss": host.loss}
            link = replace(Link(ends=(host.router, host.name), area=areas[host.router][0]), **impairments)
            self._add_segment(link, f"2001:db8:2:{number:x}::", host.bandwidth, to_host=True)

    def node(self, name: str) -> Node:
        if not isinstance(name, str):
            raise UserError(f"a node's name is text, not {name!r}")
        if name not in self._by_name:
            raise UserError(f"there is no node {name!r}; {suggest(name, list(self._by_name))}")
        return self._by_name[name]

    def segment(self, port: LabPort) -> NetworkSegment:
        return self.segments[port.link - 1]

    def ports_towards(self, a: str, b: str, link: int | None = None) -> list[LabPort]:
        """Returns the ports of `a` on all its links to `b`, or only on the one numbered `link`."""
        near, far = self.node(a), self.node(b)
        if near is far:
            raise UserError(f"a link has two different ends, but both are {a!r}")
        ports = [port for port in near.ports if b in self.segment(port).link.ends]
        if not ports:
            ends = (end for port in near.ports for end in self.segment(port).link.ends if end != a)
            others = ", ".join(map(repr, dict.fromkeys(ends))) or "nothing"
            raise UserError(f"there is no link between {a!r} and {b!r}; {a!r} is linked to {others}")
        picked = [port for port in ports if link in (None, port.link)]
        if not picked:
            numbers = ", ".join(str(port.link) for port in ports)
            raise UserError(f"link {link} is not between {a!r} and {b!r}; choose from {numbers}")
        return picked

    def settings(
        self,
        router: Node,
        socket: str,
        bandwidths: dict[int, int | None] | None = None,
        costs: dict[int, int] | None = None,
    ) -> Settings:
        """Returns the router's configuration. `bandwidths` and `costs` are by link number."""
        interfaces = [InterfaceSettings(name="lo", passive=True, area=DottedId(router.areas[0]))]
        for port in router.ports:
            segment = self.segment(port)
            link = segment.link
            if link.ends[1] in self.outside:
                continue
            bandwidth = (bandwidths or {}).get(port.link, segment.bandwidth)
            interfaces.append(
                InterfaceSettings(
                    name=port.name,
                    passive=segment.to_host,
                    type="broadcast" if segment.to_host else link.type,
                    area=DottedId(link.area),
                    instance=link.instance,
                    keys=link.keys,
                    cost=(costs or {}).get(port.link, link.cost),
                    priority=router.priority,
                    hello=Seconds(self.topology.hello),
                    dead=Seconds(self.topology.dead),
                    bandwidth=Rate(bandwidth) if bandwidth else None,
                    delay=Delay(link.delay),
                    price=link.price,
                    colours=link.colours,
                    medium=link.medium,
                    srlg=link.srlg,
                    bfd=self.topology.bfd and not segment.to_host,
                )
            )
        virtual_links = self._virtual_links(router)
        return Settings(
            router_id=DottedId.parse(router.router_id),
            control_socket=socket,
            stub_router=router.stub_router,
            graceful_restart=self.topology.graceful_restart,
            areas=tuple(
                each
                for each in self.topology.areas
                if each.id in router.areas or (virtual_links and not each.id)
            ),
            virtual_links=virtual_links,
            externals=tuple(
                ExternalSettings(**{key: getattr(each, key) for key in ExternalSettings.__struct_fields__})
                for each in self.topology.externals
                if each.router == router.name
            ),
            keys=self.topology.keys,
            qos=self.topology.qos,
            recovery=self.topology.recovery,
            engineering=self.topology.engineering,
            pre_resv=self._requests(router),
            paths=self._paths(router),
            classes=self.topology.classes,
            interfaces=tuple(interfaces),
        )

    def hosts_file(self) -> str:
        """Returns lines for /etc/hosts.

        NAME.lab serves names such as 7, which a resolver takes for an IPv4 address.
        """
        words = {node.key: host_name(node.name) for node in self.routers + self.hosts}
        uses = Counter(words.values())
        return "".join(
            f"{self.nodes[key].address} {word} {word}.lab\n"
            for key, word in words.items()
            if word and (uses[word] == 1 or word == self.nodes[key].name)
        )

    def _virtual_links(self, router: Node) -> tuple[VirtualLinkSettings, ...]:
        return tuple(
            VirtualLinkSettings(
                area=DottedId(link.area),
                keys=link.keys,
                router_id=DottedId.parse(self._by_name[far].router_id),
                hello=Seconds(self.topology.hello),
                dead=Seconds(self.topology.dead),
            )
            for link in self.topology.virtual_links
            for near, far in (link.ends, link.ends[::-1])
            if near == router.name
        )

    def _paths(self, router: Node) -> tuple[PathSettings, ...]:
        own = [path for path in self.topology.paths if path.ingress == router.name]
        if not own:
            return ()
        addresses = {node.name: node.address for node in self.routers + self.hosts}
        ids = {node.name: DottedId.parse(node.router_id) for node in self.routers}
        return tuple(path_settings(path, addresses, ids) for path in own)

    def _requests(self, router: Node) -> RequestSettings | None:
        to_hosts = tuple(port.name for port in router.ports if self.segment(port).to_host)
        if self.topology.request_bandwidth is None or not to_hosts:
            return None
        return RequestSettings(interfaces=to_hosts, bandwidth=Rate(self.topology.request_bandwidth))

    def _add_segment(self, link: Link, prefix: str | None, bandwidth: int | None, *, to_host: bool) -> None:
        number = len(self.segments) + 1
        ports = tuple(
            self._add_port(self._by_name[end], number, f"{prefix}{position:x}" if prefix else None)
            for position, end in enumerate(link.ends, 1)
        )
        cables: tuple[tuple[LabPort, LabPort], ...] = ((ports[0], ports[1]),)
        if len(ports) > 2:
            lan = self.nodes[f"lan{number}"] = Node(f"lan{number}", f"LAN of link {number}", "lan")
            self._positions[lan.key] = len(self.nodes)
            cables = tuple((port, self._add_port(lan, number, None)) for port in ports)
        network = str(IPv6Network(f"{prefix}/64")) if prefix else None
        self.segments.append(NetworkSegment(number, link, ports, cables, network, bandwidth, to_host))

    def _add_port(self, node: Node, link: int, address: str | None) -> LabPort:
        self._ifindex += 1
        position = len(node.ports)
        mac = b"\x02\x00" + self._positions[node.key].to_bytes(2) + position.to_bytes(2)
        node.ports.append(LabPort(node.key, f"e{position}", self._ifindex, mac.hex(":"), link, address))
        return node.ports[-1]


def loopback_address(number: int) -> str:
    return f"2001:db8::{number:x}"


def host_name(name: str) -> str:
    word = "-".join("".join(c if c.isalnum() or c in "-_." else " " for c in name).split()).lower()
    try:
        return word.encode("idna").decode()
    except UnicodeError:
        return ""
