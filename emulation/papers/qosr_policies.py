"""What the update policies of qosr section 4 cost in traffic, and buy in blocking."""

import math
import random
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from emulation.papers.findings import Lines, Study, StudyTable, Unit, check, claim, curve, estimate
from emulation.papers.running import StudyOptions
from emulation.sim.capture import frame_size
from emulation.sim.network import Network
from emulation.sim.nodes import LinkEnd
from emulation.topology.sources import load_topology
from emulation.traffic.flow import Floats
from packets.codepoints import PacketType
from qosd.base.driver import Outgoing
from qosd.base.errors import UserError
from qosd.base.schema import convert
from qosd.config.settings import QosSettings, RecoverySettings
from qosd.control.pending import Pending

POLICIES = {
    "periodic": ("period", ("1s", "3s", "10s")),
    "threshold": ("threshold", ("10%", "60%", "100%")),
    "equal-classes": ("class_width", ("500kbit", "2Mbit", "4Mbit")),
    "unequal-classes": ("class_width", ("250kbit", "1Mbit", "3Mbit")),
}
"""Each policy has one setting that is varied, with its values from fine to coarse."""

_CALLS = 60  # In progress on average, if none were refused.
_HOLDING = 10.0
_RATES = (500_000, 1_500_000)
_WARM_UP = 2.0
_UPDATES = (PacketType.LINK_STATE_UPDATE, PacketType.LINK_STATE_ACK)


class PolicyJob(NamedTuple):
    policy: str
    value: str
    seed: int
    seconds: int


class PolicyFigures(NamedTuple):
    traffic: float
    misled: float
    """This share of the requests had no route, or had their first route refused on the way."""
    blocked: float


class _Calls:
    def __init__(self, network: Network, seed: int) -> None:
        self.asked = self.misled = self.blocked = self.update_bytes = 0
        self._network = network
        self._chance = random.Random(seed)
        self._ports = iter(range(1, 65536))

    def schedule(self, seconds: float) -> None:
        # Holding times have no memory, so starting with the mean number of calls is the steady state.
        for n in range(_CALLS):
            self._schedule(n / _CALLS)
        at = 1.0
        while (at := at + self._chance.expovariate(_CALLS / _HOLDING)) < seconds:
            self._schedule(at)

    def count(self, _: LinkEnd, packet: Outgoing) -> None:
        if packet.data[1] in _UPDATES:
            self.update_bytes += frame_size(packet)

    def _schedule(self, at: float) -> None:
        source, target = self._chance.sample(self._network.plan.routers, 2)
        port, holding = next(self._ports), self._chance.expovariate(1 / _HOLDING)
        request = {
            "name": str(port),
            "to": target.address,
            "udp_port": port,
            "bandwidth": self._chance.randint(*_RATES),
        }
        self._network.after(at, partial(self._ask, source.name, request, holding))

    def _ask(self, source: str, request: dict[str, object], holding: float) -> None:
        network = self._network
        counters = network.router(source).log.counters
        retries = counters["paths.retries"]

        def release() -> None:
            network.submit(source, {"command": "path-del", "name": request["name"]})

        def answered(pending: Pending) -> None:
            self.asked += 1
            try:
                pending.result()
            except UserError:
                self.blocked += 1
                self.misled += 1
            else:
                self.misled += counters["paths.retries"] > retries
                network.after(holding, release)

        pending = network.submit(source, {"command": "path-add", **request})
        pending.when_done(partial(answered, pending))


def measure(job: PolicyJob) -> PolicyFigures:
    qos = convert({"policy": job.policy, POLICIES[job.policy][0]: job.value}, QosSettings)
    topology = replace(load_topology("mci"), qos=qos, recovery=RecoverySettings(enabled=False))
    network = Network(topology, job.seed)
    network.converge()
    calls = _Calls(network, job.seed)
    calls.schedule(_WARM_UP + job.seconds)
    network.run(_WARM_UP)
    calls.asked = calls.misled = calls.blocked = 0
    network.taps.append(calls.count)
    network.run(job.seconds)
    traffic = 8 * calls.update_bytes / job.seconds
    return PolicyFigures(traffic, calls.misled / calls.asked, calls.blocked / calls.asked)


def study(options: StudyOptions) -> Study:
    seeds, seconds = options.seeds(quick=2, full=4), 8 if options.quick else 15
    settings = {name: values[:: 2 if options.quick else 1] for name, (_, values) in POLICIES.items()}
    jobs = [
        PolicyJob(name, value, seed, seconds)
        for name in POLICIES
        for value in settings[name]
        for seed in seeds
    ]
    results = options.run(measure, jobs)

    def values(field: str, name: str) -> Floats:
        """The axes are seed and setting."""
        rows = (
            [results[PolicyJob(name, value, seed, seconds)] for value in settings[name]] for seed in seeds
        )
        return np.array([[getattr(figures, field) for figures in row] for row in rows])

    def coarse_less_fine(field: str) -> Floats:
        steps = [values(field, name)[:, -1] - values(field, name)[:, 0] for name in POLICIES]
        return np.asarray(np.mean(steps, axis=0))

    def against_traffic(caption: str, field: str) -> Lines:
        # The four curves overlap, and their bands would hide them.
        curves = [
            curve(name, [values(field, name).mean(axis=0)], values("traffic", name).mean(axis=0) / 1000)
            for name in POLICIES
        ]
        reach = [0.0, max(x for each in curves for x in each.xs)]
        return Lines(caption, "share", curves, reach, "update traffic on all links, kbit/s")

    def cell(samples: Floats, unit: Unit) -> str:
        return estimate(samples).within(0, 1 if unit == "share" else math.inf).show(unit)

    columns: dict[str, Unit] = {"traffic": "rate", "misled": "share", "blocked": "share"}
    headings = ["policy", "setting", "update traffic", "blocked at first", "blocked in the end"]
    rows = []
    for name in POLICIES:
        for n, value in enumerate(settings[name]):
            cells = (cell(values(field, name)[:, n], unit) for field, unit in columns.items())
            rows.append([name, f"{POLICIES[name][0]} {value}", *cells])
    return Study(
        title="Update policies",
        source="Section 4.",
        method=[
            f"The policies are our own experiment, on the same network: {_CALLS / _HOLDING:g} requests a "
            f"second for a guaranteed path of 0.5 to 1.5 Mbit/s, held for {_HOLDING:g} s on average; "
            f"{seconds} s, {len(seeds)} seeds, and a hold timer of 1 s. Update traffic is every update and "
            "ack frame.",
            "An ingress whose route is refused tries another, so blocking is drawn twice: at the first try, "
            "which is what stale figures cause, and in the end. The charts show means, and the table their "
            "intervals.",
        ],
        claims=[
            claim(
                "Coarser updates save traffic, and lead to worse choices of path (section 4).",
                check("update traffic, finest minus coarsest", -coarse_less_fine("traffic"), "rate"),
                check(
                    "blocking at the first try, coarsest minus finest", coarse_less_fine("misled"), "share"
                ),
                remark="Each is the mean of the four policies.",
            )
        ],
        charts=[
            against_traffic("Update traffic against blocking at the first try", "misled"),
            against_traffic("Update traffic against blocking in the end", "blocked"),
        ],
        tables=[StudyTable("Update policies", headings, rows)],
    )
