"""`qosd path add`, `qosd path del` and `qosd show paths`, as values ready for JSON."""

from packets.addresses import format_id
from qosd.base.driver import PacketCount
from qosd.base.errors import UserError
from qosd.config.lsp import PathSettings
from qosd.control.ospf_views import Json, interface_names
from qosd.control.pending import Pending
from qosd.lsp.engineering import Demand
from qosd.lsp.named import NamedPath
from qosd.lsp.segment import PLANES, Segment
from qosd.lsp.tunnel import Tunnel
from qosd.paths.registry import find_algorithm
from qosd.router import Router


def add_path(router: Router, settings: PathSettings) -> Pending:
    if mistake := find_algorithm(settings.algorithm).option_error(settings):
        raise UserError(mistake)
    pending, directory = Pending(), router.paths.directory

    def done(refusal: str | None) -> None:
        if refusal:
            pending.finish(UserError(f"path {settings.name!r} is refused: {refusal}"))
        else:
            pending.finish(_named(router, directory.paths[settings.name]))

    directory.add(settings, "command", done)
    return pending


def delete_path(router: Router, name: str) -> Pending:
    router.paths.directory.delete(name)
    pending = Pending()
    pending.finish({"name": name, "state": "deleted"})
    return pending


def paths(router: Router) -> Json:
    service, ledger, names = router.paths, router.monitor.reservations, interface_names(router)
    moved = [each for each in service.engineering.demands.values() if each.tunnel.working]
    own = router.settings.router_id
    return {
        "paths": [
            *(_named(router, each) for each in service.directory.paths.values()),
            *(_moved(router, each) for each in moved),
        ],
        "transit": [
            {"ingress": format_id(each.setup.ingress), **_route(router, each)}
            for each in service.signalling.segments.values()
            if each.upstream or each.setup.ingress != own or each.setup.repairs
        ],
        "reservations": [
            {
                "interface": names.get(port),
                "reserved": ledger.held(port),
                "guaranteed": ledger.guaranteed(port),
                "used": ledger.used(port),
            }
            for port in sorted(ledger.ports())
        ],
    }


def _named(router: Router, path: NamedPath) -> Json:
    settings, selector = path.settings, path.settings.selector
    return {
        "name": settings.name,
        "state": path.state,
        "origin": path.origin,
        "to": str(selector.destination),
        "selector": {
            "source": selector.source and str(selector.source),
            **{key: getattr(selector, key) for key in ("dscp", "protocol", "port", "source_port")},
        },
        "bandwidth": int(settings.bandwidth),
        "guaranteed": settings.guaranteed,
        "algorithm": settings.algorithm,
        "protect": settings.protect,
        "placements": path.placements,
        "problem": path.problem,
        **_tunnel(router, path.tunnel),
    }


def _moved(router: Router, demand: Demand) -> Json:
    return {
        "name": f"traffic to {demand.prefix}",
        "state": "up",
        "origin": "engineering",
        "to": str(demand.prefix),
        "selector": dict.fromkeys(("source", "dscp", "protocol", "port", "source_port")),
        "bandwidth": demand.moved,
        "guaranteed": False,
        "algorithm": "xue",
        "protect": "none",
        "placements": demand.placements,
        "problem": demand.problem,
        **_tunnel(router, demand.tunnel),
    }


def _tunnel(router: Router, tunnel: Tunnel) -> Json:
    return {
        "routes": [_route(router, each) for each in tunnel.working],
        "backup": tunnel.backup and _route(router, tunnel.backup),
        **tunnel.carried()._asdict(),
        "rate": tunnel.rate(),
    }


def _route(router: Router, segment: Segment) -> Json:
    setup, onward, ledger = segment.setup, segment.onward, router.monitor.reservations
    state = "up" if segment.confirmed else "pending"
    if segment.cut:
        state = (
            "repaired" if segment.repair and segment.repair.confirmed else "turned" if segment.back else "cut"
        )
    return {
        "nodes": [format_id(hop.router) for hop in setup.hops],
        "role": setup.role.name.lower(),
        "state": state,
        "bandwidth": int(setup.bandwidth),
        "plane": PLANES[setup.plane],
        "in_label": segment.label if segment.upstream else None,
        "out_label": onward and onward.label,
        "interface": onward and interface_names(router).get(onward.interface),
        **ledger.tallies.get(segment.label, PacketCount(0, 0))._asdict(),
    }
