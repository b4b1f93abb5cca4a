"""What a class or a query asks of a path."""

from typing import Annotated

from msgspec import Meta

from qosd.paths.graph import Medium
from qosd.schema import Section
from qosd.units import Delay, Fraction, Rate

Colour = Annotated[int, Meta(ge=0, le=31)]


class Request(Section, frozen=True, kw_only=True):
    """The constraints. None means no bound."""

    # On every link.
    bandwidth: Rate = Rate(0)
    link_delay: Delay | None = None
    colours: tuple[Colour, ...] = ()
    """When given, a link must have one of these."""
    avoid_colours: tuple[Colour, ...] = ()
    avoid_media: tuple[Medium, ...] = ()

    # On the whole path.
    delay: Delay | None = None
    jitter: Delay | None = None
    loss: Fraction | None = None
    hops: Annotated[int, Meta(ge=1)] | None = None
    price: Annotated[int, Meta(ge=0)] | None = None
