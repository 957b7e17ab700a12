"""A source's readings by each way in, and an agency's web server."""

import json
import ssl
import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np

from stream_tatsi.formats.files.reader import read_feed
from stream_tatsi.formats.messages.record import Record
from stream_tatsi.service.codecs import Codecs
from stream_tatsi.service.polling.folder import Folder
from stream_tatsi.service.polling.memory import Memory
from stream_tatsi.service.polling.poller import Poller
from stream_tatsi.settings import Settings, changed


def means(readings):
    """By sensor and time, weighted by vehicles."""
    sums = defaultdict(lambda: [0, 0])
    counts = np.nan_to_num(readings.vehicles, nan=1)
    for sensor, time, speed, count in zip(
        readings.ids, readings.times.tolist(), readings.values.tolist(), counts.tolist(), strict=True
    ):
        if speed > 0 and count:
            sums[sensor, time][0] += speed * count
            sums[sensor, time][1] += count
    return {key: round(total / vehicles, 2) for key, (total, vehicles) in sums.items()}


def as_messages(values, settings, record_ms=0):
    records, rejections = [Record(0, n, record_ms, None, value) for n, value in enumerate(values)], []
    return means(Codecs(settings).decode(records, rejections)[0]), rejections


def as_file(path, settings):
    return means(read_feed([path], settings).readings(slice(None)))


class Collector:
    """In place of Kafka."""

    error = None

    def __init__(self):
        self.values = []

    def add(self, messages):
        self.values += [value for _, value in messages]

    def wait(self, seconds, past_errors=True):
        return True

    def take(self):
        taken, self.values = self.values, []
        return [json.loads(value) for value in taken]


def by_every_way(path, settings, is_message=True, record_ms=0):
    """As a file, as a message, and polled: by the same daemon, and as a file with these settings and with none."""
    settings = changed(settings, time={"slot": "1m"})
    wanted = as_file(path, settings)
    if is_message:
        assert as_messages([path.read_bytes()], settings, record_ms)[0] == wanted
    Poller(settings, Folder(path, settings, is_patient=False), Memory(None), sent := Collector()).once()
    assert as_messages(sent.values, settings) == (wanted, [])
    (printed := path.with_name("printed.jsonl")).write_bytes(b"\n".join(sent.values))
    assert as_file(printed, settings) == as_file(printed, Settings(time={"slot": "1m"})) == wanted
    return wanted


class Agency:
    """On loopback. `answer` is a status, headers and a body; or a function that returns or writes them."""

    def __init__(self, pem=None):
        self.answer, self.requests, agency = (404, {}, b""), [], self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                agency.requests.append(self)
                if found := agency.answer(self) if callable(agency.answer) else agency.answer:
                    status, headers, body = found
                    self.send_response(status)
                    for name, value in {"Content-Length": len(body), **headers}.items():
                        self.send_header(name, str(value))
                    self.end_headers()
                    self.wfile.write(body)

            def log_message(self, *arguments):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.handle_error = lambda *arguments: None  # clients may hang up
        if pem:
            (context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(pem)
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        self.url = f"http{'s' * bool(pem)}://127.0.0.1:{self._server.server_port}"

    def serve(self, text, **headers):
        self.answer = (
            200,
            {name.replace("_", "-"): value for name, value in headers.items()},
            text.encode() if isinstance(text, str) else text,
        )

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *error):
        self._server.shutdown()
        self._server.server_close()
