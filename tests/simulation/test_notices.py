"""The sensor list and the notices on their way to a running group."""

import json
from dataclasses import replace

import pytest

from stream_tatsi.engine.register.entries import Station
from stream_tatsi.errors import InputError
from stream_tatsi.offline.city import simulate
from stream_tatsi.service.register import log
from stream_tatsi.service.upkeep.editor import Editor
from tests.simulation.test_disorder import TODAY
from tests.simulation.world import NOTICES, World
from tests.support.data import MONDAY, stamp
from tests.support.notices import between, ms, notice, register, renamed, scaled
from tests.support.rig import undisturbed

pytestmark = pytest.mark.slow
CITY = simulate(sensors=16, days=4, slots=48, seed=3)
ONE, OTHER, NEW = CITY.ids[3], CITY.ids[11], "new"
FEED = renamed(scaled(feed := CITY.feed(), between(feed, OTHER, 50, 70), 0.6), ONE, NEW, 72)
LISTED = CITY.stations | {"spare": Station("spare", road="sim-road2", position=4.5)}
GIVEN = notice(ONE, "rename", 72, new_id=NEW), notice(OTHER, "works", 50, 70), notice(CITY.ids[5], "ignore", 55, 60)


def send(world, start, until, feed=FEED, home=lambda sensor: int("road2" in sensor), seconds=15):
    part = feed.only((feed.times >= ms(start)) & (feed.times < ms(until)))
    for sensor, time, speed in zip(part.ids[part.sensors], part.times.tolist(), part.values.tolist(), strict=True):
        world.send(home(sensor), sensor, time / 1000 - MONDAY, speed, TODAY, sound=False)
    world.run(seconds)


def published(world, until):
    assert not world.broken_promises(0)
    return {
        (v["sensor_id"], v["timestamp"], v["revision"]): v
        for v in world.messages()
        if v["timestamp"] < stamp(3600 * until)
    }


def assert_as_a_back_test(world, given, until=88, feed=FEED):
    wanted = undisturbed(replace(feed, register=given), world.settings)
    found = published(world, until)
    assert found == {key: value for key, value in wanted.items() if key[1] < stamp(3600 * until)} and len(found) > 300


def editions(world):
    return [record for record in world.cluster.archive[NOTICES] if b"history" not in record.value]


@pytest.mark.parametrize("delivery", ["at_least_once", "exactly_once"])
def test_a_running_group_gives_the_back_tests_values_through_a_kill_and_a_takeover(delivery):
    with World(partitions=2, kafka={"delivery": delivery}, state={"checkpoint_every": "1h"}) as world:
        first = world.machine().start()
        world.run(10)
        world.machine("b").start()
        world.run(10)
        assert world.tell(register(stations=LISTED)) == ["The running daemon has taken this up."]
        send(world, 0, 45)
        world.tell(given := register(*GIVEN, stations=LISTED))
        send(world, 45, 75)
        first.process.kill()
        send(world, 75, 96, seconds=60)
        assert_as_a_back_test(world, given)
        assert world.machine("b").metric("notices") == 3 and "cannot be repeated" not in world.log


def test_works_that_nobody_announced_end_for_a_silent_sensor_with_the_others_after_a_takeover():
    whole, zone = CITY.feed(complete=True), CITY.ids[1::4]
    feed = scaled(plain := CITY.feed(), sum(between(plain, sensor, 58, 82) for sensor in zone), 0.6)
    feed = feed.only(~between(feed, zone[0], 80, 88))
    with World(partitions=2, state={"checkpoint_every": "1h"}) as world:
        first = world.machine().start()
        world.run(10)
        world.machine("b").start()
        send(world, 0, 75, feed)
        first.process.kill()
        send(world, 75, 96, feed, seconds=60)
        assert_as_a_back_test(world, register(), feed=feed)
        truth = whole.values[between(whole, zone[0], 86, 86.5)].item()
        assert published(world, 88)[zone[0], stamp(3600 * 86), 0]["speed"] > 0.8 * truth


