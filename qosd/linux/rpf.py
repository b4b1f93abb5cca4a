"""Finds strict reverse-path filters (RFC 3704 2.2) in other programs' nftables tables.

Such a filter drops a packet unless the route back to its source leaves by the interface on which it came.
That does not hold on a backup, during an ordered update, or on a class's asymmetric path.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from qosd.linux.netlink import Attributes, attribute_list, attributes

NFPROTO_INET, NFPROTO_IPV4, NFPROTO_IPV6 = 1, 2, 10
NFTA_TABLE_NAME, NFTA_TABLE_FLAGS, NFT_TABLE_F_DORMANT = 1, 2, 1
NFTA_CHAIN_NAME, NFTA_CHAIN_HOOK = 3, 4
NFTA_HOOK_HOOKNUM, NFTA_HOOK_PRIORITY = 1, 2
NFTA_RULE_CHAIN, NFTA_RULE_EXPRESSIONS = 2, 4
NFTA_EXPR_NAME, NFTA_EXPR_DATA = 1, 2
NFTA_DATA_VALUE, NFTA_DATA_VERDICT, NFTA_VERDICT_CHAIN = 1, 2, 2
NFTA_IMMEDIATE_DATA = 2
NFTA_LOOKUP_DREG = 3
NFTA_META_KEY, NFT_META_NFPROTO = 2, 15
NFTA_CMP_OP, NFTA_CMP_DATA, NFT_CMP_EQ = 2, 3, 0
NFTA_FIB_RESULT, NFTA_FIB_FLAGS = 2, 3
NFT_FIB_RESULT_OIF, NFT_FIB_RESULT_OIFNAME = 1, 2
NFTA_FIB_F_SADDR, NFTA_FIB_F_MARK, NFTA_FIB_F_IIF = 1, 4, 8
NFTA_MATCH_NAME, NFTA_MATCH_INFO = 1, 3
XT_RPFILTER_LOOSE, XT_RPFILTER_VALID_MARK = 1, 2

_FAMILIES = {NFPROTO_INET: "inet", NFPROTO_IPV6: "ip6"}
_HOOKS = {0: "prerouting", 1: "input", 2: "forward"}
_HEADER_SIZE = 4  # struct nfgenmsg
_ANY_CHAIN = ""  # Stands for the targets of a verdict map, which are not read.

_Expression = tuple[str, Attributes]


class Hook(NamedTuple):
    name: str
    priority: int


class RpfRule(NamedTuple):
    """A rule of another program that applies a strict reverse-path check."""

    table: str
    chain: str
    hook: Hook
    """A base chain with this hook leads to the rule."""
    uses_mark: bool
    """The reverse lookup heeds the packet mark, so a policy routing rule can satisfy it."""


def may_check_reverse_path(rule: bytes) -> bool:
    """Tests a netlink message without parsing it, because a firewall may have thousands of rules."""
    return (b"fib\0" in rule or b"rpfilter\0" in rule) and rule[0] in _FAMILIES


def find_rpf_rules(tables: list[bytes], chains: list[bytes], rules: list[bytes]) -> Iterator[RpfRule]:
    """Yields the strict checks of IPv6 packets, given netlink dumps of the whole ruleset."""
    checks: dict[str, set[tuple[str, bool]]] = defaultdict(set)
    for table, rule in _by_table(filter(may_check_reverse_path, rules)):
        if (uses_mark := _strict_check(_expressions(rule))) is not None:
            checks[table].add((_text(rule[NFTA_RULE_CHAIN]), uses_mark))
    for table, found in _by_table(tables):
        if table in checks and not found.big_endian(NFTA_TABLE_FLAGS) & NFT_TABLE_F_DORMANT:
            hooks = _hooks_by_chain(
                (each for owner, each in _by_table(chains) if owner == table),
                (each for owner, each in _by_table(rules) if owner == table),
            )
            for chain, uses_mark in checks[table]:
                reaching = hooks[chain] or hooks[_ANY_CHAIN]
                yield from (RpfRule(table, chain, hook, uses_mark) for hook in reaching)


def _strict_check(expressions: list[_Expression]) -> bool | None:
    """Returns True if the rule's strict check uses the mark, and None if no verdict rests on such a check."""
    decides = any(name == "reject" or _verdict(name, data) is not None for name, data in expressions)
    if not decides or _is_for_ipv4(expressions):
        return None
    for name, data in expressions:
        if name == "fib" and data.big_endian(NFTA_FIB_RESULT) in (NFT_FIB_RESULT_OIF, NFT_FIB_RESULT_OIFNAME):
            flags = data.big_endian(NFTA_FIB_FLAGS)
            if flags & NFTA_FIB_F_SADDR and flags & NFTA_FIB_F_IIF:
                return bool(flags & NFTA_FIB_F_MARK)
        elif name == "match" and _text(data[NFTA_MATCH_NAME]) == "rpfilter":
            flags = int.from_bytes(data[NFTA_MATCH_INFO][:1])
            if not flags & XT_RPFILTER_LOOSE:
                return bool(flags & XT_RPFILTER_VALID_MARK)
    return None


