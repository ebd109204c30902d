"""An HTTP server that only the user's own browser can reach.

It listens on the loopback address, so other machines cannot connect. Every path begins with a
random token, which keeps out other users and other web pages. The `Host` header must name the
server, which defeats DNS rebinding. No path is ever looked up in the file system.
"""

import contextlib
import secrets
import select
import socket
import socketserver
from collections.abc import Callable, Mapping, Sequence
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import NamedTuple
from urllib.parse import parse_qsl

from ..messages.errors import UserError
from ..messages.faults import describe_fault

LOOPBACK = "127.0.0.1"
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class Response(NamedTuple):
    """A body in several parts, which need not be joined."""

    content_type: str
    parts: Sequence[bytes | memoryview]


# This takes a resource's name, a query, and a function that raises once the request is stale.
Answer = Callable[[str, Mapping[str, str], Callable[[], None]], Response | None]


class Server(socketserver.ThreadingTCPServer):
    """Serves the resources of `answer` below `url`, on a port that the system chooses."""

    daemon_threads = True

    def __init__(self, answer: Answer) -> None:
        super().__init__((LOOPBACK, 0), _Handler)
        self.answer, self.token = answer, secrets.token_urlsafe(24)
        port = self.server_address[1]
        self.hosts = f"{LOOPBACK}:{port}", f"localhost:{port}"
        self.url = f"http://{self.hosts[0]}/{self.token}/"


class _Handler(BaseHTTPRequestHandler):
    """Handles one connection. The base class refuses every method but GET."""

    server: Server
    timeout = 60  # A connection that stays silent for this many seconds is closed.
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):  # The page closes the requests that are stale.
            super().handle()

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        token, _, resource = path.removeprefix("/").partition("/")
        hosts = self.headers.get_all("Host", [])
        if len(hosts) != 1 or hosts[0] not in self.server.hosts:
            self._send_text(HTTPStatus.FORBIDDEN, "this server answers only under its own address")
        elif not secrets.compare_digest(token.encode(), self.server.token.encode()):
            self._send_text(HTTPStatus.FORBIDDEN, "open the whole address that pnlm printed")
        elif not path.startswith(f"/{token}/"):
            self._send_text(HTTPStatus.NOT_FOUND, "the address ends with a slash")
        else:
            self._answer(resource, dict(parse_qsl(query)))

    def _answer(self, resource: str, query: Mapping[str, str]) -> None:
        try:
            response = self.server.answer(resource, query, self._raise_if_closed)
        except ConnectionError:
            return
        except (UserError, ValueError) as error:
            self._send_text(HTTPStatus.BAD_REQUEST, str(error))
        except Exception as error:
            self._send_text(HTTPStatus.INTERNAL_SERVER_ERROR, describe_fault(error))
        else:
            if response is None:
                self._send_text(HTTPStatus.NOT_FOUND, "there is no such resource")
            else:
                self._send(HTTPStatus.OK, response)

    def _raise_if_closed(self) -> None:
        """Raise ConnectionError if the browser no longer waits for the answer."""
        is_readable = select.select([self.connection], [], [], 0)[0]
        if is_readable and not self.connection.recv(1, socket.MSG_PEEK):
            raise ConnectionAbortedError

    def _send_text(self, status: HTTPStatus, text: str) -> None:
        self._send(status, Response("text/plain; charset=utf-8", [text.encode(errors="replace")]))

    def _send(self, status: HTTPStatus, response: Response) -> None:
        self.send_response(status)
        length = sum(map(len, response.parts))
        own = {"Content-Type": response.content_type, "Content-Length": str(length)}
        for name, value in (HEADERS | own).items():
            self.send_header(name, value)
        self.end_headers()
        for part in response.parts:
            self.wfile.write(part)

    def log_message(self, format: str, *arguments: object) -> None:
        """Log nothing: the page shows any error, and a request's line holds the token."""
