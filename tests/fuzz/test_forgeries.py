"""Well-formed packets from a Full neighbour that once broke the router."""

from msgspec.structs import replace

from packets.codepoints import MAX_SEQUENCE, LsType
from packets.lsa import Lsa
from packets.messages import LinkStateUpdate
from packets.packet import Packet
from tests.fuzz import routers
from tests.fuzz.stage import FUZZED


def sent(target, peer, *messages):
    """The router's counters afterwards."""
    return target.run(b"".join(routers._step(peer, Packet(0, 0, each).encode()) for each in messages))


def test_a_migration_with_no_possible_dscp_is_refused():
    migration = next(routers._errands(routers.OSPF.run.args[0].fresh()))
    assert sent(routers.OSPF, 0, replace(migration, dscp=63))["dropped.wrong_path"] == 0
    assert sent(routers.OSPF, 0, replace(migration, dscp=64))["dropped.wrong_path"] == 1


def test_a_copy_of_our_lsa_cannot_lead_a_virtual_link_through_itself():
    ospf = routers.AREAS.run.args[0].fresh().router(FUZZED).ospf
    (virtual,) = ospf.virtual_links.values()
    own = virtual.transit.lsdb.get((LsType.ROUTER, 0, ospf.router_id))
    links = tuple(replace(each, interface_id=virtual.id) for each in own.contents.links)
    body = replace(own.contents, links=links).encode()
    sequences = own.lsa.header.sequence + 1, own.lsa.header.sequence + 5, MAX_SEQUENCE
    updates = [LinkStateUpdate((Lsa.build(own.key, each, body),)) for each in sequences]
    assert sent(routers.AREAS, 3, *updates)["ospf.spf_runs"] > sent(routers.AREAS, 3)["ospf.spf_runs"]
