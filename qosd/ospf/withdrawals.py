"""Collects the prefixes that lose an advertiser between two SPF runs."""

from collections import defaultdict

from packets.addresses import Prefix
from packets.lsa_bodies import (
    ExternalLsa,
    InterAreaPrefixLsa,
    InterAreaRouterLsa,
    IntraAreaPrefixLsa,
    LsaBody,
)
from qosd.ospf.lsdb import Lsdb
from qosd.ospf.route import usable


class Withdrawals:
    """An old route to one of these may lead to a router that drops its packets."""

    def __init__(self) -> None:
        self.prefixes: defaultdict[Lsdb, set[Prefix]] = defaultdict(set)
        self.asbrs: set[int] = set()

    def note(self, lsdb: Lsdb, old: LsaBody, new: LsaBody | None) -> None:
        if withdrawn := _prefixes(old) - _prefixes(new):
            self.prefixes[lsdb] |= withdrawn
        if isinstance(old, InterAreaRouterLsa) and new is None:
            self.asbrs.add(old.router)


def _prefixes(lsa: LsaBody | None) -> set[Prefix]:
    if isinstance(lsa, IntraAreaPrefixLsa):
        return {entry.prefix for entry in lsa.entries}
    if isinstance(lsa, InterAreaPrefixLsa | ExternalLsa) and usable(lsa.entry, lsa.metric):
        return {lsa.entry.prefix}
    return set()
