"""An area that this router belongs to (RFC 2328 6, RFC 3101)."""

from __future__ import annotations

from typing import TYPE_CHECKING

from packets.codepoints import BACKBONE, Options, Scope
from qosd.config.ospf import AreaSettings
from qosd.ospf.lsdb import Lsdb
from qosd.ospf.states import InterfaceState

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf
    from qosd.ospf.interface import Interface

LAST_RESORT_COST = 0x800000
"""The cost of a default route that any other should beat."""

_OPTIONS = {"normal": Options.E, "stub": 0, "nssa": Options.N}


class Area:
    """An area with its LSDB and interfaces. A change of type replaces it, so the LSDB starts empty."""

    def __init__(self, ospf: Ospf, settings: AreaSettings) -> None:
        self._ospf = ospf
        self.settings = settings
        self.id = int(settings.id)
        self.external_routing = settings.type == "normal"
        self.is_nssa = settings.type == "nssa"
        self.lsdb = Lsdb(Scope.AREA)
        self.interfaces: list[Interface] = []
        """The backbone's list includes the virtual links."""

    @property
    def options(self) -> int:
        return self._ospf.options | _OPTIONS[self.settings.type]

    @property
    def active(self) -> bool:
        """A virtual link makes its area active even while down, as it comes up only between ABRs."""
        return any(each.state is not InterfaceState.DOWN or each.is_virtual for each in self.interfaces)

    @property
    def default_cost(self) -> int:
        """An ABR that has lost the backbone must not draw traffic from one that still has it."""
        backbone = self._ospf.areas.get(BACKBONE)
        return self.settings.default_cost if backbone and backbone.has_adjacency else LAST_RESORT_COST

    @property
    def has_adjacency(self) -> bool:
        return any(each.adjacent() for each in self.interfaces)
