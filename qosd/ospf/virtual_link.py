"""A backbone link that crosses another area (RFC 2328 15, RFC 5340 4.7)."""

from __future__ import annotations

import zlib
from typing import TYPE_CHECKING

from msgspec.structs import replace

from packets.addresses import format_id
from packets.codepoints import MAX_LINK_METRIC, LsType, Options, PrefixOptions, RouterFlags
from packets.lsa_bodies import IntraAreaPrefixLsa
from qosd.base.driver import ROUTED, LinkStatus
from qosd.config.ospf import VirtualLinkSettings
from qosd.config.settings import InterfaceSettings
from qosd.context import Context
from qosd.ospf.area import Area
from qosd.ospf.interface import Interface
from qosd.ospf.states import InterfaceState

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf
    from qosd.ospf.routing import RoutingTable

_MTU = 1280  # Every IPv6 link carries this much.
_FIRST_ID = 0x80000000  # Above every device's index.


class VirtualLink(Interface):
    """A point-to-point backbone interface whose state, cost and addresses come from the transit area."""

    is_virtual = True

    def __init__(
        self, context: Context, ospf: Ospf, wanted: VirtualLinkSettings, backbone: Area, transit: Area
    ) -> None:
        super().__init__(context, ospf, as_interface(wanted), backbone)
        self.transit = transit
        self.peer = int(wanted.router_id)
        self.name = f"virtual {format_id(self.peer)} across {format_id(transit.id)}"
        self._peer_address = self._cost = 0
        self._down_reason: str | None = "the other end is out of reach"
        # The ID survives a restart (RFC 5187 3.2), whichever other links are configured.
        self.link = LinkStatus(index=_FIRST_ID | zlib.crc32(self.name.encode()), up=False)

    @property
    def cost(self) -> int:
        return self._cost

    @property
    def options(self) -> int:
        """The Q-bit is cleared, because the extensions need a physical link."""
        return super().options & ~Options.Q

    @property
    def down_reason(self) -> str | None:
        return self._down_reason

    @property
    def own_address(self) -> int | None:
        """An address in the transit area is preferred, and then a loopback's."""
        up = [each for each in self.ospf.interfaces.values() if each.state is not InterfaceState.DOWN]
        up.sort(key=lambda each: (each.area is not self.transit, not each.link.loopback))
        return next((address for each in up for address, _ in each.link.addresses), None)

    def device_and_address(self, destination: int) -> tuple[int, int]:
        return ROUTED, self._peer_address

    def on_routes_change(self, table: RoutingTable) -> None:
        """Brings the link up or down according to the route to its other end (RFC 2328 16.1 (4))."""
        route = table.routers_with(RouterFlags.BORDER, self.transit.id).get(self.peer)
        own, self._peer_address = self.own_address, self._advertised_address()
        if route is None:
            self._down_reason = "the other end is out of reach, or is no border router"
        elif own is None:
            self._down_reason = "this router has no global address"
        elif not self._peer_address:
            self._down_reason = "the other end advertises no address in the transit area"
        else:
            self._down_reason = None
            # RFC 2328 15 would take the link down. We cap the cost, so a stub router stays a last resort.
            if self._cost != (cost := min(route.cost, MAX_LINK_METRIC)):
                self._cost = cost
                self.ospf.on_local_change()
        self.update_link(replace(self.link, up=not self._down_reason, mtu=_MTU, link_local=own))

    def _advertised_address(self) -> int:
        """Returns the other end's first address with the LA-bit, or 0 (RFC 5340 4.8.1)."""
        for (_, _, router), lsa in self.transit.lsdb.live(LsType.INTRA_AREA_PREFIX, IntraAreaPrefixLsa):
            for entry in lsa.entries if router == self.peer else ():
                if entry.options & PrefixOptions.LOCAL_ADDRESS and entry.prefix.routable:
                    return entry.prefix.address
        return 0


def as_interface(wanted: VirtualLinkSettings) -> InterfaceSettings:
    return InterfaceSettings(
        name="virtual",
        type="point-to-point",
        instance=wanted.instance,
        keys=wanted.keys,
        hello=wanted.hello,
        dead=wanted.dead,
        retransmit=wanted.retransmit,
    )
