"""Electing the Designated Router (RFC 2328 9.4)."""

from typing import NamedTuple


class Candidate(NamedTuple):
    """A router and whom it declares. Candidates sort by their claim to be elected."""

    priority: int
    router_id: int
    dr: int
    bdr: int


def elect(me: Candidate, neighbors: list[Candidate]) -> tuple[int, int]:
    """The DR and its backup; 0 for none."""
    dr, backup = _count_votes([me, *neighbors])
    own = me.router_id
    if (dr == own, backup == own) != (me.dr == own, me.bdr == own):  # (4)
        dr, backup = _count_votes([me._replace(dr=dr, bdr=backup), *neighbors])
    return dr, backup


def _count_votes(routers: list[Candidate]) -> tuple[int, int]:
    eligible = [router for router in routers if router.priority]
    declared_drs = [router for router in eligible if router.dr == router.router_id]
    others = [router for router in eligible if router.dr != router.router_id]
    declared_backups = [router for router in others if router.bdr == router.router_id]
    backup = max(declared_backups or others).router_id if others else 0  # (2)
    return max(declared_drs).router_id if declared_drs else backup, backup  # (3)
