"""The ring a-b-d-c, with host h behind a. All of a's routes lead to b, and a detour goes round by c and d."""

from packets.addresses import Prefix
from qosd.base.driver import DETOUR_LABELS, Detour
from tests.support.polling import poll

LINKS, ROUTERS = "h-a a-b a-c c-d d-b", "a b c d"
LABEL = DETOUR_LABELS.start + 7


def many_prefixes(count):
    return [Prefix(Prefix.parse("2001:db8:100::/40").address | n << 64, 64) for n in range(count)]


def detour(net, active):
    return {net.a.to(net.b)[:2]: Detour(net.a.hop(net.c, LABEL), active)}


def route_ring(net, prefixes):
    a, b, c, d = net.routers
    b.forward(label_sources=b.believes(a, d), labels={LABEL: None})
    d.forward(label_sources=d.believes(b, c), labels={LABEL: d.hop(b, LABEL)})
    c.forward(
        label_sources=c.believes(a, d), labels={LABEL: c.hop(d, LABEL)}, best_effort={b.prefix: (c.to(a),)}
    )
    a.forward(
        best_effort=dict.fromkeys([b.prefix, *many_prefixes(prefixes)], (a.to(b),)),
        classes={10: {b.prefix: (a.to(b),)}},
        label_sources=a.believes(b, c),
        detours=detour(net, False),
    )
    poll(lambda: "fe80:de70" in a.run("ip nexthop"), "the detour to stand by")
