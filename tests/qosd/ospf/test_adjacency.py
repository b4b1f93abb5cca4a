import pytest
from msgspec.structs import replace

from packets.codepoints import LsType, Options
from packets.messages import DatabaseDescription, Hello
from qosd.base.units import Seconds
from qosd.ospf.election import Candidate, elect
from tests.support.network import Network
from tests.support.virtual import (
    UNMEASURED,
    area_database,
    converged,
    inject,
    link,
    paths,
    record,
    topology,
)


def states(network, name):
    return {each["router_id"]: each["state"] for each in network.show(name, "neighbors")["neighbors"]}


def roles(network):
    return {name: network.show(name, "interfaces")["interfaces"][1]["state"] for name in network.routers()}


def change_interface(network, name, **keys):
    machine = network.machines[name]
    lo, first, *rest = machine.settings.interfaces
    machine.settings = replace(machine.settings, interfaces=(lo, replace(first, **keys), *rest))
    machine.router.reconfigure(network.now, machine.settings)
    network.follow(machine)


def test_a_point_to_point_adjacency_needs_no_hello_interval():
    network = Network(topology(["ab"], hello=10, dead=40))
    network.run(0.2)
    assert paths(network, "a", "b") == {"a b"}


def test_a_lan_elects_the_highest_and_the_others_stay_two_way():
    network = converged(topology(["abcd"]))
    assert roles(network) == {"a": "DROther", "b": "DROther", "c": "Backup", "d": "DR"}
    assert states(network, "a") == {"10.0.0.2": "2-Way", "10.0.0.3": "Full", "10.0.0.4": "Full"}
    assert paths(network, "a", "b") == {"a b"}


def test_the_backup_takes_over_and_the_old_dr_does_not_preempt():
    network = converged(topology(["abcd"]))
    network.set_node("d", "silent")
    converged(network)
    network.set_node("d", None)
    converged(network).run(5)
    assert roles(network) == {"a": "DROther", "b": "Backup", "c": "DR", "d": "DROther"}
    lsdb = area_database(network.router("a"))
    c = network.router("c").ospf.router_id
    assert [key[2] for key in lsdb if key[0] == LsType.NETWORK] == [c]
    assert [key[2] for key in lsdb if key[0] == LsType.INTRA_AREA_PREFIX and key[1]] == [c]


def test_priority_zero_is_never_elected():
    assert elect(Candidate(0, 9, 0, 0), [Candidate(1, 1, 1, 0)]) == (1, 0)
    assert elect(Candidate(0, 9, 0, 0), [Candidate(0, 1, 0, 0)]) == (0, 0)
    assert elect(Candidate(2, 1, 0, 0), [Candidate(1, 9, 0, 0)]) == (1, 9)


def test_a_rebooted_dr_leaves_only_the_right_network_lsa():
    network = converged(topology(["abc"]))
    for _ in range(2):
        network.start("c")
        network.run(0.5)
    converged(network).run(5)
    (dr,) = [name for name, role in roles(network).items() if role == "DR"]
    for router in network.routers().values():
        owners = [key[2] for key in area_database(router) if key[0] == LsType.NETWORK]
        assert owners == [network.router(dr).ospf.router_id]


@pytest.mark.parametrize("odd", "ab")
def test_an_mtu_that_changes_after_full_is_named_and_mending_it_recovers(odd):
    network = converged(topology(["ab"]))
    (end,) = network.machines[odd].ends.values()
    end.mtu = 1400
    network.update_links(end.machine)
    network.run(5)
    for name in "ab":
        (neighbor,) = network.show(name, "neighbors")["neighbors"]
        assert neighbor["state"] != "Full"
        assert "MTU mismatch" in neighbor["problem"] and "1400" in neighbor["problem"]
        assert any("MTU mismatch" in each.message for each in network.router(name).log.recent)
    end.mtu = 1500
    network.update_links(end.machine)
    converged(network)
    assert [network.show(name, "neighbors")["neighbors"][0]["problem"] for name in "ab"] == [None, None]


def test_different_timers_are_named():
    network = converged(topology(["ab"]))
    change_interface(network, "a", hello=Seconds(2))
    network.run(6)
    assert states(network, "b") == {}
    assert "it has hello 2 s and dead 4 s" in network.show("b", "interfaces")["interfaces"][1]["problem"]


@pytest.mark.parametrize(
    ("header", "options", "counter"),
    [
        ({"area": 1}, Options.E, "dropped.other_area"),
        ({"instance": 1}, Options.E, "dropped.other_instance"),
        ({"router_id": 0x0A000002}, Options.E, "dropped.router_id"),
        ({}, 0, "dropped.hello_mismatch"),
    ],
)
def test_a_hello_that_does_not_belong_is_counted_and_changes_nothing(header, options, counter):
    network = converged(topology(["ab"]))
    inject(network, "a", "b", Hello(7, 1, options, 1, 4, 0, 0, ()), **header)
    assert network.router("b").log.counters[counter] == 1
    assert states(network, "b") == {"10.0.0.1": "Full"}


def test_a_changed_cost_keeps_the_adjacency():
    network = converged(topology(["ab", "ac", "cb"]))
    since = next(network.router("a").ospf.neighbors()).state_since
    change_interface(network, "a", cost=50)
    network.run(1)
    assert paths(network, "a", "b") == {"a c b"}
    assert next(network.router("a").ospf.neighbors()).state_since == since


def test_a_router_that_stops_is_dropped_at_once_and_takes_its_lsas_along():
    network = converged(topology(["ab", "bc", "ad", "dc"]))
    b = network.router("b").ospf.router_id
    network.stop("b")
    network.run(0.2)
    assert paths(network, "a", "c") == {"a d c"}
    network.run(3)
    assert not [key for key in area_database(network.router("d")) if key[2] == b]


def test_a_hundred_parallel_links_split_their_lsas_and_fall_quiet():
    network = Network(topology([link("ab")] * 100, qos=UNMEASURED))
    seen = record(network)
    converged(network).run(2)
    assert max(len(packet.encode()) for _, _, packet in seen) <= 1460
    assert sum(key[0] == LsType.ROUTER for key in area_database(network.router("a"))) == 4
    seen.clear()
    network.run(3)
    assert {type(packet.message) for _, _, packet in seen} == {Hello}


def test_an_interface_waits_for_its_link_local_address():
    network = Network(topology(["ab"]))
    machine = network.machines["a"]
    links = machine.links()
    machine.router.set_links(0, links | {"e0": replace(links["e0"], link_local=None)})
    network.run(2)
    assert network.show("a", "interfaces")["interfaces"][1]["problem"] == "waiting for a link-local address"
    network.update_links(machine)
    converged(network, 2)


def test_a_slave_gives_up_an_exchange_that_a_late_copy_started(monkeypatch):
    network = Network(topology(["ab"]))
    seen = record(network)
    converged(network)
    first = next(
        packet.message
        for _, end, packet in seen
        if end.machine is network.machines["b"] and isinstance(packet.message, DatabaseDescription)
    )
    with monkeypatch.context() as answers_lost:
        answers_lost.setattr("qosd.ospf.neighbor.Neighbor.send", lambda *_: None)
        inject(network, "b", "a", first)
        inject(network, "b", "a", first)
    network.run(19)
    assert states(network, "a") == {"10.0.0.2": "Exchange"}
    network.run(2)
    assert states(network, "a") == {"10.0.0.2": "Full"}
