"""Follows an imagined IPv6 packet through nftables rules, given as the JSON of libnftables-json(5).

Only the usual matches are understood. A rule that has another is taken not to match, and if it could have
let the packet pass, a later drop is not certain.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from ipaddress import ip_address, ip_network
from typing import Any, NamedTuple

_PROTOCOLS = {"tcp": 6, "udp": 17, "dccp": 33, "esp": 50, "ah": 51, "icmpv6": 58, "sctp": 132, "udplite": 136}
_NOT_IPV6 = ("ip", "icmp", "igmp", "arp")
_ABSENT = object()  # The packet has no such header, so a match on it fails whatever its operator.
_PASSING = ("accept", "jump", "goto", "return", "vmap")

_Json = dict[str, Any]
_ChainName = tuple[str, str, str]


class Packet(NamedTuple):
    """None stands for any value."""

    in_device: str | None
    out_device: str | None
    protocol: int | None = None
    source: str | None = None
    destination: str | None = None
    port: int | None = None


class Drop(NamedTuple):
    chain: str
    """The family, table and name of the base chain."""
    certain: bool


class Firewall:
    def __init__(self, listing: Iterable[_Json]) -> None:
        self._base_chains: list[_Json] = []
        self._rules: dict[_ChainName, list[list[_Json]]] = defaultdict(list)
        self._sets: dict[_ChainName, Any] = {}
        self._doubt = False
        dormant = set()
        for kind, item in (pair for entry in listing for pair in entry.items()):
            if item.get("family") not in ("inet", "ip6"):
                continue
            if kind == "table" and "dormant" in item.get("flags", ()):
                dormant.add((item["family"], item["name"]))
            elif kind == "chain" and "hook" in item and (item["family"], item["table"]) not in dormant:
                self._base_chains.append(item)
            elif kind == "rule":
                self._rules[item["family"], item["table"], item["chain"]].append(item["expr"])
            elif kind == "set":
                self._sets[item["family"], item["table"], f"@{item['name']}"] = {"set": item.get("elem", [])}

    def drops(self, hooks: Iterable[str], packet: Packet) -> Iterator[Drop]:
        """Yields each base chain at these hooks that would drop the packet."""
        for chain in (each for each in self._base_chains if each["hook"] in hooks):
            name, self._doubt = (chain["family"], chain["table"], chain["name"]), False
            if (self._walk(name, packet) or chain.get("policy")) == "drop":
                yield Drop(" ".join(name), not self._doubt)

    def _walk(self, chain: _ChainName, packet: Packet) -> str | None:
        """Returns "accept" or "drop", or None if the packet comes back to the calling chain."""
        for rule in self._rules[chain]:
            kind, detail = self._verdict(chain, rule, packet)
            if kind in ("jump", "goto"):
                verdict = self._walk((*chain[:2], detail["target"]), packet)
                if verdict or kind == "goto":
                    return verdict
            elif kind:
                return {"return": None, "accept": "accept"}.get(kind, "drop")
        return None

    def _verdict(self, chain: _ChainName, rule: list[_Json], packet: Packet) -> tuple[str | None, Any]:
        known = True
        for kind, detail in (pair for statement in rule for pair in statement.items()):
            if kind == "match":
                right = self._sets.get((*chain[:2], str(detail["right"])), detail["right"])
                matches = _test(_value(detail["left"], packet), detail["op"], right)
                if matches is False:
                    break
                known &= matches is True
            elif kind == "vmap" and known and isinstance(detail["data"], dict):
                value = _value(detail["key"], packet)
                for key, verdict in detail["data"]["set"]:
                    if (matches := _test(value, "==", key)) is True:
                        return self._verdict(chain, [verdict], packet)
                    self._doubt |= matches is None
            elif kind == "xt" and not (detail and detail["type"] == "target"):
                known = False  # An extension of ip6tables, of which nft gives only the name.
            elif kind in (*_PASSING, "drop", "reject") or (kind == "xt" and detail["name"] == "REJECT"):
                if known and kind != "vmap":
                    return kind, detail
                self._doubt |= kind in _PASSING
            elif kind == "limit":
                known &= not detail.get("inv")  # A routing protocol sends too little to exceed a limit.
        return None, None


def _value(expression: Any, packet: Packet) -> object:
    """Returns the packet's value for the left side of a match, or None if it is unknown."""
    match expression:
        case {"meta": {"key": "l4proto"}} | {"payload": {"protocol": "ip6", "field": "nexthdr"}}:
            return packet.protocol
        case {"meta": {"key": "nfproto"}}:
            return "ipv6"
        case {"meta": {"key": "iif" | "iifname"}}:
            return packet.in_device
        case {"meta": {"key": "oif" | "oifname"}}:
            return packet.out_device
        case {"payload": {"protocol": "ip6", "field": "saddr"}}:
            return packet.source and ip_address(packet.source)
        case {"payload": {"protocol": "ip6", "field": "daddr"}}:
            return packet.destination and ip_address(packet.destination)
        case {"payload": {"protocol": header}} if header in _NOT_IPV6:
            return _ABSENT
        case {"payload": {"protocol": header, "field": field}} if header in _PROTOCOLS and packet.protocol:
            if _PROTOCOLS[header] != packet.protocol:
                return _ABSENT
            return packet.port if field == "dport" else None
        case {"ct": {"key": "state"}}:
            return "new"  # A neighbour may speak first, and to a multicast group.
        case {"ct": {"key": "status"}}:
            return _ABSENT
    return None


def _test(value: object, operator: str, pattern: Any) -> bool | None:
    if value is _ABSENT:
        return False
    if value is None:
        return False if (operator, pattern) == ("==", "lo") else None
    matches = _is_in(value, pattern) if operator in ("==", "!=", "in") else None
    return matches if matches is None else matches != (operator == "!=")


def _is_in(value: Any, pattern: Any) -> bool | None:
    match pattern:
        case list(members) | {"set": list(members)}:
            results = {_is_in(value, each) for each in members}
            return True in results or (None if None in results else False)
        case {"prefix": {"addr": address, "len": length}}:
            return value in ip_network(f"{address}/{length}", strict=False)
        case {"range": [int(low), int(high)]} if isinstance(value, int):
            return low <= value <= high
        case str(text) if text.endswith("*"):
            return fnmatchcase(str(value), text)
        case str() | int():
            return str(value) == str(pattern)
    return None
