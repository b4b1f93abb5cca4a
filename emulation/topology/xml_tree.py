"""Parses XML into a small tree that keeps line numbers and drops namespaces."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from emulation.topology.builder import MAX_ELEMENTS, FormatError


@dataclass(slots=True)
class Element:
    tag: str
    line: int
    attributes: dict[str, str] = field(default_factory=dict)
    children: list["Element"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.pieces).strip()

    def find(self, path: str) -> Iterator["Element"]:
        """Yields the elements at a path such as "nodes/node"."""
        tag, _, rest = path.partition("/")
        for child in self.children:
            if child.tag == tag:
                yield from child.find(rest) if rest else [child]

    def text_at(self, path: str) -> str:
        return next((element.text for element in self.find(path)), "")


def parse_xml(text: str) -> Element:
    stack = [Element("", 0)]
    body = text.lstrip()  # XML allows nothing before its declaration; editors and pastes put blanks there.
    skipped = text.count("\n", 0, len(text) - len(body))
    parser = expat.ParserCreate()
    count = itertools.count(1)

    def start(tag: str, attributes: dict[str, str]) -> None:
        if next(count) > MAX_ELEMENTS:
            raise FormatError(f"the file may hold at most {MAX_ELEMENTS:,} elements")
        element = Element(tag.rpartition(":")[2], parser.CurrentLineNumber + skipped, attributes)
        stack[-1].children.append(element)
        stack.append(element)

    def refuse_entity(*_: object) -> None:
        raise FormatError("entity declarations are not supported", parser.CurrentLineNumber + skipped)

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: stack.pop()
    parser.CharacterDataHandler = lambda piece: stack[-1].pieces.append(piece)
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        raise FormatError(f"not valid XML: {expat.ErrorString(error.code)}", error.lineno + skipped) from None
    return stack[0].children[0]
