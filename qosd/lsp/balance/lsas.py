"""The QoS LSAs of balancing: every router's report, and the planner's plan."""

import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from packets.codepoints import LsType
from packets.qos_lsa import BalancerTlv, LoadTlv, PlanTlv, QosLsa, SegmentShare, SegmentTlv, Tlv, encode_tlv
from qosd.base.driver import BALANCE_LABELS
from qosd.lsp.balance.problem import WHOLE, DemandKey, Plan, Segment
from qosd.lsp.te_database import LinkId
from qosd.ospf.area import Area
from qosd.ospf.batches import MAX_LSA_LIST_SIZE, batches
from qosd.ospf.instance import Ospf

REPORT_IDS = range(0x4000, 0x8000)
PLAN_IDS = range(0x8000, 0x10000)

_SHARES_PER_TLV = 64
_PLAN_TLV_SIZE = len(encode_tlv(PlanTlv(0, 0)))
_LABEL_BLOCKS = 4


class FloodedPlan(NamedTuple):
    serial: int
    planner: int
    bodies: list[bytes]
    segments: list[SegmentTlv]


NO_PLAN = FloodedPlan(0, 0, [], [])


class AreaLsas:
    """A snapshot of the reports and plans that an area's reachable routers have flooded."""

    def __init__(self, area: Area, reached: set[int]) -> None:
        self.members: dict[int, BalancerTlv] = {}
        self.reports: dict[int, list[bytes]] = {}
        self._decoded: list[tuple[int, QosLsa]] = []
        parts: dict[tuple[PlanTlv, int], list[tuple[bytes, QosLsa]]] = {}
        for key, lsa in area.lsdb.live(LsType.QOS, QosLsa):
            _, ls_id, router = key
            if ls_id >= REPORT_IDS.start and router in reached and lsa.tlvs and (entry := area.lsdb.get(key)):
                first = lsa.tlvs[0]
                if ls_id in REPORT_IDS:
                    self.reports.setdefault(router, []).append(entry.lsa.body)
                    self._decoded.append((router, lsa))
                    if isinstance(first, BalancerTlv):
                        self.members[router] = first
                elif ls_id in PLAN_IDS and isinstance(first, PlanTlv):
                    parts.setdefault((first, router), []).append((entry.lsa.body, lsa))
        self.reports = {router: self.reports[router] for router in self.members}
        self.planner = max((router for router, tlv in self.members.items() if tlv.can_plan), default=None)
        complete = [
            (tlv.serial, router, found) for (tlv, router), found in parts.items() if len(found) == tlv.parts
        ]
        self.plan: FloodedPlan | None = None
        """This is the newest plan of which every part has arrived."""
        if complete:
            serial, router, found = max(complete, key=lambda each: each[:2])
            self.plan = FloodedPlan(
                serial, router, [body for body, _ in found], _segments(lsa for _, lsa in found)
            )

    def loads(self) -> dict[LinkId, int]:
        tlvs = ((router, tlv) for router, lsa in self._decoded for tlv in lsa.tlvs)
        return {(router, tlv.interface_id): tlv.load for router, tlv in tlvs if isinstance(tlv, LoadTlv)}


def publish(ospf: Ospf, area: Area, ids: range, bodies: list[bytes]) -> None:
    lsas = {
        (area.lsdb, (int(LsType.QOS), ls_id, ospf.router_id)): body
        for ls_id, body in zip(ids, bodies, strict=False)
    }
    ospf.originator.publish(f"balance {area.id} {ids.start}", lsas)


def pack(tlvs: Iterable[Tlv], room: int = MAX_LSA_LIST_SIZE) -> list[bytes]:
    return [b"".join(batch) for batch in batches(map(encode_tlv, tlvs), len, room)]


def labels_of(area_id: int) -> range:
    """An ABR switches the labels of several areas, so areas use different blocks as far as possible."""
    size = len(BALANCE_LABELS) // _LABEL_BLOCKS
    block = area_id and 1 + area_id % (_LABEL_BLOCKS - 1)
    return BALANCE_LABELS[block * size : (block + 1) * size]


def decode_segments(bodies: list[bytes]) -> list[SegmentTlv]:
    return _segments(map(QosLsa.decode, bodies))


def splits_of(segments: Iterable[SegmentTlv]) -> Plan:
    """Shares that would make a demand more than whole are cut, so that no plan can break the steering."""
    plan: Plan = {}
    for tlv in segments:
        for each in tlv.shares:
            split = plan.setdefault(
                DemandKey(tlv.path[0].router, each.egress, each.dscp, each.whole_path), {}
            )
            if parts := min(round(each.share * WHOLE), WHOLE - sum(split.values())):
                split[tlv.path] = split.get(tlv.path, 0) + parts
    return plan


def encode_plan(plan: Plan, serial: int, labels: range, in_force: list[SegmentTlv]) -> list[bytes]:
    """The plan may have at most half as many segments as there are labels."""
    shares: dict[Segment, list[SegmentShare]] = {}
    for key, split in plan.items():
        for segment, parts in split.items():
            shares.setdefault(segment, []).append(
                SegmentShare(key.egress, key.dscp, key.whole_path, parts / WHOLE)
            )
    label_of = {each.path: each.label for each in in_force}
    taken = set(label_of.values())
    tlvs = []
    for segment, listed in sorted(shares.items(), key=lambda each: _encoded(each[0])):
        label = label_of.get(segment) or next(each for each in _probe(segment, labels) if each not in taken)
        taken.add(label)
        tlvs += [
            SegmentTlv(label, segment, tuple(listed[first : first + _SHARES_PER_TLV]))
            for first in range(0, len(listed), _SHARES_PER_TLV)
        ]
    bodies = pack(tlvs, MAX_LSA_LIST_SIZE - _PLAN_TLV_SIZE) or [b""]
    return [encode_tlv(PlanTlv(serial, len(bodies))) + body for body in bodies]


def _probe(segment: Segment, labels: range) -> Iterator[int]:
    """Starts at a hash, so that two planners who know nothing of each other seldom give a label two uses."""
    start = zlib.crc32(_encoded(segment))
    return (labels[(start + step) % len(labels)] for step in range(len(labels)))


def _encoded(segment: Segment) -> bytes:
    return b"".join(hop.encode() for hop in segment)


def _segments(lsas: Iterable[QosLsa]) -> list[SegmentTlv]:
    return [
        tlv
        for lsa in lsas
        for tlv in lsa.tlvs
        if isinstance(tlv, SegmentTlv)
        and tlv.label in BALANCE_LABELS
        and 1 < len(tlv.path) == len({hop.router for hop in tlv.path})
    ]
