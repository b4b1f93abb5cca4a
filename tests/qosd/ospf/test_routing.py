from msgspec.structs import replace

from packets.addresses import Prefix, parse_address
from packets.codepoints import LsType, Options, RouterFlags
from packets.lsa_bodies import ExternalLsa, InterAreaPrefixLsa, PrefixEntry
from qosd.config.settings import RecoverySettings
from qosd.ospf.states import NeighborEvent
from tests.support.virtual import UNMEASURED, converged, link, loopback, paths, topology

ELSEWHERE = Prefix.parse("2001:db8:ff::/48")


def add_address(network, name, interface, text, length):
    machine = network.machines[name]
    links = machine.links()
    addresses = (*links[interface].addresses, (parse_address(text), length))
    machine.router.set_links(network.now, links | {interface: replace(links[interface], addresses=addresses)})
    network.follow(machine)
    network.run(0.2)


def route(network, name, prefix):
    return next(
        (each for each in network.show(name, "routes")["routes"] if each["prefix"] == str(prefix)), None
    )


def test_costs_add_up_beyond_sixteen_bits():
    network = converged(topology([link(ends, cost=65535) for ends in ("ab", "bc", "cd")]))
    assert route(network, "a", loopback(network, "d"))["cost"] == 3 * 65535


def test_two_routers_with_one_prefix_are_both_used():
    network = converged(topology(["ab", "ac"]))
    for name in "bc":
        add_address(network, name, "lo", "2001:db8:ff::1", 128)
    assert [hop["interface"] for hop in route(network, "a", "2001:db8:ff::1/128")["next_hops"]] == [
        "e0",
        "e1",
    ]


def test_an_equal_next_hop_that_dies_silently_leaves_the_route():
    network = converged(topology(["ab", "ac", "bd", "cd"]))
    assert paths(network, "a", "d") == {"a b d", "a c d"}
    network.set_node("b", "silent")
    network.run(6)
    assert paths(network, "a", "d") == {"a c d"}


def test_a_route_stays_while_the_dr_lists_a_next_hop_that_we_have_lost():
    network = converged(topology(["abcd", "be"], recovery=RecoverySettings(enabled=False)))
    (lost,) = (each for each in network.router("a").ospf.neighbors() if each.router_id & 0xFF == 2)
    network.taps.append(lambda end, _: end.machine.name == "b")
    lost.handle(NeighborEvent.KILL, "a test")
    network.follow(network.machines["a"])
    network.run(0.5)
    assert lost.router_id not in [each.router_id for each in network.router("a").ospf.neighbors()]
    assert paths(network, "a", "e") == {"a b e"}
    network.run(5)
    assert route(network, "a", loopback(network, "e")) is None


def test_an_address_added_on_a_lan_is_advertised_at_once_by_the_dr_too():
    network = converged(topology(["abc", "ad"]))
    for name, prefix in (("b", "2001:db8:fe::"), ("c", "2001:db8:fd::")):
        add_address(network, name, "e0", prefix + "1", 64)
        assert route(network, "d", f"{prefix}/64")["cost"] == 20
        assert route(network, "a", f"{prefix}/64")["next_hops"] == [
            {"interface": "e0", "address": None, "weight": 1}
        ]


def test_a_router_without_the_r_bit_is_reached_but_not_crossed():
    network = converged(topology(["ab", "bc", link("ac", cost=99)]))
    ospf = network.router("b").ospf
    ospf.options &= ~Options.R
    ospf.on_local_change()
    network.follow(network.machines["b"])
    network.run(3)
    assert paths(network, "a", "c") == {"a c"}
    assert paths(network, "a", "b") == {"a b"}


def test_routes_from_border_and_boundary_routers_rank_as_the_rfc_says(monkeypatch):
    from qosd.ospf import own_lsas

    make = own_lsas.RouterLsa
    flags = RouterFlags.BORDER | RouterFlags.EXTERNAL
    monkeypatch.setattr(own_lsas, "RouterLsa", lambda _, *rest: make(flags, *rest))
    network = converged(topology([link("ab", cost=1), link("ac", cost=50)], qos=UNMEASURED))
    entry = PrefixEntry(ELSEWHERE)

    def announce(name, body):
        ospf = network.router(name).ospf
        external = isinstance(body, ExternalLsa)
        lsdb = ospf.as_lsdb if external else ospf.areas[0].lsdb
        key = LsType.AS_EXTERNAL if external else LsType.INTER_AREA_PREFIX, 1, ospf.router_id
        ospf.originator.publish("test", {(lsdb, key): body.encode()})
        network.follow(network.machines[name])
        network.run(1)
        found = route(network, "a", ELSEWHERE)
        return found["type"], found["cost"], [hop["interface"] for hop in found["next_hops"]]

    assert announce("b", ExternalLsa(True, 20, entry)) == ("external-2", 1, ["e0"])
    assert announce("c", ExternalLsa(True, 19, entry)) == ("external-2", 50, ["e1"])
    assert announce("b", ExternalLsa(False, 900, entry)) == ("external-1", 901, ["e0"])
    assert announce("b", ExternalLsa(False, 900, entry, network.machines["c"].address)) == (
        "external-1",
        950,
        ["e1"],
    )
    assert announce("c", InterAreaPrefixLsa(5000, entry)) == ("inter-area", 5050, ["e1"])
