"""The explorer's HTTP server. It answers this machine's own browser, about one model, and nothing else."""

import json
import socketserver
import sys
import traceback
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any

from .._errors import XromError, check_integer
from .answers import Explorer, Question, Reply, as_json

PAGE = Path(__file__).with_name("page")
_HOST = "127.0.0.1"
_MOST_BYTES = 2**16  # of a question
_KINDS = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class _RefusalError(Exception):
    """A request is refused. The arguments are an HTTP status and a message."""


class Server(socketserver.ThreadingTCPServer):
    """The explorer's web server, with a thread for each connection."""

    daemon_threads = True
    block_on_close = False
    request_queue_size = 64
    allow_reuse_address = sys.platform != "win32"  # There it would let two servers share a port.

    def __init__(self, explorer: Explorer, port: int) -> None:
        """Listen on this machine's own address. A `port` of 0 takes any free one."""
        files = (file for file in PAGE.iterdir() if file.suffix in _KINDS)
        self.files = {
            f"/{file.name}": Reply(f"{_KINDS[file.suffix]}; charset=utf-8", file.read_bytes()) for file in files
        }
        self.files["/"] = self.files["/index.html"]
        self.answers: dict[str, Callable[[Question], Reply]] = {
            f"/{answer.__name__}": answer
            for answer in (explorer.model, explorer.frame, explorer.curve, explorer.check, explorer.vtu)
        }
        try:
            super().__init__((_HOST, check_integer("The port", port, 0, 65535)), _Handler)
        except OSError as error:
            raise XromError(f"Cannot listen on port {port}: {error.strerror}. Choose another with --port.") from None
        port = self.server_address[1]
        self.address = f"http://{_HOST}:{port}/"
        self.hosts = {f"{name}:{port}" for name in (_HOST, "localhost")} | (
            {_HOST, "localhost"} if port == 80 else set()
        )

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError | TimeoutError):  # A page may be closed at any time.
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    """What reads one connection's requests, and writes their replies."""

    server: Server
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 60

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing, as there would be dozens of lines a second."""

    def do_GET(self) -> None:
        self._respond(self._file)

    def do_POST(self) -> None:
        self._respond(self._answer)

    def _check_sender(self) -> None:
        """Refuse a request that is not from the explorer's own page.

        Another site's page can make a browser send requests here, even under that site's own name.
        """
        hosts = self.headers.get_all("Host", [])
        origin = self.headers.get("Origin")
        if len(hosts) != 1 or hosts[0].lower() not in self.server.hosts:
            raise _RefusalError(
                HTTPStatus.FORBIDDEN, f"The Host header is not this server's. Open {self.server.address}"
            )
        if origin is not None and origin.removeprefix("http://") not in self.server.hosts:
            raise _RefusalError(HTTPStatus.FORBIDDEN, "Only the explorer's own page may ask.")

    def _file(self) -> Reply:
        if (reply := self.server.files.get(self.path.partition("?")[0])) is None:
            raise _RefusalError(HTTPStatus.NOT_FOUND, f"There is no such file. Open {self.server.address}")
        return reply

    def _answer(self) -> Reply:
        """Return the explorer's reply to the question in a request's body."""
        length = self.headers.get("Content-Length", "")
        if not (length.isascii() and length.isdigit() and len(length) < 20):
            raise _RefusalError(HTTPStatus.LENGTH_REQUIRED, "A question needs its Content-Length.")
        if int(length) > _MOST_BYTES:
            raise _RefusalError(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"A question has at most {_MOST_BYTES:,} bytes.")
        body = self.rfile.read(int(length))
        if self.path not in self.server.answers:
            raise _RefusalError(HTTPStatus.NOT_FOUND, f"Ask one of: {', '.join(self.server.answers)}.")
        if self.headers.get_content_type() != "application/json":
            raise _RefusalError(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "A question must be application/json.")
        try:
            question = json.loads(body)
        except (ValueError, RecursionError):
            question = None
        if not isinstance(question, dict):
            raise XromError("A question must be a JSON object.")
        return self.server.answers[self.path](question)

    def _respond(self, make: Callable[[], Reply]) -> None:
        """Send the reply that `make` gives, or the error that it raises."""
        try:
            self._check_sender()
            status = HTTPStatus.OK
            reply = make()
        except _RefusalError as refusal:
            status = refusal.args[0]
            reply = as_json({"error": refusal.args[1]})
        except XromError as error:
            status = HTTPStatus.BAD_REQUEST
            reply = as_json({"error": str(error)})
        except (ConnectionError, TimeoutError):
            raise
        except Exception as error:
            traceback.print_exc()
            status = HTTPStatus.INTERNAL_SERVER_ERROR
            reply = as_json({"error": f"xrom failed with a {type(error).__name__}. Its terminal has the details."})
        self.send_response(status)
        for name, value in {"Content-Type": reply.kind, "Content-Length": str(len(reply.body)), **_HEADERS}.items():
            self.send_header(name, value)
        if status != HTTPStatus.OK:  # Its body may be unread.
            self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(reply.body)
