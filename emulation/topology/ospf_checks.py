"""Checks that a topology's areas, virtual links, external routes and keys fit together."""

from emulation.topology.model import Topology
from emulation.topology.schema import check_name
from packets.addresses import format_id
from qosd.base.schema import Place, SchemaError
from qosd.config.toml_file import check_unique

# FRR's configuration has no way to quote, and BIRD's none to escape.
_NOT_IN_STOCK_SECRETS = frozenset(' "\\?!#')


def check_ospf(topology: Topology) -> None:
    """Raises SchemaError for the first inconsistency that it finds."""
    areas = topology.areas_of_routers()
    kinds = {int(each.id): each.type for each in topology.areas}
    check_unique("areas", "id", [format_id(each.id) for each in topology.areas])
    for position, area in enumerate(topology.areas):
        if not any(area.id in each for each in areas.values()):
            raise SchemaError(("areas", position, "id"), f"no link or router is in area {format_id(area.id)}")
    for position, external in enumerate(topology.externals):
        place = "externals", position, "router"
        check_name(external.router, areas, "router", place)
        if all(kinds.get(each) == "stub" for each in areas[external.router]):
            raise SchemaError(
                place, f"{external.router!r} is in a stub area, which carries no external routes"
            )
        if all(kinds.get(each) == "nssa" for each in areas[external.router]):
            _check_forwarding_address(topology, external.router, place)
    _check_virtual_links(topology, areas)
    _check_keys(topology)


def _check_forwarding_address(topology: Topology, name: str, place: Place) -> None:
    """An NSSA's ASBR needs a forwarding address (RFC 3101 2.3).

    BIRD ignores lo, and a point-to-point link has no global address.
    """
    daemon = next(router.daemon for router in topology.routers if router.name == name)
    on_a_lan = any(name in link.ends and link.type == "broadcast" for link in topology.links)
    if daemon == "bird" and not (
        on_a_lan or any(host.router == name and host.ospf for host in topology.hosts)
    ):
        raise SchemaError(
            place, f"to announce routes in an NSSA, BIRD needs a broadcast link or a host on {name!r}"
        )


def _check_virtual_links(topology: Topology, areas: dict[str, list[int]]) -> None:
    closed = {each.id for each in topology.areas if each.type != "normal"}
    daemons = {router.name: router.daemon for router in topology.routers}
    names = [
        f"{' - '.join(sorted(each.ends))} in area {format_id(each.area)}" for each in topology.virtual_links
    ]
    check_unique("virtual_links", "ends", names)
    for position, link in enumerate(topology.virtual_links):
        place = "virtual_links", position
        if not link.area or link.area in closed:
            raise SchemaError(
                (*place, "area"), "a virtual link cannot cross the backbone, a stub area or an NSSA"
            )
        for end in link.ends:
            if link.area not in areas[end]:
                raise SchemaError((*place, "ends"), f"{end!r} is not in area {format_id(link.area)}")
            if daemons[end] == "frr":
                raise SchemaError((*place, "ends"), f"{end!r} runs FRR, which has no OSPFv3 virtual links")


def _check_keys(topology: Topology) -> None:
    ids = [each.id for each in topology.keys]
    check_unique("keys", "id", ids)
    users = [("links", each.ends, each.keys) for each in topology.links]
    users += [("virtual_links", each.ends, each.keys) for each in topology.virtual_links]
    for section, ends, keys in users:
        if missing := set(keys or ()).difference(ids):
            raise SchemaError(
                (section,), f"{' - '.join(ends)} uses key {min(missing)}, which is not under 'keys'"
            )
    if all(router.daemon == "qosd" for router in topology.routers):
        return
    for position, key in enumerate(topology.keys):
        if not key.secret.isascii() or _NOT_IN_STOCK_SECRETS.intersection(key.secret):
            cause = 'with FRR or BIRD in the lab, a secret is ASCII without spaces or any of " \\ ? ! #'
            raise SchemaError(("keys", position, "secret"), cause)
        if not 1 <= key.id <= 255:
            raise SchemaError(("keys", position, "id"), "with FRR or BIRD in the lab, an id is from 1 to 255")
        if key.accept_from or key.send_from or key.send_until or key.accept_until:
            raise SchemaError(("keys", position), "the lab sets a key's times for qosd routers only")
