"""What both backends ask of the routers: whether their code failed, and whether a class found no path."""

import re
from collections import Counter
from collections.abc import Callable
from ipaddress import IPv6Address, IPv6Network

from emulation.plan.plan import LabPlan
from emulation.report.page import Json
from emulation.scenario.model import Trial
from qosd.base.errors import UserError

_SAMPLES = 10
# An entry at the level `error`, or the traceback of a daemon that ended, up to the next entry of the log.
_FAULT = re.compile(
    r"^(?:[\d-]{10} [\d:.]{12} error +|(?=Traceback \())(.*?)(?=^[\d-]{10} [\d:.]{12} |\Z)",
    re.DOTALL | re.MULTILINE,
)


def router_fault(trial: Trial, router: str, details: str) -> UserError:
    """Returns the error that ends a run. The router went on, so its figures would pass for valid ones."""
    return UserError(
        f"{trial.name}: the run is void, as code failed in router {router!r}: {details.rstrip()}"
    )


def check_log(trial: Trial, router: str, log: str) -> None:
    if found := _FAULT.search(log):
        raise router_fault(trial, router, found[1])


class FallbackSampler:
    """Asks the first router of each class's flows, now and then, whether the class has a path for them."""

    def __init__(self, trial: Trial) -> None:
        plan, classes = LabPlan(trial.topology), {each.dscp: each.name for each in trial.topology.classes}
        gateways = {host.name: host.router for host in trial.topology.hosts}
        self._flows = [
            (flow, classes[flow.dscp], router, IPv6Address(plan.node(flow.target).address))
            for flow in trial.flows
            if flow.dscp in classes
            and plan.node(router := gateways.get(flow.source, flow.source)).daemon == "qosd"
        ]
        self._offered: Counter[str] = Counter()
        self._fallen_back: Counter[str] = Counter()
        start = max(trial.warm_up, min((flow.start for flow, *_ in self._flows), default=0))
        stop = max((flow.stop for flow, *_ in self._flows), default=0)
        self.times = [start + (stop - start) * (n + 0.5) / _SAMPLES for n in range(_SAMPLES) if self._flows]
        """The backend calls `sample` at each of these times."""

    def sample(self, time: float, show_qos: Callable[[str], Json | None]) -> None:
        """`show_qos` returns what `qosd show qos` says on a router, or None if the router is down."""
        running = [each for each in self._flows if each[0].start <= time < each[0].stop]
        fallbacks = {
            (router, each["name"]): list(map(IPv6Network, each["fallbacks"]))
            for router in dict.fromkeys(router for _, _, router, _ in running)
            for each in (show_qos(router) or {}).get("classes", ())
        }
        for flow, name, router, address in running:
            if (prefixes := fallbacks.get((router, name))) is not None:
                weight = flow.rate or 1  # TCP may have no rate.
                self._offered[name] += weight
                self._fallen_back[name] += weight * any(address in prefix for prefix in prefixes)

    @property
    def shares(self) -> dict[str, float]:
        """Maps each class to the share of its traffic that followed best effort's routes from the start."""
        return {name: round(self._fallen_back[name] / offered, 4) for name, offered in self._offered.items()}
