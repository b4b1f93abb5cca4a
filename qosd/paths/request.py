"""What a class or a query asks of a path."""

from typing import Annotated, Literal

from msgspec import Meta

from qosd.base.schema import Section
from qosd.base.units import Delay, Fraction, Rate
from qosd.paths.graph import Medium

Colour = Annotated[int, Meta(ge=0, le=31)]
Service = Literal["best-effort", "controlled-load", "guaranteed", "guaranteed-low-delay"]
Importance = Annotated[float, Meta(ge=0, le=1_000_000)]


class HybridWeights(Section, frozen=True, kw_only=True):
    """The hybrid method's weight for one unit of each metric. hybrid.py defines the units."""

    delay: Importance = 1.0
    loss: Importance = 1.0
    bandwidth: Importance = 1.0
    hops: Importance = 1.0
    price: Importance = 1.0


class Request(Section, frozen=True, kw_only=True):
    """The constraints on a path, and the options of the algorithm that finds it. None means no bound."""

    # On every link.
    bandwidth: Rate = Rate(0)
    link_delay: Delay | None = None
    colours: tuple[Colour, ...] = ()
    """If any colours are given, each link must have one of them."""
    avoid_colours: tuple[Colour, ...] = ()
    avoid_media: tuple[Medium, ...] = ()

    # On the whole path.
    delay: Delay | None = None
    jitter: Delay | None = None
    loss: Fraction | None = None
    hops: Annotated[int, Meta(ge=1)] | None = None
    price: Annotated[int, Meta(ge=0)] | None = None

    # Options of particular algorithms.
    bands: Annotated[tuple[Rate, ...], Meta(min_length=1, max_length=16)] = (
        Rate(64_000),
        Rate(1_500_000),
        Rate(4_000_000),
    )
    """For ccpf, each band starts at one of these rates. For rfc2676-classes, they are the quantised rates."""
    service: Service = "best-effort"
    """For ccpf, the service decides how RBAR chooses among the bands."""
    weights: HybridWeights = HybridWeights()
    max_paths: Annotated[int, Meta(ge=1, le=64)] = 1
    """For xue, `bandwidth` may be split over this many paths."""
    path_bandwidth: Rate | None = None
    """For xue, each of those paths must carry at least this rate."""
