"""Graceful restart in both roles, in virtual time."""

import pytest

from emulation.sim.nodes import Machine
from packets.codepoints import LsType
from packets.lsa_bodies import GraceLsa
from qosd.base.driver import PersistentState
from qosd.base.errors import UserError
from qosd.base.units import Seconds
from qosd.config.ospf import RestartSettings
from qosd.ospf import origination
from qosd.router import Router
from tests.qosd.ospf.test_areas import OUTSIDE, build, settle
from tests.support.virtual import loopback, reconfigure

SHORT = {"graceful_restart": {"period": 20}}


def leave(network, name):
    outcomes = []
    machine = network.machines[name]
    machine.router.prepare_restart(network.now, outcomes.append)
    network.follow(machine)
    assert network.run_until(lambda: outcomes, 10)
    if isinstance(outcomes[0], UserError):
        raise outcomes[0]
    machine.router.stop_for_restart(network.now)
    network.follow(machine)
    machine.router = None
    return PersistentState(grace=outcomes[0])


def come_back(network, name, memory):
    machine = network.machines[name]
    machine.router = Router(machine.settings, network.now, seed=1, memory=memory)
    machine.router.set_planes(network.now, frozenset({"flowlabel"}))
    network.update_links(machine)


def tables(network, names):
    return {name: dict(network.router(name).rib.forwarding.best_effort) for name in names}


def test_the_grace_lsa_has_the_layout_of_rfc_5187():
    body = bytes.fromhex("0001 0004 00000078 0002 0001 01000000")
    assert GraceLsa(120, 1).encode() == body
    assert GraceLsa.decode(bytes.fromhex("0009 0001 ff000000") + body) == GraceLsa(120, 1)


@pytest.mark.parametrize("name", "abcdef")
def test_nobody_changes_a_route_whichever_router_restarts(name, monkeypatch):
    """Among them a DR, a backup, a DROther, a virtual link's ends, a translator, and an area's one router."""
    network = build(
        *("abc0", "cd1", "de1", "ef2"),
        areas=[{"id": 2, "type": "nssa"}],
        virtual_links=[{"ends": ["c", "e"], "area": 1}],
        externals=[{"router": "f", "prefixes": [str(OUTSIDE)]}],
        routers={"b": {"area": 3}},
        bfd=True,
    )
    settle(network)
    others = [each for each in "abcdef" if each != name]
    before, own = tables(network, others), tables(network, name)
    roles = [(each.dr, each.bdr) for each in network.router(name).ospf.interfaces.values()]
    assert OUTSIDE in before[others[0]]
    kept = network.machines[name].forwarding
    memory = leave(network, name)
    # As the kernel does, so that a virtual link can cross it.
    usual = Machine.forwarding.fget
    monkeypatch.setattr(
        Machine,
        "forwarding",
        property(lambda each: usual(each) if each.router and not each.router.keeps_old_routes else kept),
    )

    def undisturbed(seconds):
        for _ in range(seconds * 20):
            network.run(0.05)
            assert tables(network, others) == before

    undisturbed(10)
    flushed, flush = set(), origination.flush
    monkeypatch.setattr(
        origination, "flush", lambda ospf, entry, now: (flushed.add(entry.key[0]), flush(ospf, entry, now))
    )
    come_back(network, name, memory)
    assert network.router(name).keeps_old_routes
    assert network.run_until(
        lambda: not network.router(name).keeps_old_routes or tables(network, others) != before, 15, 0.01
    )
    assert tables(network, name) == own
    undisturbed(5)
    assert network.router(name).ospf.restart.state == "completed"
    assert flushed == {LsType.GRACE}
    assert [(each.dr, each.bdr) for each in network.router(name).ospf.interfaces.values()] == roles
    for router in network.routers().values():
        assert not any(each.gr_helper.active for each in router.ospf.all_neighbors())
        assert not any(each.key[0] == LsType.GRACE for lsdb in router.ospf.lsdbs() for each in lsdb)
        assert not router.log.counters["recovery.suspicions"]


def test_help_ends_with_the_grace_period():
    network = build("ab0", "bc0", **SHORT)
    leave(network, "b")
    network.run(18)
    assert network.show("a", "neighbors")["neighbors"][0]["restarting"]
    assert loopback(network, "c") in network.router("a").ospf.table.routes
    network.run(3)
    assert loopback(network, "c") not in network.router("a").ospf.table.routes


def test_help_ends_when_the_topology_changes_and_the_router_then_starts_plainly():
    network = build("ab0", "bc0", "ad0", **SHORT)
    memory = leave(network, "b")
    network.run(5)
    network.set_link("a", "d", "carrier")
    network.run(1)
    assert loopback(network, "b") not in network.router("a").ospf.table.routes
    come_back(network, "b", memory)
    settle(network)
    assert loopback(network, "c") in network.router("a").rib.forwarding.best_effort
    assert not network.router("b").keeps_old_routes


def test_a_router_may_decline_to_help():
    network = build("ab0")
    reconfigure(network, "a", graceful_restart=RestartSettings(helper=False))
    leave(network, "b")
    network.run(5)
    assert not list(network.router("a").ospf.neighbors())
    assert network.router("a").log.counters["restart.help_refused"] == 1


def test_it_gives_up_when_a_neighbour_never_returns():
    network = build("ab0", "bc0", **SHORT)
    memory = leave(network, "b")
    network.set_node("c", "silent")
    come_back(network, "b", memory)
    network.run(21)
    assert (network.router("b").ospf.restart.state, network.router("b").keeps_old_routes) == (
        "given up",
        False,
    )
    assert loopback(network, "b") in network.router("a").ospf.table.routes


def test_it_stays_if_a_neighbour_does_not_acknowledge():
    network = build("ab0", hello=10)
    reconfigure(network, "b", graceful_restart=RestartSettings(period=Seconds(4)))
    network.set_link("a", "b", "silent")
    with pytest.raises(UserError, match=r"10\.0\.0\.1 on e0 did not acknowledge"):
        leave(network, "b")
    assert network.router("b").ospf.restart.state is None


def test_a_drother_keeps_its_route_through_another_that_restarts():
    network = settle(build("abcd0"))
    before = tables(network, "ab")
    memory = leave(network, "a")
    network.run(10)
    come_back(network, "a", memory)
    assert network.run_until(
        lambda: not network.router("a").keeps_old_routes or tables(network, "b")["b"] != before["b"], 15, 0.01
    )
    assert tables(network, "ab") == before


def test_it_gives_up_at_once_on_hearing_that_a_neighbour_has_left():
    network = settle(build("abc0", "bc0"))
    memory = leave(network, "a")
    network.set_link("b", "a", "carrier")
    network.run(6)
    come_back(network, "a", memory)
    assert network.run_until(lambda: network.router("a").ospf.restart.state == "given up", 10)
