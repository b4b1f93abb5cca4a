"""The RIB alone: whose offer wins, and when a change goes in."""

from typing import NamedTuple

import pytest

from packets.addresses import Prefix
from packets.codepoints import PacketType
from packets.extensions import QosStateAck
from qosd.base.driver import Forwarding, LabelHop, NextHop, Selector, Steering
from qosd.base.offers import LspOffer, Override
from qosd.config.settings import Settings
from qosd.context import Context
from qosd.rib import Rib
from tests.support.network import Network
from tests.support.virtual import converged, inject, topology

WIDE, NARROW = Prefix.parse("2001:db8::/32"), Prefix.parse("2001:db8:1::/64")
LEFT, RIGHT, THIRD = ((NextHop(number, number),) for number in (1, 2, 3))


class FixedOrder(NamedTuple):
    seconds: float
    keeps_old: bool = True

    def delay(self, key):
        return self.seconds

    def restarts(self, key):
        return True

    def interim_next_hops(self, installed):
        return installed if self.keeps_old else ()


@pytest.fixture
def context():
    return Context(Settings(router_id=1), 0.0, seed=0, epoch=0.0)


@pytest.fixture
def rib(context):
    rib = Rib(context)
    rib.offer_ospf({WIDE: LEFT, NARROW: ()}, frozenset())
    rib.commit()
    return rib


def run_until(context, rib, time):
    while context.clock.next_deadline() <= time:
        context.clock.now = context.clock.next_deadline()
        context.clock.fire_next()
    context.clock.now = time
    rib.commit()


def test_ospf_alone_is_installed_at_once_and_connected_prefixes_are_left_out(rib):
    assert rib.forwarding == Forwarding({WIDE: LEFT})


def test_reading_changes_nothing_and_an_equal_offer_keeps_the_object(rib):
    before = rib.forwarding
    rib.offer_ospf({WIDE: RIGHT}, frozenset())
    assert rib.forwarding is before
    rib.offer_ospf({WIDE: LEFT}, frozenset())
    rib.commit()
    assert rib.forwarding is before


def test_a_class_does_not_capture_a_longer_prefix(rib):
    rib.offer_classes({34: {WIDE: RIGHT}})
    rib.commit()
    assert rib.forwarding.classes == {34: {WIDE: RIGHT, NARROW: ()}}


def test_an_override_beats_the_computed_route_after_its_own_delay(context, rib):
    rib.offer_overrides({(0, WIDE): Override(THIRD, 0.2)}, FixedOrder(0.0))
    run_until(context, rib, 0.0)
    run_until(context, rib, 0.19)
    assert rib.forwarding.best_effort == {WIDE: LEFT}
    run_until(context, rib, 0.2)
    assert rib.forwarding.best_effort == {WIDE: THIRD}
    rib.offer_overrides({}, None)
    rib.commit()
    assert rib.forwarding.best_effort == {WIDE: LEFT}


def test_named_paths_come_before_detours_and_those_before_engineering(rib):
    named, detoured, engineered = (Steering(Selector(WIDE, dscp=dscp), ()) for dscp in (1, 2, 3))
    rib.offer_repairs(Forwarding(steering=(detoured,), labels={7: LabelHop(1, 1, 7), 8: None}))
    rib.offer_lsps(lambda: LspOffer(Forwarding(steering=(named,), labels={7: None}), (engineered,)))
    rib.commit()
    assert rib.forwarding.steering == (named, detoured, engineered)
    assert rib.forwarding.labels == {7: None, 8: None}


def test_a_class_route_may_lose_its_link_while_it_waits_to_be_withdrawn(context, rib):
    rib.offer_classes({3: {WIDE: RIGHT}})
    rib.commit()
    rib.offer_overrides({}, FixedOrder(0.1, keeps_old=False))
    rib.offer_classes({3: {}})
    rib.commit()
    run_until(context, rib, 0.1)
    assert (rib.installed[3], rib.pending) == ({}, {})


def test_a_packet_type_without_a_handler_is_counted_and_dropped():
    network = converged(Network(topology(["ab"])))
    router = network.router("a")
    assert set(router.ospf.packet_handlers) == {
        each for each in PacketType if each > PacketType.LINK_STATE_ACK
    }
    del router.ospf.packet_handlers[PacketType.QOS_STATE_ACK]
    inject(network, "b", "a", QosStateAck(1, 1, 1, 0.0, 0, 0.0))
    assert router.log.counters["dropped.unwanted_extension"] == 1
