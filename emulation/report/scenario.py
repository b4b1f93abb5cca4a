"""The report of a scenario. It is drawn from results.json alone."""

import itertools
from collections.abc import Iterator

from emulation.report.charts import Mark, Series, Style, bar_chart, line_chart
from emulation.report.network_map import MOST_NODES, NetworkMap
from emulation.report.page import Json, Markup, figure, folded, grid, page, table, tag
from emulation.report.tables import summary_table
from emulation.traffic.measures import STYLES
from qosd.base.units import format_rate, format_time

_CHARTS = {
    "throughput": ("Throughput", 1000),
    "loss": ("Packets lost", 0.01),
    "delay": ("One-way delay", 0.001),
    "jitter": ("Jitter: the change in delay between packets", 0.001),
    "reordering": ("Packets overtaken by a later one", 0.01),
}
"""Each chart has a caption, and a value that its y axis reaches at least."""
_MOST_PHASES = 4
_MOST_CHARTED = 12
_MOST_ROWS = 8
_MOST_ROUTER_EVENTS = 500
_CAUSE_SECONDS = 1.0


def render_report(results: Json) -> str:
    report = _Report(results)
    sections = [report.head, report.timeline, report.maps, report.traffic, report.outages, report.control]
    return page(results["name"], itertools.chain(*(section() for section in sections), report.details()))


def _aside(text: str) -> Markup:
    return tag("p", text, class_="aside")


def _seconds(time: float) -> str:
    return f"{round(time, 2):g} s"


class _Report:
    def __init__(self, results: Json) -> None:
        self._results = results
        self._variants: list[Json] = results["variants"]
        self._events: dict[tuple[float, str], dict[str, Json]] = {}
        for variant in self._variants:
            for event in variant["events"]:
                self._events.setdefault((event["time"], event["text"]), {})[variant["name"]] = event
        self._marks = [Mark(time, str(n), text) for n, (time, text) in enumerate(sorted(self._events), 1)]

    def head(self) -> Iterator[Markup]:
        results = self._results
        yield tag("h1", results["name"])
        yield _aside(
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
        yield _aside("Over each flow's whole life. The outage is the longest run of lost packets.")
        yield table(*summary_table(results))
        if verdicts:
            yield tag("h2", "Expectations")
            headings = ["", "variant", "of", "when", "expected", "measured"]
            yield table(headings, itertools.starmap(_verdict, verdicts))

    def timeline(self) -> Iterator[Markup]:
        if not self._marks:
            return
        rows = []
        for time, number, text in self._marks:
            outcomes = self._events[time, text]
            refusals = [
                f"refused in {name}: {each['refusal']}" for name, each in outcomes.items() if each["refusal"]
            ]
            where = "all" if len(outcomes) == len(self._variants) else ", ".join(outcomes)
            rows.append([number, _seconds(time), "; ".join([text, *refusals]), where])
        yield tag("h2", "Timeline")
        yield _aside("Time starts when routing has converged. The numbers mark these events in the charts.")
        yield table(["", "time", "event", "variants"], rows)
        for time, number, text in self._marks:
            for name, each in self._events[time, text].items():
                if each.get("output"):
                    yield tag(
                        "details", tag("summary", f"Output of {number} in {name}"), tag("pre", each["output"])
                    )

    def maps(self) -> Iterator[Markup]:
        yield tag("h2", "Paths and loads")
        yield _aside(
            "Each map shows the second half of a stretch between events. A link's colour and figure are "
            "the load of its busier direction. A flow's line is where its packets were seen to go."
        )
        if any(len(variant["nodes"]) > MOST_NODES for variant in self._variants):
            yield _aside(f"A map has at most {MOST_NODES} nodes; links.csv has the loads.")
            return
        rows = [list(_maps(variant)) for variant in self._variants]
        yield from [grid(row[0] for row in rows)] if max(map(len, rows)) == 1 else map(grid, rows)

    def traffic(self) -> Iterator[Markup]:
        first = self._variants[0]
        for position, item in enumerate(first["traffic"][:_MOST_CHARTED]):
            flows = [flow for flow in first["flows"] if flow["name"] in item["flows"]]
            is_matrix = item["flows"] != [item["name"]]
            total = format_rate(sum(flow["rate"] for flow in flows))
            yield tag("h2", f"Traffic: {item['name']}")
            about = f"{len(flows)} flows together, {total} in all" if is_matrix else flows[0]["description"]
            yield _aside(f"{about}.")
            charts = []
            for key, (caption, least_top) in _CHARTS.items():
                series = [
                    Series(each["name"], each["traffic"][position]["series"][key]) for each in self._variants
                ]
                if any(value is not None for each in series for value in each.values):
                    charts.append(self._over_time(caption, series, STYLES[key], least_top))
            yield grid(charts)
            if not is_matrix and (paths := list(self._paths(item["name"]))):
                yield figure("Paths taken", table(["variant", "from", "path"], paths))
        if (rest := len(first["traffic"]) - _MOST_CHARTED) > 0:
            yield _aside(f"{rest} more flows are not drawn; series.csv has them all.")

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
        yield _aside(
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
        caption = "Bytes by packet type"
        yield tag("h2", "Control traffic")
        yield _aside("What routing cost during the run: whole Ethernet frames, summed over all links.")
        by_type = figure(caption, bar_chart(types, bars, title=caption, style="{:,.0f}".format))
        yield grid([by_type, self._over_time("All types together", lines, format_rate, 1000)])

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
            yield _aside(f"Captures beside this file: {', '.join(captures)}")
        yield from (_aside(f"Assumed on reading: {note}.") for note in self._results["notes"])

    def _over_time(self, caption: str, series: list[Series], style: Style, least_top: float) -> Markup:
        edges = self._variants[0]["edges"]
        chart = line_chart(
            [(start + stop) / 2 for start, stop in itertools.pairwise(edges)],
            series,
            title=caption,
            x_label="time (s)",
            y_style=style,
            x_range=(edges[0], edges[-1]),
            least_top=least_top,
            marks=self._marks,
        )
        return figure(caption, chart)

    def _paths(self, name: str) -> Iterator[list[str]]:
        for variant in self._variants:
            paths = next(flow["paths"] for flow in variant["flows"] if flow["name"] == name)
            for each in paths[:_MOST_ROWS]:
                yield [variant["name"], _seconds(round(each["time"], 1)), " > ".join(each["nodes"])]
            if len(paths) > _MOST_ROWS:
                yield [variant["name"], "", f"and {len(paths) - _MOST_ROWS} more changes"]


def _maps(variant: Json) -> Iterator[Markup]:
    drawing = NetworkMap(variant)
    longest = sorted(variant["phases"], key=lambda each: each["start"] - each["stop"])[:_MOST_PHASES]
    for phase in sorted(longest, key=lambda each: each["start"]):
        since = (phase["start"] + phase["stop"]) / 2  # By then routing has usually settled.
        after = f", after {' and '.join(phase['after'])}" if phase["after"] else ""
        caption = f"{variant['name']}, {round(since, 2):g} to {_seconds(phase['stop'])}{after}"
        yield figure(caption, drawing.draw(phase, since, caption))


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
