"""One thing that is wrong with the machine."""

from typing import Literal, NamedTuple

Severity = Literal["error", "warning", "advice"]
"""An error stops routing, a warning stops a feature or may stop routing, and advice only makes it better."""


class Finding(NamedTuple):
    severity: Severity
    subject: str
    problem: str
    remedy: str
