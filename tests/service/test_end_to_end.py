import csv
import json
from datetime import datetime

import jsonschema
import numpy as np
import pytest

from stream_tatsi.formats.files.reader import read_feed
from stream_tatsi.formats.messages.schemas import json_schema
from stream_tatsi.offline.city import simulate
from stream_tatsi.settings import Settings
from tests.support.data import MONDAY, reading, real, stamp, write_csv
from tests.support.pems import pems_means
from tests.support.rig import undisturbed, until


@pytest.mark.parametrize("source", ["simulated", "nyc_28d.npz"])
def test_a_replayed_file_gives_the_values_of_impute_live_and_every_reading_is_counted(rig, cli, source):
    if source == "simulated":
        feed = simulate(sensors=24, days=3, slots=48).feed()
    else:
        feed = read_feed([real(source)], Settings())
        feed = feed.only((feed.times < feed.times[0] + 36 * 3_600_000) & (feed.sensors < 40))
        rig.configure(time={"slot": "5m", "timezone": "America/New_York"}, input={"unit": "mph"})
    rig.configure(output={"include_observed": True})
    path, daemon = write_csv(feed, rig.folder / "history.csv"), rig.start()
    cli("impute", path, "--live", "-o", "live.csv", "--config", rig.config())
    cli("replay", path, "--speed", "max", "--config", rig.config())
    rig.finish(feed)
    rig.expect(undisturbed(feed, rig.settings))

    with (rig.folder / "live.csv").open() as file:
        table = {(row["sensor_id"], row["timestamp"], 0): row for row in csv.DictReader(file)}
    first = {key: value for key, value in rig.published().items() if not value["revision"]}
    assert {key: {k: "" if v is None else str(v) for k, v in value.items()} for key, value in first.items()} == table
    assert daemon.metric("readings_total", outcome="accepted") == len(feed)
    assert daemon.metric("readings_total") == len(feed) + rig.partitions
    assert daemon.metric("estimates_total") + daemon.metric("observed_values_total") == len(rig.messages())
    assert daemon.metric("refits_total", result="failed") == 0
    assert daemon.metric("refit_duration_seconds_count") == daemon.metric("refits_total", result="adopted") > 0
    assert all(record.key.decode() == json.loads(record.value)["sensor_id"] for record in rig.records(rig.output))
    jsonschema.validate(rig.messages()[-200:], {"type": "array", "items": json_schema("output")})
    assert "sim-road" not in daemon.get("metrics")[1]
    assert daemon.stop() == 0
    assert rig.committed() == len(feed) + rig.partitions


def test_arrays_of_readings_give_the_same_values(rig, feed):
    rig.replay(feed, batch=50)
    rig.finish(feed)
    rig.start()
    rig.expect(undisturbed(feed, rig.settings))


def test_partitions_that_run_ahead_are_paused_without_changing_a_value(rig, feed):
    rig.replay(feed)
    rig.finish(feed)
    daemon = rig.start(fault=("little-room", 10), **{"kafka.client": {"max_poll_records": 100}})
    rig.expect(undisturbed(feed, rig.settings))
    assert "Paused" in daemon.log


