"""The results of a scenario, as scripts and tests read them."""

from dataclasses import dataclass
from typing import Any

from emulation.report.page import Json
from qosd.base.errors import UserError
from qosd.base.schema import suggest

FORMAT = "qoslab-results"
VERSION = 1


@dataclass(frozen=True)
class Results:
    """Gives access to the figures, failed expectations and warnings of a run."""

    data: Json
    """This is the content of results.json."""

    @property
    def failures(self) -> list[str]:
        """Returns a sentence for each expectation that did not hold."""
        return [
            f"{variant['name']}: {each['subject']}, {each['start']:g} s to {each['stop']:g} s: "
            f"expected {each['expected']}, measured {each['measured']}"
            for variant in self.data["variants"]
            for each in variant["expectations"]
            if not each["held"]
        ]

    @property
    def warnings(self) -> list[str]:
        """Returns the reasons not to trust the figures."""
        return [
            f"{each['name']}: {warning}" for each in self.data["variants"] for warning in each["warnings"]
        ]

    def summary(self, flow: str, variant: str | None = None) -> dict[str, Any]:
        """Returns the figures of a flow or a demand matrix.

        `variant` may be left out if there is only one.
        """
        variants = {each["name"]: each for each in self.data["variants"]}
        if variant is None and len(variants) == 1:
            (variant,) = variants
        if variant not in variants:
            raise UserError(f"name one of the variants; {suggest(variant or '', list(variants))}")
        flows = {each["name"]: each for each in variants[variant]["traffic"] + variants[variant]["flows"]}
        if flow not in flows:
            raise UserError(f"there is no flow {flow!r}; {suggest(flow, list(flows))}")
        return dict(flows[flow]["summary"])
