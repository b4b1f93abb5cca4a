"""Whole networks: published topologies, and qosd beside FRR and BIRD."""

import itertools
import json
import re
from pathlib import Path

import networkx
import pytest

from emulation.topology.sources import load_topology
from tests.support.labs import qoslab, status
from tests.support.polling import poll
from tests.support.tools import STOCK_ROUTERS, sample
from tests.support.traffic import assert_connected

pytestmark = pytest.mark.namespaces

MAX_AGE = 3600
COMPLAINT = re.compile(
    r"bad|malformed|invalid|mismatch|checksum|unknown|undersized|oversized|<(RMT|ERR|BUG|AUTH)>",
    re.IGNORECASE,
)


@pytest.mark.parametrize(("name", "routers", "links"), [("Abilene", 11, 14), ("Geant2012", 40, 61)])
def test_every_router_of_a_zoo_network_reaches_every_other(start_lab, name, routers, links):
    lab = start_lab(sample(f"zoo/{name}.graphml"))
    found = status(lab, "--wait")
    assert (found["converged"], len(found["routers"]), len(found["links"])) == (True, routers, links)
    assert_connected(lab)

    graph = networkx.Graph([link["ends"] for link in found["links"]])
    bridges = set(map(frozenset, networkx.bridges(graph)))
    load = networkx.edge_betweenness_centrality(graph)
    busiest = max((ends for ends in load if frozenset(ends) not in bridges), key=load.get)
    qoslab("fail", "link", *busiest, lab=lab)
    status(lab, "--wait")
    assert_connected(lab)

    pids = [pid for router in found["routers"] for pid in router["pids"]]
    qoslab("down", lab=lab)
    assert not [pid for pid in pids if Path(f"/proc/{pid}/ns/net").exists()]


def area_database(lab, router):
    """(function code, link state ID, advertising router, sequence) of each area LSA, as its daemon tells."""
    if router.daemon == "qosd":
        lsas = json.loads(lab.run(router.name, ["qosd", "show", "database", "--json"]).stdout)["lsas"]
        rows = [
            (e["type"], e["id"], e["router"], e["sequence"], e["age"]) for e in lsas if e["scope"] == "area"
        ]
    elif router.daemon == "bird":
        text = lab.run(router.name, ["birdc", "show", "ospf", "lsadb"]).stdout
        text = text.split("Area 0.0.0.0")[1].split("Link ")[0]
        found = re.findall(r"^ (\w{4}) +([\d.]+) +([\d.]+) +(\w{8}) +(\d+)", text, re.MULTILINE)
        rows = [
            (int(kind, 16), lsid, by, int(sequence, 16), int(age)) for kind, lsid, by, sequence, age in found
        ]
    else:
        text = lab.run(router.name, ["vtysh", "-c", "show ipv6 ospf6 database detail"]).stdout
        text = text.split("Area Scoped")[1].split("I/F Scoped")[0]
        pattern = r"Age: +(\d+) Type: (\S+)\s+Link State ID: (\S+)\s+Advertising Router: (\S+)\s+.*: 0x(\w+)"
        kinds = {"Router": 0x2001, "Network": 0x2002, "Intra-Prefix": 0x2009}
        rows = [
            (kinds.get(kind) or int(kind, 16), lsid, by, int(sequence, 16), int(age))
            for age, kind, lsid, by, sequence in re.findall(pattern, text)
        ]
    return {(kind & 0x1FFF, lsid, by, sequence) for kind, lsid, by, sequence, age in rows if age < MAX_AGE}


@pytest.mark.namespaces(*STOCK_ROUTERS)
@pytest.mark.parametrize("link_type", ["point-to-point", "broadcast"])
@pytest.mark.quick
def test_nsfnet_with_a_third_each_of_qosd_frr_and_bird(start_lab, link_type):
    nsfnet = load_topology("nsfnet")
    daemons = itertools.cycle(["qosd", "frr", "bird"])
    lab = start_lab(
        {
            "routers": {router.name: {"daemon": next(daemons)} for router in nsfnet.routers},
            "links": [{"ends": list(link.ends), "type": link_type} for link in nsfnet.links],
        }
    )
    assert_connected(lab)

    def common_database():
        first, *others = (area_database(lab, router) for router in lab.plan.routers)
        return all(each == first for each in others) and first

    database = poll(common_database, "all routers to hold the same area database", timeout=40)
    kinds = [kind for kind, *_ in database]
    assert (kinds.count(1), kinds.count(2)) == (14, 21 if link_type == "broadcast" else 0)
    assert len({by for kind, _, by, _ in database if kind == 0x1FF0}) == 5
    for router in lab.plan.routers:
        if router.daemon != "qosd":
            assert [
                line for line in lab.log(router.name).read_text().splitlines() if COMPLAINT.search(line)
            ] == []


@pytest.mark.namespaces(*STOCK_ROUTERS)
def test_stock_routers_come_back_without_the_routes_they_had(start_lab):
    routers = {"a": {"daemon": "frr"}, "b": {"daemon": "bird"}, "c": {"daemon": "frr"}}
    lab = start_lab({"routers": routers, "links": [{"ends": ["a", "b"]}, {"ends": ["b", "c"]}]})
    for router in routers:
        lab.fail_node(router, silent=True)
    assert "proto ospf" not in lab.run("a", ["ip", "-6", "route"]).stdout
    lab.restore_node("a")
    lab.restore_node("b")
    lab.wait_converged()
    assert_connected(lab, ["a", "b"])
