"""What `qosd show backup` tells, as values ready for JSON."""

from packets.addresses import format_address, format_id
from qosd.control.ospf_views import Json, interface_names
from qosd.recovery.backups import SECONDARY
from qosd.recovery.detection import Adjacency
from qosd.router import Router


def backup(router: Router) -> Json:
    recovery, names, now = router.recovery, interface_names(router), router.clock.now
    own = format_id(router.ospf.router_id)
    asleep = [
        (own, dscp, prefix)
        for (dscp, _), prefixes in recovery.decisions.asleep.items()
        for prefix in prefixes
    ]
    asleep += [(format_id(sleeper), dscp, prefix) for sleeper, (dscp, prefix) in recovery.sleepers.asleep]
    return {
        "enabled": recovery.enabled,
        "ordered": recovery.enabled and recovery.capabilities.ordered_areas == router.ospf.areas.keys(),
        "backups": [
            _backup(router, adjacency, neighbor)
            for adjacency, neighbor in sorted(recovery.detector.adjacencies().items())
        ],
        "overrides": [
            {
                "prefix": str(prefix),
                "dscp": dscp,
                "origin": format_id(origin),
                "path": [format_id(hop.router) for hop in move.path],
            }
            for (dscp, prefix), (origin, move) in sorted(recovery.migrations.overrides().items())
        ]
        + [
            {"prefix": str(prefix), "dscp": dscp, "origin": own, "path": _path(router, adjacency)}
            for (dscp, prefix), adjacency in sorted(recovery.decisions.detoured.items())
        ],
        "sleeping": [
            {"router_id": who, "dscp": dscp, "prefix": str(prefix)} for who, dscp, prefix in sorted(asleep)
        ],
        "bfd": [
            {
                "router_id": format_id(each.neighbor.router_id),
                "interface": names.get(each.adjacency[0]),
                "state": each.state.name.title(),
                "interval": each.interval / 1e6,
                "detection_time": each.detection_time,
            }
            for each in router.bfd.sessions.values()
        ],
        "events": [
            {
                "time": router.context.epoch + each.time,
                "age": now - each.time,
                "message": each.message.removeprefix("recovery: "),
            }
            for each in router.log.recent
            if each.message.startswith("recovery: ")
        ],
    }


def _backup(router: Router, adjacency: Adjacency, neighbor: int) -> Json:
    entry, failure = (
        router.recovery.backups.entries.get((adjacency, 0)),
        router.recovery.detector.failures.get(adjacency),
    )
    return {
        "router_id": format_id(neighbor),
        "interface": interface_names(router).get(adjacency[0]),
        "address": format_address(adjacency[1]),
        "state": "up" if failure is None else f"{failure.verdict} failed" if failure.verdict else "suspected",
        "path": _path(router, adjacency),
        "label": entry.label if entry and len(entry.path) > 2 else None,
        "secondary": _path(router, adjacency, SECONDARY),
        **_fast_detection(router, adjacency),
        "bypasses": [
            {
                "merge_point": format_id(merge_point),
                "path": [format_id(hop.router) for hop in each.path],
                "label": each.label if len(each.path) > 2 else None,
            }
            for (protected, merge_point), each in sorted(router.recovery.backups.entries.items())
            if protected == adjacency and merge_point > 0
        ],
    }


def _fast_detection(router: Router, adjacency: Adjacency) -> Json:
    """Without echoes, a silent failure is found by BFD or after two Hellos."""
    session, interface = router.echoes.sessions.get(adjacency), router.ospf.interface_with(adjacency[0])
    state = router.echoes.states.get(adjacency, "idle") if session else "off"
    times = [each.detection_time for each in router.bfd.sessions.values() if each.adjacency == adjacency]
    times += [2 * interface.settings.hello] if interface else []
    times += [session.detection_time] if session and state in ("idle", "up", "down") else []
    return {
        "echo": state,
        "echo_interval": session.interval if session else None,
        "detection_time": min(filter(None, times), default=None),
    }


def _path(router: Router, adjacency: Adjacency, kind: int = 0) -> list[str] | None:
    entry = router.recovery.backups.entries.get((adjacency, kind))
    return [format_id(hop.router) for hop in entry.path] if entry else None
