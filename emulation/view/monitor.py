"""Keeps a snapshot of a running lab for the page, and carries out what the page asks."""

import contextlib
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator
from typing import IO, Annotated, Self

import msgspec

from emulation.lab.instruments.meters import bytes_sent, open_counters
from emulation.lab.lab import Lab
from emulation.plan.faults import (
    FAILURE_VERBS,
    IMPAIRMENT_STYLES,
    FailureMode,
    SetLink,
    SetNode,
    failure_mode,
)
from emulation.plan.plan import LabPort, NetworkSegment
from emulation.report.page import Json
from emulation.report.placement import MOST_NODES, place_nodes
from emulation.view.feed import Feed, FeedEntry, prefix_covers
from emulation.view.tracer import PROBES, Tracer
from qosd.base.errors import UserError
from qosd.base.units import format_rate

SAMPLE_SECONDS = 0.5

_SAMPLES_A_LOAD = 3
_DISCARD_PORT = 9
_QUEUE_BITS = 8 * 8 * 1514
_LEAST_HOP_TIMEOUT, _MOST_HOP_TIMEOUT = 0.2, 5.0


class Change(msgspec.Struct, forbid_unknown_fields=True):
    """The page asks to fail or restore a node, or with `link` that link at the node's end."""

    node: str
    failure: FailureMode | None
    link: int | None = None


class TraceQuery(msgspec.Struct, forbid_unknown_fields=True):
    source: str
    target: str
    dscp: Annotated[int, msgspec.Meta(ge=0, le=63)] = 0
    port: Annotated[int, msgspec.Meta(ge=1, le=65535)] | None = None


class LinkQuery(msgspec.Struct, forbid_unknown_fields=True):
    link: int


