"""Routes wait for an nftables transaction only if it adds or changes a label, a steering rule or an alias."""

import pytest

from qosd.base.driver import DETOUR_LABELS, Branch, Detour, Selector, Steering
from tests.qosd.linux.bench import Bench
from tests.support.polling import poll

pytestmark = pytest.mark.namespaces

LABEL = DETOUR_LABELS.start


def test_routes_go_first_unless_the_label_write_adds_something():
    with Bench("a-b a-c", routers="a") as net:
        a, b, c = net.a, net.b, net.c
        steering = tuple(Steering(Selector(c.prefix, dscp=n), (Branch(1, a.hop(c, 100)),)) for n in (10, 12))
        base = {
            "best_effort": {},
            "labels": {LABEL: a.hop(c, LABEL), LABEL + 1: None},
            "label_sources": a.believes(b, c),
            "steering": steering,
            "detours": {a.to(b)[:2]: Detour(a.hop(c, LABEL + 2))},
        }

        def route_goes_first(**changes):
            a.forward(**base)
            poll(lambda: "fe80:de70" in a.run("nft list table ip6 qosd"), "the alias")
            a.forward()
            members = base | changes | {"best_effort": {c.prefix: (a.to(c),)}}
            return a.ask("route_precedes_nftables", members, c.prefix)

        assert route_goes_first(labels={LABEL + 1: None})
        assert route_goes_first(label_sources=a.believes(c))
        assert route_goes_first(detours={})
        assert not route_goes_first(labels={LABEL: a.hop(b, LABEL)})
        assert not route_goes_first(labels=base["labels"] | {LABEL + 3: None})
        assert not route_goes_first(steering=steering[::-1])
        assert not route_goes_first(detours={a.to(b)[:2]: Detour(a.hop(c, LABEL + 4))})
