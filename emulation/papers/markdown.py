"""Writes a Study's claims as Markdown, between two comments in a page of the manual."""

import re
from collections.abc import Iterable, Sequence

from emulation.papers.findings import Check, PaperClaim, Study
from qosd.base.errors import UserError

_END = "<!-- end of results -->"


def with_results(page: str, name: str, study: Study, provenance: str) -> str:
    """Returns the page with new text between `<!-- results: NAME -->` and the next end of results.

    With `<!-- results: NAME, tables -->`, the study's tables follow its claims.
    """
    section = rf"(<!-- results: {re.escape(name)}(, tables)? -->\n)(?:(?!<!-- results: ).)*?({_END})"
    page, count = re.subn(
        section,
        lambda found: f"{found[1]}\n{_section(study, provenance, tables=bool(found[2]))}\n\n{found[3]}",
        page,
        flags=re.DOTALL,
    )
    if not count:
        raise UserError(f"it has no line `<!-- results: {name} -->` with `{_END}` after it")
    return page


def _section(study: Study, provenance: str, *, tables: bool) -> str:
    parts = [f"{study.tally}. Made by {_text(provenance)}"]
    parts += [f"Warning: {_text(warning)}." for warning in study.warnings]
    for heading, claims in (("claim", study.evidence), ("check of our code", study.code_checks)):
        if claims:
            parts.append(_table([heading, "measurement", "verdict"], map(_row, claims)))
    for each in study.tables if tables else ():
        rows = (list(map(_text, row)) for row in each.rows)
        parts += [f"{_text(each.caption)}:", _table(list(map(_text, each.headings)), rows)]
    return "\n\n".join(parts)


def _row(claim: PaperClaim) -> list[str]:
    verdict = f"**{claim.outcome.capitalize()}.** {_text(claim.remark)}".rstrip()
    return [_text(claim.text), "<br>".join(map(_measurement, claim.checks)), verdict]


def _measurement(check: Check) -> str:
    needed = "" if check.holds else f"; needed {check.needed}"
    return _text(f"{check.quantity}: {check.measured.show(check.unit)}{needed}")


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (headings, ["---"] * len(headings), *rows))


def _text(text: str) -> str:
    return re.sub(r"([\\`*|<\[$])", r"\\\1", " ".join(text.split()))
