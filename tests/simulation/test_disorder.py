"""Feeds as they really arrive, through a whole daemon."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from stream_tatsi.engine.output.ledger import REVISION_STEP
from tests.simulation.world import INPUT, REJECTED, World
from tests.support import released
from tests.support.data import MONDAY, stamp

HOUR, DAY, YEAR = 3600, 86_400, 365 * 86_400
TODAY = 900 * DAY  # with which a replay stamps its records
SPOILED = Path(__file__).parents[1] / "formats" / "checkpoint-1-spoiled"


def speed(sensor, seconds):
    return round(60 + 15 * np.sin(seconds / 9000 + sensor) + seconds // 7 % 3, 1)


def wrong_clock(random):
    start, size = random.uniform(0, 5 * HOUR), random.choice([-1, 1]) * random.choice([90, 600, HOUR, DAY, YEAR])
    return [
        lambda t: t + size,
        lambda t: t + size * (t > start),
        lambda t: t + size * (start < t < start + 2 * HOUR),
        lambda t: t + np.sign(size) * max(t - start, 0) // 5,
        lambda t: t if t < start else t - start - MONDAY + 946_684_800,
        lambda t: min(t, start // 1),
    ][random.integers(6)]


def delay(random):
    phase, size = random.uniform(0, HOUR), random.choice([100, 700, 2 * HOUR])
    return [
        lambda t: 1,
        lambda t: size,
        lambda t: (phase - t) % HOUR,
        lambda t: min(random.lognormal(3.5, 1.7), 3 * HOUR),
    ][random.integers(4)]


@pytest.mark.parametrize("seed", range(24))
def test_sound_sensors_end_with_their_own_readings_whatever_the_delays_repeats_and_wrong_clocks(seed):
    random, sensors, end = np.random.default_rng(seed), 20, 8 * HOUR
    partitions, every, stamping = random.choice([1, 2, 3]), random.choice([100, 300]), seed % 3
    wrong = random.choice(sensors, random.integers(5), replace=False)
    gateway, vendor = wrong_clock(random), delay(random)
    rows = []
    for sensor in range(sensors):
        clock = (gateway if seed % 2 else wrong_clock(random)) if sensor in wrong else lambda t: t
        late = vendor if seed % 4 < 2 and sensor % 5 else delay(random)
        for true in range(int(random.integers(every)), end + 5 * HOUR, every):
            # Every sensor is on time at first, because nothing is estimated for one that has not been heard of.
            arrival = true + (late(true) if true > 900 else 1)
            copies = (true < 900 or random.random() < 0.85) * (1 + (random.random() < 0.1))
            rows += [(arrival + copy * random.uniform(0, 900), sensor, float(clock(true))) for copy in range(copies)]
    with World(seed, partitions, time={"slot": "5m"}, output={"include_observed": True}) as world:
        for arrival, sensor, seconds in sorted(rows):
            stamped = [TODAY, seconds, arrival][stamping]
            world.send(sensor % partitions, f"s{sensor}", seconds, speed(sensor, seconds), stamped, sensor not in wrong)
        world.machine().start()
        world.expect_promises_kept(end, seconds=60)
        assert max(value["timestamp"] for value in world.messages()) < stamp(end + 9 * HOUR)
        assert max(value["revision"] for value in world.messages()) < REVISION_STEP


def feed(world, first, end, error=0, sound=True, step=1800):
    """Six sensors, of which one is silent in every seventh slot."""
    for seconds in range(first, end, step):
        for sensor in range(6):
            if (sensor, seconds // step % 7) != (0, 6):
                world.send(sensor % 3, f"s{sensor}", seconds + error, speed(sensor, seconds), TODAY, sound)


def readings_in_window(machine):
    engine = machine.daemon._board.member.shards[0].engine
    return {number: int((~np.isnan(speeds)).sum()) for number, speeds in engine.window.snapshot()}


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("error", [YEAR, 2 * DAY, -10 * YEAR])
def test_after_the_whole_feed_had_the_wrong_time_the_daemon_comes_back_with_its_window(error, restart):
    with World(time={"window_days": 5}) as world:
        machine = world.machine().start()
        feed(world, 0, 4 * DAY)
        world.run(20)
        before = readings_in_window(machine)
        feed(world, 4 * DAY, 4 * DAY + 3 * HOUR, error, sound=False)
        world.run(30)
        assert machine.status.overview()["shards"][0]["last_slot"] == stamp(4 * DAY + 1.5 * HOUR + error)
        if restart:
            machine.process.kill()
            machine.start()
        feed(world, 4 * DAY + 3 * HOUR, 5 * DAY - HOUR)
        world.run(40)
        assert machine.status.overview()["shards"][0]["last_slot"] == stamp(5 * DAY - 2.5 * HOUR)
        assert all(readings_in_window(machine)[day] >= count > 250 for day, count in before.items())
        assert world.broken_promises(5 * DAY - 2 * HOUR, since=4 * DAY + 3 * HOUR) == []
        assert [v["method"] for v in world.messages() if v["revision"] % REVISION_STEP == 0 and v["method"]][
            -1
        ] == "tatsi"


def test_a_checkpoint_that_the_first_release_let_one_sensor_spoil_is_mended():
    """That release made it from `released.play` and twelve readings of next year, which emptied its window."""
    first, last = released.SAVED_AFTER * HOUR, (released.SAVED_AFTER + 30) * HOUR
    with World(partitions=1, time={"slot": "1h"}, model={"rank": 3}) as world:
        shutil.copytree(SPOILED, world.folder / "a-0")
        offset = released.stored(SPOILED)["offsets"]["0"]
        for _ in range(offset):
            world.cluster.append(INPUT, 0, None, b"read by the first release")
        for value in json.loads((SPOILED / "published.json").read_text()):
            world.promises.published(value)
        for hour in range(first // HOUR, last // HOUR + 2):
            for sensor in range(2 if hour % 7 == 6 else 3):
                world.send(0, str(sensor), hour * HOUR, released.speed(sensor, hour), TODAY)
        machine = world.machine().start()
        world.expect_promises_kept(last, seconds=30)
        assert machine.metric("time_corrections_total") == 1 and "time had gone wrong" in world.log


def test_a_history_from_the_future_gives_way_to_the_feed(request):
    history = request.getfixturevalue("feed")
    history.times[:] += YEAR * 1000
    with World() as world:
        world.machine().start(history)
        feed(world, 0, 2 * HOUR)
        world.run(10)
        feed(world, 2 * HOUR, DAY)
        world.run(20)
        assert world.broken_promises(DAY - HOUR, since=2 * HOUR) == []


def test_a_row_that_is_sent_again_is_counted_every_time_and_dead_lettered_once_a_day():
    with World(partitions=1) as world:
        machine = world.machine().start()
        for seconds in range(0, 2 * DAY + HOUR, 1800):
            for sensor in range(3):
                world.send(0, f"s{sensor}", seconds, speed(sensor, seconds), TODAY)
            world.send(0, "stale", -90 * DAY, 30, TODAY, sound=False)
            world.send(0, "broken", 0, None, TODAY, sound=False)
            world.run(1)
            if seconds == 30 * HOUR:
                machine.stop()
                counted = machine.metric("readings_total", outcome="too_old")
                machine.start()
        world.run(5)
        assert sorted(letter["reason"] for letter in world.messages(REJECTED)) == ["bad_speed"] * 2 + ["too_old"] * 2
        assert counted + machine.metric("readings_total", outcome="too_old") == 98


def test_lateness_and_wrong_clocks_are_shown():
    with World(partitions=1, time={"slot": "5m"}) as world:
        for seconds in range(0, 4 * HOUR, 300):
            for sensor in range(10):
                made = seconds + {0: 720, 8: -600, 9: -600}.get(sensor, 0)
                world.send(0, f"s{sensor}", made, speed(sensor, made), seconds + 1, sound=False)
        machine = world.machine().start()
        world.run(10)
        (shard,) = machine.status.overview()["shards"]
        assert shard["wrong_clocks"] == [{"sensor_id": "s0", "seconds": 719}]
        assert machine.metric("late_ratio") == pytest.approx(0.2, abs=0.01)
        within = [machine.metric("reading_delay_seconds_bucket", le=le) for le in ("300.0", "600.0")]
        assert within == [8 * 48, 10 * 48]
