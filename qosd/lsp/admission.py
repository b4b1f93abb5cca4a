"""Whether one of this router's links can take a route."""

from qosd.ospf.interface import Interface
from qosd.qos.monitor import LinkMonitor
from qosd.qos.reservations import Claim, PathId


def room(monitor: LinkMonitor, interface: Interface, path: PathId, *, guaranteed: bool) -> int:
    """The most that `path` may hold here, with what it holds already."""
    ledger, port = monitor.reservations, interface.id
    limit = monitor.reservable(interface)
    if guaranteed:
        # It is queued ahead of the measured load, so only other guarantees stand in its way.
        return max(limit - ledger.guaranteed(port), 0) + ledger.guaranteed(port, path)
    taken = monitor.meter(interface).load + ledger.unused(port)
    return max(limit - taken, 0) + max(ledger.held(port, path), ledger.used(port, path))


def shortfall(monitor: LinkMonitor, interface: Interface, claim: Claim, present: int = 0) -> int | None:
    """None if the claim fits, and else the room that there is. `present` is in the load already."""
    available = room(monitor, interface, claim.path, guaranteed=claim.guaranteed)
    available += 0 if claim.guaranteed else present
    wanted = claim.bandwidth + monitor.reservations.held_by_group(interface.id, claim.path, claim.group)
    return None if wanted <= available else available
