"""The named paths that start at this router."""

from collections.abc import Callable
from functools import partial

from qosd.base.driver import Selector, Steering
from qosd.base.errors import UserError
from qosd.base.schema import suggest
from qosd.config.lsp import PathSettings
from qosd.lsp.named_path import AnswerCallback, NamedPath, Origin
from qosd.lsp.signalling import Signalling
from qosd.lsp.spiders import Spiders
from qosd.lsp.te_database import TeDatabase

MAX_PATHS = 1024

_TABLE_FULL = "this router already starts {:,} paths, which is the limit"
_OWNERS = {
    "command": "was added by a command",
    "configuration": "is in the configuration file; change it there and send SIGHUP",
    "application": "belongs to an application's request",
}


class PathTable:
    """Holds the named paths by name, and checks who may add, change or delete each."""

    def __init__(self, signalling: Signalling, spiders: Spiders, ted: Callable[[], TeDatabase]) -> None:
        self.paths: dict[str, NamedPath] = {}
        self._new = partial(NamedPath, signalling, spiders, ted)
        self._ted = ted
        self._log = signalling.context.log

    def add(self, settings: PathSettings, origin: Origin, done: AnswerCallback) -> None:
        """Adds the path, or changes the one of that name. Raises UserError, or calls `done` later.

        If the kernel then refuses a command's path, `done` is called again with the reason.
        """
        name, path = settings.name, self.paths.get(settings.name)
        if path and path.origin != origin:
            raise UserError(f"path {name!r} {_OWNERS[path.origin]}")
        if path and path.awaits_answer:
            raise UserError(f"path {name!r} is still being set up")
        if duplicate := self._same_selector(settings):
            raise UserError(f"path {duplicate!r} already takes just this traffic")
        if path is None and len(self.paths) >= MAX_PATHS:
            raise UserError(_TABLE_FULL.format(MAX_PATHS))
        target = self.paths[name] = path or self._new(settings, origin)

        is_new = not target.placements

        def answered(refusal: str | None) -> None:
            if refusal and is_new and target.origin == origin and self.paths.get(name) is target:
                self.remove(name, "it was refused")
            done(refusal)

        target.request_placement(settings, answered)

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
            if not known and len(self.paths) >= MAX_PATHS:
                self._log.count_fault(
                    "paths.left_out", f"path {settings.name}", _TABLE_FULL.format(MAX_PATHS)
                )
                continue
            path = self.paths[settings.name] = known or self._new(settings, "configuration")
            path.origin = "configuration"
            if not known or path.awaits_answer or path.wanted != settings:
                path.request_placement(settings, None)

    def on_routes_change(self) -> None:
        if self.paths:
            ted = self._ted()
            for path in list(self.paths.values()):
                path.on_routes_change(ted)

    def steering(self) -> list[Steering]:
        """Returns the paths' steering rules, the most specific first."""
        rules = filter(None, (path.steering() for path in self.paths.values()))
        return sorted(rules, key=lambda each: _generality(each.selector))

    def _same_selector(self, settings: PathSettings) -> str | None:
        selector = settings.selector
        others = (each for each in self.paths.values() if each.settings.name != settings.name)
        return next((each.settings.name for each in others if each.wanted.selector == selector), None)


def _generality(selector: Selector) -> tuple[int, int, int]:
    fields = selector.dscp, selector.protocol, selector.port, selector.source_port
    return -selector.destination.length, -selector.source.length if selector.source else 1, fields.count(None)