def test_bad_messages_are_dead_lettered_and_the_rest_of_an_array_is_kept(rig):
    rig.configure(input={"max_message_bytes": 50_000}, sensors={"max_count": 3})
    good = json.dumps(reading("a", 0))
    bad = {
        b'{"sensor_id": "a", "time': "bad_json",
        b'{"sensor_id": "\xff\xfe"}': "bad_utf8",
        None: "tombstone",
        good.replace("50.0", "NaN").encode(): "bad_speed",
        good.replace("50.0", "1e999").encode(): "bad_speed",
        good.replace("50.0", "true").encode(): "bad_speed",
        b"[" * 20_000 + b"]" * 20_000: "bad_json",
        b" " * 60_000: "too_large",
        good.replace('"a"', json.dumps("x" * 300)).encode(): "bad_sensor_id",
        f'[{good}, {{"speed": 3}}, {json.dumps(reading("b", 1))}]'.encode(): "missing_field",
        json.dumps(reading("a", 2, 900)).encode(): "implausible",
    }
    rig.send(*bad, *[b"{"] * 300, partition=1)
    daemon = rig.start()
    until(lambda: daemon.metric("dead_letters_total") == len(bad) + 300)
    rig.send(reading("c", 3), reading("flood", 4), partition=1)
    letters = until(lambda: len(found := rig.messages(rig.rejected)) == len(bad) + 301 and found)
    letters.sort(key=lambda letter: letter["offset"])
    assert [letter["reason"] for letter in letters[: len(bad)]] == list(bad.values())
    assert [(letter["partition"], letter["offset"]) for letter in letters[:3]] == [(1, 0), (1, 1), (1, 2)]
    assert letters[-1]["reason"] == "too_many_sensors"
    jsonschema.validate(letters, {"type": "array", "items": json_schema("dead-letter")})
    assert daemon.metric("readings_total", outcome="accepted") == 3
    assert daemon.log.count("Rejected") <= len(bad) + 1


def test_stray_times_move_no_clock_and_late_readings_revise(make_rig):
    rig = make_rig(partitions=1)
    rig.configure(time={"slot": "5m", "window_days": 2})
    rig.send(reading("a", 86_400), {**reading("b", 0), "timestamp": "1930-12-09T00:00:00Z"})
    rig.send(*(reading(sensor, 300 * n, 50 + n) for n in range(8) for sensor in "abc" if (sensor, n) != ("c", 2)))
    rig.send(reading("c", 610, 12.5), reading("a", -3 * 86_400))
    rig.start()
    values = until(lambda: len(found := rig.messages()) >= 2 and found[-1]["source"] == "observed" and found)
    assert {(value["sensor_id"], value["timestamp"]) for value in values} == {("c", stamp(600))}
    assert [value["revision"] for value in values] == list(range(len(values)))
    assert values[-1]["speed"] == 12.5
    letters = until(lambda: len(found := rig.messages(rig.rejected)) == 3 and found)
    assert {(letter["offset"], letter["reason"]) for letter in letters} == {
        (0, "future"),
        (1, "too_old"),
        (26, "too_old"),
    }


def test_an_empty_partition_stops_holding_the_others_up(rig):
    rig.configure(time={"slot": "5m", "idle_after": "1s"})
    rig.send(*(reading(sensor, 300 * n, 50 + n) for n in range(6) for sensor in "ab" if (sensor, n) != ("b", 2)))
    daemon = rig.start()
    assert until(rig.messages)[0]["timestamp"] == stamp(600)
    assert daemon.metric("idle_partitions") == 2


@pytest.mark.slow
def test_slots_are_published_through_a_silence_up_to_the_horizon(make_rig):
    rig = make_rig(partitions=1)
    rig.configure(time={"slot": "1s", "grace": "0s", "idle_after": "1s", "max_silence": "3s"})
    rig.send(reading("a", 0), reading("a", 1))
    daemon = rig.start()
    until(lambda: daemon.metric("feed_silence_seconds") >= 3 and len(rig.messages()) >= 3)
    assert daemon.stop() == 0
    assert [value["timestamp"] for value in rig.messages()] == [stamp(2), stamp(3), stamp(4)]
    assert "the feed is silent" in daemon.log


@pytest.mark.slow
def test_history_warms_the_model_and_is_not_published(rig, feed):
    past = feed.times < (MONDAY + 2 * 86_400) * 1000
    rig.replay(feed.only(~past))
    rig.finish(feed)
    rig.configure(output={"revisions": False})
    daemon = rig.start("--history", write_csv(feed.only(past), rig.folder / "past.csv"))
    rig.expect({key: value for key, value in undisturbed(feed, rig.settings).items() if key[1] >= stamp(2 * 86_400)})
    assert daemon.stop() == 0
    rig.start("--history", rig.folder / "past.csv").says("history is not needed")


