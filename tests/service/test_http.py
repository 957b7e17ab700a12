"""Whatever HTTP clients do, the daemon goes on, and answers its probes."""

import json
import resource
import socket
import struct
import threading
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

import pytest

from stream_tatsi.service.monitoring import server
from stream_tatsi.settings import HttpSettings
from tests.support.rig import fetch, undisturbed, until


def connected(url, opening=b""):
    client = socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=30)
    with suppress(ConnectionError):
        client.sendall(opening)
    return client


def test_slow_and_rude_clients_stop_neither_probes_nor_checkpoints_and_leave_the_log_clean(rig, feed):
    few_files = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (200, 200))}
    daemon = rig.start(options=few_files, log={"format": "json"}).ready()
    with ExitStack() as clients:
        for n in range(640):
            client = clients.enter_context(connected(daemon.url, b"GET /api/status HTTP/1.1\r\nHost: x\r\n"))
            if n % 8 == 0:
                client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                client.close()
        assert daemon.get("healthz")[0] == daemon.get("metrics")[0] == 200
        rig.replay(feed)
        rig.finish(feed)
        rig.expect(undisturbed(feed, rig.settings))
        until(lambda: rig.committed() == len(feed) + rig.partitions)
    assert {json.loads(line)["level"] for line in daemon.log.splitlines()} == {"info"}


def test_a_request_that_trickles_in_is_cut_off(monkeypatch):
    monkeypatch.setattr(server, "MAX_SECONDS", 0.3)
    with server.serving(HttpSettings(port=0), None) as url, connected(url, b"GET /") as client:

        def is_cut_off():
            with suppress(ConnectionError):
                return not client.send(b"x")
            return True

        until(is_cut_off, 20)


@pytest.mark.parametrize("request_", [b"GET /" + b"x" * 330_000, b"\x16\x03\x01 not HTTP\r\n\r\n"], ids=["long", "TLS"])
def test_what_is_too_long_or_is_no_request_is_refused(request_):
    with (
        server.serving(HttpSettings(port=0), None) as url,
        connected(url, request_) as client,
        suppress(ConnectionError),
    ):
        assert client.recv(12) in (b"", b"HTTP/1.1 400", b"HTTP/1.1 431")


def test_probes_and_scrapes_do_not_wait_behind_slow_questions():
    release, asked = threading.Event(), []

    def answer(request):
        if request.path.startswith("/api"):
            asked.append(release.wait(30))
        return server.Reply(200, "text/plain", [request.path.encode()])

    with server.serving(HttpSettings(port=0), answer) as url, ExitStack() as clients:
        for _ in range(100):
            clients.enter_context(connected(url, b"GET /api/x HTTP/1.0\r\n\r\n"))
        assert fetch(url + "readyz") == (200, "/readyz") and fetch(url + "metrics") == (200, "/metrics")
        assert not asked
        release.set()


def test_a_fault_in_an_answer_is_logged_with_its_traceback(logged):
    with server.serving(HttpSettings(port=0), lambda *_: 1 / 0) as url:
        assert fetch(url + "api/x")[0] == 500
    assert logged[-1].exc_info[0] is ZeroDivisionError
