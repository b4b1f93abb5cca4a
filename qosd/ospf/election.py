"""Electing the Designated Router (RFC 2328 9.4)."""

from typing import NamedTuple


class Candidate(NamedTuple):
    """A router with the DR and BDR that it declares. The greatest candidate wins an election."""

    priority: int
    router_id: int
    dr: int
    bdr: int


def elect(me: Candidate, neighbors: list[Candidate]) -> tuple[int, int]:
    """Returns the router IDs of the DR and the BDR, with 0 for none."""
    dr, bdr = _calculate([me, *neighbors])
    own = me.router_id
    if (dr == own, bdr == own) != (me.dr == own, me.bdr == own):  # (4)
        dr, bdr = _calculate([me._replace(dr=dr, bdr=bdr), *neighbors])
    return dr, bdr


def _calculate(routers: list[Candidate]) -> tuple[int, int]:
    eligible = [router for router in routers if router.priority]
    declared_drs = [router for router in eligible if router.dr == router.router_id]
    others = [router for router in eligible if router.dr != router.router_id]
    declared_bdrs = [router for router in others if router.bdr == router.router_id]
    bdr = max(declared_bdrs or others).router_id if others else 0  # (2)
    return max(declared_drs).router_id if declared_drs else bdr, bdr  # (3)
