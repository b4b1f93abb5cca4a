"""Puts what recovery does, and why, into words for the log."""

from collections.abc import Iterator, Mapping

from packets.addresses import Prefix, format_id
from packets.qos_lsa import Hop
from qosd.base.log import summarize_prefixes
from qosd.context import Context
from qosd.ospf.instance import Ospf
from qosd.recovery.backups import Backup
from qosd.recovery.detection import Adjacency, Failure, FailureDetector
from qosd.recovery.log import log
from qosd.recovery.rerouting import Decisions, LocalFaults


class DecisionLog:
    def __init__(self, context: Context, ospf: Ospf, detector: FailureDetector) -> None:
        self._context = context
        self._ospf, self._detector = ospf, detector

    def suspected(self, failure: Failure, backups: list[Backup]) -> None:
        paths = ", or ".join(dict.fromkeys(_onward(each.path) for each in backups))
        action = f"traffic takes the backup through {paths}" if backups else "it has no backup"
        log(self._context, f"{failure.neighbor} is suspected ({failure.reason}); {action}")

    def back(self, failure: Failure) -> None:
        log(self._context, f"{failure.neighbor} is back (it was heard again)")

    def decided(
        self, before: Decisions, now: Decisions, faults: LocalFaults | None, classes: Mapping[int, str]
    ) -> None:
        """Logs what has changed between two sets of decisions. `classes` has the names by DSCP."""
        for news, dscp, prefixes in _differences(before, now, [0, *classes]):
            if prefixes:
                traffic = f"class {classes[dscp]}" if dscp in classes else "best effort"
                cause = now.causes.get((dscp, min(prefixes)))
                reason = self._explain(faults, dscp, cause) if cause else "no longer needed"
                log(self._context, f"{traffic} to {summarize_prefixes(prefixes)} {news} ({reason})")

    def _explain(self, faults: LocalFaults | None, dscp: int, adjacency: Adjacency) -> str:
        interface = self._ospf.interface_with(adjacency[0])
        name = interface.name if interface else "the link"
        if faults and faults.lost.get(adjacency):
            return f"{format_id(faults.lost[adjacency])} has failed"
        if adjacency in self._detector.failures:
            return f"{name} has failed, and no backup will do"
        if faults and adjacency[0] in faults.starved[dscp]:
            return f"{name} does not meet the class"
        return "the next hop sleeps"


def _differences(
    before: Decisions, now: Decisions, dscps: list[int]
) -> Iterator[tuple[str, int, set[Prefix]]]:
    for dscp in dscps:
        for news, old, new in (
            ("takes the backup", before.detoured, now.detoured),
            ("keeps its other next hops", before.narrowed, now.narrowed),
            ("returns to ordinary routing", now.causes, before.causes),
        ):
            yield news, dscp, {prefix for each, prefix in new.keys() - old.keys() if each == dscp}
    for move, prefixes in now.moves.items():
        yield f"migrates to {_onward(move.path)}", move.dscp, prefixes - before.moves.get(move, set())
    for sleep_key, prefixes in now.asleep.items():
        yield "has no path left, and sleeps", sleep_key[0], prefixes - before.asleep.get(sleep_key, set())


def _onward(path: tuple[Hop, ...]) -> str:
    return " ".join(format_id(hop.router) for hop in path[1:])
