"""The named paths that start at this router."""

from collections.abc import Callable
from functools import partial

from qosd.base.driver import Selector, Steering
from qosd.base.errors import UserError
from qosd.base.schema import suggest
from qosd.config.lsp import PathSettings
from qosd.lsp.area import Area
from qosd.lsp.named import Done, NamedPath, Origin
from qosd.lsp.signalling import Signalling
from qosd.lsp.spiders import Spiders

MOST_PATHS = 1024

_FULL = "this router already starts {:,} paths, which is the limit"
_OWNERS = {
    "command": "was added by a command",
    "configuration": "is in the configuration file; change it there and send SIGHUP",
    "application": "belongs to an application's request",
}


class Directory:
    def __init__(self, signalling: Signalling, spiders: Spiders, area: Callable[[], Area]) -> None:
        self.paths: dict[str, NamedPath] = {}
        self._new = partial(NamedPath, signalling, spiders, area)
        self._area = area
        self._log = signalling.context.log

    def add(self, settings: PathSettings, origin: Origin, done: Done) -> None:
        """Makes the path, or changes the one of that name. Raises UserError, or calls `done` in time.

        If the kernel then refuses a command's path, `done` is called again with the reason.
        """
        name, path = settings.name, self.paths.get(settings.name)
        if path and path.origin != origin:
            raise UserError(f"path {name!r} {_OWNERS[path.origin]}")
        if path and path.answering:
            raise UserError(f"path {name!r} is still being set up")
        if rival := self._rival(settings):
            raise UserError(f"path {rival!r} already takes just this traffic")
        if path is None and len(self.paths) >= MOST_PATHS:
            raise UserError(_FULL.format(MOST_PATHS))
        asked = self.paths[name] = path or self._new(settings, origin)

        is_new = not asked.placements

        def answered(refusal: str | None) -> None:
            if refusal and is_new and asked.origin == origin and self.paths.get(name) is asked:
                self.remove(name, "it was refused")
            done(refusal)

        asked.ask(settings, answered)

    def delete(self, name: str) -> None:
        if name not in self.paths:
            hint = suggest(name, list(self.paths)) if self.paths else "this router starts none"
            raise UserError(f"there is no path {name!r}; {hint}")
        if self.paths[name].origin == "configuration":
            raise UserError(f"path {name!r} {_OWNERS['configuration']}")
        self.remove(name, "it was deleted")

    def remove(self, name: str, why: str) -> None:
        if path := self.paths.pop(name, None):
            path.close(why)

    def configure(self, configured: tuple[PathSettings, ...]) -> None:
        names = {each.name for each in configured}
        for name, path in list(self.paths.items()):
            if path.origin == "configuration" and name not in names:
                self.remove(name, "it left the configuration")
        for settings in configured:
            known = self.paths.get(settings.name)
            if not known and len(self.paths) >= MOST_PATHS:
                self._log.count_fault("paths.left_out", f"path {settings.name}", _FULL.format(MOST_PATHS))
                continue
            path = self.paths[settings.name] = known or self._new(settings, "configuration")
            path.origin = "configuration"
            if not known or path.answering or path.wanted != settings:
                path.ask(settings, None)

    def follow_routes(self) -> None:
        if self.paths:
            area = self._area()
            for path in list(self.paths.values()):
                path.follow_routes(area)

    def steering(self) -> list[Steering]:
        """The most specific first."""
        rules = filter(None, (path.steering() for path in self.paths.values()))
        return sorted(rules, key=lambda each: _generality(each.selector))

    def _rival(self, settings: PathSettings) -> str | None:
        selector = settings.selector
        others = (each for each in self.paths.values() if each.settings.name != settings.name)
        return next((each.settings.name for each in others if each.wanted.selector == selector), None)


def _generality(selector: Selector) -> tuple[int, int, int]:
    fields = selector.dscp, selector.protocol, selector.port, selector.source_port
    return -selector.destination.length, -selector.source.length if selector.source else 1, fields.count(None)
