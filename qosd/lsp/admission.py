"""Admission control: decides whether one of this router's links has the bandwidth for an LSP."""

from qosd.ospf.interface import Interface
from qosd.qos.monitor import LinkMonitor
from qosd.qos.reservations import Claim, PathId


def available_bandwidth(monitor: LinkMonitor, interface: Interface, path: PathId, *, guaranteed: bool) -> int:
    """Returns the most bandwidth that `path` may reserve on the interface, including what it holds."""
    reservations, port = monitor.reservations, interface.id
    limit = monitor.reservable(interface)
    if guaranteed:
        # It is queued ahead of the measured load, so only other guarantees stand in its way.
        return max(limit - reservations.guaranteed(port), 0) + reservations.guaranteed(port, path)
    taken = monitor.meter(interface).load + reservations.unused(port)
    return max(limit - taken, 0) + max(reservations.held(port, path), reservations.used(port, path))


def check_admission(monitor: LinkMonitor, interface: Interface, claim: Claim, present: int = 0) -> int | None:
    """Returns None if the claim fits, or else the available bandwidth.

    `present` is the part of its traffic that the measured load already includes.
    """
    available = available_bandwidth(monitor, interface, claim.path, guaranteed=claim.guaranteed)
    available += 0 if claim.guaranteed else present
    wanted = claim.bandwidth + monitor.reservations.held_by_group(interface.id, claim.path, claim.group)
    return None if wanted <= available else available
