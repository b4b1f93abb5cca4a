"""Derives propagation delay from the routers' coordinates."""

import math

from emulation.topology.model import Router

_EARTH_RADIUS_KM = 6371.0
_FIBRE_KM_PER_SECOND = 200_000.0


def fibre_delay(a: Router, b: Router) -> float | None:
    """Returns the great-circle delay to the microsecond, or None if a router has no coordinates."""
    if a.latitude is None or a.longitude is None or b.latitude is None or b.longitude is None:
        return None
    north_a, north_b = math.radians(a.latitude), math.radians(b.latitude)
    east = math.radians(b.longitude - a.longitude)
    haversine = math.sin((north_b - north_a) / 2) ** 2
    haversine += math.cos(north_a) * math.cos(north_b) * math.sin(east / 2) ** 2
    distance = 2 * _EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(haversine)))
    return round(distance / _FIBRE_KM_PER_SECOND, 6)
