"""Several measures from one `run`, on a real broker."""

import csv
import json
from dataclasses import replace
from datetime import datetime
from itertools import pairwise

import pytest

from stream_tatsi.formats.files.reader import read_feed
from stream_tatsi.offline.city import simulate
from stream_tatsi.settings import Settings, each_measure
from tests.support.data import reading, real, write_csv
from tests.support.pems import pems_sums
from tests.support.rig import undisturbed, until

ALL = ["speed", "flow", "occupancy"]
CITY = simulate(sensors=12, days=2, slots=48)


def with_measures(rig, measures):
    topics = {f"{name}_topic": f"{rig.name}.{name}" for name in ALL[1:]}
    rig.configure(input={"measures": measures}, kafka=topics | {"create_topics": True})
    return each_measure(rig.settings)


def published(rig, settings):
    values, topic = {}, settings.kafka.output_topic
    for value in rig.messages(topic) if rig.partitions_of(topic) else ():
        assert values.setdefault((value["sensor_id"], value["timestamp"], value["revision"]), value) == value
    return values


def expect(rig, feeds):
    for feed in feeds:
        wanted = undisturbed(feed, feed.settings)
        until(lambda: len(published(rig, feed.settings)) >= len(wanted), every=0.3)  # noqa: B023
        assert published(rig, feed.settings) == wanted


@pytest.mark.slow
def test_measures_are_added_to_a_running_installation_and_each_survives_a_kill(rig, cli):
    feeds = [CITY.feed(one) for one in with_measures(rig, ALL).values()]
    history, times = write_csv(feeds[0], rig.folder / "speeds.csv"), feeds[0].times
    edges = [0, times[len(times) // 3], times[2 * len(times) // 3], times[-1] + 1]
    first, second, third = (
        [feed.only((feed.times >= start) & (feed.times < end)) for feed in feeds] for start, end in pairwise(edges)
    )
    daemon = rig.start(input={"measures": ["speed"]})
    rig.replay(first)
    until(lambda: daemon.metric("readings_total", outcome="accepted") == len(first[0]))
    assert daemon.stop() == 0 and "[speed]" not in daemon.log

    daemon = rig.start("--history", history).ready()
    daemon.says(r"\[speed\] Shard all: restored")
    daemon.says(r"\[flow\] Starting without history")
    rig.replay(second)
    until(lambda: daemon.metric("estimates_total", measure="occupancy"))
    daemon.kill() if rig.broker.name == "apache" else daemon.stop()  # the embedded broker never drops a dead member
    daemon = rig.start()
    rig.replay(third)
    rig.finish(feeds[0])
    expect(rig, feeds)

    status = json.loads(daemon.ready().get("api/status?measure=flow")[1])
    assert (status["unit"], status["measures"]) == ("vehicles", ALL) and daemon.get("api/status?measure=x")[0] == 400
    assert daemon.metric("sensors") == 36 and daemon.get("metrics")[1].count("\nprocess_cpu_seconds_total") == 1
    told = cli("notices", "add", CITY.ids[0], "ignore", "--from", "2024-05-01T00:00Z", "-c", rig.config())
    assert told.stderr.count("The running daemon has taken this up.") == 1
    until(lambda: daemon.metric("notices") == 3)
    rig.send(b"{", reading("a", 0) | {"flow": "many"})
    until(lambda: len(rig.messages(rig.rejected)) >= 2)
    assert daemon.stop() == 0
    assert sorted(one["reason"] for one in rig.messages(rig.rejected)) == ["bad_flow", "bad_json"]


@pytest.mark.slow
def test_the_state_commands_cover_every_measure_or_the_one_that_is_named(rig, cli):
    feeds, config = [CITY.feed(one) for one in with_measures(rig, ALL[:2]).values()], rig.config()
    daemon = rig.start()
    rig.replay(feeds)
    rig.finish(feeds[0])
    expect(rig, feeds)
    assert daemon.stop() == 0

    def models(config=config):
        parts = cli("state", "show", "--offline", "-c", config).stdout.split("[flow]")
        return ["12 sensors" in part for part in parts]

    assert cli("state", "backup", "both.zip", "-c", config).stdout.count("12 sensors") == 2
    cli("state", "reset", "--measure", "flow", "--yes", "-c", config)
    assert models() == [True, False]
    cli("state", "reset", "--yes", "-c", config)
    assert models() == [False, False]
    hourly = rig.config(time={"slot": "1h"}, input={"measures": ALL})
    assert "has no occupancy" in cli("state", "restore", "both.zip", "--yes", "-c", hourly).stdout
    assert models(hourly) == [True, True]
    daemon = rig.spawn([*daemon.process.args[:4], "-c", hourly]).ready()
    readings = json.loads(daemon.get(f"api/sensor?measure=flow&id={CITY.ids[0]}")[1])["readings"]
    truth = CITY.values("flow")[0, 1].reshape(24, 2).sum(axis=1)
    whole = ~CITY.lost[0, 1].reshape(24, 2).any(axis=1)
    assert [readings[hour] for hour in range(23) if whole[hour]] == pytest.approx(truth[:23][whole[:23]], abs=0.5)


def test_occupancies_in_fractions_are_not_published_and_the_daemon_and_check_say_why(rig, cli):
    settings = with_measures(rig, ["occupancy"])["occupancy"]
    rig.configure(output={"include_observed": True})
    daemon = rig.start()
    rig.send([reading(n % 20, 1800 * (n // 20)) | {"occupancy": 0.07} for n in range(200)])
    daemon.says("set input.occupancy_unit")
    assert until(lambda: daemon.get("readyz")[0] == 503) and not published(rig, settings)
    checked = cli("check", "-c", rig.config(), code=2)
    assert "input.occupancy_unit" in checked.stdout + checked.stderr


@pytest.mark.slow
def test_the_real_pems_file_gives_its_sums_from_the_file_and_through_kafka(rig, cli):
    path = real("raw/pems_raw_2012_01_23.txt.gz")
    sums = {cell: pytest.approx(total, abs=0.01) for cell, total in pems_sums(path).items()}
    rig.configure(time={"slot": "5m"}, input={"preset": "pems-raw"}, sensors={"stuck_after": "0s"})
    rig.configure(output={"include_observed": True})
    flows, config = with_measures(rig, ALL)["flow"], rig.config()
    rig.start()

    def counted(values):
        slots = (int(datetime.fromisoformat(value["timestamp"]).timestamp()) // 300 for value in values)
        cells = zip(values, slots, strict=True)
        return {(v["sensor_id"], slot): float(v["flow"]) for v, slot in cells if v["source"] == "observed"}

    for kind in (["--live"], []):
        table = cli("impute", path, *kind, "--measure", "flow", "-o", "-", "-c", config).stdout
        assert counted(list(csv.DictReader(table.splitlines()))) == sums
    cli("replay", path, "--speed", "max", "--batch", "50", "-c", config)
    rig.finish(replace(read_feed([path], Settings(input={"preset": "pems-raw"})), settings=flows))
    until(lambda: len(counted(list(published(rig, flows).values()))) >= len(sums), every=0.3)
    assert counted(list(published(rig, flows).values())) == sums and len(sums) > 2100
