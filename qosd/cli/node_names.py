"""Lets commands print and accept the names of a lab's nodes, which the file $QOSD_NAMES gives."""

import json
import os
import re
from pathlib import Path
from typing import Any

from qosd.base.errors import UserError
from qosd.base.schema import suggest

_ROUTER_ID = re.compile(r"(?<![\w.])\d{1,3}(\.\d{1,3}){3}(?!\.?\w)")
_NUMERIC = re.compile(r"[\d.]+|.*:.*")
_NOT_NODES = ("area", "areas", "id", "name")


class NodeNames:
    """Outside a lab there are no names, and every method returns what it is given."""

    def __init__(self) -> None:
        path = os.environ.get("QOSD_NAMES")
        try:
            self._nodes: dict[str, dict[str, str]] = json.loads(Path(path).read_bytes()) if path else {}
            self._names = {value: name for name, node in self._nodes.items() for value in node.values()}
        except (ValueError, AttributeError, TypeError):
            raise UserError(f"{path}: $QOSD_NAMES must name a JSON object of nodes") from None

    def resolve(self, text: str, *keys: str) -> str:
        """Returns the named node's value for the first of "router_id", "prefix" or "address" that it has."""
        known = {name: node for name, node in self._nodes.items() if node.keys() & keys}
        if text in known:
            return next(known[text][key] for key in keys if key in known[text])
        if known and not _NUMERIC.fullmatch(text):
            kind = "router" if keys == ("router_id",) else "node"
            raise UserError(f"there is no {kind} {text!r}; {suggest(text, list(known))}")
        return text

    def annotate(self, value: Any) -> Any:
        """Puts a name after an ID or a prefix that stands alone, and in place of an ID in a path or text."""
        match value:
            case dict() if self._names:
                return {
                    key: each if key in _NOT_NODES else self.annotate(each) for key, each in value.items()
                }
            case list():
                return [
                    self._in_text(each) if isinstance(each, str) else self.annotate(each) for each in value
                ]
            case str():
                return f"{value} ({self._names[value]})" if value in self._names else self._in_text(value)
        return value

    def _in_text(self, text: str) -> str:
        return _ROUTER_ID.sub(lambda found: self._names.get(found[0], found[0]), text)
