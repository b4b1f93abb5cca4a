"""Builds this router's Router-, Network-, Link- and Intra-Area-Prefix-LSAs (RFC 5340 4.4.3)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from packets.addresses import Prefix
from packets.codepoints import MAX_LINK_METRIC, LsType, PrefixOptions, RouterFlags, RouterLinkType
from packets.lsa import LsaKey
from packets.lsa_bodies import IntraAreaPrefixLsa, LinkLsa, NetworkLsa, PrefixEntry, RouterLink, RouterLsa
from qosd.ospf.area import Area
from qosd.ospf.batches import MAX_LSA_LIST_SIZE, batches
from qosd.ospf.origination import ScopedKey
from qosd.ospf.states import InterfaceState

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf
    from qosd.ospf.interface import Interface

_ROUTER_LINK_SIZE = 16
_MAX_LINK_PREFIXES = 3000  # A Link-LSA cannot be split, and must fit one IPv6 packet.

_Bodies = Iterator[tuple[LsaKey, bytes]]


def own_lsas(ospf: Ospf) -> dict[ScopedKey, bytes]:
    bodies: dict[ScopedKey, bytes] = {}
    for area in ospf.areas.values():
        lsas = [
            *_router_lsas(ospf, area),
            *_prefix_lsas((LsType.ROUTER, 0, ospf.router_id), _stub_prefixes(ospf, area)),
        ]
        for interface in area.interfaces:
            if interface.state is InterfaceState.DR and _is_transit(interface):
                lsas += _network_lsas(interface)
        bodies |= {(area.lsdb, key): body for key, body in lsas}
    for interface in ospf.interfaces.values():
        if interface.is_active:
            bodies[interface.lsdb, (LsType.LINK, interface.id, ospf.router_id)] = _link_lsa(interface)
    return bodies


def _router_lsas(ospf: Ospf, area: Area) -> _Bodies:
    """Yields the Router-LSA, in fragments if it is long (RFC 5340 4.4.3.2)."""
    is_endpoint = any(each.transit is area and each.adjacent() for each in ospf.virtual_links.values())
    flags = (
        RouterFlags.BORDER * ospf.is_abr | RouterFlags.VIRTUAL * is_endpoint | ospf.redistribution.flags(area)
    )
    links = [link for interface in area.interfaces for link in _links(interface)]
    for number, batch in enumerate(
        list(batches(links, lambda _: _ROUTER_LINK_SIZE, MAX_LSA_LIST_SIZE)) or [()]
    ):
        yield (LsType.ROUTER, number, ospf.router_id), RouterLsa(flags, area.options, batch).encode()


def _links(interface: Interface) -> Iterator[RouterLink]:
    cost = MAX_LINK_METRIC if interface.context.settings.stub_router else interface.cost  # RFC 6987
    local_end = cost, interface.id
    if interface.state is InterfaceState.POINT_TO_POINT:
        kind = RouterLinkType.VIRTUAL if interface.is_virtual else RouterLinkType.POINT_TO_POINT
        for neighbor in interface.adjacent():
            yield RouterLink(kind, *local_end, neighbor.interface_id, neighbor.router_id)
    elif _is_transit(interface):
        dr = interface.neighbors.get(interface.dr)
        yield RouterLink(
            RouterLinkType.TRANSIT, *local_end, dr.interface_id if dr else interface.id, interface.dr
        )


def _is_transit(interface: Interface) -> bool:
    is_dr = interface.state is InterfaceState.DR
    return any(is_dr or each.router_id == interface.dr for each in interface.adjacent())


def _stub_prefixes(ospf: Ospf, area: Area) -> list[PrefixEntry]:
    """Returns the prefixes that no DR advertises, and our virtual links' address (RFC 5340 4.4.3.9)."""
    entries: dict[Prefix, PrefixEntry] = {}
    for interface in sorted(area.interfaces, key=lambda interface: -interface.cost):
        if interface.state is InterfaceState.LOOPBACK:
            entries |= {each: PrefixEntry(each, PrefixOptions.LOCAL_ADDRESS) for each in interface.prefixes}
        elif not _is_transit(interface):
            entries |= {each: PrefixEntry(each, 0, interface.cost) for each in interface.prefixes}
    for link in ospf.virtual_links.values():
        if link.transit is area and (address := link.own_address):
            entries[Prefix(address, 128)] = PrefixEntry(Prefix(address, 128), PrefixOptions.LOCAL_ADDRESS)
    return [entries[prefix] for prefix in sorted(entries)]


def _network_lsas(interface: Interface) -> _Bodies:
    """Yields the DR's Network-LSA and the link's prefixes (RFC 5340 4.4.3.3 and 4.4.3.9)."""
    ospf = interface.ospf
    adjacent = interface.adjacent()
    options = interface.area.options
    prefixes = dict.fromkeys(interface.prefixes, 0)
    for neighbor in adjacent:
        link_lsa = interface.lsdb.get((LsType.LINK, neighbor.interface_id, neighbor.router_id))
        if link_lsa and isinstance(link_lsa.contents, LinkLsa):
            options |= link_lsa.contents.options
            for entry in link_lsa.contents.entries:
                private = entry.options & (PrefixOptions.NO_UNICAST | PrefixOptions.LOCAL_ADDRESS)
                if entry.prefix.routable and not private:
                    prefixes[entry.prefix] = prefixes.get(entry.prefix, 0) | entry.options
    key = LsType.NETWORK, interface.id, ospf.router_id
    yield key, NetworkLsa(options, (ospf.router_id, *sorted(each.router_id for each in adjacent))).encode()
    yield from _prefix_lsas(key, [PrefixEntry(prefix, prefixes[prefix]) for prefix in sorted(prefixes)])


def _prefix_lsas(referenced: LsaKey, entries: list[PrefixEntry]) -> _Bodies:
    _, referenced_id, router = referenced
    for number, batch in enumerate(batches(entries, lambda entry: len(entry.encode()), MAX_LSA_LIST_SIZE)):
        # Our Router-LSA has ID 0 and no interface has, so the IDs of different lists do not meet.
        ls_id = referenced_id + (number << 20) & 0xFFFFFFFF
        yield (LsType.INTRA_AREA_PREFIX, ls_id, router), IntraAreaPrefixLsa(referenced, batch).encode()


def _link_lsa(interface: Interface) -> bytes:
    """RFC 5340 4.4.3.8."""
    entries = tuple(PrefixEntry(prefix) for prefix in interface.prefixes[:_MAX_LINK_PREFIXES])
    address = interface.link.link_local or 0
    return LinkLsa(interface.settings.priority, interface.area.options, address, entries).encode()
