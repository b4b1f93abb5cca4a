"""The report of a scenario. It is drawn from results.json alone."""

import itertools
from collections.abc import Iterator, Sequence

from emulation.report.charts import BarChart, LineChart, Mark, Series
from emulation.report.gallery import Gallery
from emulation.report.link_use import link_use, mean_after_warm_up, peak_use
from emulation.report.network_map import LINK_LABELS, MapLayout, NetworkMap
from emulation.report.page import Json, Markup, aside, folded, grid, page, table, tag
from emulation.report.placement import MOST_NODES
from emulation.report.tables import network_table, summary_table
from emulation.report.units import UNITS, Unit
from qosd.base.units import format_rate, format_time

_CHARTS = {
    "throughput": ("Throughput", 1000),
    "loss": ("Packets lost", 0.01),
    "delay": ("One-way delay", 0.001),
    "jitter": ("Jitter: the change in delay between packets", 0.001),
    "reordering": ("Packets overtaken by a later one", 0.01),
}
"""Each chart has a caption, and a value that its y axis reaches at least."""
_LINK_SETTINGS = {"rate": "bandwidth", "cost": "cost", "delay": "delay"}
_MOST_PHASES = 4
_MOST_CHARTED = 12
_MOST_ROWS = 8
_MOST_ROUTER_EVENTS = 500
_CAUSE_SECONDS = 1.0


def render_report(results: Json, gallery: Gallery, link_labels: Sequence[str] = ("use",)) -> str:
    report = _Report(results, gallery, link_labels)
    sections = [report.head, report.timeline, report.maps, report.traffic, report.links, report.outages]
    sections += [report.control, report.details]
    return page(results["name"], [part for section in sections for part in section()])


def _seconds(time: float) -> str:
    return f"{round(time, 2):g} s"


