"""Arguments that several lab commands share."""

import argparse
import signal
from collections.abc import Callable
from typing import TypeVar

from qosd.base.units import Rate, Seconds
from qosd.cli.output import warn_of_missing_unit

T = TypeVar("T")


def add_lab_option(
    parser: argparse.ArgumentParser, meaning: str = "which lab, when several are running"
) -> None:
    # No default, or it would overwrite a --lab given before the command.
    parser.add_argument("--lab", metavar="NAME", default=argparse.SUPPRESS, help=meaning)


def add_link_arguments(parser: argparse.ArgumentParser, nargs: str | None = None) -> None:
    parser.add_argument("a", metavar="A", nargs=nargs, help="the node at one end")
    parser.add_argument("b", metavar="B", nargs=nargs, help="the node at the other end")
    parser.add_argument("--link", type=int, metavar="N", help="only this one of parallel links; see `status`")
    add_lab_option(parser)


def quantity(parse: Callable[[str], T]) -> Callable[[str], T]:
    """Returns an argparse type that keeps the parser's own error message."""

    def convert(text: str) -> T:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _rate(text: str) -> Rate:
    warn_of_missing_unit(text)
    return Rate.parse(text)


SECONDS = quantity(Seconds.parse)
RATE = quantity(_rate)


def add_scheduler_option(parser: argparse.ArgumentParser) -> None:
    meaning = "simulate on the workers of this Dask scheduler, such as tcp://10.0.0.5:8786, and not here"
    parser.add_argument("--scheduler", metavar="ADDRESS", help=meaning)


def interrupt_on_termination() -> None:
    """Makes the first SIGINT, SIGTERM or SIGHUP raise KeyboardInterrupt.

    Later ones are ignored, so that the clean-up can finish.
    """
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # As under nohup.
        numbers.append(signal.SIGHUP)

    def interrupt(*_: object) -> None:
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in numbers:
        signal.signal(number, interrupt)
