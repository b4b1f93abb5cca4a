"""The update policies, which decide when a link's figures are advertised again (qosr 4)."""

import math

from msgspec.structs import replace

from packets.qos_lsa import LinkTlv, ReservationTlv
from qosd.config.settings import QosSettings

# The paper's policies speak of bandwidth alone. The other figures use the threshold, above these floors.
_FLOORS = {"delay": 0.0005, "jitter": 0.0005, "loss": 0.005}


def trigger(settings: QosSettings, advertised: LinkTlv, current: LinkTlv) -> str | None:
    """Returns the name of the figure that calls for an update, if any."""
    if settings.policy == "periodic":
        return None
    bandwidths = [(advertised.free, current.free)]
    bandwidths += [
        (old.available, new.available) for old, new in zip(advertised.shares, current.shares, strict=True)
    ]
    if any(bandwidth_changed(settings, old, new, current.capacity) for old, new in bandwidths):
        return "bandwidth"
    for name, floor in _FLOORS.items():
        old, new = getattr(advertised, name), getattr(current, name)
        # A link that has become clean must say so, or it stays ruled out for a class that allows no loss.
        if abs(old - new) > max(settings.threshold * new, floor) or (name == "loss" and old and not new):
            return name
    return None


def reservation_changed(
    settings: QosSettings, advertised: ReservationTlv | None, current: ReservationTlv | None, capacity: int
) -> bool:
    """On a full link a reservation does not show in the free bandwidth."""
    if settings.policy == "periodic":
        return False
    if advertised is None or current is None:
        return advertised != current
    unreserved = [max(capacity - each.guaranteed, 0) for each in (advertised, current)]
    pairs = unreserved, (advertised.idle, current.idle)
    return any(bandwidth_changed(settings, old, new, capacity) for old, new in pairs)


def without_noise(advertised: LinkTlv, current: LinkTlv) -> LinkTlv:
    """Keeps the figures that have hardly moved, so updates do not reorder paths of nearly equal delay."""
    kept = {
        name: getattr(advertised, name)
        for name, floor in _FLOORS.items()
        if getattr(current, name) and abs(getattr(advertised, name) - getattr(current, name)) <= floor
    }
    return replace(current, **kept)


def bandwidth_changed(settings: QosSettings, advertised: int, current: int, capacity: int) -> bool:
    if settings.policy == "threshold":
        # 4.2, multiplied out, so that a change to zero triggers; one from zero does by the paper's rule.
        return advertised != current and (
            not advertised or abs(advertised - current) > settings.threshold * current
        )
    width = settings.class_width or capacity / 10
    growth = settings.growth if settings.policy == "unequal-classes" else 1.0
    return _class_of(advertised, width, growth) != _class_of(current, width, growth)


def _class_of(bandwidth: int, width: float, growth: float) -> int:
    """4.3 and 4.4: each class is `growth` times as wide as the one before, and holds its upper bound."""
    widths = bandwidth / width
    classes = widths if growth == 1 else math.log(widths * (growth - 1) + 1, growth)
    return max(math.ceil(classes - 1e-9), 1)
