from packets.addresses import Prefix
from qosd.base.driver import NextHop
from qosd.base.timers import Clock
from qosd.recovery.ordering import OrderedUpdate


def test_a_class_route_may_lose_its_link_while_it_waits_to_be_withdrawn():
    clock, prefix = Clock(0.0), Prefix.parse("2001:db8::/64")
    update = OrderedUpdate(clock, lambda: None)
    update.aim_at({0: {}, 3: {prefix: (NextHop(1, 1),)}}, lambda _: 0, lambda hops: hops, lambda _: False)
    update.aim_at({0: {}, 3: {}}, lambda _: 0.1, lambda _: (), lambda _: False)
    clock.now = clock.next_deadline()
    clock.fire_next()
    assert (update.installed, update.pending) == ({0: {}, 3: {}}, {})
