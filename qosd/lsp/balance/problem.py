"""What the planner asks of the solver, and the answer. Both pass between processes."""

from typing import NamedTuple

from packets.qos_lsa import Hop
from qosd.config.lsp import EngineeringSettings
from qosd.lsp.te_database import LinkId
from qosd.paths.graph import Link
from qosd.paths.request import Request

WHOLE = 10_000
"""A demand is split in this many parts."""

Segment = tuple[Hop, ...]
"""An explicit path from an ingress to the router at which ordinary routing takes over."""


class DemandKey(NamedTuple):
    ingress: int
    egress: int
    dscp: int
    """It is 0 for best effort."""
    whole_path: bool
    """Its segments must reach the egress, as routing from another router might not lead there."""


Split = dict[Segment, int]
"""Each segment takes this many parts of a demand, and ordinary routing takes the rest."""
Plan = dict[DemandKey, Split]


class ClassLinks(NamedTuple):
    bounds: Request
    links: list[Link]


class Problem(NamedTuple):
    """Reports and plans stay encoded as LSA bodies, so that the router spends no time on their size."""

    routers: list[int]
    """A link's source and target are positions in this list of router IDs."""
    links: list[Link]
    """A LAN appears as a link from each of its routers to each other."""
    classes: dict[int, ClassLinks]
    label_switching: set[int]
    """Traffic from any other router is counted again where it next meets one of these."""
    strict_rpf: bool
    """Some router would drop traffic that leaves the shortest paths, so none may."""
    reports: dict[int, list[bytes]]
    settings: EngineeringSettings
    labels: range
    serial: int
    """A new plan gets this serial number."""
    plan: list[bytes]
    proposal: list[bytes] | None
    """This is the last answer, if that was better than the plan in force."""
    background: dict[LinkId, float] | None
    """If given, this stands in for the load that the reported demands do not explain."""
    may_simplify: bool
    """A plan is also better if it has the same peak, and much shorter or fewer paths."""


class Solution(NamedTuple):
    plan: list[bytes]
    """This is the plan in force, with the new serial number, unless `reason` is set."""
    reason: str | None
    """It says why the plan should replace the one in force."""
    repairs: bool
    """The plan in force has broken paths, or lacks paths for a class."""
    confirmed: bool
    """The proposal is better on these reports too, so its gain was not just fitted to noise."""
    ospf_peak: float
    peak_before: float
    peak_after: float
    background: dict[LinkId, float]