class _Report:
    def __init__(self, results: Json, gallery: Gallery, link_labels: Sequence[str]) -> None:
        self._results = results
        self._gallery = gallery
        self._link_labels = link_labels
        self._variants: list[Json] = results["variants"]
        self._events: dict[tuple[float, str], dict[str, Json]] = {}
        for variant in self._variants:
            for event in variant["events"]:
                self._events.setdefault((event["time"], event["text"]), {})[variant["name"]] = event
        self._marks = [Mark(time, str(n)) for n, (time, _) in enumerate(sorted(self._events), 1)]

    def head(self) -> Iterator[Markup]:
        results = self._results
        yield tag("h1", results["name"])
        yield aside(
            f"qoslab {results['qoslab']}, seed {results['seed']}. Run in {results['backend']} "
            f"at {results['started']}, on {results['machine']}."
        )
        yield tag("p", results["description"])
        for variant in self._variants:
            if variant["warnings"]:
                caution = tag("strong", f"Take care with the figures of {variant['name']}: ")
                yield tag("p", caution, "; ".join(variant["warnings"]), ".", class_="warning")
        verdicts = [(variant["name"], each) for variant in self._variants for each in variant["expectations"]]
        if verdicts:
            held = sum(each["held"] for _, each in verdicts)
            outcome = "good" if results["passed"] else "bad"
            yield tag("p", f"{held} of {len(verdicts)} expectations held.", class_=outcome)
        yield tag("h2", "Summary")
        warm_up = self._variants[0].get("warm_up")
        period = f"From {_seconds(warm_up)} on" if warm_up else "Over each flow's whole life"
        yield aside(f"{period}. The outage is the longest run of lost packets.")
        yield table(*summary_table(results))
        yield table(*network_table(results))
        if verdicts:
            yield tag("h2", "Expectations")
            headings = ["", "variant", "of", "when", "expected", "measured"]
            yield table(headings, itertools.starmap(_verdict, verdicts))

    def timeline(self) -> Iterator[Markup]:
        if not self._marks:
            return
        rows = []
        for number, (time, text) in enumerate(sorted(self._events), 1):
            outcomes = self._events[time, text]
            refusals = [
                f"refused in {name}: {each['refusal']}" for name, each in outcomes.items() if each["refusal"]
            ]
            where = "all" if len(outcomes) == len(self._variants) else ", ".join(outcomes)
            rows.append([str(number), _seconds(time), "; ".join([text, *refusals]), where])
        yield tag("h2", "Timeline")
        yield aside("Time starts when routing has converged. The numbers mark these events in the charts.")
        yield table(["", "time", "event", "variants"], rows)
        for number, (time, text) in enumerate(sorted(self._events), 1):
            for name, each in self._events[time, text].items():
                if each.get("output"):
                    yield tag(
                        "details", tag("summary", f"Output of {number} in {name}"), tag("pre", each["output"])
                    )

    def maps(self) -> Iterator[Markup]:
        yield tag("h2", "Paths and loads")
        yield aside(
            "Each map shows the second half of a stretch between events. A link's width and percentage are "
            "the use of its busier direction. A flow's line is where its packets were seen to go."
        )
        if any(len(variant["nodes"]) > MOST_NODES for variant in self._variants):
            yield aside(f"A map has at most {MOST_NODES} nodes; links.csv has the loads.")
            return
        layouts = [MapLayout(variant) for variant in self._variants]
        rows = [list(self._phase_maps(layout)) for layout in layouts]
        if max(map(len, rows)) == 1:
            rows = [[row[0] for row in rows]]
        yield from (grid(row, large=True) for row in rows)
        yield folded("The links' rates, costs and delays", grid([self._settings_map(layouts[0])], large=True))

    def traffic(self) -> Iterator[Markup]:
        first = self._variants[0]
        for position, item in enumerate(first["traffic"][:_MOST_CHARTED]):
            flows = [flow for flow in first["flows"] if flow["name"] in item["flows"]]
            is_matrix = item["flows"] != [item["name"]]
            total = format_rate(sum(flow["rate"] for flow in flows))
            yield tag("h2", f"Traffic: {item['name']}")
            about = f"{len(flows)} flows together, {total} in all" if is_matrix else flows[0]["description"]
            yield aside(f"{about}.")
            charts = []
            for key, (caption, least_top) in _CHARTS.items():
                series = [
                    Series(each["name"], each["traffic"][position]["series"][key]) for each in self._variants
                ]
                if any(value is not None for each in series for value in each.values):
                    chart = self._over_time(series, key, UNITS[key], least_top)
                    charts.append(self._gallery.add(caption, chart, f"{item['name']} {key}"))
            yield grid([*charts, *self._delay_distribution(position)])
            if not is_matrix and (paths := list(self._paths(item["name"]))):
                yield table(["variant", "from", "path taken"], paths)
        if (rest := len(first["traffic"]) - _MOST_CHARTED) > 0:
            yield aside(f"{rest} more flows are not drawn; series.csv has them all.")

    def links(self) -> Iterator[Markup]:
        peaks = [Series(each["name"], peak_use(each).tolist()) for each in self._variants]
        over_time = self._over_time(peaks, "peak link use", "share", 1)
        spreads = []
        for variant in self._variants:
            uses = sorted(mean_after_warm_up(variant, use) for use in link_use(variant).values())
            # Each use stands twice, which makes the steps of an empirical distribution.
            shares = [(rank + step) / len(uses) for rank in range(len(uses)) for step in (0, 1)]
            spreads.append(Series(variant["name"], shares, xs=[use for use in uses for _ in range(2)]))
        spread = _distribution(spreads, "links", "mean use", "share")
        yield tag("h2", "Use of the links")
        yield aside("A link's use is what it sent, as a share of its bandwidth. Each direction counts alone.")
        yield grid(
            [
                self._gallery.add("The busiest link in each interval", over_time, "peak use"),
                self._gallery.add("Distribution over the links", spread, "link use distribution"),
            ]
        )

    def outages(self) -> Iterator[Markup]:
        rows: list[list[str]] = []
        for variant in self._variants:
            flows = {flow["name"]: flow for flow in variant["flows"]}
            for item in variant["traffic"]:
                found = [(each, name) for name in item["flows"] for each in flows[name]["outages"]]
                found.sort(key=lambda pair: -pair[0]["duration"])
                least = found[0][0]["duration"] / 10 if found else 0
                rows += [
                    _outage_row(variant, name, each) for each, name in found[:3] if each["duration"] > least
                ]
        yield tag("h2", "Outages")
        yield aside(
            "Three or more packets of a flow lost in a row, by a failure or in a full queue: "
            f"{'the longest of each item of traffic' if rows else 'there were none'}."
        )
        if rows:
            yield table(["variant", "flow", "from", "lasted", "packets lost", "began with"], rows)

    def control(self) -> Iterator[Markup]:
        controls = {variant["name"]: variant["control"] for variant in self._variants}
        types = sorted({kind for control in controls.values() for kind in control["types"]})
        bars = [
            Series(name, [control["types"].get(kind, {}).get("bytes", 0) for kind in types])
            for name, control in controls.items()
        ]
        lines = [Series(name, control["rate"]) for name, control in controls.items()]
        by_type = BarChart(series=bars, quantity="control traffic", unit="bytes", categories=types)
        together = self._over_time(lines, "control traffic", "rate", 1000)
        yield tag("h2", "Control traffic")
        yield aside("What routing cost during the run: whole Ethernet frames, summed over all links.")
        yield grid(
            [
                self._gallery.add("Bytes by packet type", by_type, "control by type"),
                self._gallery.add("All types together", together, "control rate"),
            ]
        )

    def details(self) -> Iterator[Markup]:
        yield tag("h2", "Details")
        yield folded("Every flow", table(*summary_table(self._results, "flows")))
        for variant in self._variants:
            if events := variant["router_events"]:
                shown = events[:_MOST_ROUTER_EVENTS]
                rows = ([f"{each['time']:.3f} s", each["router"], each["message"]] for each in shown)
                summary = f"What the routers reported in {variant['name']} ({len(shown)} of {len(events)})"
                yield folded(summary, table(["time", "router", "event"], rows))
        yield folded("The scenario's file", tag("pre", self._results["scenario"]))
        if captures := [name for variant in self._variants for name in variant["captures"]]:
            yield aside(f"Captures beside this file: {', '.join(captures)}")
        yield from (aside(f"Assumed on reading: {note}.") for note in self._results["notes"])

    def _over_time(self, series: list[Series], quantity: str, unit: Unit, least_top: float) -> LineChart:
        edges = self._variants[0]["edges"]
        return LineChart(
            series=series,
            quantity=quantity,
            unit=unit,
            xs=[round((start + stop) / 2, 6) for start, stop in itertools.pairwise(edges)],
            x_label="time (s)",
            x_range=(edges[0], edges[-1]),
            least_top=least_top,
            marks=self._marks,
        )

    def _delay_distribution(self, position: int) -> Iterator[Markup]:
        items = {variant["name"]: variant["traffic"][position] for variant in self._variants}
        found = {name: item.get("delay_distribution") for name, item in items.items()}
        if any(found.values()):
            series = [
                Series(name, each["shares"], xs=each["delays"]) if each else Series(name, ())
                for name, each in found.items()
            ]
            name = f"{self._variants[0]['traffic'][position]['name']} delay distribution"
            chart = _distribution(series, "packets", "delay", "time")
            yield self._gallery.add("Distribution of the delivered packets' delay", chart, name)

    def _phase_maps(self, layout: MapLayout) -> Iterator[Markup]:
        name = layout.variant["name"]
        for number, phase in enumerate(_mapped_phases(layout.variant["phases"]), 1):
            since = (phase["start"] + phase["stop"]) / 2  # By then routing has usually settled.
            after = f", after {' and '.join(phase['after'])}" if phase["after"] else ""
            caption = f"{name}, {round(since, 2):g} to {_seconds(phase['stop'])}{after}"
            drawing = NetworkMap(layout, self._link_labels, phase, since)
            yield self._gallery.add(caption, drawing, f"map {name} {number}")

    def _settings_map(self, layout: MapLayout) -> Markup:
        """The map shows the settings in which the links differ, and its caption gives the others."""
        links = [link for link in layout.variant["links"] if link["bandwidth"]]
        values = {label: {link.get(key) for link in links} - {None} for label, key in _LINK_SETTINGS.items()}
        alike = [LINK_LABELS[label](*each) for label, each in values.items() if len(each) == 1]
        caption = f"The network of {layout.variant['name']}"
        caption += f"; all links between routers have {', '.join(alike)}" if alike else ""
        differing = [label for label, each in values.items() if len(each) > 1]
        return self._gallery.add(caption, NetworkMap(layout, differing), "map")

    def _paths(self, name: str) -> Iterator[list[str]]:
        for variant in self._variants:
            paths = next(flow["paths"] for flow in variant["flows"] if flow["name"] == name)
            for each in paths[:_MOST_ROWS]:
                yield [variant["name"], _seconds(round(each["time"], 1)), " > ".join(each["nodes"])]
            if len(paths) > _MOST_ROWS:
                yield [variant["name"], "", f"and {len(paths) - _MOST_ROWS} more changes"]


