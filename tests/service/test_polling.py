"""The poller against real servers and folders, with a list in place of Kafka."""

import gzip
import json
import logging
import os
import threading
import time
from email.utils import formatdate
from itertools import pairwise

import pytest
import trustme

from stream_tatsi.errors import InputError, SettingsError, StreamTatsiError
from stream_tatsi.service.polling import folder as folders
from stream_tatsi.service.polling import memory as memories
from stream_tatsi.service.polling.folder import Folder
from stream_tatsi.service.polling.memory import Memory, file_for
from stream_tatsi.service.polling.poller import Poller
from stream_tatsi.service.polling.web import Web
from stream_tatsi.settings import Settings
from tests.support.datex import document, record, site, speed, table
from tests.support.rig import until
from tests.support.sources import Agency, Collector

KEY = "s3cret-key-value"


def minute(number, **speeds):
    return document(
        *(site(name, speed(kmh), time=f"2024-05-16T08:{number:02}:00Z") for name, kmh in (speeds or {"a": 50}).items())
    )


class Watch(Collector):
    """A poller, and what it sends."""

    def __init__(self, source, memory=None, **sections):
        super().__init__()
        settings, self._stopping = Settings(**sections), False
        found = Web(source, settings) if isinstance(source, str) else Folder(source, settings, is_patient=True)
        self.poller = Poller(settings, found, Memory(memory), self)

    def once(self):
        self.poller.once()
        return [(one["sensor_id"], one["timestamp"][11:16], one.get("lanes", [one])[0]["speed"]) for one in self.take()]

    def fails(self, result, words):
        with pytest.raises(StreamTatsiError, match=words) as raised:
            self.poller.once()
        assert self.poller.problem.result == result and not self.values and KEY not in str(raised.value)

    def wait(self, seconds, past_errors=True):
        if self._stopping:
            self._stopping = False
            raise KeyboardInterrupt
        return True

    def __enter__(self):
        self._thread = threading.Thread(target=self.poller.run, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._stopping = True
        self._thread.join()


@pytest.fixture
def agency():
    with Agency() as server:
        yield server


def test_only_what_is_new_is_sent_even_by_another_process_or_from_a_cache_that_lags(agency, tmp_path):
    watch = Watch(agency.url, tmp_path / "memory.npz")
    agency.serve(minute(0, a=50, b=60))
    assert watch.once() == [("a", "08:00", 50), ("b", "08:00", 60)] and watch.once() == []
    agency.serve(minute(0, a=50, b=61, c=70))
    assert watch.once() == [("b", "08:00", 61), ("c", "08:00", 70)]
    agency.serve(minute(1))
    assert watch.once() == [("a", "08:01", 50)]
    agency.serve(minute(0, a=50, b=60))
    assert Watch(agency.url, tmp_path / "memory.npz").once() == []
    (tmp_path / "memory.npz").write_bytes(b"PK damaged")
    assert len(Watch(agency.url, tmp_path / "memory.npz").once()) == 2


def test_the_memory_is_bounded_but_keeps_a_row_that_every_document_repeats(agency, monkeypatch):
    monkeypatch.setattr(memories, "MOST_REMEMBERED", 3)
    watch, sent = Watch(agency.url), []
    for number in [*range(1, 8), 1]:
        agency.serve(document(site("stale", speed(9)), site("a", speed(50), time=f"2024-05-16T08:0{number}:00Z")))
        sent += watch.once()
    assert [name for name, *_ in sent] == ["stale", *"a" * 8]


def test_other_settings_or_another_topic_have_a_memory_of_their_own():
    others = [
        {},
        {"kafka": {"input_topic": "b"}},
        {"input": {"speed_field": "v"}},
        {"time": {"timezone": "Asia/Tokyo"}},
    ]
    assert len({file_for(url, Settings(**one)) for one in others for url in "ab"}) == 8


@pytest.mark.parametrize(("given", "asked"), [("ETag", "If-None-Match"), ("Last-Modified", "If-Modified-Since")])
def test_a_document_that_has_not_changed_is_not_fetched_again_unless_it_was_broken(agency, given, asked):
    mark, body = formatdate(time.time() - 60, usegmt=True), [minute(0)[:300]]
    agency.answer = lambda request: (
        (304, {}, b"") if request.headers[asked] == mark else (200, {given: mark}, body[0].encode())
    )
    (watch := Watch(agency.url)).fails("cut_short", "cut short")
    body[0] = minute(0)
    assert watch.once() and not watch.once()
    assert [request.headers[asked] for request in agency.requests] == [None, None, mark]


@pytest.mark.parametrize(
    ("times", "headers"), [(1, {"Content_Encoding": "gzip"}), (1, {}), (2, {"Content_Encoding": "gzip"})]
)
@pytest.mark.parametrize("text", [minute(0), "sensor_id,timestamp,speed\na,2024-05-16 08:00Z,50\n"], ids=["XML", "CSV"])
def test_gzip_as_an_encoding_as_a_file_or_as_both(agency, text, times, headers):
    body = gzip.compress(text.encode())
    agency.serve(gzip.compress(body) if times == 2 else body, **headers)
    assert Watch(agency.url).once() == [("a", "08:00", 50)] and agency.requests[0].headers["Accept-Encoding"] == "gzip"


def drip(request):
    request.wfile.write(b"HTTP/1.1 200 OK\r\n")
    for _ in range(100):
        request.wfile.write(b"X: y\r\n")
        time.sleep(0.05)


FAULTS = {
    "an error": ((503, {}, b"down"), "refused", "answers 503 Service Unavailable"),
    "a wrong key": ((401, {}, KEY.encode()), "refused", "Check its key"),
    "a page": ((200, {}, b"<!DOCTYPE html><html><body>Maintenance"), "unreadable", "HTML page"),
    "a text that quotes the key": ((200, {}, f"error,key\nbad,{KEY}\n{KEY}".encode()), "unreadable", "column"),
    "JSON that quotes the key": ((200, {}, json.dumps({KEY: "bad"}).encode()), "unreadable", r"\*\*\*"),
    "nothing": ((200, {}, b""), "unreadable", "is empty"),
    "no rows": ((200, {}, b"[]"), "unreadable", "no rows"),
    "less than promised": (
        (200, {"Content-Length": 999}, b"sensor_id,timestamp,speed\na,2024-05-16 08:00Z,5"),
        "cut_short",
        "cut short",
    ),
    "half of the XML": ((200, {}, minute(0)[:-40].encode()), "cut_short", "cut short"),
    "half of the JSON": ((200, {}, b'[{"sensor_id": "a", "speed": 5}, {"sens'), "cut_short", "cut short"),
    "half of the gzip": ((200, {}, gzip.compress(b"a,b\n" * 999)[:-9]), "cut_short", "cut short"),
    "too much": ((200, {}, bytes(200_000)), "unreadable", "max_document_bytes"),
    "too much when unpacked": ((200, {}, gzip.compress(b"a,b\n" * 10**6)), "unreadable", "max_document_bytes"),
    "no speeds": ((200, {}, minute(0, a=-1).encode()), "unusable", "no usable reading: 1 with a speed of zero"),
    "a circle": ((302, {"Location": "/"}, b""), "refused", "redirects over 10 times"),
    "a redirect to a file": ((302, {"Location": "file:///nowhere"}, b""), "unreachable", "Cannot reach"),
    "no HTTP": (
        lambda request: request.wfile.write(f"{KEY}\r\n\r\n".encode()) and None,
        "unreachable",
        "does not speak HTTP",
    ),
    "a drip": (drip, "unreachable", "poll.timeout"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_named_without_the_key_and_the_next_document_is_read(agency, fault):
    agency.answer, result, words = FAULTS[fault]
    timeout = "500ms" if fault == "a drip" else "60s"
    watch = Watch(f"{agency.url}/feed?key={KEY}", poll={"timeout": timeout}, files={"max_document_bytes": 100_000})
    watch.fails(result, words)
    agency.serve(minute(1))
    assert watch.once() == [("a", "08:01", 50)] and watch.poller.problem is None


def test_a_server_that_is_gone_is_named_by_its_host_alone():
    with Agency() as gone:
        watch = Watch(gone.url.replace("//", f"//user:{KEY}@") + f"/{KEY}?k={KEY}")
    watch.fails("unreachable", f"Cannot reach {gone.url}: Connection refused")


def test_keys_follow_a_redirect_on_their_own_server_and_to_no_other(agency, tmp_path):
    (file := tmp_path / "key").write_text(f"{KEY}\r\n")
    poll = {"headers": {"X-Token": KEY}, "header_files": {"X-Api-Key": file}, "username": "u", "password": KEY}
    with Agency() as other:
        other.serve(minute(0))
        agency.answer = lambda request: (307, {"Location": other.url if request.path == "/b" else "/b"}, b"")
        watch = Watch(f"{agency.url}/a?key={KEY}", poll=poll)
        assert watch.once()
        assert [
            (one.headers["X-Token"], one.headers["X-Api-Key"], one.headers["Authorization"][:5])
            for one in agency.requests
        ] == [(KEY, KEY, "Basic")] * 2
        assert not {"X-Token", "X-Api-Key", "Authorization", "Referer"} & set(other.requests[0].headers)
        file.write_text("renewed")
        other.answer = 403, {}, b""
        watch.fails("refused", "another host, which gets no keys")
        assert agency.requests[-1].headers["X-Api-Key"] == "renewed"


@pytest.mark.parametrize("poll", [{"headers": {"A": f"{KEY}\nB: c"}}, {"header_files": {"A": "nowhere"}}])
def test_a_key_that_cannot_be_sent_stops_it_at_the_start(agency, poll):
    with pytest.raises(SettingsError) as raised:
        Watch(agency.url, poll=poll)
    assert KEY not in str(raised.value)


def test_https_is_verified(tmp_path):
    (authority := trustme.CA()).cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    with Agency(tmp_path / "server.pem") as agency:
        agency.serve(minute(0))
        Watch(agency.url).fails("unreachable", "certificate is not trusted")
        assert Watch(agency.url, poll={"ssl_cafile": tmp_path / "ca.pem"}).once()


def test_it_backs_off_obeys_retry_after_and_reports_a_source_that_stands_still(agency, logged):
    moments, answers = [], [(500, {}, b"")] * 3 + [(429, {"Retry-After": 1}, b"")]
    agency.answer = lambda request: (
        moments.append(time.monotonic()) or (answers.pop(0) if answers else (200, {}, minute(0).encode()))
    )
    with Watch(agency.url, poll={"every": "100ms", "stale_after": "300ms"}) as watch:
        until(lambda: any("nothing new" in one.getMessage() for one in logged))
    waits = [later - earlier for earlier, later in pairwise(moments[:5])]
    assert all(wait >= least for wait, least in zip(waits, (0.1, 0.2, 0.4, 1), strict=True))
    assert len(watch.values) == 1 and watch.poller.results["refused"] == 4 and watch.poller.staleness
    assert sum("answers" in one.getMessage() for one in logged if one.levelno == logging.WARNING) == 1


def test_a_document_with_no_time_is_dated_by_its_server_and_is_not_news_for_being_fetched_again(agency):
    watch = Watch(agency.url, input={"time_from_record": True})
    for clock, wanted in (("08:00", [("a", "08:00", 50)]), ("08:01", [])):
        agency.serve("sensor,speed\na,50\n", Last_Modified=f"Thu, 16 May 2024 {clock}:00 GMT")
        assert watch.once() == wanted
    agency.serve("sensor,speed\na,51\n")
    assert watch.once()[0][2] == 51 and abs(watch.poller.newest - time.time()) < 60


@pytest.mark.parametrize(("made", "wanted"), [("05:31", "05:30"), ("06:31", "06:30")])
def test_in_the_repeated_hour_a_tables_local_time_is_the_pass_that_is_going_on(agency, made, wanted):
    agency.serve("id,time,speed\na,2024-11-03 01:30,50\n", Last_Modified=f"Sun, 03 Nov 2024 {made}:00 GMT")
    assert Watch(agency.url, time={"timezone": "America/New_York"}).once() == [("a", wanted, 50)]


def test_a_folders_files_are_taken_once_in_order_and_a_bad_one_stops_nothing(written, tmp_path):
    for name, text in {
        "2.xml": minute(2),
        "1.xml": minute(1),
        "0.xml": "<html>",
        "3.xml.part": minute(3),
        ".4.xml": minute(4),
    }.items():
        written(text, f"drop/{name}")
    watch = Watch(tmp_path / "drop", tmp_path / "memory.npz")
    with pytest.raises(InputError, match=r"0\.xml is an HTML page"):
        watch.once()
    assert [one["timestamp"][11:16] for one in watch.take()] == ["08:01", "08:02"]
    written(minute(1, a=50, b=60), "drop/1.xml")
    assert Watch(tmp_path / "drop", tmp_path / "memory.npz").once() == [("b", "08:01", 60)]


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.xml", minute(0, a=54)), ("a.csv", "id,time,speed\na,2024-05-16 08:00Z,54\n")],
    ids=["XML", "CSV"],
)
def test_a_file_that_is_still_being_written_is_waited_for_in_silence(tmp_path, monkeypatch, name, text):
    monkeypatch.setattr(folders, "STILL_FOR", 0.01)
    watch = Watch(tmp_path)
    for end in (0, 20, len(text) - 2):
        (tmp_path / name).write_text(text[:end])
        assert watch.once() == []
    (tmp_path / name).write_text(text)
    assert watch.once() == [("a", "08:00", 54)]


def test_a_last_row_with_no_line_end_is_taken_in_the_end_whatever_the_writers_clock_says(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "WHOLE_AFTER", 1.5)
    (path := tmp_path / "a.csv").write_text("id,time,speed\na,2024-05-16 08:00Z,54")
    os.utime(path, (time.time() + 3600,) * 2)
    assert until((Watch(tmp_path)).once, 20) == [("a", "08:00", 54)]


def test_a_folder_that_goes_away_is_reported_and_its_files_are_not_new_when_it_returns(written, tmp_path):
    path = written(minute(0), "drop/a.xml").parent
    watch = Watch(path)
    assert watch.once()
    path.rename(tmp_path / "away")
    watch.fails("unreachable", "No such file")
    (tmp_path / "away").rename(path)
    assert watch.once() == [] and watch.poller.readings["repeat"] == 0


def test_a_site_table_that_changes_is_read_again_and_a_broken_one_is_not_used(agency, written):
    both = [("Speed", "lane1", "car"), ("Speed", "lane1", "anyVehicle")]
    watch = Watch(agency.url, input={"site_table": written(table(record("other", *both)), "t.xml")})
    for number, text in enumerate([table(record("a", *both)), "<half"]):
        written(text, "t.xml")
        agency.serve(document(site("a", speed(70), speed(50), time=f"2024-05-16T08:0{number}:00Z")))
        watch.poller.once()
        assert [lane["speed"] for lane in watch.take()[0]["lanes"]] == [50]