class Monitor:
    """Watches a lab inside a `with` block, whose owner calls `sample` every SAMPLE_SECONDS."""

    def __init__(self, lab: Lab) -> None:
        self._lab, self._plan = lab, lab.plan
        self._nodes = lab.plan.routers + lab.plan.hosts
        if len(self._nodes) > MOST_NODES:
            raise UserError(f"the view draws up to {MOST_NODES} nodes, and this lab has {len(self._nodes)}")
        self.map = _map(lab)
        self._feed = Feed(lab)
        self._tracer = Tracer(lab)
        self._counters: dict[str, IO[bytes]] = {}
        self._sent: deque[tuple[float, dict[LabPort, int]]] = deque(maxlen=_SAMPLES_A_LOAD)
        self._snapshot: Json = {}
        self._conditions: dict[tuple[str, str], str] = {}
        self._sampled = time.time()
        self._lock = threading.Lock()
        self._stopping = threading.Event()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as opened:
            opened.enter_context(self._tracer)
            for node in self._nodes:
                self._counters[node.key] = opened.enter_context(self._lab.call(node.name, open_counters))
            self.sample()
            self._opened = opened.pop_all()
        # On its own, so that a router that does not answer cannot freeze the map.
        threading.Thread(target=self._keep_listening, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._opened.close()

    def sample(self) -> None:
        """Reads the lab's counters and state. Raises UserError when the lab has gone."""
        with self._lock:
            self._sent.append((time.monotonic(), self._read_counters()))
            self._update(self._sampled)

    def state(self) -> Json:
        snapshot = self._snapshot
        flows = [
            {**stream._asdict(), "dscp": dscp, "routes": [route._asdict()]}
            for stream, dscp, route in self._tracer.flows()
        ]
        live = [node["name"] for node in snapshot["nodes"] if node["state"] == "up"]
        return {
            **snapshot,
            "flows": flows,
            "paths": [path for name in live for path in self._feed.paths(name)],
            "events": [each._asdict() for each in self._feed.events],
        }

    def change(self, change: Change) -> Json:
        with self._lock:
            started = time.time()
            if change.link is None:
                self._lab.apply(SetNode(change.node, change.failure))
            else:
                other = next(end for end in self._segment(change.link).link.ends if end != change.node)
                self._lab.apply(SetLink(change.node, other, change.link, change.failure))
            self._update(started)
        return self.state()

    def trace(self, probe: TraceQuery) -> Json:
        if probe.source == probe.target:
            raise UserError("choose two different nodes")
        port = probe.port or _DISCARD_PORT
        counts = Counter(self._tracer.probe(probe.source, probe.target, probe.dscp, port))
        # If another probe went further along the same path, this one was lost in a full queue.
        routes = [
            route
            for route in sorted(counts)
            if not any(other != route and other.links[: len(route.links)] == route.links for other in counts)
        ]
        crossed = dict.fromkeys(node for route in routes for node in route.nodes)
        return {
            "routes": [route._asdict() for route in routes],
            "sent": PROBES,
            "arrived": sum(count for route, count in counts.items() if route.arrived),
            "fallbacks": [node for node in crossed if probe.dscp and self._falls_back(node, probe)],
        }

    def detours(self, query: LinkQuery) -> Json:
        """Returns the backup paths that the routers at the link's ends have ready for its failure."""
        segment, found = self._segment(query.link), []
        for name, port in zip(segment.link.ends, segment.ports, strict=True):
            with contextlib.suppress(UserError):  # A host, a stock router or a failed one.
                found += [
                    [self._feed.name(each) for each in backup["path"]]
                    for backup in self._lab.show(name, "backup")["backups"]
                    if backup["interface"] == port.name and backup["path"]
                ]
        return {"detours": found}

    def _falls_back(self, node: str, probe: TraceQuery) -> bool:
        try:
            classes = self._lab.show(node, "qos")["classes"]
        except UserError:
            return False
        prefixes = (prefix for each in classes if each["dscp"] == probe.dscp for prefix in each["fallbacks"])
        return any(prefix_covers(prefix, self._lab.address(probe.target)) for prefix in prefixes)

    def _segment(self, number: int) -> NetworkSegment:
        if not 1 <= number <= len(self._plan.segments):
            raise UserError(f"there is no link {number}")
        return self._plan.segments[number - 1]

    def _keep_listening(self) -> None:
        while not self._stopping.is_set():
            self._feed.listen()
            self._stopping.wait(SAMPLE_SECONDS)

    def _read_counters(self) -> dict[LabPort, int]:
        sent: dict[LabPort, int] = {}
        for node in self._nodes:
            sent |= bytes_sent(node, self._counters[node.key])
        return sent

    def _load(self, port: LabPort) -> int:
        (start, before), (end, after) = self._sent[0], self._sent[-1]
        return round(8 * max(after.get(port, 0) - before.get(port, 0), 0) / (end - start or 1))

    def _update(self, since: float) -> None:
        """Updates the snapshot.

        Changes are dated `since`, their earliest possible time, so that they come before their effects in the
        feed.
        """
        self._sampled = time.time()
        status = self._lab.describe()
        failures = {
            (each.get("link"), each["node"]): failure_mode(silent=each["silent"], one_way=each.get("one_way"))
            for each in status["failures"]
        }
        nodes = status["routers"] + status["hosts"]
        carriers = {
            (each["link"], node["name"]): each["carrier"] for node in nodes for each in node["interfaces"]
        }
        entries = status["links"] + [host["link"] for host in status["hosts"]]
        links = [self._link(entry, failures, carriers) for entry in entries]
        states = [
            {"name": node["name"], "state": node["state"], "failure": failures.get((None, node["name"]))}
            for node in nodes
        ]
        self._snapshot = {"nodes": states, "links": links}
        self._tracer.silent_ports = {
            port
            for link, segment in zip(links, self._plan.segments, strict=True)
            for end, port in zip(link["ends"], segment.ports, strict=True)
            if end["state"] == "silent" or _is_deaf(link, end)
        }
        slowest = max(map(_crossing_time, links), default=0)
        self._tracer.hop_timeout = min(_LEAST_HOP_TIMEOUT + slowest, _MOST_HOP_TIMEOUT)
        before, self._conditions = self._conditions, dict(_conditions(self._snapshot))
        changes = [words for key, words in self._conditions.items() if before.get(key, words) != words]
        self._feed.add([FeedEntry(since, None, "lab", words) for words in changes])

    def _link(
        self,
        entry: Json,
        failures: dict[tuple[int | None, str], FailureMode],
        carriers: dict[tuple[int, str], bool],
    ) -> Json:
        number, ends = entry["number"], []
        segment = self._segment(number)
        for name, port in zip(entry["ends"], segment.ports, strict=True):
            state, cut = entry["state"], failures.get((number, name))
            if segment.is_lan:
                silent = "silent" in (cut, failures.get((None, name)))
                state = "down" if not carriers[number, name] else "silent" if silent else cut or "up"
            ends.append(
                {"node": name, "interface": port.name, "state": state, "cut": cut, "load": self._load(port)}
            )
        figures = {key: entry[key] for key in ("number", "bandwidth", "delay", "jitter", "loss", "cost")}
        return {**figures, "ends": ends, "quality": _quality(entry)}


def _is_deaf(link: Json, end: Json) -> bool:
    """On a LAN a one-way failure drops frames at the switch, so only a cable has such an end."""
    return len(link["ends"]) == 2 and end["state"] == "one-way" and not end["cut"]


def _crossing_time(link: Json) -> float:
    queueing = _QUEUE_BITS / link["bandwidth"] if link["bandwidth"] else 0
    return float(link["delay"] + link["jitter"] + queueing)


def _quality(link: Json) -> str:
    impairments = [f"{key} {style(link[key])}" for key, style in IMPAIRMENT_STYLES.items() if link[key]]
    return ", ".join([format_rate(link["bandwidth"]) if link["bandwidth"] else "unshaped", *impairments])


def _conditions(snapshot: Json) -> Iterator[tuple[tuple[str, str], str]]:
    """Yields a key for each part that can change, and the feed's message for its present state."""
    for node in snapshot["nodes"]:
        words = "has lost its daemon" if node["state"] == "died" else FAILURE_VERBS[node["failure"]]
        yield ("node", node["name"]), f"{node['name']} {words}"
    for link in snapshot["links"]:
        name = "link " + " - ".join(end["node"] for end in link["ends"])
        yield (f"quality {link['number']}", ""), f"{name} is now {link['quality']}"
        if len(link["ends"]) == 2:
            first, second = sorted(link["ends"], key=lambda end: end["cut"] != "one-way")
            cut = SetLink(first["node"], second["node"], None, first["cut"] or second["cut"])
            yield (f"link {link['number']}", ""), str(cut)
            continue
        for end in link["ends"]:
            words = f"the cable of {end['node']} on {name} {FAILURE_VERBS[end['cut']]}"
            yield (f"link {link['number']}", end["node"]), words


def _map(lab: Lab) -> Json:
    """Returns the nodes and links, which never change, laid out as in the reports."""
    plan = lab.plan
    places = {
        each.name: {"latitude": each.latitude, "longitude": each.longitude} for each in plan.topology.routers
    }
    nodes: list[Json] = [
        {"name": node.name, "kind": node.kind, "address": node.address, "daemon": node.daemon}
        for node in plan.routers + plan.hosts
    ]
    links: list[Json] = [{"number": each.number, "ends": each.link.ends} for each in plan.segments]
    points = place_nodes({"nodes": [node | places.get(node["name"], {}) for node in nodes], "links": links})
    return {
        "lab": lab.name,
        "nodes": [{**node, "at": points[node["name"]]} for node in nodes],
        "links": [{**link, "at": points.get(link["number"])} for link in links],
        "classes": [{"name": each.name, "dscp": each.dscp} for each in plan.topology.classes],
    }
