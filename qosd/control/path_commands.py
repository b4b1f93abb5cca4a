"""`qosd path add`, `qosd path del` and `qosd show paths`, as values ready for JSON."""

from packets.addresses import format_id
from qosd.base.driver import PacketCount
from qosd.base.errors import UserError
from qosd.config.lsp import PathSettings
from qosd.control.ospf_views import Json, interface_names
from qosd.control.pending import Pending
from qosd.lsp.engineering import TrafficTrunk
from qosd.lsp.named_path import NamedPath
from qosd.lsp.state import PLANES, LspState
from qosd.lsp.tunnel import Tunnel
from qosd.paths.registry import find_algorithm
from qosd.router import Router


def add_path(router: Router, settings: PathSettings) -> Pending:
    if mistake := find_algorithm(settings.algorithm).option_error(settings):
        raise UserError(mistake)
    pending, path_table = Pending(), router.paths.path_table

    def done(refusal: str | None) -> None:
        if refusal:
            pending.finish(UserError(f"path {settings.name!r} is refused: {refusal}"))
        else:
            pending.finish(_path_view(router, path_table.paths[settings.name]))

    path_table.add(settings, "command", done)
    return pending


def delete_path(router: Router, name: str) -> Pending:
    router.paths.path_table.delete(name)
    pending = Pending()
    pending.finish({"name": name, "state": "deleted"})
    return pending


def paths(router: Router) -> Json:
    service, reservations, names = router.paths, router.monitor.reservations, interface_names(router)
    moved = [each for each in service.engineering.trunks.values() if each.tunnel.working]
    own = router.settings.router_id
    return {
        "paths": [
            *(_path_view(router, each) for each in service.path_table.paths.values()),
            *(_trunk_view(router, each) for each in moved),
        ],
        "transit": [
            {"ingress": format_id(each.setup.ingress), **_lsp_view(router, each)}
            for each in service.signalling.lsps.values()
            if each.upstream or each.setup.ingress != own or each.setup.repairs
        ],
        "reservations": [
            {
                "interface": names.get(port),
                "reserved": reservations.held(port),
                "guaranteed": reservations.guaranteed(port),
                "used": reservations.used(port),
            }
            for port in sorted(reservations.ports())
        ],
    }


def _path_view(router: Router, path: NamedPath) -> Json:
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
        **_tunnel_view(router, path.tunnel),
    }


def _trunk_view(router: Router, trunk: TrafficTrunk) -> Json:
    return {
        "name": f"traffic to {trunk.prefix}",
        "state": "up",
        "origin": "engineering",
        "to": str(trunk.prefix),
        "selector": dict.fromkeys(("source", "dscp", "protocol", "port", "source_port")),
        "bandwidth": trunk.moved,
        "guaranteed": False,
        "algorithm": "xue",
        "protect": "none",
        "placements": trunk.placements,
        "problem": trunk.problem,
        **_tunnel_view(router, trunk.tunnel),
    }


def _tunnel_view(router: Router, tunnel: Tunnel) -> Json:
    return {
        "routes": [_lsp_view(router, each) for each in tunnel.working],
        "backup": tunnel.backup and _lsp_view(router, tunnel.backup),
        **tunnel.carried()._asdict(),
        "rate": tunnel.rate(),
    }


def _lsp_view(router: Router, lsp: LspState) -> Json:
    setup, next_hop, reservations = lsp.setup, lsp.next_hop, router.monitor.reservations
    state = "up" if lsp.confirmed else "pending"
    if lsp.downstream_failed:
        state = "repaired" if lsp.bypass and lsp.bypass.confirmed else "turned" if lsp.reverse_hop else "cut"
    return {
        "nodes": [format_id(hop.router) for hop in setup.hops],
        "role": setup.role.name.lower(),
        "state": state,
        "bandwidth": int(setup.bandwidth),
        "plane": PLANES[setup.plane],
        "in_label": lsp.label if lsp.upstream else None,
        "out_label": next_hop and next_hop.label,
        "interface": next_hop and interface_names(router).get(next_hop.interface),
        **reservations.label_counts.get(lsp.label, PacketCount(0, 0))._asdict(),
    }
