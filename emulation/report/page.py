"""Builds HTML in which a plain string is always text."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

Json = dict[str, Any]

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430 }
body { max-width: 1200px; margin: 2em auto; padding: 0 1em }
h1 { margin-bottom: .2em } h2 { margin-top: 1.8em; border-bottom: 1px solid #d5dae1 }
p { max-width: 62em } .aside { color: #586273 }
table { border-collapse: collapse; margin: .8em 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .25em 1.2em .25em .4em; border-bottom: 1px solid #e4e8ed }
td { vertical-align: top } th { background: #f2f4f7 }
.grid { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 380px), 1fr));
  gap: .8em 1.5em; margin: 1em 0 }
figure { margin: 0; break-inside: avoid } figcaption { font-weight: 600 } svg { width: 100%; height: auto }
.large { grid-template-columns: repeat(auto-fill, minmax(min(100%, 480px), 1fr)) }
.wide { grid-column: 1 / -1; max-width: 1000px } small { display: block; overflow-wrap: anywhere }
.good, .bad, .warning { padding: .5em 1em; border-left: 5px solid; max-width: none }
.good { background: #e8f5ec; border-color: #25834a } .bad { background: #fdecea; border-color: #c62f22 }
.warning { background: #fff5dc; border-color: #d99400 }
.held { color: #1b6b3a } .failed { color: #c62f22; font-weight: 700 } .undecided { color: #8a5a00 }
summary { cursor: pointer; margin: .4em 0 } pre { background: #f2f4f7; padding: 1em; overflow-x: auto }
"""


class Markup(str):
    """Markup is text that is already escaped."""


def tag(name: str, *children: str | Iterable[str], **attributes: object) -> Markup:
    """In an attribute's name, a trailing underscore is dropped and the others become hyphens."""
    settings = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    parts = (part for child in children for part in ([child] if isinstance(child, str) else child))
    content = "".join(part if isinstance(part, Markup) else html.escape(part) for part in parts)
    return Markup(f"<{name}{settings}>{content}</{name}>")


def table(headings: Sequence[str], rows: Iterable[Sequence[str | None]]) -> Markup:
    body = (tag("tr", (tag("td", "-" if cell is None else cell) for cell in row)) for row in rows)
    return tag("table", tag("tr", (tag("th", each) for each in headings)), body)


def aside(text: str) -> Markup:
    return tag("p", text, class_="aside")


def grid(figures: Iterable[Markup], *, large: bool = False) -> Markup:
    return tag("div", figures, class_="grid large" if large else "grid")


def folded(summary: str, *children: str | Iterable[str]) -> Markup:
    return tag("details", tag("summary", summary), *children)


def page(title: str, body: Iterable[str]) -> str:
    meta = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head = tag("head", Markup(meta), tag("title", title), tag("style", Markup(_STYLE)))
    whole = tag("html", head, tag("body", body), lang="en")
    return f"<!DOCTYPE html>\n{whole}\n"
