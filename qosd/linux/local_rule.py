"""Puts qosd's rules at priority 0 ahead of the kernel's rule for the `local` table.

The kernel keeps rules of equal priority in order of insertion. So a rule moves to the back when a copy of it
is added and the original is deleted, and local delivery works at every moment.
"""

from pyroute2.netlink import NLM_F_CREATE
from pyroute2.netlink.rtnl import RTM_DELRULE, RTM_NEWRULE

from qosd.linux.netlink import Channel, NetlinkRequest, pack_u32
from qosd.linux.numbering import REVERSE_PATH_PRIORITY
from qosd.linux.rules import read_rules

FRA_PRIORITY = 6
RT_TABLE_LOCAL = 255


def move_local_rule_back(channel: Channel) -> None:
    """Does nothing unless a rule for the `local` table precedes one of ours at priority 0.

    Other programs' rules at that priority move with it, so that their order stays the same.
    """
    foreign, local_seen, hidden = [], False, False
    for rule, protocol, _, payload in read_rules():
        if rule.priority != REVERSE_PATH_PRIORITY:
            continue
        if protocol == channel.protocol:
            hidden |= local_seen
        else:
            foreign.append(payload)
            local_seen |= rule.table == RT_TABLE_LOCAL
    if not hidden:
        return
    # A process that was killed in the middle of a move has left each rule twice, so one copy is made of both.
    for payload in dict.fromkeys(foreign):
        earlier = len(channel.refusals)
        channel.send([_request(RTM_NEWRULE, NLM_F_CREATE, payload)])
        if channel.refusals[earlier:]:
            return
    # The kernel deletes the first rule that matches, which in this order is always the original.
    channel.send([_request(RTM_DELRULE, 0, payload) for payload in foreign])


def _request(kind: int, flags: int, payload: bytes) -> NetlinkRequest:
    """Sends the kernel's own bytes back, since pyroute2 would drop a selector that it does not know."""
    payload += pack_u32(FRA_PRIORITY, REVERSE_PATH_PRIORITY)  # A dump omits a priority of 0.
    return NetlinkRequest(kind, flags, payload, "the rule at priority", REVERSE_PATH_PRIORITY)
