"""The HTTP server. No client, however slow, can keep a probe waiting or use up the daemon's file descriptors."""

import asyncio
import logging
import socket
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any
from urllib.parse import parse_qsl

from tornado.httpserver import HTTPServer
from tornado.iostream import IOStream
from tornado.web import Application, HTTPError, RequestHandler

from stream_tatsi.errors import StreamTatsiError
from stream_tatsi.service.logs import Throttle
from stream_tatsi.settings import HttpSettings

MAX_CONNECTIONS, MAX_SECONDS, MAX_REQUEST_BYTES = 64, 10.0, 32_768
_PROBES = "/healthz", "/readyz"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}

Reply = tuple[int, str, bytes]
Answer = Callable[[str, dict[str, str]], Reply]  # from a path and its query

_throttle = Throttle(logging.getLogger(__name__))
# Its log is about what clients do wrong, which is not worth a line.
logging.getLogger("tornado").addHandler(logging.NullHandler())
logging.getLogger("tornado").propagate = False


def text_reply(code: int, text: str) -> Reply:
    return code, "text/plain; charset=utf-8", f"{text}\n".encode()


class _Server(HTTPServer):
    """One request for each connection. At the limit, the oldest makes way: a sound client is done in moments."""

    def initialize(self, *arguments: Any, **options: Any) -> None:
        super().initialize(*arguments, **options)
        self._open: dict[IOStream, asyncio.TimerHandle] = {}  # oldest first
        self.answering: set[IOStream] = set()

    def handle_stream(self, stream: IOStream, address: Any) -> None:
        if len(self._open) >= MAX_CONNECTIONS:
            self._end(min(self._open, key=self.answering.__contains__))
        self._open[stream] = asyncio.get_running_loop().call_later(MAX_SECONDS, self._end, stream)
        super().handle_stream(stream, address)

    def on_close(self, server_conn: Any) -> None:
        super().on_close(server_conn)
        self._end(server_conn.stream)

    def _end(self, stream: IOStream) -> None:
        if timer := self._open.pop(stream, None):
            timer.cancel()
        self.answering.discard(stream)
        stream.close()


class _Handler(RequestHandler):
    async def get(self) -> None:
        path, query, shared = self.request.path, dict(parse_qsl(self.request.query)), self.settings
        stream, server = self.request.connection.stream, shared["server"]  # type: ignore[union-attr]
        if path in _PROBES:  # which take no lock
            code, kind, body = shared["answer"](path, query)
        else:
            server.answering.add(stream)
            pool = shared["scrapes" if path == "/metrics" else "questions"]
            self._work = asyncio.wrap_future(pool.submit(shared["answer"], path, query))
            await asyncio.wait([self._work])
            server.answering.discard(stream)
            if self._work.cancelled():
                return
            code, kind, body = self._work.result()
        self.set_status(code)
        for name, value in {**_HEADERS, "Content-Type": kind, "Content-Length": len(body)}.items():
            self.set_header(name, str(value))
        self.write(b"" if self.request.method == "HEAD" else body)

    head = get
    _work: "asyncio.Future[Reply] | None" = None

    def on_connection_close(self) -> None:
        if self._work is not None:
            self._work.cancel()

    def set_default_headers(self) -> None:
        self.clear_header("Server")

    def write_error(self, status_code: int, **about: Any) -> None:
        self.set_status(501 if status_code == 405 else status_code)  # no path has any method that writes

    def compute_etag(self) -> None:
        """Nothing may be cached."""

    def log_exception(self, typ: Any, value: BaseException | None, tb: Any) -> None:
        if not isinstance(value, HTTPError):
            _throttle.log(logging.ERROR, "answer", f"Could not answer a request for {self.request.path[:100]}", value)


def _listening(settings: HttpSettings, key: str) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    both = family == socket.AF_INET6 and socket.has_dualstack_ipv6()
    try:
        listener = socket.create_server((settings.host, settings.port), family=family, backlog=512, dualstack_ipv6=both)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise StreamTatsiError(
            f"Cannot serve on {settings.host}:{settings.port}: {cause}. Change http.host or {key}."
        ) from None
    listener.setblocking(False)
    return listener


async def _serve(listener: socket.socket, answer: Answer, stop: asyncio.Event) -> None:
    scrapes, questions = ThreadPoolExecutor(2, "scrape"), ThreadPoolExecutor(2, "http")
    shared: dict[str, Any] = {"answer": answer, "scrapes": scrapes, "questions": questions}
    application = Application([(".*", _Handler)], log_function=lambda handler: None, **shared)
    limits = {"max_header_size": MAX_REQUEST_BYTES, "max_body_size": MAX_REQUEST_BYTES}
    application.settings["server"] = server = _Server(application, no_keep_alive=True, **limits)
    server.add_socket(listener)
    await stop.wait()
    server.stop()
    await server.close_all_connections()
    for pool in (scrapes, questions):
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def serving(settings: HttpSettings, answer: Answer, key: str = "http.port") -> Iterator[str]:
    """Yields the server's address. `key` is the setting of its port."""
    listener, loop, stop = _listening(settings, key), asyncio.new_event_loop(), asyncio.Event()
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    address = f"http://{host}:{listener.getsockname()[1]}/"
    loop.set_exception_handler(
        lambda _, about: _throttle.log(logging.ERROR, "loop", "Trouble in the HTTP server", about.get("exception"))
    )
    work = _serve(listener, answer, stop)
    (thread := threading.Thread(target=loop.run_until_complete, args=[work], name="http", daemon=True)).start()
    try:
        yield address
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join()
        loop.close()
