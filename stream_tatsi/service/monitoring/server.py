"""The HTTP server. No client, however slow, can keep a probe waiting or use up the daemon's file descriptors."""

import asyncio
import logging
import socket
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from urllib.parse import parse_qs

from tornado.httpserver import HTTPServer
from tornado.iostream import IOStream, StreamClosedError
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


class Request(NamedTuple):
    path: str
    query: dict[str, list[str]]
    headers: Mapping[str, str]


class Reply(NamedTuple):
    code: int
    kind: str
    parts: list[bytes]  # of its body. They are never copied, since one may be large and shared
    headers: Mapping[str, str] = {}


Answer = Callable[[Request], Reply]

_throttle = Throttle(logging.getLogger(__name__))
# Its log is about what clients do wrong, which is not worth a line.
logging.getLogger("tornado").addHandler(logging.NullHandler())
logging.getLogger("tornado").propagate = False


def text_reply(code: int, text: str) -> Reply:
    return Reply(code, "text/plain; charset=utf-8", [f"{text}\n".encode()])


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
        path, shared = self.request.path, self.settings
        request = Request(path, parse_qs(self.request.query), self.request.headers)
        stream, server = self.request.connection.stream, shared["server"]  # type: ignore[union-attr]
        if path in _PROBES:  # which take no lock
            await self._send(shared["answer"](request))
            return
        server.answering.add(stream)
        self._work = asyncio.wrap_future(
            shared["pools"].get(path, shared["questions"]).submit(shared["answer"], request)
        )
        await asyncio.wait([self._work])
        server.answering.discard(stream)
        if not self._work.cancelled():
            await self._send(self._work.result())

    async def _send(self, reply: Reply) -> None:
        self.set_status(reply.code)
        about = {} if reply.code == 304 else {"Content-Type": reply.kind, "Content-Length": sum(map(len, reply.parts))}
        for name, value in {**_HEADERS, **about, **reply.headers, **self._for_origin(reply.headers)}.items():
            self.set_header(name, str(value))
        with suppress(StreamClosedError):
            for part in reply.parts if self.request.method == "GET" else ():
                await self.flush()  # or it would be joined to what comes before
                self.write(part)

    def _for_origin(self, exposed: Iterable[str]) -> dict[str, str]:
        """What lets a page from an allowed origin read an answer of the API."""
        allowed, origin = self.settings["origins"], self.request.headers.get("Origin", "").lower()
        if not self.request.path.startswith("/api/"):
            return {}
        headers = {"Vary": "Origin, Accept-Encoding"}
        if origin and ("*" in allowed or origin in allowed):
            headers["Access-Control-Allow-Origin"] = "*" if "*" in allowed else origin
            headers["Access-Control-Expose-Headers"] = ", ".join(exposed)
        return headers

    async def options(self) -> None:
        """A browser asks this before it sends an ETag to another origin."""
        if "Access-Control-Allow-Origin" not in self._for_origin([]):
            raise HTTPError(405)
        allowed = {"Access-Control-Allow-Methods": "GET, HEAD", "Access-Control-Allow-Headers": "If-None-Match"}
        await self._send(Reply(200, "text/plain", [], allowed | {"Access-Control-Max-Age": "3600"}))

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
        """An answer that may be cached brings its own."""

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


async def _serve(listener: socket.socket, answer: Answer, origins: list[str], stop: asyncio.Event) -> None:
    # These have threads of their own, so that they never wait behind a question that needs a shard's lock.
    pools = {"/metrics": ThreadPoolExecutor(2, "scrape"), "/api/latest": ThreadPoolExecutor(1, "latest")}
    questions = ThreadPoolExecutor(2, "http")
    shared: dict[str, Any] = {"answer": answer, "pools": pools, "questions": questions, "origins": origins}
    application = Application([(".*", _Handler)], log_function=lambda handler: None, **shared)
    limits = {"max_header_size": MAX_REQUEST_BYTES, "max_body_size": MAX_REQUEST_BYTES}
    application.settings["server"] = server = _Server(application, no_keep_alive=True, **limits)
    server.add_socket(listener)
    await stop.wait()
    server.stop()
    await server.close_all_connections()
    for pool in (*pools.values(), questions):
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
    work = _serve(listener, answer, settings.allowed_origins, stop)
    (thread := threading.Thread(target=loop.run_until_complete, args=[work], name="http", daemon=True)).start()
    try:
        yield address
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join()
        loop.close()
