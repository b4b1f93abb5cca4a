"""Recovery's lines in the log, which share one ration."""

from qosd.ospf.instance import Ospf


def log(ospf: Ospf, message: str) -> None:
    ospf.log.record_rate_limited("recovery", f"recovery: {message}")
