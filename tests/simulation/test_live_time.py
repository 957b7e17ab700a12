"""Feeds at the wall clock's own pace: backfills, ids that come and go, and silences."""

from datetime import datetime
from random import Random

import pytest

from stream_tatsi.engine.forecasting import Forecasting
from stream_tatsi.engine.output.ledger import REVISION_STEP
from stream_tatsi.formats.files.reader import read_feed
from tests.simulation.test_disorder import DAY, HOUR, YEAR, feed, readings_in_window, speed
from tests.simulation.world import INPUT, World
from tests.support.data import MONDAY, stamp

SENSORS, SLOT = 30, 60
LIVE = {"time": {"slot": "1m", "grace": "10s"}, "sensors": {"stuck_after": "0s", "screen_spikes": False}}


def now(world):
    return world.scheduler.now - 1000


def send(world, first, end, stamping, sensors=range(SENSORS), step=SLOT):
    """Readings of the past, all at once."""
    partitions = len(world.cluster.topics[INPUT].partitions)
    for seconds in range(first, end, step):
        for n in sensors:
            stamped = {"copied": seconds + 1e-9, "sent": None, "arrived": seconds + 2}[stamping]
            world.send(n % partitions, f"s{n}", seconds, speed(n, seconds), stamped)


def live(world, slots, stamping="copied"):
    for _ in range(slots):
        world.run(-now(world) % SLOT + 1)
        send(world, int(now(world)), int(now(world)) + 1, stamping)


def slots_behind(world, machine):
    last = datetime.fromisoformat(machine.status.overview()["shards"][0]["last_slot"]).timestamp() - MONDAY
    return (now(world) - last) // SLOT - 1


def assert_time_stayed(world, machine):
    assert machine.metric("time_corrections_total") == 0 and slots_behind(world, machine) <= 2
    assert max((value["revision"] for value in world.messages()), default=0) < REVISION_STEP


@pytest.mark.parametrize("partitions", [1, 3])
@pytest.mark.parametrize("stamping", ["copied", "sent", "arrived"])
def test_a_backfill_from_before_the_start_is_only_late(stamping, partitions):
    with World(partitions=partitions, output={"include_observed": True}, **LIVE) as world:
        machine = world.machine().start()
        live(world, 4)
        send(world, -10 * HOUR, -9 * HOUR, stamping)
        live(world, 4)
        assert_time_stayed(world, machine)
        assert {value["source"] for value in world.messages()} == {"observed"}
        assert sum(readings_in_window(machine).values()) == SENSORS * (60 + 5)
        assert machine.metric("readings_total", outcome="late") == SENSORS * 60


def test_history_that_is_sent_again_changes_nothing(tmp_path):
    rows = [f"s{n},{stamp(at)},{speed(n, at)}" for at in range(-11 * HOUR, 0, SLOT) for n in range(SENSORS)]
    (path := tmp_path / "history.csv").write_text("\n".join(["sensor_id,timestamp,speed", *rows]))
    with World(partitions=1, **LIVE) as world:
        machine = world.machine().start(read_feed([path], world.settings))
        live(world, 4)
        send(world, -10 * HOUR, -9 * HOUR, "copied")
        live(world, 4)
        assert_time_stayed(world, machine)
        assert world.messages() == []


def test_the_backfill_of_an_outage_that_was_leapt_over_takes_the_place_of_its_estimates():
    with World(partitions=2, **LIVE) as world:
        send(world, -10 * HOUR, -9 * HOUR, "copied")
        machine = world.machine().start()
        live(world, 4)
        assert "have leapt" in world.log
        send(world, -9 * HOUR, -7 * HOUR, "copied")
        live(world, 4)
        assert_time_stayed(world, machine)
        assert world.broken_promises(0) == [] and world.log.count("backfill") == 1


def test_a_replay_of_the_past_does_not_go_back_to_before_its_start():
    with World() as world:
        machine = world.machine().start()
        feed(world, 0, DAY, -YEAR)
        world.run(20)
        feed(world, -2 * DAY, -DAY, -YEAR)
        feed(world, DAY, DAY + HOUR, -YEAR)
        world.run(20)
        assert machine.metric("time_corrections_total") == 0 and len(readings_in_window(machine)) == 2


@pytest.mark.parametrize(("leap", "silence"), [(8 * HOUR, "3d"), (2 * DAY, "3d"), (2 * DAY, "2h"), (40 * DAY, "3d")])
def test_going_back_from_a_leap_that_was_right_after_all_erases_no_reading(leap, silence):
    """In a replay nothing tells the backfill of an outage from clocks that have been put right."""
    with World(time={"window_days": 4, "max_silence": silence}, output={"include_observed": True}) as world:
        machine, outage = world.machine().start(), 4 * DAY + HOUR
        for first, end in [(0, outage), (outage + leap, outage + leap + 9 * HOUR), (outage, outage + 3 * HOUR)]:
            feed(world, first, end)
            world.run(30)
        assert machine.metric("time_corrections_total") == 1
        feed(world, outage + leap + 9 * HOUR, outage + leap + 12 * HOUR)
        world.run(60)
        assert world.broken_promises(outage + leap + 10 * HOUR, since=outage + leap) == []
        assert world.broken_promises(outage + 3 * HOUR) == []
        assert list(readings_in_window(machine).values())[-1] > 5 * 2 * 10


