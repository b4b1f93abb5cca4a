"""IPv6 policy routing rules."""

from collections.abc import Container, Iterator
from socket import AF_INET6
from typing import Any, NamedTuple

from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL
from pyroute2.netlink.rtnl import RTM_DELRULE, RTM_GETRULE, RTM_NEWRULE
from pyroute2.netlink.rtnl.fibmsg import FR_ACT_BLACKHOLE, FR_ACT_TO_TBL, fibmsg

from qosd.linux.messages import decode, encode
from qosd.linux.netlink import Channel, NetlinkRequest, query

_ECN_VALUES = (1, 2, 3)


class Rule(NamedTuple):
    priority: int
    table: int
    """Table 0 makes a blackhole rule."""
    dscp: int = 0
    mark: int = 0
    mask: int = 0


class KernelRule(NamedTuple):
    rule: Rule
    protocol: int
    ecn: int
    payload: bytes
    """The kernel's own description has the selectors that `rule` leaves out."""


def read_rules() -> Iterator[KernelRule]:
    """Yields the IPv6 rules in the order in which the kernel tries them."""
    for payload in query(RTM_GETRULE, encode(fibmsg, family=AF_INET6)):
        yield KernelRule(*decode(fibmsg, payload, _parse), payload)


class Rules:
    """Tracks and changes qosd's policy routing rules at the given priorities.

    Before Linux 5.18 a rule matches the whole traffic class, so a DSCP needs one for each ECN value too.
    Later kernels ignore those bits, and refuse a rule that has them.
    """

    def __init__(self, channel: Channel, priorities: Container[int]) -> None:
        self._channel = channel
        self._priorities = priorities
        self._installed: set[Rule] = set()

    def read_back(self) -> None:
        ours = (each for each in read_rules() if each.protocol == self._channel.protocol and not each.ecn)
        self._installed = {each.rule for each in ours if each.rule.priority in self._priorities}

    def add(self, rules: set[Rule]) -> None:
        self._change(RTM_NEWRULE, NLM_F_CREATE | NLM_F_EXCL, rules - self._installed)
        self._installed |= rules

    def keep_only(self, rules: set[Rule]) -> None:
        self._change(RTM_DELRULE, 0, self._installed - rules)
        self._installed &= rules

    def _change(self, kind: int, flags: int, rules: set[Rule]) -> None:
        def request(rule: Rule, ecn: int = 0) -> NetlinkRequest:
            payload = encode(
                fibmsg,
                family=AF_INET6,
                tos=rule.dscp << 2 | ecn,
                action=FR_ACT_TO_TBL if rule.table else FR_ACT_BLACKHOLE,
                FRA_PRIORITY=rule.priority,
                FRA_PROTOCOL=self._channel.protocol,
                FRA_TABLE=rule.table or None,
                FRA_FWMARK=rule.mark or None,
                FRA_FWMASK=rule.mask or None,
            )
            return NetlinkRequest(kind, flags, payload, "the rule at priority", rule.priority)

        self._channel.send([request(rule) for rule in rules])
        self._channel.attempt([request(rule, ecn) for rule in rules if rule.dscp for ecn in _ECN_VALUES])


def _parse(message: Any) -> tuple[Rule, int, int]:
    names = "FRA_PRIORITY", "FRA_TABLE", "FRA_FWMARK", "FRA_FWMASK", "FRA_PROTOCOL"
    priority, table, mark, mask, protocol = (int(message.get_attr(name, 0)) for name in names)
    return Rule(priority, table, message["tos"] >> 2, mark, mask), protocol, message["tos"] & 3