def test_other_peoples_json_is_mapped_and_check_shows_how(rig, cli):
    rig.send({"data": {"v": "41.5"}, "at": "2024-04-15 08:00:00", "ok": 0}, key=b"007")
    failed = cli("check", "--config", rig.config(), code=2)
    assert "there is no sensor_id" in failed.stdout
    rig.configure(time={"timezone": "Europe/Berlin"})
    mapping = {"sensor_from_key": True, "speed_field": "data.v", "time_field": "at", "valid_when": ["ok=0"]}
    assert "sensor '007' at 2024-04-15T06:00:00Z: 41.5\n" in cli("check", "-c", rig.config(input=mapping)).stdout


def test_check_says_what_slot_and_grace_the_feed_calls_for_and_whose_clock_is_off(rig, cli):
    sent = [
        (n * 120 + 100 * (sensor == 7), sensor, n * 120 + 7200 * (sensor == 3))
        for n in range(60)
        for sensor in range(9)
    ]
    rig.send(
        [
            reading(sensor, seconds + 12 * sensor)
            for _, sensor, seconds in sorted(sent, key=lambda row: row[0] + 12 * row[1])
        ]
    )
    advice = cli("check", "--config", rig.config(time={"slot": "5m"})).stdout
    assert 'they call for slot = "2m" and grace = "2m"' in advice and "sensor '3' is 7,2" in advice


def test_replay_keeps_a_column_value_on_one_partition(rig, cli, feed):
    lines = write_csv(feed, rig.folder / "plain.csv").read_text().splitlines()
    (rig.folder / "in.csv").write_text("\n".join([f"{lines[0]},district", *(f"{row},{row[8]}" for row in lines[1:])]))
    cli("replay", "in.csv", "--speed", "max", "--partition-by", "district", "--config", rig.config())
    assert {(record.key[:9], record.partition) for record in rig.records(rig.input)} == {
        (b"sim-road1", 1),
        (b"sim-road2", 2),
    }


def test_replay_sends_in_time_order(rig, feed):
    shuffled = np.random.default_rng(0).permutation(len(feed))
    path = write_csv(feed.only(shuffled), rig.folder / "in.csv")
    assert rig.replay(read_feed([path], rig.settings)) == len(feed)
    for partition in range(rig.partitions):
        times = [json.loads(r.value)["timestamp"] for r in rig.records(rig.input) if r.partition == partition]
        assert times == sorted(times) != []


@pytest.mark.slow
def test_the_real_pems_file_gives_weighted_means_from_the_file_and_through_kafka(rig, cli):
    path = real("raw/pems_raw_2012_01_23.txt.gz")
    means, quiet = pems_means(path), {"stuck_after": "0s", "screen_spikes": False}
    rig.configure(time={"slot": "5m"}, input={"unit": "mph"}, sensors=quiet, output={"include_observed": True})
    rig.start()

    def observed(values):
        slots = (int(datetime.fromisoformat(value["timestamp"]).timestamp()) // 300 for value in values)
        cells = zip(values, slots, strict=True)
        return {(v["sensor_id"], slot): float(v["speed"]) for v, slot in cells if v["source"] == "observed"}

    flags = ("--preset", "pems-raw", "--config", rig.config())
    table = cli("impute", path, "--live", "-o", "-", *flags).stdout
    assert observed(list(csv.DictReader(table.splitlines()))) == pytest.approx(means, abs=1e-3)
    cli("replay", path, "--speed", "max", "--batch", "50", *flags)
    rig.finish(read_feed([path], Settings(input={"preset": "pems-raw"})))
    until(lambda: len(observed(rig.messages())) == len(means))
    assert observed(rig.messages()) == pytest.approx(means, abs=1e-3) and len(means) > 1000
