"""Originates the QoS LSA, as often as the update policy and the hold timer allow."""

from msgspec.structs import replace

from packets.codepoints import LsType
from packets.lsa import LSA_HEADER_SIZE
from packets.qos_lsa import (
    USUAL_RESERVABLE,
    ClassQueueTlv,
    ClassTlv,
    ClassVersionTlv,
    DetourTlv,
    LinkTlv,
    ReservableTlv,
    ReservationTlv,
    StubTlv,
    Tlv,
    encode_tlv,
)
from qosd.base.timers import Timer
from qosd.context import Context
from qosd.ospf.area import Area
from qosd.ospf.batches import MAX_LSA_LIST_SIZE, batches
from qosd.ospf.instance import Ospf
from qosd.ospf.origination import ScopedKey
from qosd.qos.link_state import CLASS_VERSION, class_digest
from qosd.qos.monitor import LinkMonitor
from qosd.qos.policies import reservation_changed, trigger, without_noise

_OWNER = "qos"
_EARLY = 1.0
"""An update that a class is waiting for cuts this much off the hold-down."""


def qos_lsas(ospf: Ospf, tlvs: list[Tlv], first_id: int) -> dict[ScopedKey, bytes]:
    """Builds each area's QoS LSAs from the TLVs of its own links and those of the whole router."""
    by_area = (area_lsas(ospf, area, tlvs, first_id) for area in ospf.areas.values())
    return {key: body for bodies in by_area for key, body in bodies.items()}


def area_lsas(ospf: Ospf, area: Area, tlvs: list[Tlv], first_id: int) -> dict[ScopedKey, bytes]:
    elsewhere = {each.id for each in ospf.interfaces.values() if each.area is not area}
    encoded = (encode_tlv(tlv) for tlv in tlvs if _interface_id(tlv) not in elsewhere)
    return {
        (area.lsdb, (LsType.QOS, ls_id, ospf.router_id)): b"".join(batch)
        for ls_id, batch in enumerate(batches(encoded, len, MAX_LSA_LIST_SIZE), first_id)
    }


def _interface_id(tlv: Tlv) -> int | None:
    if isinstance(tlv, DetourTlv):
        return tlv.path[0].interface_id
    return getattr(tlv, "interface_id", None)


class Advertiser:
    """Decides when the measured figures are flooded, and remembers what was last advertised."""

    def __init__(self, context: Context, ospf: Ospf, monitor: LinkMonitor) -> None:
        self._context, self._ospf = context, ospf
        self._monitor = monitor
        self._queues: list[ClassQueueTlv] = []
        self._reserved: dict[int, ReservationTlv] = {}
        self._structure: object = None
        self._held_back = False
        self._hold_timer = Timer(context.clock, self.check_triggers)
        self._period_timer = Timer(context.clock, self._period_over)
        monitor.alarm_handlers.append(self.check_triggers)

    @property
    def advertised(self) -> dict[int, LinkTlv]:
        return self._monitor.advertised

    def on_adjacency_change(self) -> None:
        """A new or lost link, or a changed setting, is advertised at once, whatever the policy."""
        settings = self._context.settings.qos
        if settings.policy == "periodic":
            self._period_timer.fire_within(settings.period)
        else:
            self._period_timer.stop()
        links = [replace(each, free=0, delay=0, jitter=0, loss=0, shares=()) for each in self._measure()]
        areas = [each.area for each in self._monitor.links()]
        structure = [*self._configured(), *links, *areas]
        if structure != self._structure:
            self._structure = structure
            self._advertise("topology")
        else:
            self.check_triggers()

    def check_triggers(self) -> None:
        """Advertises all links if the update policy triggers for any of them (qosr 4.4)."""
        settings = self._context.settings.qos
        reserved = self._monitor.reserved()
        if not (self._monitor.figures_dirty or reserved or self._reserved):
            return
        hold_left = self._hold_timer.deadline - self._context.clock.now if self._hold_timer.running else 0
        if self._monitor.class_alarm and settings.policy != "periodic" and hold_left <= _EARLY:
            self._advertise("class")
            return
        queues_changed = settings.policy != "periodic" and self._monitor.queues() != self._queues
        for current in self._measure():
            advertised = self.advertised.get(current.interface_id)
            comparable = advertised and len(advertised.shares) == len(current.shares)
            reason = trigger(settings, advertised, current) if advertised and comparable else None
            old, new = self._reserved.get(current.interface_id), reserved.get(current.interface_id)
            if not reason and reservation_changed(settings, old, new, current.capacity):
                reason = "reservation"
            reason = reason or ("queue" if queues_changed else None)
            if reason:
                if not self._hold_timer.running:
                    self._advertise(reason)
                elif not self._held_back:
                    self._held_back = True
                    self._context.log.counters["qos.updates_held_back"] += 1
                return
        self._monitor.figures_dirty = False

    def _period_over(self) -> None:
        self._advertise("period")
        self._ospf.originator.refresh(_OWNER)
        self._period_timer.start(self._context.settings.qos.period)

    def _measure(self) -> list[LinkTlv]:
        return [self._monitor.figures(interface) for interface in self._monitor.links()]

    def _configured(self) -> list[Tlv]:
        reservable = self._context.settings.qos.reservable
        return [
            *([] if reservable == USUAL_RESERVABLE else [ReservableTlv(reservable)]),
            *([ClassVersionTlv(CLASS_VERSION)] if self._context.settings.classes else []),
            *(ClassTlv(each.dscp, class_digest(each)) for each in self._context.settings.classes),
            *(
                StubTlv(interface.id, prefix.length, prefix.address)
                for interface in self._monitor.links()
                for prefix in interface.prefixes
            ),
        ]

    def _advertise(self, reason: str) -> None:
        ospf = self._ospf
        self._monitor.advertised = {
            link.interface_id: without_noise(self.advertised.get(link.interface_id, link), link)
            for link in self._measure()
        }
        self._reserved = self._monitor.reserved()
        self._queues, self._monitor.class_alarm = self._monitor.queues(), False
        tlvs = [*self._configured(), *self.advertised.values(), *self._reserved.values(), *self._queues]
        bodies = qos_lsas(ospf, tlvs, 0)
        ospf.originator.publish(_OWNER, bodies)
        self._context.log.counters[f"qos.updates.{reason}"] += 1
        self._context.log.counters["qos.update_bytes"] += sum(
            LSA_HEADER_SIZE + len(body) for body in bodies.values()
        )
        self._held_back = False
        self._hold_timer.start(self._context.settings.qos.hold)