def test_misdated_readings_stay_out_when_their_slots_come_round():
    with World() as world:
        world.machine().start()
        for first, end, error in [(0, DAY, 0), (DAY, DAY + 6 * HOUR, DAY + 1800), (DAY + 6 * HOUR, 3 * DAY, 0)]:
            feed(world, first, end, error, sound=not error)
            world.run(30)
        assert "time had gone wrong" in world.log and world.broken_promises(3 * DAY - HOUR, DAY + 6 * HOUR) == []


def test_slots_published_in_a_wrong_leap_are_still_outranked_after_an_inexact_recovery(monkeypatch):
    monkeypatch.setattr("stream_tatsi.service.state.journal._MOST_ENTRIES", 0)
    with World(output={"include_observed": True}) as world:
        machine = world.machine().start()
        for first, end, error in [(0, DAY, 0), (DAY, DAY + 3 * HOUR, DAY), (DAY + 3 * HOUR, DAY + 9 * HOUR, 0)]:
            feed(world, first, end, error, sound=not error)
            world.run(30)
        machine.process.kill()
        machine.start(model={"rank": 3})
        world.run(60)
        feed(world, DAY + 9 * HOUR, 3 * DAY)
        world.run(60)
        assert "cannot be repeated exactly" in world.log
        assert world.broken_promises(3 * DAY - HOUR, since=DAY + 3 * HOUR) == []


def deliver(world, until, sources):
    """`sources` give (sensor, seconds). Three readings in a hundred come up to four slots late."""
    random = Random(0)
    for sensor, seconds in sources:
        delay = random.uniform(20, 4 * SLOT) if random.random() < 0.03 else 1
        if 0 <= seconds < until:
            reading = 0, sensor, seconds, round(random.uniform(40, 60), 1)
            world.scheduler.after(seconds + delay, lambda reading=reading: world.send(*reading))


@pytest.mark.parametrize("lifetime", [1, 60], ids=["an id for each reading", "for five slots"])
def test_ids_that_come_and_go_hold_no_slot_up(lifetime):
    with World(partitions=1, model={"refit_every": "1d"}, **LIVE) as world:
        machine, end = world.machine().start(), 40 * SLOT
        sound = [(f"s{n}", at + 2 * n) for at in range(0, end, SLOT) for n in range(SENSORS)]
        passing = [
            (f"probe {n} {(at // 5 + n) // lifetime}", at) for at in range(0, end, 5) for n in range(lifetime // 4 + 1)
        ]
        deliver(world, end, sound + passing)
        world.run(end)
        assert slots_behind(world, machine) <= 2 and "wall clock" not in world.log


def test_a_burst_of_new_ids_with_the_wrong_time_moves_nothing():
    with World(partitions=1, **LIVE) as world:
        send(world, -HOUR, 0, "copied")
        machine = world.machine().start()
        live(world, 1)
        for n in range(3 * SENSORS):
            world.send(0, f"stray {n}", HOUR, 50, HOUR, sound=False)
        live(world, 2)
        assert 0 <= slots_behind(world, machine) <= 2


def test_a_few_quick_sensors_among_many_slow_ones_are_no_silence():
    with World(partitions=1, **LIVE) as world:
        machine, end = world.machine().start(), 59 * SLOT
        slow = [(f"s{n}", at) for at in range(0, end, 10 * SLOT) for n in range(SENSORS)]
        deliver(world, end, slow + [(f"quick {n}", at + n) for at in range(0, end, 20) for n in range(3)])
        world.run(end)
        assert slots_behind(world, machine) <= 2 and "silent" not in world.log


def test_a_poller_that_only_repeats_itself_is_no_silence_but_time_goes_on():
    with World(partitions=1, **LIVE) as world:
        machine = world.machine().start()
        live(world, 2)
        for _ in range(20):
            send(world, SLOT + 1, SLOT + 2, "sent")
            world.run(20)
        assert slots_behind(world, machine) <= 1 and "only repeats" in world.log and "silent" not in world.log


@pytest.mark.parametrize("silent_for", [20, 200])
@pytest.mark.parametrize("away", ["paused", "stopped", "killed", "cut off"])
def test_time_spent_away_during_a_silence_is_made_up_and_the_feeds_return_is_logged(away, silent_for):
    with World(**LIVE) as world:
        machine = world.machine().start()
        live(world, 3, "sent")
        world.run(silent_for)
        machine.process.paused_until = world.scheduler.now + 300 * (away == "paused")
        world.cluster.fail("down", 300 * (away == "cut off"))
        {"stopped": machine.stop, "killed": machine.process.kill}.get(away, lambda: None)()
        world.run(300)
        if not machine.running:
            machine.start()
        world.run(100 if silent_for < SLOT else 30)
        assert slots_behind(world, machine) <= 1 and "the feed is silent" in world.log
        live(world, 3, "sent")
        assert world.log.count("the feed is back") == 1 and world.broken_promises(now(world) - 3 * SLOT) == []


def test_a_slots_estimates_are_on_the_broker_before_its_forecasts_are_made(monkeypatch):
    with World(forecast={"ahead": ["5m"]}, **LIVE) as world:
        drain, on_broker = Forecasting.drain, []

        def noting(forecasting):
            on_broker.append(len(world.messages()))
            return drain(forecasting)

        monkeypatch.setattr(Forecasting, "drain", noting)
        world.machine().start()
        live(world, 3)
        for _ in range(6):  # one sensor falls silent, so each slot has one estimate
            world.run(SLOT)
            send(world, int(now(world)), int(now(world)) + 1, "copied", range(1, SENSORS))
        world.run(SLOT / 2)
        estimates = len(world.messages())
        assert estimates >= 4 and on_broker[-estimates:] == list(range(1, estimates + 1))
