"""Serves the page on loopback. It commands a root process, so each request must show where it comes from."""

import re
import secrets
import socketserver
import sys
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any

import msgspec

from emulation.report.page import Json
from emulation.view.monitor import Change, LinkQuery, Monitor, TraceQuery
from qosd.base.errors import UserError

_ADDRESS = "127.0.0.1"
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")  # Any port, as a tunnel may change it.
_MOST_BODY_BYTES = 65536
_JSON = "application/json"
_ASSETS = {
    "": ("index.html", "text/html"),
    "view.css": ("view.css", "text/css"),
    **{name: (name, "text/javascript") for name in ("view.js", "map.js", "elements.js")},
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class ViewServer(socketserver.ThreadingTCPServer):
    """Serves the view at `url`, whose random token is the only credential."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, monitor: Monitor, port: int) -> None:
        try:
            super().__init__((_ADDRESS, port), _Handler)
        except OSError as error:
            raise UserError(f"cannot use port {port}: {error.strerror}; choose another with --port") from None
        self.monitor = monitor
        # In the path, not a cookie: a browser gives cookies to every port of a host.
        self.token = secrets.token_urlsafe(24)
        self.url = f"http://{_ADDRESS}:{self.server_address[1]}/{self.token}/"

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # A page that is closed just leaves.
            super().handle_error(request, client_address)


class _Refusal(Exception):
    def __init__(self, status: HTTPStatus, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class _Handler(BaseHTTPRequestHandler):
    server: ViewServer
    timeout = 10

    def do_GET(self) -> None:
        self._answer(self._get)

    def do_POST(self) -> None:
        self._answer(self._post)

    def log_message(self, format: str, *arguments: Any) -> None:
        """Nothing is logged, because the request paths hold the token."""

    def _answer(self, respond: Callable[[str], tuple[str, bytes]]) -> None:
        status = HTTPStatus.OK
        try:
            kind, body = respond(self._admit())
        except (_Refusal, UserError, msgspec.DecodeError, UnicodeError) as error:
            status = error.status if isinstance(error, _Refusal) else HTTPStatus.BAD_REQUEST
            kind, body = "text/plain", str(error).encode()
        self.send_response(status)
        described = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        for name, value in (_HEADERS | described).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def _admit(self) -> str:
        """Checks the request's host, origin and token, and returns the path after the token."""
        host = self.headers.get("Host", "")
        if not _OWN_HOST.fullmatch(host):  # Another site's name, pointed at loopback: DNS rebinding.
            raise _Refusal(HTTPStatus.FORBIDDEN, "the view answers only as 127.0.0.1 or localhost")
        if self.headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise _Refusal(HTTPStatus.FORBIDDEN, "the view takes no request from another page")
        token, slash, name = self.path.partition("?")[0].removeprefix("/").partition("/")
        if not (secrets.compare_digest(token.encode(), self.server.token.encode()) and slash):
            raise _Refusal(HTTPStatus.FORBIDDEN, "open the whole address that `qoslab view` printed")
        return name

    def _get(self, name: str) -> tuple[str, bytes]:
        if name in _ASSETS:
            file, kind = _ASSETS[name]
            return kind, (files("emulation.view") / "page" / file).read_bytes()
        if name not in ("map", "state"):
            raise _Refusal(HTTPStatus.NOT_FOUND, "there is no such page")
        monitor = self.server.monitor
        return _JSON, msgspec.json.encode(monitor.map if name == "map" else monitor.state())

    def _post(self, name: str) -> tuple[str, bytes]:
        monitor = self.server.monitor
        actions: dict[str, tuple[type, Callable[[Any], Json]]] = {
            "change": (Change, monitor.change),
            "trace": (TraceQuery, monitor.trace),
            "detours": (LinkQuery, monitor.detours),
        }
        if name not in actions:
            raise _Refusal(HTTPStatus.NOT_FOUND, "there is no such action")
        # A form cannot send this type, and another site's script would need a preflight, which fails.
        if self.headers.get_content_type() != _JSON:
            raise _Refusal(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, f"send {_JSON}")
        length = self.headers.get("Content-Length", "")
        if not re.fullmatch(r"[0-9]{1,9}", length) or int(length) > _MOST_BODY_BYTES:
            raise _Refusal(HTTPStatus.BAD_REQUEST, f"give a Content-Length of up to {_MOST_BODY_BYTES}")
        shape, act = actions[name]
        return _JSON, msgspec.json.encode(act(msgspec.json.decode(self.rfile.read(int(length)), type=shape)))
