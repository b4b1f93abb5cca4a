"""What a new instance of an LSA takes back: prefixes, and links that SPF has given up already."""

from collections import defaultdict

from packets.addresses import Prefix
from packets.codepoints import LsType, RouterLinkType
from packets.lsa_bodies import (
    ExternalLsa,
    InterAreaPrefixLsa,
    InterAreaRouterLsa,
    IntraAreaPrefixLsa,
    LsaBody,
    RouterLsa,
)
from qosd.ospf.lsdb import LsaEntry, Lsdb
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


def confirms_a_loss(old: LsaBody | None, entry: LsaEntry) -> bool:
    """Returns whether a Router-LSA only drops links that their far ends have dropped, so SPF can rest."""
    new, router = entry.contents, entry.key[2]
    if not (isinstance(old, RouterLsa) and isinstance(new, RouterLsa)):
        return False
    dropped = set(old.links) - set(new.links)
    if (old.flags, old.options) != (new.flags, new.options) or not set(new.links) < set(old.links):
        return False
    far_ends = {each.neighbor_router for each in dropped}
    listed = (
        link
        for key, lsa in entry.lsdb.live(LsType.ROUTER, RouterLsa)
        if key[2] in far_ends
        for link in lsa.links
    )
    return all(each.type == RouterLinkType.POINT_TO_POINT for each in dropped) and all(
        each.neighbor_router != router for each in listed
    )


def _prefixes(lsa: LsaBody | None) -> set[Prefix]:
    if isinstance(lsa, IntraAreaPrefixLsa):
        return {entry.prefix for entry in lsa.entries}
    if isinstance(lsa, InterAreaPrefixLsa | ExternalLsa) and usable(lsa.entry, lsa.metric):
        return {lsa.entry.prefix}
    return set()
