"""Lets packets from label sources pass other programs' reverse-path filters.

Just ahead of a filter, such a packet gets the mark of an fwmark route that leads back out of its interface.
The mark is cleared just behind the filter, so it never affects how the packet is forwarded.
"""

from collections.abc import Collection, Iterable

from qosd.base.driver import LabelHop
from qosd.linux.flowlabel import MANGLE
from qosd.linux.fwmark_routes import CLEAR_MARK, MARK_FLAG, FwmarkRoutes
from qosd.linux.rpf import Hook
from qosd.linux.ruleset import Ruleset
from qosd.linux.sources import FROM_A_SOURCE


def reverse_hop(interface: int) -> LabelHop:
    """Returns a hop without a gateway, because the filter compares only the route's interface."""
    return LabelHop(interface, 0, None)


def label_priority(filters: Iterable[Hook]) -> int:
    """Labels use the same bits of the mark, so they are switched after the last filter in prerouting."""
    return max([MANGLE, *(hook.priority + 2 for hook in filters if hook.name == "prerouting")])


def add_exemption(
    ruleset: Ruleset, filters: Collection[Hook], interfaces: Iterable[int], fwmarks: FwmarkRoutes
) -> None:
    if not filters:
        return
    ruleset.chains["rpf_mark"] = [
        f"iif {index} {fwmarks.statement(reverse_hop(index))} accept" for index in sorted(interfaces)
    ]
    marking = [f"{match} goto rpf_mark" for match in FROM_A_SOURCE]
    # After an MPLS pop, a packet returns by the loopback device with a mark that it needs.
    clearing = [f"meta iiftype != loopback meta mark & {MARK_FLAG:#x} != 0 {CLEAR_MARK}"]
    for name in {hook.name for hook in filters}:
        priorities = [hook.priority for hook in filters if hook.name == name]
        for job, priority, rules in (
            ("before", min(priorities) - 1, marking),
            ("after", max(priorities) + 1, clearing),
        ):
            chain = f"{job}_rpf_{name}_{priority}"
            ruleset.hooks[chain] = f"type filter hook {name} priority {priority}"
            ruleset.chains[chain] = rules
