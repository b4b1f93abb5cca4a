"""Collects the routers' explicit paths, and merges their events with the changes made to the lab."""

import contextlib
import itertools
import re
import threading
from ipaddress import IPv6Address, IPv6Network
from typing import NamedTuple

from emulation.lab.lab import Lab
from emulation.plan.plan import Node
from emulation.report.page import Json
from packets.codepoints import UDP
from qosd.base.errors import UserError

_KEPT_EVENTS, _KEPT_CAUSES = 300, 50
_ROUTER_ID = re.compile(r"(?<![\w.])\d+\.\d+\.\d+\.\d+(?!\.?\d)")


class FeedEntry(NamedTuple):
    time: float
    router: str | None
    """This is None for a change that was made to the lab."""
    level: str
    message: str


class Feed:
    """Polls the qosd routers, and keeps their latest events and explicit paths."""

    def __init__(self, lab: Lab) -> None:
        self.events: list[FeedEntry] = []
        """The newest entry comes first."""
        self._lab = lab
        self._routers = [router for router in lab.plan.routers if router.daemon == "qosd"]
        self._turns = itertools.cycle(self._routers)
        self._names = {router.router_id: router.name for router in lab.plan.routers}
        self._log_sizes: dict[str, int] = {}
        self._heard: dict[str, set[tuple[float, str]]] = {}
        self._paths: dict[str, list[Json]] = {router.name: [] for router in self._routers}
        self._lock = threading.Lock()

    def add(self, events: list[FeedEntry]) -> None:
        with self._lock:
            merged = sorted(events[::-1] + self.events, key=lambda each: -each.time)
            # One failure can set off hundreds of reports, which must not push out their cause.
            causes = [each for each in merged[_KEPT_EVENTS:] if each.router is None]
            self.events = merged[:_KEPT_EVENTS] + causes[:_KEPT_CAUSES]

    def paths(self, ingress: str) -> list[Json]:
        return self._paths.get(ingress, [])

    def name(self, router_id: str) -> str:
        return self._names.get(router_id, router_id)

    def listen(self) -> None:
        """Asks the routers whose log has grown, and one other in turn, so that watching adds little load."""
        turn = next(self._turns, None)
        for router in self._routers:
            with contextlib.suppress(UserError, FileNotFoundError):  # It is failed, or still starting.
                size = self._lab.log(router.name).stat().st_size
                if size != self._log_sizes.get(router.name) or router is turn:
                    self._ask(router)
                    self._log_sizes[router.name] = size

    def _ask(self, router: Node) -> None:
        events, heard = self._lab.show(router.name, "events")["events"], self._heard.get(router.name, set())
        new = [each for each in events if (each["time"], each["message"]) not in heard]
        self.add(
            [
                FeedEntry(each["time"], router.name, each["level"], self._with_names(each["message"]))
                for each in new
            ]
        )
        self._heard[router.name] = {(each["time"], each["message"]) for each in events}
        self._paths[router.name] = [
            {
                "name": path["name"],
                "state": path["state"],
                "routes": [[self.name(each) for each in route["nodes"]] for route in path["routes"]],
                "probe": self._probe_for(router, path),
            }
            for path in self._lab.show(router.name, "paths")["paths"]
        ]

    def _with_names(self, message: str) -> str:
        return _ROUTER_ID.sub(lambda found: self.name(found[0]), message)

    def _probe_for(self, ingress: Node, path: Json) -> Json | None:
        """Returns a probe that the path's selector matches, if there is one."""
        selector = path["selector"]
        nodes = self._lab.plan.routers + self._lab.plan.hosts
        source = _first_within([ingress, *nodes], selector["source"] or "::/0")
        target = _first_within([node for node in nodes if node.name != source], path["to"])
        if not (source and target) or selector["protocol"] not in (None, UDP) or selector["source_port"]:
            return None
        return {"source": source, "target": target, "dscp": selector["dscp"] or 0, "port": selector["port"]}


def prefix_covers(prefix: str, address: str) -> bool:
    return IPv6Address(address) in IPv6Network(prefix)


def _first_within(nodes: list[Node], prefix: str) -> str | None:
    return next((node.name for node in nodes if prefix_covers(prefix, node.address)), None)
