"""Runs many independent simulations on all cores, or on a cluster."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

from emulation.sim.dask_cluster import as_finished_on
from qosd.base.errors import UserError

Job = TypeVar("Job")
Result = TypeVar("Result")

_PROGRESS_SECONDS = 2


def sweep(
    function: Callable[[Job], Result],
    jobs: Iterable[Job],
    progress: Callable[[str], None] = lambda _: None,
    *,
    scheduler: str | None = None,
) -> list[Result]:
    """Returns `function(job)` for each job, in order. The function, jobs and results must pickle.

    The jobs run on this machine's cores, or on the workers of the Dask scheduler at the given address.
    """
    results = dict(as_finished(function, list(jobs), progress, scheduler))
    return [results[position] for position in range(len(results))]


def as_finished(
    function: Callable[[Job], Result], jobs: list[Job], progress: Callable[[str], None], scheduler: str | None
) -> Iterator[tuple[int, Result]]:
    """Runs the jobs as `sweep` does, and yields each one's position and result as soon as it has them."""
    if scheduler is None:
        finished = _as_finished_here(function, jobs, min(process_count(), len(jobs)))
    else:
        finished = as_finished_on(scheduler, function, jobs, progress)
    started = told = time.monotonic()
    for done, outcome in enumerate(finished, 1):
        yield outcome
        now, left = time.monotonic(), len(jobs) - done
        if now - told >= _PROGRESS_SECONDS or not left:
            told, forecast = now, f"; about {(now - started) / done * left:.0f} s to go"
            progress(f"{done} of {len(jobs)} runs done{forecast if left else ''}")


def process_count() -> int:
    """Returns QOSLAB_JOBS if it is set, and otherwise the number of cores that this process may use."""
    if wanted := os.environ.get("QOSLAB_JOBS"):
        if not wanted.isdecimal() or int(wanted) < 1:
            raise UserError(f"QOSLAB_JOBS must be a number of processes, 1 or more, not {wanted!r}")
        return int(wanted)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _as_finished_here(
    function: Callable[[Job], Result], jobs: list[Job], processes: int
) -> Iterator[tuple[int, Result]]:
    if processes <= 1:
        yield from enumerate(map(function, jobs))
        return
    pool = ProcessPoolExecutor(processes, initializer=_prepare_worker)
    try:
        positions = {pool.submit(function, job): position for position, job in enumerate(jobs)}
        for future in as_completed(positions):
            yield positions[future], future.result()
    except BrokenProcessPool:
        raise UserError("a simulation was killed; if memory ran out, set QOSLAB_JOBS lower") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _prepare_worker() -> None:
    # Ctrl-C reaches the workers too, and should end them without a traceback each.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """Left alone, the worker of a pool that was killed waits for its next job for ever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
