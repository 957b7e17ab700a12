"""`stream-tatsi poll` as a process, between a web server and a broker."""

import gzip
import json
import shlex
import shutil

import pytest

from stream_tatsi.service.kafka.partitioning import partition_of
from tests.service.test_outages import stopped
from tests.service.test_polling import KEY, minute
from tests.service.test_polling import agency as agency
from tests.support.data import reading, stamp
from tests.support.datex import document, flow, record, site, speed, table
from tests.support.registries import SmallRegistry
from tests.support.rig import COMMAND, ROOT, until
from tests.test_docs import blocks


def test_a_dry_run_prints_a_file_that_impute_reads_and_leaves_nothing_behind(agency, cli, tmp_path):
    agency.serve(document(site("a", flow(600), speed(100), flow(300), speed(70)), site("b", speed(-1))))
    done = cli("poll", f"{agency.url}/?key={KEY}", "--once", "--dry-run", "--header", f"X-Key: {KEY}")
    assert KEY not in done.stderr and agency.requests[0].headers["X-Key"] == KEY and not list(tmp_path.iterdir())
    (tmp_path / "polled.jsonl").write_text(done.stdout)
    assert "a,2024-05-16T08:00:00Z,90.0,observed" in cli("impute", "polled.jsonl", "--live", "-o", "-").stdout
    agency.serve(minute(0, a=-1))
    assert "no usable reading" in cli("poll", agency.url, "--once", "--dry-run", code=2).stderr
    agency.answer = 500, {}, b""
    assert "answers 500" in cli("poll", agency.url, "--once", "--dry-run", code=1).stderr
    assert "is no folder" in cli("poll", "agency.invalid/feed", "--once", "--dry-run", code=2).stderr


def test_once_after_once_sends_each_reading_once_under_its_sensors_key(rig, agency, cli):
    config = rig.config()
    for text, said in ((minute(0, a=50, b=60), "Sent 2 new"), (minute(0, a=50, b=60, c=70), "Sent 1 new")):
        agency.serve(text)
        assert said in cli("poll", agency.url, "--once", "-c", config).stdout
    found = sorted((one.key, one.partition, json.loads(one.value)["sensor_id"]) for one in rig.records(rig.input))
    assert found == [(name.encode(), partition_of(name.encode(), 3), name) for name in "abc"]
    missing = rig.config(kafka={"input_topic": "no such/topic"})
    assert "topic name" in cli("poll", agency.url, "--once", "-c", missing, code=2).stderr


@pytest.mark.slow
def test_a_small_registry_gets_readings_and_corrections_in_the_input_format(rig, written, cli):
    lanes = [{"lane": 1, "count": 1, "speed": 40}, {"lane": 2, "count": 3, "speed": 80}]
    rows = [{"sensor_id": "a", "timestamp": stamp(60 * n), "lanes": lanes, "replace": bool(n)} for n in (0, 1)]
    with SmallRegistry() as registry:
        config = rig.config(input={"format": "avro", "valid_when": ["speed>0"]}, registry={"url": registry.url})
        cli("poll", written(json.dumps(rows), "in.json"), "--once", "-c", config)
        said = cli("check", "-c", config).stdout
    assert "80, lane 2, weight 3\n" in said and "80, lane 2, weight 3, a correction" in said


def test_check_fails_on_a_feed_of_which_nothing_is_usable(rig, cli):
    rig.send(*(reading("a", 60 * n) for n in range(3)))
    said = cli("check", "-c", rig.config(), "--preset", "nyc-archive", code=2).stderr
    assert "None of the latest 3 readings is usable: 3 are no reading" in said


@pytest.mark.slow
def test_readings_wait_while_the_broker_is_away_and_polling_goes_on(rig, broker, agency, cli):
    agency.serve(minute(0))
    poller = rig.spawn([*COMMAND, "poll", agency.url, "--every", "200ms", "-c", rig.config()]).ready()
    until(lambda: poller.metric("poll_messages_total", outcome="sent") == 1)
    with stopped(broker):
        for number in (1, 2, 3):
            agency.serve(minute(number))
            until(lambda: poller.metric("poll_readings_total", outcome="new") == number + 1)  # noqa: B023
        until(lambda: poller.metric("poll_broker_reachable") == 0)
        assert (poller.get("readyz")[0], poller.get("healthz")[0]) == (503, 200) and poller.metric("poll_waiting_bytes")
        assert "Cannot reach Kafka" in cli("poll", agency.url, "--once", "-c", rig.config(), code=1).stderr
    poller.ready()
    assert poller.stop() == 0 and "Traceback" not in poller.log
    assert {one["timestamp"][14:16] for one in rig.messages(rig.input)} == {"00", "01", "02", "03"}


@pytest.mark.slow
def test_the_steps_from_a_url_with_outages_to_estimates(rig, agency, monkeypatch):
    """The README's two commands, with a minute of the feed for each request."""
    shutil.copytree(ROOT / "configs", rig.folder / "configs")
    listed = table(record("s0", ("Flow", "lane1", "anyVehicle"), ("Speed", "lane1", "anyVehicle")))
    (rig.folder / "measurement_current.xml.gz").write_bytes(gzip.compress(listed.encode()))
    for key, value in rig.sections["kafka"].items():
        monkeypatch.setenv(f"STREAM_TATSI_KAFKA__{key.upper()}", value)
    monkeypatch.setenv("STREAM_TATSI_HTTP__PORT", "0")
    monkeypatch.setenv("STREAM_TATSI_POLL__EVERY", "100ms")

    def answer(request):
        number = min(len(agency.requests), 60)
        present = [n for n in range(12) if n or not 20 <= number < 40]
        sites = (site(f"s{n}", flow(600), speed(60 + n + number % 3), time=stamp(60 * number)) for n in present)
        body = gzip.compress(document(*sites).encode())
        return {10: (503, {}, b""), 11: (200, {}, b"<html>Down"), 12: (200, {}, body[:99])}.get(number, (200, {}, body))

    agency.answer = answer
    (block,) = [block for block in blocks("sh", [ROOT / "README.md"]) if " poll " in block]
    lines = [shlex.split(line, comments=True)[1:] for line in block.splitlines()]
    poll, run = ([agency.url if "://" in word else word for word in words] for words in lines)
    poller, daemon = (rig.spawn([*COMMAND, *words], cwd=rig.folder) for words in (poll, run))
    until(lambda: len({one["timestamp"] for one in rig.messages() if one["sensor_id"] == "s0"}) >= 4, 200)
    assert all(55 < one["speed"] < 80 for one in rig.messages()) and not rig.records(rig.rejected)
    assert [poller.metric("poll_attempts_total", result=one) for one in ("refused", "unreadable", "cut_short")] == [
        1
    ] * 3
    assert poller.get("readyz") == (200, "ok\n") and poller.stop() == daemon.stop() == 0
