"""Work that routers spare themselves, and the promptness that this must not cost."""

import gc
import weakref

from emulation.topology.sources import load_topology
from packets.codepoints import LsType
from tests.support.network import Network
from tests.support.virtual import converged, topology, traffic_class


def test_routers_of_one_process_share_an_lsa_and_then_forget_it():
    network = converged(topology(["ab", "bc", "ca"]))
    key = LsType.ROUTER, 0, network.router("a").settings.router_id
    b, c = (weakref.ref(network.router(name).ospf.areas[0].lsdb.get(key).decoded) for name in "bc")
    assert b() is c()
    network.set_link("a", "b", "carrier")
    converged(network)
    gc.collect()
    assert b() is None


def test_new_figures_reroute_classes_and_rebuild_nothing_else():
    network = converged(topology(["ab", "bc", "ca"], classes=(traffic_class(bandwidth="1Mbit"),)))
    network.run(5)
    router = network.router("c")
    table, capabilities, classes = (
        router.ospf.table,
        router.recovery.capabilities,
        router.class_routing.classes,
    )
    network.offer("a", "b", 60_000_000)
    network.run(3)
    assert router.class_routing.classes is not classes
    assert router.ospf.table is table
    assert router.recovery.capabilities is capabilities


def test_a_larger_area_slows_spf_under_churn_but_not_for_one_failure():
    network = Network(load_topology("line:40"))
    network.converge()
    counters = network.router("r2").log.counters
    before = counters["ospf.spf_runs"]
    network.set_link("r3", "r4", "carrier")
    network.run(0.001)
    assert counters["ospf.spf_runs"] == before + 1
    network.set_link("r3", "r4", None)
    network.converge()
    before = counters["ospf.spf_runs"]
    for _ in range(200):
        network.router("r2").ospf.lsa_handlers[LsType.ROUTER]((LsType.ROUTER, 0, 1))
        network.follow(network.machines["r2"])
        network.run(0.01)
    assert 20 <= counters["ospf.spf_runs"] - before <= 8 + 20
