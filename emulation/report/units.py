"""The kinds of quantity that reports show, and how each is written."""

from collections.abc import Callable
from typing import Literal

from qosd.base.units import format_fraction, format_rate, format_time

Unit = Literal["rate", "time", "share", "bytes", "number"]

UNITS: dict[str, Unit] = {
    "throughput": "rate",
    **dict.fromkeys(("loss", "reordering", "peak_use"), "share"),
    **dict.fromkeys(("delay", "delay_p50", "delay_p95", "delay_p99", "jitter", "outage"), "time"),
}
"""Maps each measure of a run to its unit."""

_STYLES: dict[Unit, Callable[[float], str]] = {
    "rate": format_rate,
    "time": format_time,
    "share": format_fraction,
    "bytes": "{:,.0f} B".format,
    "number": lambda value: f"{float(f'{value:.3g}'):g}",
}
_MULTIPLES: dict[Unit, dict[str, float]] = {
    "rate": {"bit/s": 1, "kbit/s": 1e3, "Mbit/s": 1e6, "Gbit/s": 1e9, "Tbit/s": 1e12},
    "time": {"ms": 1e-3, "s": 1},
    "share": {"%": 0.01},
    "bytes": {"B": 1, "kB": 1e3, "MB": 1e6, "GB": 1e9},
    "number": {"": 1},
}


def show(value: float, unit: Unit) -> str:
    text = _STYLES[unit](abs(value))
    return f"-{text}" if value < 0 and text != _STYLES[unit](0) else text


def axis_unit(unit: Unit, largest: float) -> tuple[str, float]:
    """Returns the symbol and size of the multiple in which values up to `largest` have the fewest digits."""
    multiples = list(_MULTIPLES[unit].items())
    return next((each for each in reversed(multiples) if largest >= each[1]), multiples[0])
