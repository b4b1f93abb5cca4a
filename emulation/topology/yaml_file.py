"""Reads a YAML file into typed sections, and remembers the line of every value.

YAML would guess that 010 is eight and NO is false. Here the type that the schema expects decides, so a name
stays the text that was typed.
"""

import re
from typing import ClassVar, Generic, TypeVar

import yaml
from msgspec import inspect

from qosd.base.errors import UserError
from qosd.base.schema import Place, SchemaError, Section, convert
from qosd.base.units import Rate, missing_unit_warning

T = TypeVar("T")

MAX_CHARACTERS = 2_000_000
_MAX_VALUES = 1_000_000  # Aliases let a short file stand for a huge one.
_LONGEST_NUMBER = 100  # Python cannot print one of thousands of digits, not even in an error.
_MOST_NOTES = 10
_NULLS = ("", "~", "null", "Null", "NULL")
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class ShortFormSection(Section, frozen=True, kw_only=True):
    """A list item of this kind may be written in a short form.

    A bare item is the value of the first short key. With two short keys the list may be a mapping from the
    first, either to the second or to the remaining keys: `[a]`, `{a: frr}`, `{a: {daemon: frr}}`.
    """

    short_keys: ClassVar[tuple[str, ...]] = ()


class _Loader(yaml.BaseLoader):
    """This is the pure Python loader, because libyaml overflows the C stack on deep nesting."""

    def fetch_more_tokens(self) -> None:
        try:
            super().fetch_more_tokens()
        except (ValueError, OverflowError):
            mark = self.get_mark()
            raise yaml.MarkedYAMLError(None, None, "an escape or a number is out of range", mark) from None

    def scan_flow_scalar(self, style: str) -> yaml.ScalarToken:
        token: yaml.ScalarToken = super().scan_flow_scalar(style)
        # JSON escapes some characters as two halves. One half alone is no text.
        token.value = token.value.encode("utf-16", "surrogatepass").decode("utf-16")
        return token


class YamlFile(Generic[T]):
    """Parses YAML text into `content`, a value of type `kind`.

    Raises UserError if the text is invalid, or its format is newer than `version`.
    """

    def __init__(self, text: str, source: str, kind: type[T], version: int) -> None:
        self._source = source
        self._lines: dict[Place, int] = {}
        self._visits = 0
        self.notes: list[str] = []
        """Each note is about a value that is valid, but probably not what its author meant."""
        try:
            root = _parse(text, source)
            self._check_version(root, version)
            self.content = convert(self._read(root, inspect.type_info(kind), ()), kind)
        except SchemaError as error:
            raise self.explain(error) from None
        except RecursionError:
            raise UserError(f"{source}: the YAML is nested too deeply") from None

    def explain(self, error: SchemaError) -> UserError:
        """Returns an error that names the file, the line and the key."""
        place = error.place
        keys = [step for step in place if isinstance(step, str)][-1:]
        while place and place not in self._lines:
            place = place[:-1]
        line = [f"line {self._lines[place]}"] if place else []
        return UserError(": ".join([self._source, *line, *keys, error.cause]))

    def _check_version(self, root: yaml.Node, newest: int) -> None:
        """This runs first, so that a newer file is refused for its version and not for its new keys."""
        if isinstance(root, yaml.MappingNode) and (pair := self._pairs(root).get("version")):
            version = self._read(pair[1], inspect.IntType(), ("version",))
            if isinstance(version, int) and version > newest:
                cause = f"this file is version {version} and this qoslab reads up to {newest}; upgrade qoslab"
                raise SchemaError(("version",), cause)

    def _fault(self, node: yaml.Node, cause: str) -> UserError:
        return _fault_at(self._source, node, cause)

    def _visit(self) -> None:
        self._visits += 1
        if self._visits > _MAX_VALUES:
            raise SchemaError((), f"with its aliases written out, the file has over {_MAX_VALUES:,} values")

    def _read(self, node: yaml.Node, expected: inspect.Type, place: Place) -> object:
        self._visit()
        self._lines.setdefault(place, node.start_mark.line + 1)
        if isinstance(expected, inspect.UnionType):
            is_text = isinstance(node, yaml.ScalarNode) and inspect.StrType() in expected.types
            expected = inspect.StrType() if is_text else expected.types[0]
        if isinstance(expected, inspect.StructType):
            return self._read_section(node, expected, place, {})
        if isinstance(expected, inspect.VarTupleType):
            return self._read_list(node, expected.item_type, place)
        if isinstance(node, yaml.ScalarNode):
            is_rate = isinstance(expected, inspect.CustomType) and issubclass(expected.cls, Rate)
            if is_rate and (warning := missing_unit_warning(node.value)) and len(self.notes) < _MOST_NOTES:
                self.notes.append(str(self.explain(SchemaError(place, warning))))
            return _read_scalar(node.value, expected, place)
        found = "a list" if isinstance(node, yaml.SequenceNode) else "a table of keys"
        raise SchemaError(place, f"expected a single value, got {found}")

    def _read_list(self, node: yaml.Node, item: inspect.Type, place: Place) -> list[object]:
        if isinstance(node, yaml.SequenceNode):
            return [self._read(each, item, (*place, n)) for n, each in enumerate(node.value)]
        if isinstance(node, yaml.ScalarNode):
            if "," in node.value and not node.style:
                raise SchemaError(place, f"write a list in brackets: [{node.value}]")
            return [self._read(node, item, (*place, 0))]
        if not isinstance(item, inspect.StructType) or len(_short_keys(item)) < 2:
            raise SchemaError(place, "expected a list, got a table of keys; start each item with '- '")
        entries: list[object] = []
        for position, (key, value) in enumerate(self._pairs(node).values()):
            self._lines[(*place, position)] = key.start_mark.line + 1
            given = {_short_keys(item)[0]: (key, key)}
            entries.append(self._read_section(value, item, (*place, position), given))
        return entries

    def _read_section(
        self,
        node: yaml.Node,
        section: inspect.StructType,
        place: Place,
        given: dict[str, tuple[yaml.Node, yaml.Node]],
    ) -> dict[str, object]:
        if isinstance(node, yaml.MappingNode):
            pairs = self._pairs(node)
            for name in given.keys() & pairs.keys():
                raise self._fault(pairs[name][0], f"{name!r} is given twice")
        elif given and _is_null(node):
            pairs = {}
        elif _short_keys(section):
            pairs = {_short_keys(section)[len(given)]: (node, node)}
        else:
            raise SchemaError(place, "expected a table of keys, written 'key: value'")
        fields = {field.encode_name: field for field in section.fields}
        values: dict[str, object] = {}
        for name, (key, value) in (given | pairs).items():
            self._lines[(*place, name)] = key.start_mark.line + 1
            if name not in fields:
                if ":" in name:
                    raise self._fault(key, f"put a space after the colon in {name!r}")
                values[name] = None  # convert() refuses it, with a suggestion.
            elif fields[name].required or not _is_null(value):
                values[name] = self._read(value, fields[name].type, (*place, name))
        return values

    def _pairs(self, node: yaml.Node) -> dict[str, tuple[yaml.Node, yaml.Node]]:
        if not isinstance(node, yaml.MappingNode):
            raise self._fault(node, "'<<' merges only tables of keys")
        merged: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        own: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        for key, value in node.value:
            self._visit()
            if not isinstance(key, yaml.ScalarNode):
                raise self._fault(key, "a key must be plain text")
            if key.value == "<<" and not key.style:
                for other in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    merged = self._pairs(other) | merged
            elif key.value in own:
                first = own[key.value][0].start_mark.line + 1
                raise self._fault(key, f"{key.value!r} is given twice; the first is on line {first}")
            else:
                own[key.value] = (key, value)
        return merged | own


