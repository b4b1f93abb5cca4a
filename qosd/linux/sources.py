"""The nftables sets of label sources: the links and neighbours whose labelled packets are accepted."""

from collections.abc import Container, Mapping

from qosd.linux.nexthops import Gateway
from qosd.linux.ruleset import NftSet

LabelSources = Mapping[int, frozenset[int] | None]

FROM_A_SOURCE = ("iif @source_links", "iif . ether saddr @source_neighbors")
"""A packet comes from a label source if either of these expressions matches."""

_MAC_SIZE = 6


def named_sources(sources: LabelSources, up: Container[int]) -> set[Gateway]:
    """Returns the label sources that are listed by address, whose MAC addresses must be resolved."""
    return {
        Gateway(index, each)
        for index, addresses in sources.items()
        if index in up
        for each in addresses or ()
    }


def source_sets(sources: LabelSources, macs: Mapping[Gateway, bytes]) -> dict[str, NftSet]:
    links = {str(index): "" for index, addresses in sources.items() if addresses is None}
    named = {each: mac for each, mac in macs.items() if each.address in (sources.get(each.interface) or ())}
    # On a link without MAC addresses, such as a tunnel, only the interface tells who sent a packet.
    links |= {str(neighbor.interface): "" for neighbor, mac in named.items() if len(mac) != _MAC_SIZE}
    neighbors = {
        f"{neighbor.interface} . {mac.hex(':')}": ""
        for neighbor, mac in named.items()
        if len(mac) == _MAC_SIZE
    }
    return {
        "source_links": NftSet("set", "type iface_index", links),
        "source_neighbors": NftSet("set", "type iface_index . ether_addr", neighbors),
    }
