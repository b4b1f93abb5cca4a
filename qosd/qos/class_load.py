"""Reports each class's demands and overloaded links: to the log, and in QoS LSAs to its coordinator."""

import heapq
import math
from collections.abc import Mapping

from packets.qos_lsa import ClassDemand, ClassDemandsTlv, ClassOverloadTlv, Tlv
from qosd.base.driver import InterfaceCounters
from qosd.base.offers import ClassPrefix
from qosd.base.units import format_rate
from qosd.config.settings import TrafficClass
from qosd.context import Context
from qosd.ospf.instance import Ospf
from qosd.ospf.origination import ScopedKey
from qosd.qos.advertising import area_lsas
from qosd.qos.classes import ClassRoutes
from qosd.qos.demands import sampling_noise
from qosd.qos.link_state import DEMAND_IDS
from qosd.qos.monitor import LinkMonitor

_MAX_DEMANDS = 200
_DEMANDS_PER_TLV = 50
_SHARE_OF_HOLD = 0.4  # With the default hold-down, each sample can be advertised.
_CHANGE, _CHANGE_ONCE_SETTLED, _CHANGE_OF_OVERLOAD = 0.03, 0.005, 0.05


class ClassLoad:
    """Follows the monitor's samples. Its LSAs cause no class computation, so they can come more often."""

    def __init__(self, context: Context, ospf: Ospf, monitor: LinkMonitor) -> None:
        self._context, self._ospf, self._monitor = context, ospf, monitor
        self._demands: dict[ClassPrefix, float] = {}
        self._overloads: dict[tuple[int, int], float] = {}
        """These two are as last advertised."""
        self._logged: set[tuple[int, int]] = set()
        self._due = False
        self._advertised_at = context.clock.now

    def count(self, traffic: Mapping[int, InterfaceCounters], classes: Mapping[str, ClassRoutes]) -> None:
        if not (classes or self._demands or self._overloads):
            return
        now, meter, qos = self._context.clock.now, self._monitor.demands, self._context.settings.qos
        by_dscp = {each.traffic_class.dscp: each.traffic_class for each in classes.values()}
        inner_ports = {each.traffic_class.dscp: each.island.inner_ports for each in classes.values()}
        meter.count(now, traffic, self._ospf.table, inner_ports)
        shares = self._monitor.shares.items()
        overloads = {(port, dscp): used for port, each in shares for dscp, used in each.overloads.items()}
        self._log_overloads(overloads, by_dscp)
        spreading = {dscp for dscp, each in by_dscp.items() if each.spreads}
        demands = {key: rate.mean for key, rate in meter.entering.items() if key[0] in spreading}
        overloads = {key: used for key, used in overloads.items() if key[1] in spreading}
        self._due = self._due or self._demands_changed(demands) or self._overloads_changed(overloads)
        interval = qos.period if qos.policy == "periodic" else _SHARE_OF_HOLD * qos.hold
        if self._due and now >= self._advertised_at + interval:
            self._demands, self._overloads, self._due, self._advertised_at = demands, overloads, False, now
            self._advertise()

    def _demands_changed(self, demands: Mapping[ClassPrefix, float]) -> bool:
        for key in demands.keys() | self._demands.keys():
            old, new = self._demands.get(key), demands.get(key)
            if old is None or new is None or abs(new - old) > max(_CHANGE * new, sampling_noise(new)):
                return True
            if (
                self._monitor.demands.entering[key].just_settled
                and abs(new - old) > _CHANGE_ONCE_SETTLED * new
            ):
                return True
        return False

    def _overloads_changed(self, overloads: Mapping[tuple[int, int], float]) -> bool:
        return overloads.keys() != self._overloads.keys() or not all(
            math.isclose(used, self._overloads[key], rel_tol=_CHANGE_OF_OVERLOAD)
            for key, used in overloads.items()
        )

    def _advertise(self) -> None:
        bodies: dict[ScopedKey, bytes] = {}
        for area in self._ospf.areas.values():
            tlvs: list[Tlv] = [
                ClassOverloadTlv(port, dscp, round(used))
                for (port, dscp), used in sorted(self._overloads.items())
            ]
            for dscp in sorted({dscp for dscp, _ in self._demands}):
                tlvs += self._demand_tlvs(area.id, dscp)
            bodies |= area_lsas(self._ospf, area, tlvs, DEMAND_IDS.start)
        self._ospf.originator.publish("class load", bodies)
        self._context.log.counters["qos.demand_updates"] += 1

    def _demand_tlvs(self, area_id: int, dscp: int) -> list[ClassDemandsTlv]:
        routes = self._ospf.table.internal
        rates = [
            (rate, prefix)
            for (each, prefix), rate in self._demands.items()
            if each == dscp and prefix in routes and routes[prefix].area == area_id
        ]
        demands = tuple(
            ClassDemand(prefix.length, prefix.address, round(rate))
            for rate, prefix in heapq.nlargest(_MAX_DEMANDS, rates)
        )
        starts = range(0, len(demands), _DEMANDS_PER_TLV)
        return [ClassDemandsTlv(dscp, demands[start : start + _DEMANDS_PER_TLV]) for start in starts]

    def _log_overloads(
        self, overloads: Mapping[tuple[int, int], float], classes: Mapping[int, TrafficClass]
    ) -> None:
        log, monitor = self._context.log, self._monitor
        for key in sorted(overloads.keys() ^ self._logged):
            interface, traffic_class = self._ospf.interface_with(key[0]), classes.get(key[1])
            if not (interface and traffic_class):
                continue
            place = f"class {traffic_class.name} on {interface.name}"
            if key in self._logged:
                log.record_rate_limited(place, f"{place}: no longer overloaded")
                continue
            used = overloads[key]
            others = max(monitor.shares[interface.id].offered - used, 0)
            remedy = "" if traffic_class.spreads else "; only wsp with spread = true spreads a class"
            log.counters["qos.class_overloads"] += 1
            log.record_rate_limited(
                place,
                f"{place}: overloaded, as the class offers {format_rate(_rounded(used))} and other traffic "
                f"{format_rate(_rounded(others))} to {format_rate(monitor.capacity(interface))}{remedy}",
            )
        self._logged = set(overloads)


def _rounded(rate: float) -> int:
    return round(float(f"{rate:.3g}"))