def untyped_yaml(text: str, source: str) -> object:
    """Returns another tool's YAML as dictionaries, lists and text."""
    try:
        return _Loader("").construct_document(_parse(text, source))
    except yaml.MarkedYAMLError as error:
        raise UserError(f"{source}: {_describe_syntax(error)}") from None
    except RecursionError:
        raise UserError(f"{source}: the YAML is nested too deeply") from None


def _parse(text: str, source: str) -> yaml.Node:
    if len(text) > MAX_CHARACTERS:
        raise UserError(f"{source}: a YAML file may hold at most {MAX_CHARACTERS:,} characters")
    try:
        found = yaml.compose_all(_without_stray_blanks(text), Loader=_Loader)
        documents: list[yaml.Node] = [each for each in found if not _is_null(each)]
    except yaml.MarkedYAMLError as error:
        raise UserError(f"{source}: {_describe_syntax(error)}") from None
    except yaml.reader.ReaderError as error:
        line = _without_stray_blanks(text).count("\n", 0, error.position) + 1
        raise UserError(f"{source}: line {line}: a control character is not allowed") from None
    if not documents:
        raise UserError(f"{source}: the file is empty")
    if len(documents) > 1:
        raise _fault_at(source, documents[1], "a second YAML document starts here; a file holds one")
    return documents[0]


def _fault_at(source: str, node: yaml.Node, cause: str) -> UserError:
    return UserError(f"{source}: line {node.start_mark.line + 1}: {cause}")


def _short_keys(section: inspect.StructType) -> tuple[str, ...]:
    return section.cls.short_keys if issubclass(section.cls, ShortFormSection) else ()


def _is_null(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and not node.style and node.value in _NULLS


def _read_scalar(text: str, expected: inspect.Type, place: Place) -> object:
    try:
        match expected:
            case inspect.IntType() if len(text) > _LONGEST_NUMBER:
                raise SchemaError(place, f"expected a whole number, got {len(text):,} characters")
            case inspect.IntType():
                wanted = "a whole number"
                return int(text, 16) if text.startswith("0x") else int(re.sub(r"\.0+$", "", text))
            case inspect.FloatType():
                wanted = "a number"
                return float(text)
            case inspect.BoolType():
                wanted = "true or false"
                return _TRUTHS[text.lower()]
            case inspect.LiteralType() | inspect.EnumType():
                return text.strip().lower()
            case _:
                return text
    except (ValueError, KeyError):
        raise SchemaError(place, f"expected {wanted}, got {text!r}") from None


def _without_stray_blanks(text: str) -> str:
    """Drops what an editor does not show and YAML trips over: trailing tabs, and pasted no-break spaces."""
    lines = (line.rstrip(" \t\xa0") for line in text.split("\n"))
    indent_or_gap = re.compile(r"^[ \xa0]+|(?<=[:,-])[\t\xa0]")
    return "\n".join(indent_or_gap.sub(lambda blanks: " " * len(blanks[0]), line) for line in lines)


def _describe_syntax(error: yaml.MarkedYAMLError) -> str:
    problem = error.problem or ""
    if "'\\t'" in problem:
        problem = "YAML does not allow a tab here; use spaces"
    elif error.context and error.context_mark:
        problem += f" ({error.context} that starts on line {error.context_mark.line + 1})"
    line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
    return f"{line}not valid YAML: {problem}"
