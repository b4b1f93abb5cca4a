"""Solves balancing problems in a child process, so that no solution can delay a Hello."""

import asyncio
import contextlib
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path

from qosd.lsp.balance.problem import Problem, Solution

LENGTH_SIZE = 4
"""Each message on the pipes is its length, and then a pickle."""

_TIMEOUT = 120.0
_IDLE_TIME = 600.0  # Under steady traffic the child's memory is given back.


def framed(message: object) -> bytes:
    data = pickle.dumps(message)
    return len(data).to_bytes(LENGTH_SIZE) + data


class SolverProcess:
    """Starts the child when it is first needed. The child ends by itself when our end of its pipe closes."""

    def __init__(self, done: Callable[[Solution | str], None]) -> None:
        """`done` takes each solution, or the reason why there is none."""
        self._done = done
        self._problems: asyncio.Queue[Problem] = asyncio.Queue()
        self._task: asyncio.Task[None] | None = None

    def submit(self, problem: Problem) -> None:
        self._problems.put_nowait(problem)
        self._task = self._task or asyncio.create_task(self._serve())

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _serve(self) -> None:
        while True:
            problem = await self._problems.get()
            try:
                await self._run_child(problem)
            except TimeoutError:
                self._done(f"it took over {_TIMEOUT:g} s")
            except (OSError, EOFError):
                self._done("its process ended, or could not be started")

    async def _run_child(self, problem: Problem) -> None:
        # The child must load this copy of qosd, and nothing from the working folder.
        paths = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
        child = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "qosd.cli.solver"),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(paths), "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,
        )
        assert child.stdin and child.stdout
        try:
            while True:
                async with asyncio.timeout(_TIMEOUT):
                    child.stdin.write(framed(problem))
                    length = int.from_bytes(await child.stdout.readexactly(LENGTH_SIZE))
                    answer = pickle.loads(await child.stdout.readexactly(length))
                asyncio.get_running_loop().call_soon(self._done, answer)
                try:
                    problem = await asyncio.wait_for(self._problems.get(), _IDLE_TIME)
                except TimeoutError:
                    return
        finally:
            with contextlib.suppress(ProcessLookupError):
                child.kill()
            await child.wait()
