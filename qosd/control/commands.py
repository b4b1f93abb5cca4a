"""The requests that a router answers. No I/O: any driver can put them to it."""

from typing import Any

from qosd.base.errors import UserError
from qosd.base.schema import SchemaError, Section, T, convert, suggest
from qosd.config.lsp import PathSettings
from qosd.control import balance_view, ospf_views, path_commands, qos_views, recovery_views
from qosd.control.live_route import RouteQuery, find_route
from qosd.control.pending import Pending
from qosd.control.rows import expand_rows
from qosd.router import Router

_VIEWS = {
    "summary": ospf_views.summary,
    "neighbors": ospf_views.neighbors,
    "interfaces": ospf_views.interfaces,
    "database": ospf_views.database,
    "routes": ospf_views.routes,
    "counters": ospf_views.counters,
    "events": ospf_views.events,
    "qos": qos_views.qos,
    "table": qos_views.table,
    "backup": recovery_views.backup,
    "paths": path_commands.paths,
    "balance": balance_view.balance,
}


class Show(Section, frozen=True, kw_only=True):
    what: str
    data: bool = False
    """The database's view then has each LSA's bytes too."""


class DeletePath(Section, frozen=True, kw_only=True):
    name: str


def execute(router: Router, now: float, request: Any) -> dict[str, Any] | Pending:
    answer = execute_lazily(router, now, request)
    return answer if isinstance(answer, Pending) else expand_rows(answer)


def execute_lazily(router: Router, now: float, request: Any) -> dict[str, Any] | Pending:
    """Runs a request like `execute`, but leaves long lists in the answer as `Rows`."""
    router.clock.now = now
    match request:
        case {"command": "show", **arguments}:
            show = parse_arguments(arguments, Show)
            if show.data and show.what == "database":
                return ospf_views.database(router, with_data=True)
            if (what := show.what) not in _VIEWS:
                raise UserError(f"cannot show {what!r}; {suggest(what, list(_VIEWS))}")
            return _VIEWS[what](router)
        case {"command": "route", **arguments}:
            return find_route(router, parse_arguments(arguments, RouteQuery))
        case {"command": "path-add", **arguments}:
            return path_commands.add_path(router, parse_arguments(arguments, PathSettings))
        case {"command": "path-del", **arguments}:
            return path_commands.delete_path(router, parse_arguments(arguments, DeletePath).name)
        case _:
            raise UserError("a request needs a command: show, route, path-add, path-del or restart")


def parse_arguments(arguments: Any, kind: type[T]) -> T:
    try:
        return convert(arguments, kind)
    except SchemaError as error:
        raise UserError(": ".join([*map(str, error.place), error.cause])) from None
