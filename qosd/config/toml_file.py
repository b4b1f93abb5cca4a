"""Reads, checks and writes a router's TOML file."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec

from packets.codepoints import BACKBONE
from qosd.base.errors import UserError
from qosd.base.schema import Place, SchemaError, convert, read_text, suggest, to_plain
from qosd.config.lsp import EngineeringSettings, PathSettings
from qosd.config.settings import QosSettings, Settings, TrafficClass
from qosd.paths.registry import find_algorithm

_MAX_DEPTH = 20


def load_config(path: Path) -> Settings:
    """Returns the checked settings. Relative paths are taken from the file's folder."""
    try:
        data = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{path}: not valid TOML: {error}") from None
    except ValueError:
        raise UserError(f"{path}: not valid TOML: a whole number does not fit in 64 bits") from None
    except RecursionError:
        raise UserError(f"{path}: the TOML is nested too deeply") from None
    _check_sizes(path, data, ())
    try:
        settings = convert(data, Settings)
        _check(settings)
    except SchemaError as error:
        raise UserError(": ".join([str(path), *_describe(error.place, data), error.cause])) from None
    folder = path.absolute().parent
    return msgspec.structs.replace(
        settings,
        control_socket=str(folder / settings.control_socket),
        state_file=settings.state_file and str(folder / settings.state_file),
    )


def dump_config(settings: Settings) -> str:
    import tomli_w  # The daemon never writes a configuration.

    return tomli_w.dumps(to_plain(settings))


def check_classes(classes: Sequence[TrafficClass], key: str) -> None:
    """Raises SchemaError for a clash or an unusable algorithm. `key` is the list's name in the file."""
    check_unique(key, "name", [each.name for each in classes])
    check_unique(key, "dscp", [each.dscp for each in classes])
    for position, each in enumerate(classes):
        try:
            refusal = find_algorithm(each.algorithm).class_refusal(each)
        except UserError as error:
            refusal = str(error)
        if refusal:
            raise SchemaError((key, position, "algorithm"), refusal)


def check_path(path: PathSettings, place: Place) -> None:
    try:
        mistake = find_algorithm(path.algorithm).option_error(path)
    except UserError as error:
        mistake = str(error)
    if mistake:
        raise SchemaError((*place, "algorithm"), mistake)


def check_engineering(engineering: EngineeringSettings | None, qos: QosSettings) -> None:
    if engineering and engineering.enabled and not qos.measure:
        raise SchemaError(("engineering",), "this needs the links' load, and qos has measure switched off")


def _check_sizes(path: Path, value: object, place: Place) -> None:
    """Rejects huge numbers and very deep tables, which Python cannot print even in an error."""
    if len(place) > _MAX_DEPTH:
        raise UserError(f"{path}: {place[0]}: the TOML is nested too deeply")
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        raise UserError(f"{path}: {'.'.join(map(str, place))}: this number does not fit in 64 bits")
    if isinstance(value, dict):
        for key, each in value.items():
            _check_sizes(path, each, (*place, key))
    elif isinstance(value, list):
        for number, each in enumerate(value, 1):
            _check_sizes(path, each, (*place, number))


def _check(settings: Settings) -> None:
    if not settings.router_id:
        raise SchemaError(("router_id",), "0.0.0.0 means 'no router' in OSPF; choose another")
    for key, name in (("control_socket", settings.control_socket), ("state_file", settings.state_file)):
        if name is not None and (not name or "\0" in name):
            raise SchemaError((key,), "this is not a file name")
    if not settings.interfaces:
        raise SchemaError((), "no [[interface]] is given")
    check_unique("interface", "name", [each.name for each in settings.interfaces])
    _check_areas(settings)
    _check_keys(settings)
    check_classes(settings.classes, "class")
    check_engineering(settings.engineering, settings.qos)
    check_unique("path", "name", [each.name for each in settings.paths])
    takers = {each.selector: each.name for each in reversed(settings.paths)}
    for position, path in enumerate(settings.paths):
        check_path(path, ("path", position))
        if (taker := takers[path.selector]) != path.name:
            raise SchemaError(("path", position), f"path {taker!r} already takes just this traffic")
    names = [each.name for each in settings.interfaces]
    for name in settings.pre_resv.interfaces if settings.pre_resv else ():
        if name not in names:
            raise SchemaError(
                ("pre_resv", "interfaces"), f"{name!r} is no [[interface]]; {suggest(name, names)}"
            )


def _check_areas(settings: Settings) -> None:
    used = {each.area for each in settings.interfaces}
    kinds = {each.id: each.type for each in settings.areas}
    check_unique("area", "id", [to_plain(each.id) for each in settings.areas])
    for position, area in enumerate(settings.areas):
        if area.id not in used and not (area.id == BACKBONE and settings.virtual_links):
            raise SchemaError(("area", position, "id"), f"no [[interface]] is in area {to_plain(area.id)}")
    ends = [f"{to_plain(each.router_id)} in area {to_plain(each.area)}" for each in settings.virtual_links]
    check_unique("virtual_link", "router_id", ends)
    for position, link in enumerate(settings.virtual_links):
        place = "virtual_link", position
        if link.area not in used:
            raise SchemaError((*place, "area"), f"no [[interface]] is in area {to_plain(link.area)}")
        if kinds.get(link.area, "normal") != "normal":
            raise SchemaError((*place, "area"), "a virtual link cannot cross a stub area or an NSSA")
        if link.router_id in (0, settings.router_id):
            raise SchemaError((*place, "router_id"), "this is the ID of the router at the other end")
    if settings.externals and all(kinds.get(each) == "stub" for each in used):
        raise SchemaError(("external", 0), "a stub area carries no external routes; make it an NSSA")


def _check_keys(settings: Settings) -> None:
    ids = [each.id for each in settings.keys]
    check_unique("key", "id", ids)
    chosen = {
        "interface": [each.keys for each in settings.interfaces],
        "virtual_link": [each.keys for each in settings.virtual_links],
    }
    for section, choices in chosen.items():
        for position, keys in enumerate(choices):
            if missing := set(keys or ()).difference(ids):
                raise SchemaError((section, position, "keys"), f"no [[key]] has the id {min(missing)}")


def check_unique(section: str, key: str, values: Sequence[object]) -> None:
    for position, value in enumerate(values):
        if value in values[:position]:
            raise SchemaError((section, position, key), f"{value!r} is given twice")


def _describe(place: Place, data: dict[str, Any]) -> list[str]:
    match place:
        case (str(section), int(position), *rest):
            entry = data[section][position]
            name = f" ({entry['name']})" if isinstance(entry, dict) and "name" in entry else ""
            return [f"[[{section}]] number {position + 1}{name}", *(k for k in rest if isinstance(k, str))]
        case _:
            return [".".join(map(str, place))] if place else []
