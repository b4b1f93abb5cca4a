"""Explicit paths. A path has one or several routes; a segment is what one router holds of one route.

Every router:   courier.py delivers, signalling.py keeps the segments of segment.py, spiders.py walks,
                and protection.py acts beside a failure.
The ingress:    planning.py and scouting.py find routes, and tunnel.py sets them up in place of the old.
Those who ask:  named.py for the operator, leases.py for applications, engineering.py for full links.

service.py puts these together for the router.
"""
