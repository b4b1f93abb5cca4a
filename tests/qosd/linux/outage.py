"""Measures what docs/forwarding.md reports. As root: python -m tests.qosd.linux.outage"""

import itertools
import os
import statistics
import sys

from qosd.base.driver import Branch, Forwarding, Selector, Steering
from qosd.linux.fib import RESILIENT_ABOVE
from tests.qosd.linux.bench import Bench, Stream, default_route
from tests.qosd.linux.ring import LINKS, ROUTERS, detour, many_prefixes, route_ring
from tests.support.polling import poll

TRIALS = 9


def send_on_time():
    """A sender that the failure held up would hide the outage, so it has priority and the other core."""
    os.sched_setaffinity(0, {0})
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(50))


def lost_in_one_failure(net, prefixes, failing, other):
    route_ring(net, prefixes)
    last = f"{many_prefixes(prefixes)[-1]}".replace("/64", "1")  # The kernel comes to its route last.
    net.b.ip(f"address replace {last}/128 dev lo")
    with net.a.frozen(), Stream(net.h, net.b, last, send_on_time) as stream:
        failing.run(f"taskset --cpu-list 1 chrt --fifo 10 ip link set dev {other.name} down")
        stream.await_more(50)
    failing.bring_up(other)
    poll(lambda: net.a.ask("links")["b"].up and net.b.ask("links")["a"].up, "carrier")
    poll(lambda: f"via fe80::{net.b.number} " in net.a.run(f"ip route get {last}"), "the route's return")
    poll(lambda: net.a.ask("in_sync"), "the other routes")
    times = sorted(stream.arrivals.values())
    return stream.lost, max(later - earlier for earlier, later in itertools.pairwise(times))


def report(net, what, *states):
    seconds, stall = net.a.ask("forward_timed", *states)
    print(f"{what}: {seconds * 1000:.1f} ms; a 1 ms timer took at most {stall * 1000:.1f} ms")


def main():
    sys.setswitchinterval(0.0001)
    with Bench(LINKS, ROUTERS) as net:
        a, b = net.a, net.b
        default_route(net.h, a)
        for prefixes in (10, RESILIENT_ABOVE - 2, 10_000):
            for end, pair in (("near", (a, b)), ("far", (b, a))):
                lost, gaps = zip(
                    *(lost_in_one_failure(net, prefixes, *pair) for _ in range(TRIALS)), strict=True
                )
                gap = statistics.median(gaps) * 1000
                print(f"{prefixes} prefixes, {end} end: lost {sorted(lost)}; median longest gap {gap:.1f} ms")
            report(net, "  detour made active", Forwarding(**a.members | {"detours": detour(net, True)}))
        a.ask("forward", Forwarding())
        report(net, "10,000 routes", Forwarding(dict.fromkeys(many_prefixes(10_000), (a.to(b),))))
        a.ask("forward", Forwarding())
        paths = [
            Steering(Selector(b.prefix, protocol=17, port=n), (Branch(1, a.hop(b, n), n),), 10**6)
            for n in range(16, 1016)
        ]
        states = [Forwarding(steering=tuple(paths[n : n + 20])) for n in range(1000)]
        report(net, "1,000 set-ups and tear-downs, one at a time beside 20 paths", *states)
        a.ask("forward", Forwarding(steering=tuple(paths[1:])))
        report(net, "one set-up beside 999 paths", Forwarding(steering=tuple(paths)))


if __name__ == "__main__":
    main()