def _is_for_ipv4(expressions: list[_Expression]) -> bool:
    return any(
        (first, second) == ("meta", "cmp")
        and meta.big_endian(NFTA_META_KEY) == NFT_META_NFPROTO
        and test.big_endian(NFTA_CMP_OP) == NFT_CMP_EQ
        and attributes(test[NFTA_CMP_DATA]).big_endian(NFTA_DATA_VALUE) == NFPROTO_IPV4
        for (first, meta), (second, test) in pairwise(expressions)
    )


def _verdict(name: str, data: Attributes) -> list[str] | None:
    """Returns the chains to which an expression may jump, or None if it gives no verdict."""
    if name == "lookup" and data.get(NFTA_LOOKUP_DREG) == bytes(4):  # NFT_REG_VERDICT
        return [_ANY_CHAIN]
    if name == "immediate" and (verdict := attributes(data[NFTA_IMMEDIATE_DATA]).get(NFTA_DATA_VERDICT)):
        chain = attributes(verdict).get(NFTA_VERDICT_CHAIN)
        return [_text(chain)] if chain else []
    return None


def _hooks_by_chain(chains: Iterable[Attributes], rules: Iterable[Attributes]) -> dict[str, set[Hook]]:
    """Follows the jumps of one table from its base chains."""
    jumps: dict[str, set[str]] = defaultdict(set)
    for rule in rules:
        for expression in _expressions(rule):
            jumps[_text(rule[NFTA_RULE_CHAIN])].update(_verdict(*expression) or ())
    hooks: dict[str, set[Hook]] = defaultdict(set)
    for chain in chains:
        found = attributes(chain.get(NFTA_CHAIN_HOOK, b""))
        if found and (name := _HOOKS.get(found.big_endian(NFTA_HOOK_HOOKNUM))):
            hook = Hook(name, int.from_bytes(found[NFTA_HOOK_PRIORITY], signed=True))
            waiting = [_text(chain[NFTA_CHAIN_NAME])]
            while waiting:
                if hook not in hooks[reached := waiting.pop()]:
                    hooks[reached].add(hook)
                    waiting += jumps[reached]
    return hooks


def _by_table(messages: Iterable[bytes]) -> Iterator[tuple[str, Attributes]]:
    for message in messages:
        if family := _FAMILIES.get(message[0]):
            found = attributes(message, _HEADER_SIZE)
            yield f"{family} {_text(found[NFTA_TABLE_NAME])}", found


def _expressions(rule: Attributes) -> list[_Expression]:
    listed = (attributes(each) for _, each in attribute_list(rule.get(NFTA_RULE_EXPRESSIONS, b"")))
    return [(_text(each[NFTA_EXPR_NAME]), attributes(each.get(NFTA_EXPR_DATA, b""))) for each in listed]


def _text(value: bytes) -> str:
    return value.rstrip(b"\0").decode(errors="replace")
