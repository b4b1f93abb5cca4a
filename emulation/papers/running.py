"""How the experiments are run: at which size, over which seeds, and on which backend."""

import json
import tempfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from emulation.report.page import Json
from emulation.scenario.model import Backend, Observations, Progress, Trial
from emulation.scenario.reader import parse_scenario
from emulation.scenario.simulator import Simulator
from emulation.sim.reaction import INSTANT
from emulation.sim.sweep import sweep

Job = TypeVar("Job")
Result = TypeVar("Result")


@dataclass(frozen=True)
class StudyOptions:
    """The command line chooses a study's size and backend with these options."""

    quick: bool = False
    namespaces: bool = False
    seed_count: int | None = None
    """This replaces the experiment's own number of seeds."""
    seconds: int | None = None
    """Each of qosr's loads lasts this long."""
    progress: Progress = lambda _: None
    scheduler: str | None = None
    """The simulations run on the workers of the Dask scheduler at this address."""

    @property
    def one_seed(self) -> bool:
        return self.seed_count == 1 if self.seed_count else self.quick and self.namespaces

    def seeds(self, *, quick: int, full: int) -> list[int]:
        usual = 1 if self.one_seed else quick if self.quick else full
        return list(range(1, 1 + (self.seed_count or usual)))

    def run(self, function: Callable[[Job], Result], jobs: Sequence[Job]) -> dict[Job, Result]:
        """Runs the jobs. Labs run one at a time, or they would disturb each other's timing."""
        if not self.namespaces:
            return dict(
                zip(jobs, sweep(function, jobs, self.progress, scheduler=self.scheduler), strict=True)
            )
        results = {}
        for number, job in enumerate(jobs, 1):
            self.progress(f"lab {number} of {len(jobs)}")
            results[job] = function(job)
        return results


def trial_of(scenario: Json) -> Trial:
    """Makes a trial from the keys of a scenario file."""
    (trial,) = parse_scenario(json.dumps(scenario)).trials
    return trial


def observe(trial: Trial, namespaces: bool = False) -> Observations:
    backend: Backend = Simulator("packets", INSTANT)
    if namespaces:
        from emulation.scenario.namespaces import Namespaces

        backend = Namespaces()
    backend.check(trial)
    with tempfile.TemporaryDirectory() as folder:
        return backend.run(trial, Path(folder), lambda _: None)


def distinct(warnings: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(warning for each in warnings for warning in each))
