"""Turns a topology's explicit paths, which name their nodes, into settings for their ingress routers."""

from collections.abc import Mapping

from msgspec.structs import asdict

from emulation.topology.model import ExplicitPath, Topology
from qosd.base.schema import DottedId, SchemaError, suggest
from qosd.config.lsp import PathSettings
from qosd.config.toml_file import check_path


def path_settings(
    path: ExplicitPath, addresses: Mapping[str, str], ids: Mapping[str, DottedId]
) -> PathSettings:
    """Replaces node names by addresses and router IDs. An unknown name raises ValueError."""
    values = asdict(path)
    del values["ingress"]
    for key in ("to", "source"):
        if values[key] in addresses:
            values[key] = addresses[values[key]]
        elif values[key] is not None and ":" not in values[key]:
            raise ValueError(
                f"{key}: there is no node {values[key]!r}; {suggest(values[key], list(addresses))}"
            )
    for key in ("via", "backup_via"):
        for name in values[key]:
            if name not in ids:
                raise ValueError(f"{key}: there is no router {name!r}; {suggest(name, list(ids))}")
        values[key] = tuple(ids[name] for name in values[key])
    return PathSettings(**values)


def check_paths(topology: Topology) -> None:
    """Raises SchemaError for what an ingress would refuse in its configuration."""
    # Any distinct addresses and IDs will do for that.
    ids = {router.name: DottedId(number) for number, router in enumerate(topology.routers, 1)}
    names = [*ids, *(host.name for host in topology.hosts)]
    addresses = {name: f"100::{number >> 16:x}:{number & 0xFFFF:x}" for number, name in enumerate(names)}
    ours = [router.name for router in topology.routers if router.daemon == "qosd"]
    taken: set[tuple[str, object]] = set()
    for position, path in enumerate(topology.paths):
        place = "paths", position
        if path.ingress not in ours:
            cause = f"no router {path.ingress!r} runs qosd; {suggest(path.ingress, ours)}"
            raise SchemaError((*place, "ingress"), cause)
        try:
            settings = path_settings(path, addresses, ids)
        except ValueError as error:
            raise SchemaError(place, str(error)) from None
        check_path(settings, place)
        marks = {(path.ingress, path.name), (path.ingress, settings.selector)}
        if marks & taken:
            raise SchemaError(place, f"{path.ingress!r} already has a path of this name, or for this traffic")
        taken |= marks
