"""Puts qosd's rules at priority 0 ahead of the kernel's rule for the `local` table.

The kernel keeps rules of equal priority in order of insertion. So a rule moves to the back when a copy of it
is added and the original is deleted, and local delivery works at every moment.
"""

from qosd.linux import netlink
from qosd.linux.netlink import NLM_F_CREATE, Channel, NetlinkRequest, pack_u32
from qosd.linux.numbering import PROTOCOL, REVERSE_PATH_PRIORITY
from qosd.linux.routes import (
    FRA_PRIORITY,
    FRA_PROTOCOL,
    FRA_TABLE,
    ROUTE_HEADER,
    RTM_DELRULE,
    RTM_NEWRULE,
    dump_rules,
)

RT_TABLE_LOCAL = 255


def move_local_rule_back(channel: Channel) -> None:
    """Does nothing unless a rule for the `local` table precedes one of ours at priority 0.

    Other programs' rules at that priority move with it, so that their order stays the same.
    """
    foreign, local_seen, hidden = [], False, False
    for payload in dump_rules():
        found = netlink.attributes(payload, ROUTE_HEADER.size)
        if found.u32(FRA_PRIORITY) != REVERSE_PATH_PRIORITY:
            continue
        if found.get(FRA_PROTOCOL) == bytes([PROTOCOL]):
            hidden |= local_seen
        else:
            foreign.append(payload)
            local_seen |= found.u32(FRA_TABLE) == RT_TABLE_LOCAL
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
    payload += pack_u32(FRA_PRIORITY, REVERSE_PATH_PRIORITY)  # A dump omits a priority of 0.
    return NetlinkRequest(kind, flags, payload, "the rule at priority", REVERSE_PATH_PRIORITY)
