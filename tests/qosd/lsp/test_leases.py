"""Pre_Resv, from the datagram to the path, in virtual time."""

import pytest
from msgspec.structs import replace

from packets.pre_resv import (
    NO_PRICE,
    Outcome,
    PreResv,
    PreResvAnswer,
    ServiceType,
    decode_datagram,
    encode_datagram,
)
from tests.qosd.lsp.support import PORT, built_in, events, leftovers, reserved


@pytest.fixture
def network():
    return built_in("fish", request_bandwidth=5_000_000)


def send(network, data=None, sender="h1", towards="h1", wait=0.05, **changes):
    """The answer's outcome and text, or None."""
    h1, h6 = (network.machines[name].address for name in ("h1", "h6"))
    request = PreResv(ServiceType.GUARANTEED, False, 60, 7, h1, h6, 0, PORT, NO_PRICE, 3_000_000, 17)
    data, answers = data or encode_datagram(replace(request, **changes), "rtsp://films/1\n"), []
    interface, address = network.ends("r1", towards)[0].port.name, network.machines[sender].address
    network.router("r1").receive_request(network.now, interface, address, data, answers.append)
    network.follow(network.machines["r1"])
    network.run(wait)
    decoded = [decode_datagram(PreResvAnswer, each) for each in answers]
    return next(((answer.outcome, text) for answer, text in decoded), None)


def first_step(network, source="h1"):
    (journey,) = network.trace(source, "h6", port=PORT)
    return next(leg.step for leg in journey.legs if leg.machine.name == "r1")


def test_a_grant_takes_the_asker_s_flow_until_it_is_not_renewed(network):
    assert send(network) == (Outcome.GRANTED, "10.0.0.1 > 10.0.0.3 > 10.0.0.4 > 10.0.0.5 > 10.0.0.6")
    assert first_step(network).expedited == 3e6 and first_step(network, "r1").datagram.label is None
    assert "for 'rtsp://films/1\\n'" in events(network, "r1")
    network.run(50)
    assert send(network)[0] is Outcome.GRANTED
    network.run(59)
    assert network.show("r1", "paths")["paths"][0]["placements"] == 1
    network.run(4)
    assert not leftovers(network)


def test_the_total_is_limited_and_a_release_frees_it(network):
    send(network, wait=0)  # Still being set up, and already counted.
    assert send(network, client_port=9) == (
        Outcome.REFUSED,
        "applications may hold 5 Mbit/s here, of which 2 Mbit/s is left",
    )
    assert send(network, bandwidth=5_000_000)[0] is Outcome.GRANTED
    assert send(network, lifetime=0)[0] is Outcome.RELEASED
    assert send(network, client_port=9)[0] is Outcome.GRANTED


@pytest.mark.parametrize(
    ("service", "held"), [(ServiceType.CONTROLLED_LOAD, 3e6), (ServiceType.BEST_EFFORT, 0)]
)
def test_the_other_services_are_not_expedited(network, service, held):
    assert send(network, service=service)[0] is Outcome.GRANTED
    assert first_step(network).datagram.label and not first_step(network).expedited
    assert reserved(network, "r1", "r3") == held


def test_what_is_not_allowed_is_refused_or_ignored(network):
    assert send(network, towards="r3") is None
    assert send(network, sender="h2") is None
    assert send(network, data=b"PRq\x01short") is None
    assert "itself may ask" in send(network, server=network.machines["h2"].address)[1]
    assert "neither TCP nor UDP" in send(network, protocol=89)[1]
    assert "no prefix in the area" in send(network, client=1)[1]
    assert "at most 100Tbit" in send(network, bandwidth=2**64 - 1)[1]
    assert sum(send(network, lifetime=0, wait=0) is not None for _ in range(300)) <= 100
    assert not leftovers(network)


def test_the_service_is_off_unless_configured_and_ends_with_its_section(network):
    assert send(built_in("fish")) is None
    send(network)
    router = network.router("r1")
    router.reconfigure(network.now, replace(router.settings, pre_resv=None))
    network.follow(network.machines["r1"])
    network.run(3)
    assert not leftovers(network)
