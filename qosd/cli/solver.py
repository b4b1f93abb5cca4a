"""The daemon's child process that solves balancing problems, from standard input to standard output."""

import os
import pickle
import sys

from qosd.daemon.solver_process import LENGTH_SIZE, framed
from qosd.lsp.balance.problem import Problem, Solution

_NICENESS = 10


def _answer(problem: Problem) -> Solution | str:
    try:
        from qosd.lsp.balance.solver import solve

        return solve(problem)
    except Exception as error:  # The router logs it, and leaves the planning to another.
        return f"{type(error).__name__}: {error}"


def main() -> None:
    os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))  # The daemon may have a real-time priority.
    os.nice(_NICENESS)
    while length := int.from_bytes(sys.stdin.buffer.read(LENGTH_SIZE)):
        sys.stdout.buffer.write(framed(_answer(pickle.loads(sys.stdin.buffer.read(length)))))
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