def _mapped_phases(phases: list[Json]) -> list[Json]:
    """Returns the longest phases in order of time. One of them has a failure, if any phase has."""
    longest = sorted(phases, key=lambda each: each["start"] - each["stop"])
    failures = [each for each in longest if each["failed_links"] or each["failed_nodes"]][:1]
    chosen = [*failures, *(each for each in longest if each not in failures)][:_MOST_PHASES]
    return sorted(chosen, key=lambda each: each["start"])


def _distribution(series: list[Series], things: str, quantity: str, unit: Unit) -> LineChart:
    share = f"{things} at or below"
    return LineChart(
        series=series, quantity=share, unit="share", x_label=quantity, x_unit=unit, markers=False
    )


def _verdict(variant: str, each: Json) -> list[str]:
    word = "held" if each["held"] else "failed"
    when = f"{_seconds(each['start'])} to {_seconds(each['stop'])}"
    outcome = tag("span", word, class_=word)
    return [outcome, variant, each["subject"], when, each["expected"], each["measured"]]


def _outage_row(variant: Json, flow: str, outage: Json) -> list[str]:
    # A packet sent just before an event can be on the link when it happens.
    causes = [
        each["text"]
        for each in variant["events"]
        if -0.1 < outage["start"] - each["started"] < _CAUSE_SECONDS
    ]
    lasted = format_time(round(outage["duration"], 4)) + ("" if outage["recovered"] else ", to the end")
    start, lost = _seconds(outage["start"]), f"{outage['packets']:,}"
    return [variant["name"], flow, start, lasted, lost, "; ".join(causes) or "-"]
