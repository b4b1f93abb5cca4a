"""Describes a lab in the plain values that `qoslab status --json` prints."""

from pathlib import Path
from typing import Any

import msgspec

from emulation.lab.daemons import daemon_of
from emulation.lab.messages import Report
from emulation.plan.plan import LabPlan, LabPort, NetworkSegment, Node

MOST_PROBLEMS = 10


def describe(plan: LabPlan, report: Report, with_carrier: set[LabPort], path: Path) -> dict[str, Any]:
    conditions = report.conditions

    def node_entry(node: Node) -> dict[str, Any]:
        state = (
            "failed" if node.key in conditions.failed_nodes else "died" if node.key in report.deaths else "up"
        )
        interfaces = [
            {
                "name": port.name,
                "link": port.link,
                "link_local": port.link_local,
                "address": port.address,
                "carrier": port in with_carrier,
            }
            for port in node.ports
        ]
        return {"name": node.name, "state": state, "interfaces": interfaces}

    def cable_state(cable: tuple[LabPort, LabPort], segment: NetworkSegment) -> str:
        if any(port in segment.ports and port not in with_carrier for port in cable):
            return "down"
        return ("up", "one-way", "silent")[len(conditions.deaf_ends(cable))]

    def link_entry(segment: NetworkSegment) -> dict[str, Any]:
        directions = {
            plan.nodes[port.node].name: msgspec.structs.asdict(conditions.directions[port.ifindex])
            for port in segment.ports
            if port.ifindex in conditions.directions
        }
        states = {cable_state(cable, segment) for cable in segment.cables}
        return {
            "number": segment.number,
            "ends": list(segment.link.ends),
            "interfaces": [port.name for port in segment.ports],
            "type": "host" if segment.to_host else segment.link.type,
            "prefix": segment.prefix,
            "state": states.pop() if len(states) == 1 else "partial",
            **msgspec.structs.asdict(conditions.qualities[segment.number]),
            **({"from": directions} if directions else {}),
        }

    routers = [
        {
            **node_entry(router),
            "loopback": router.address,
            "router_id": router.router_id,
            "daemon": router.daemon,
            "pids": report.pids.get(router.key, []),
            "log": str(daemon_of(router, path).log),
        }
        for router in plan.routers
    ]
    hosts = [
        {
            **node_entry(host),
            "address": host.address,
            "router": plan.segment(host.ports[0]).link.ends[0],
            "link": link_entry(plan.segment(host.ports[0])),
        }
        for host in plan.hosts
    ]
    failures: list[dict[str, Any]] = [
        {
            "kind": "link",
            "link": cut.link,
            "node": plan.nodes[cut.node].name,
            "silent": cut.failure != "carrier",
            **({"one_way": True} if cut.failure == "one-way" else {}),
        }
        for cut in conditions.cuts
    ]
    failures += [
        {"kind": "node", "node": plan.nodes[key].name, "silent": failure == "silent"}
        for key, failure in conditions.failed_nodes.items()
    ]
    return {
        "routers": routers,
        "hosts": hosts,
        "links": [link_entry(segment) for segment in plan.segments if not segment.to_host],
        "failures": failures,
        "impairment": report.impairer,
    }
