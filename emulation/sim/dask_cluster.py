"""Runs a sweep's jobs on the workers of a Dask scheduler. Dask is an optional dependency."""

import contextlib
import functools
import hashlib
import socket
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from importlib import resources
from pathlib import Path
from typing import Any, TypeVar

from qosd.base.errors import UserError

Job = TypeVar("Job")
Result = TypeVar("Result")

_PACKAGES = ("packets", "qosd", "emulation", "topologies")
_CONNECT_SECONDS = 10
_SAME_CODE = "the scheduler and every worker need the same version of qosd as this machine"


def as_finished_on(
    scheduler: str, function: Callable[[Job], Result], jobs: list[Job], progress: Callable[[str], None]
) -> Iterator[tuple[int, Result]]:
    """Yields each job's position and result. The scheduler gives a lost worker's jobs to the others."""
    try:
        import distributed
    except ImportError:
        raise UserError("a scheduler needs Dask; install it with: pip install 'ospf-qosd[dask]'") from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise UserError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with contextlib.closing(client):
        if not client.nthreads():
            progress(f"{scheduler} has no workers yet; the runs start when one joins")
        task = functools.partial(_run_on_same_code, code_digest(), function)
        # Dask would look inside a bare tuple or list for tasks of its own.
        positions = {
            client.submit(functools.partial(task, job), key=_key(client, n)): n for n, job in enumerate(jobs)
        }
        try:
            for future in distributed.as_completed(positions, loop=client.loop):
                yield positions.pop(future), future.result()
        except distributed.KilledWorker:
            raise UserError("one run killed several workers in turn; they may lack memory") from None
        except (CancelledError, distributed.comm.CommClosedError):
            raise UserError(f"the Dask scheduler at {scheduler} went away, or cancelled the runs") from None
        except (ImportError, RuntimeError) as error:
            if isinstance(error, ImportError) or "deserialization" in str(error):
                raise UserError(f"the cluster could not load a run ({error}); {_SAME_CODE}") from None
            raise


@functools.cache
def code_digest() -> str:
    """Identifies the installed code and built-in topologies. The version number misses a local edit."""
    digest = hashlib.sha256()
    for package in _PACKAGES:
        for file in sorted(Path(str(resources.files(package))).rglob("*")):
            if file.suffix in (".py", ".yaml"):
                digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def _key(client: Any, position: int) -> tuple[str, int]:
    """Names a job uniquely, so that no other sweep's result is taken for it."""
    return f"qoslab-{client.id}", position


def _run_on_same_code(digest: str, function: Callable[[Job], Result], job: Job) -> Result:
    if digest != code_digest():
        raise UserError(f"the worker on {socket.gethostname()} has other code; {_SAME_CODE}")
    return function(job)
