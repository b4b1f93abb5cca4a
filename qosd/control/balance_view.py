"""The answer to `show balance`."""

from packets.addresses import format_id
from qosd.control.ospf_views import Json
from qosd.lsp.balance.area import AreaBalancer
from qosd.lsp.balance.lsas import splits_of
from qosd.lsp.balance.problem import WHOLE, DemandKey
from qosd.router import Router


def balance(router: Router) -> Json:
    areas = router.paths.balancing.areas.values()
    own = router.context.router_id
    return {
        "areas": [_area(each) for each in areas],
        "demands": [row for each in areas for row in _demands(each, own)],
    }


def _area(balancer: AreaBalancer) -> Json:
    planner, plan = balancer.planner, balancer.forwarding.plan
    solution = planner and planner.solution
    return {
        "area": format_id(balancer.area.id),
        "routers": len(balancer.lsas.members),
        "planner": balancer.lsas.planner and format_id(balancer.lsas.planner),
        "plan": plan.serial or None,
        "segments": len({each.label for each in plan.segments}),
        "peak": balancer.measured_peak(),
        "ospf_peak": solution.ospf_peak if solution else None,
        "held_down": planner.held_down_for if planner else None,
    }


def _demands(balancer: AreaBalancer, own: int) -> list[Json]:
    rates = {key: rate for key, rate in balancer.report.figures.items() if isinstance(key, DemandKey)}
    splits = splits_of(each for each in balancer.forwarding.plan.segments if each.path[0].router == own)
    return [
        {
            "area": format_id(balancer.area.id),
            "egress": format_id(key.egress),
            "dscp": key.dscp,
            "rate": round(rates.get(key, 0)),
            "routed": (WHOLE - sum(splits.get(key, {}).values())) / WHOLE,
            "segments": [
                {"nodes": [format_id(hop.router) for hop in segment], "share": parts / WHOLE}
                for segment, parts in splits.get(key, {}).items()
            ],
        }
        for key in sorted(rates.keys() | splits.keys())
    ]
