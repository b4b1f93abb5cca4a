"""Reads, checks and writes a router's TOML file."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec

from qosd.errors import UserError
from qosd.lsp.settings import EngineeringSettings, PathSettings
from qosd.paths.registry import find_algorithm
from qosd.schema import Place, SchemaError, convert, read_text, suggest, to_plain
from qosd.settings import QosSettings, Settings, TrafficClass


def load_config(path: Path) -> Settings:
    """The checked settings, with the control socket's path taken from the file's folder."""
    try:
        data = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{path}: not valid TOML: {error}") from None
    try:
        settings = convert(data, Settings)
        _check(settings)
    except SchemaError as error:
        raise UserError(": ".join([str(path), *_describe(error.place, data), error.cause])) from None
    socket_path = path.absolute().parent / settings.control_socket
    return msgspec.structs.replace(settings, control_socket=str(socket_path))


def dump_config(settings: Settings) -> str:
    import tomli_w  # The daemon never writes a configuration.

    return tomli_w.dumps(to_plain(settings))


def check_classes(classes: Sequence[TrafficClass], key: str) -> None:
    """Raises SchemaError for a clash or an unusable algorithm. `key` is the list's name in the file."""
    _check_unique(key, "name", [each.name for each in classes])
    _check_unique(key, "dscp", [each.dscp for each in classes])
    for position, each in enumerate(classes):
        try:
            refusal = find_algorithm(each.algorithm).class_refusal(each)
        except UserError as error:
            refusal = str(error)
        if refusal:
            raise SchemaError((key, position, "algorithm"), refusal)


def check_path(path: PathSettings, place: Place) -> None:
    try:
        mistake = find_algorithm(path.algorithm).foreign_option(path)
    except UserError as error:
        mistake = str(error)
    if mistake:
        raise SchemaError((*place, "algorithm"), mistake)


def check_engineering(engineering: EngineeringSettings | None, qos: QosSettings) -> None:
    if engineering and engineering.enabled and not qos.measure:
        raise SchemaError(("engineering",), "this needs the links' load, and qos has measure switched off")


def _check(settings: Settings) -> None:
    if not settings.router_id:
        raise SchemaError(("router_id",), "0.0.0.0 means 'no router' in OSPF; choose another")
    if not settings.control_socket or "\0" in settings.control_socket:
        raise SchemaError(("control_socket",), "this is not a file name")
    if not settings.interfaces:
        raise SchemaError((), "no [[interface]] is given")
    _check_unique("interface", "name", [each.name for each in settings.interfaces])
    for position, interface in enumerate(settings.interfaces):
        if interface.area != settings.area:
            areas = f"this is in {to_plain(interface.area)} and the first is in {to_plain(settings.area)}"
            raise SchemaError(("interface", position, "area"), f"all interfaces must share one area: {areas}")
    check_classes(settings.classes, "class")
    check_engineering(settings.engineering, settings.qos)
    _check_unique("path", "name", [each.name for each in settings.paths])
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


def _check_unique(section: str, key: str, values: Sequence[object]) -> None:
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
