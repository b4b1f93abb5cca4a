"""The nftables chains that put unlabelled packets on explicit paths."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from qosd.base.driver import Branch, Selector, Steering
from qosd.linux.flowlabel import HAS_PORTS, HASH_RANGE, counter_name, flow_hash, send_to
from qosd.linux.fwmark_routes import FwmarkRoutes
from qosd.linux.nftables import ETHERNET_HEADER_SIZE
from qosd.linux.ruleset import Ruleset

_BLOCK = 32  # A chain holds about this many selectors, so that a change rewrites few rules.
_PACKET_SIZES = (64, 96, 160, 320, 640, 1500)
_EXTRA_BURST = 3028  # On top of the second's worth that the kernel always allows.


class _Compiled(NamedTuple):
    number: int
    match: str
    chains: dict[str, list[str]]
    counters: set[str]


class SteeringChains:
    """Compiles steerings into chains.

    A change of branches alone rewrites one chain, and keeps the state of the rate limit.
    """

    def __init__(self, fwmarks: FwmarkRoutes, seed: int) -> None:
        self._fwmarks = fwmarks
        self._seed = seed
        self._numbers = itertools.count(1)
        self._compiled: dict[Steering, _Compiled] = {}

    def add_to(self, ruleset: Ruleset, steerings: Sequence[Steering]) -> None:
        before, wanted = self._compiled, dict.fromkeys(steerings)
        reusable = {(old.selector, old.expedited): before[old].number for old in before if old not in wanted}
        self._compiled = {
            each: before.get(each)
            or self._compile(each, reusable.pop((each.selector, each.expedited), 0) or next(self._numbers))
            for each in wanted
        }
        for compiled in self._compiled.values():
            ruleset.chains |= compiled.chains
            ruleset.counters |= compiled.counters
        _add_selectors(ruleset, "entering", list(self._compiled.values()))
        _add_selectors(
            ruleset, "transit", [new for each, new in self._compiled.items() if not each.entering_only]
        )
        if steerings:  # A redirected host would bypass this router, and so the path.
            ruleset.chains["output"].insert(0, "icmpv6 type nd-redirect drop")

    def _compile(self, steering: Steering, number: int) -> _Compiled:
        name = f"steering_{number}"
        chains = {name: list(self._split([each for each in steering.branches if each.weight > 0]))}
        if steering.expedited:
            chains[f"expedite_{number}"] = list(_police_ef(steering.expedited))
            chains[name][:0] = ["ip6 dscp set cs0", f"jump expedite_{number}"]
        counters = {counter_name(branch.counter) for branch in steering.branches if branch.counter}
        return _Compiled(number, f"{_match(steering.selector)} goto {name}", chains, counters)

    def _split(self, branches: list[Branch]) -> Iterator[str]:
        """Gives each branch an interval of the flow hash, so a small change of weights moves few flows."""
        total = sum(branch.weight for branch in branches)
        for ports in (True, False) if len(branches) > 1 else (False,):
            ends = itertools.accumulate(branch.weight for branch in branches)
            for branch, end in zip(branches, ends, strict=True):
                words = [
                    HAS_PORTS if ports else "",
                    f"{flow_hash(self._seed, ports=ports)} < {HASH_RANGE * end // total}"
                    if end < total
                    else "",
                    f"counter name {counter_name(branch.counter)}" if branch.counter else "",
                    send_to(branch.hop, self._fwmarks) if branch.hop else "",
                ]
                yield " ".join([*filter(None, words), "accept"])
        if not branches:
            yield "accept"


def _add_selectors(ruleset: Ruleset, kind: str, steerings: list[_Compiled]) -> None:
    jumps = ruleset.chains[f"steer_{kind}"] = []
    block: list[str] = []
    for steering in steerings:
        if not jumps or steering.number % _BLOCK == 0:
            block = ruleset.chains[f"{kind}_{steering.number}"] = []
            jumps.append(f"jump {kind}_{steering.number}")
        block.append(steering.match)


def _match(selector: Selector) -> str:
    fields = {
        "ip6 daddr": selector.destination if selector.destination.length else None,
        "ip6 saddr": selector.source if selector.source and selector.source.length else None,
        "ip6 dscp": selector.dscp,
        "meta l4proto": selector.protocol,
        "th dport": selector.port,
        "th sport": selector.source_port,
    }
    return " ".join(f"{name} {value}" for name, value in fields.items() if value is not None)


def _police_ef(rate: int) -> Iterator[str]:
    """Yields rules that mark up to `rate` bit/s as EF.

    An nftables limit does not count the Ethernet header, so smaller packets must also pass lower limits that
    allow for it.
    """

    def over(share: float) -> str:
        allowed = max(1, round(rate / 8 * share))
        return f"limit rate over {allowed} bytes/second burst {_EXTRA_BURST} bytes return"

    for size in _PACKET_SIZES:
        yield f"meta length <= {size} {over(size / (size + ETHERNET_HEADER_SIZE))}"
    yield over(1)
    yield "ip6 dscp set ef"