def test_notices_that_were_given_while_it_was_stopped_hold_from_the_first_slot_of_the_backlog():
    with World(partitions=2) as world:
        machine = world.machine().start()
        send(world, 0, 50)
        machine.stop()
        given = register(*GIVEN)
        assert "No daemon" in world.tell(given)[0]
        send(world, 50, 96, seconds=0)
        machine.start()
        world.run(30)
        assert_as_a_back_test(world, given)


def test_a_notice_that_comes_between_a_kill_and_the_restart_contradicts_nothing():
    with World(partitions=2, state={"checkpoint_every": "1h"}) as world:
        machine = world.machine().start()
        send(world, 0, 60)
        machine.process.kill()
        world.run(12)
        world.tell(register(notice(ONE, "ignore", 30)))
        machine.start()
        world.run(20)
        send(world, 60, 70)
        assert {key[1] for key in published(world, 68) if key[0] == ONE} >= {
            stamp(3600 * hour) for hour in range(54, 68)
        }


@pytest.mark.parametrize("trouble", ["offline", "denied", "deleted"])
def test_trouble_with_their_topic_stops_nothing_and_erases_nothing(trouble):
    with World(partitions=2) as world:
        world.tell(given := register(*GIVEN, stations=LISTED))
        machine = world.machine().start()
        send(world, 0, 40, seconds=30)
        world.cluster.delete(NOTICES) if trouble == "deleted" else world.cluster.fail((trouble, NOTICES), 1e6)
        send(world, 40, 60, seconds=30)
        assert machine.metric("notices_current") == 0 and "the notices stay as they are" in world.log
        machine.stop()
        machine.start()
        send(world, 60, 96, seconds=40)
        assert_as_a_back_test(world, given)

        world.cluster.mend()
        more = notice(OTHER, "retire", 99)
        world.command(
            lambda *beside: Editor(*beside).change(lambda now: replace(now, notices=now.notices | {more.key: more}))
        )
        assert world.run(20, lambda: machine.metric("notices") == 4) and machine.metric("listed_sensors") == 17


def test_if_the_notices_that_a_crashed_member_went_by_are_gone_its_successor_outranks_it():
    with World(partitions=2, state={"checkpoint_every": "1h"}) as world:
        machine = world.machine().start()
        send(world, 0, 40)
        world.tell(register(*GIVEN))
        send(world, 40, 75)
        machine.process.kill()
        world.cluster.delete(NOTICES)
        machine.start()
        send(world, 75, 96, seconds=60)
        assert "the notices that it went by cannot be read" in world.log and stamp(3600 * 90) in {
            k[1] for k in published(world, 96)
        }


def test_a_long_list_comes_in_parts_and_counts_only_when_whole_and_garbage_is_passed_over(monkeypatch):
    monkeypatch.setattr(log, "_PART_BYTES", 200)
    with World(partitions=2) as world:
        world.tell(register(stations=LISTED))
        assert len(editions(world)) > 3
        half = json.dumps({"unlisted": list(LISTED)}).encode()
        impossible = json.dumps({"added": [["a", "works", -5, None, None, None]]}).encode()
        for key, value in [
            (b"70/0/2", half),
            (None, b"{}"),
            (b"71/0/1", b"[1"),
            (b"72/0/1", impossible),
            (b"73/0/1", None),
        ]:
            world.cluster.append(NOTICES, 0, key, value)
        machine = world.machine().start()
        assert world.run(20, lambda: machine.metric("listed_sensors") == 17) and world.log.count("Passing over") == 4


def test_of_two_operators_whose_renames_clash_one_is_refused():
    def rename(old, new):
        given = notice(old, "rename", 1, new_id=new)
        return lambda *beside: Editor(*beside).change(
            lambda now: replace(now, notices=now.notices | {given.key: given})
        )

    with World() as world:
        world.tell(register(stations=LISTED))
        tasks = world.begin(rename("a", "b"), None), world.begin(rename("b", "a"), None)
        world.run(10)
        assert sorted(isinstance(task.exception(), InputError) for task in tasks) == [False, True]
        assert len(world.command(lambda *beside: Editor(*beside).current()).notices) == 1


SHARDED = {"partitions": 2, "kafka": {"scope": "partition"}}


def test_with_shards_a_station_that_never_reports_goes_to_that_of_its_neighbours_and_no_other_does():
    with World(**SHARDED) as world:
        world.tell(register(*GIVEN[1:], stations=LISTED | {"nowhere": Station("nowhere")}))
        machines = [world.machine(name).start() for name in "ab"]
        send(world, 0, 10, seconds=40)
        machines[0].process.kill()
        send(world, 10, 70, seconds=60)
        values = published(world, 68)
        assert {key[0] for key, value in values.items() if value["method"] == "neighbours"} == {"spare"}
        assert {stamp(3600 * hour) for hour in range(10, 68)} <= {key[1] for key in values if key[0] == "spare"}
        assert all((CITY.ids[5], stamp(3600 * hour), 0) in values for hour in range(55, 60))
        assert machines[1].metric("status_sensors", status="never reported") == 2 and not machines[1].metric(
            "misplaced_sensors"
        )


def test_a_new_id_that_reports_on_another_shard_brings_its_history_along():
    def rush_hour_error(given):
        feed = FEED.only(~between(FEED, NEW, 78, 83))
        with World(**SHARDED) as world:
            world.tell(given)
            machines = [world.machine(name).start() for name in "ab"]
            for start, until in ((0, 74), (74, 76), (76, 86)):
                send(world, start, until, feed, lambda sensor: int("road2" in sensor or sensor == NEW), 45)
            machines[1].process.kill()
            world.run(40)
            values = {v["timestamp"]: v for v in world.messages() if (v["sensor_id"], v["revision"]) == (NEW, 0)}
            assert not world.machine().metric("misplaced_sensors")
        truth = CITY.speeds[3].ravel()
        return sum(abs(values[stamp(1800 * slot)]["speed"] - truth[slot]) for slot in range(156, 166))

    assert rush_hour_error(register(GIVEN[0])) < 0.7 * rush_hour_error(register())


def test_days_of_corrections_trouble_no_clock_and_unmarked_second_values_are_warned_of():
    with World(partitions=2) as world:
        machine = world.machine().start()
        send(world, 0, 60)
        for slot in range(96):
            for sensor in CITY.ids[:8]:
                world.correct(0, sensor, 1800 * slot, 30 + slot % 7)
        world.run(20)
        assert machine.metric("wrong_clock_sensors") == machine.metric("late_ratio") == 0
        send(world, 59, 60, scaled(FEED, True, 0.9))
        send(world, 60, 64)
        assert machine.metric("corrections_total") == 8 * 96 and machine.metric("conflicting_readings_total") > 20
        assert 'set input.same_time = "replace"' in world.log and "backfill" not in world.log
        top = {key[:2]: value for key, value in sorted(published(world, 48).items()) if key[0] in CITY.ids[:8]}
        assert [value["speed"] for value in top.values()] == [30 + slot % 7 for slot in range(96)] * 8


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_flood_of_corrections_is_worked_off_in_parts_while_one_slot_is_open(is_killed):
    with World(partitions=2, most_late=100, state={"checkpoint_every": "1h"}) as world:
        machine, waiting = world.machine().start(), []
        send(world, 0, 60)
        for slot in range(96):
            for sensor in CITY.ids[:8]:
                world.correct(0, sensor, 1800 * slot, 30 + slot % 7)
            world.run(0.1)
            waiting.append(machine.metric("waiting_readings"))
        if is_killed:
            machine.process.kill()
            world.machine("b").start()
        send(world, 60, 64, seconds=60)
        assert max(waiting) < 250 and "gone another way" not in world.log
        top = {key[:2]: value for key, value in sorted(published(world, 48).items()) if key[0] in CITY.ids[:8]}
        assert [value["speed"] for value in top.values()] == [30 + slot % 7 for slot in range(96)] * 8
