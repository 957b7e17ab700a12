"""Sensors that move, and those that there is no room for."""

from random import Random

import pytest

from stream_tatsi.engine.output.ledger import REVISION_STEP
from tests.simulation.test_disorder import DAY, HOUR, TODAY, YEAR, speed
from tests.simulation.world import INPUT, REJECTED, World

SHARDED = {"partitions": 2, "kafka": {"scope": "partition"}}


@pytest.mark.parametrize(("ahead", "value"), [(YEAR, 50), (3 * HOUR, 50), (1800, 900), (1800, 0)])
def test_a_stray_reading_on_another_partition_does_not_retire_a_sensor_at_home(ahead, value):
    with World(**SHARDED) as world:
        world.machine().start()
        for seconds in range(0, 10 * HOUR, 1800):
            for sensor in range(seconds > 4 * HOUR, 8):
                world.send(sensor % 2, f"s{sensor}", seconds, speed(sensor, seconds), TODAY)
            if seconds == 4 * HOUR:
                world.send(1, "s0", seconds + ahead, value, TODAY, sound=False)
            world.run(12 * (seconds <= 6 * HOUR))
            if seconds == 6 * HOUR and ahead == 3 * HOUR:
                break  # from its own slot on it is a reading like any other
        world.expect_promises_kept(seconds - HOUR, seconds=10)
        assert "have moved" not in world.log


def test_a_sensor_that_takes_the_row_of_one_that_moved_inherits_nothing():
    with World(time={"window_days": 3}, **SHARDED) as world:
        world.machine().start()
        for seconds in range(0, 3 * DAY, 1800):
            for sensor in range(6):
                home = sensor % 2 if sensor or seconds < DAY + 20 * HOUR else 1
                world.send(home, f"s{sensor}", seconds, speed(sensor, seconds) + 30, TODAY)
            if 2 * DAY + HOUR <= seconds < 2 * DAY + 4 * HOUR:
                world.send(0, "new", seconds, 25 + seconds // 1800 % 2, TODAY)
            world.run(12 * (seconds == DAY + 21 * HOUR))
        world.run(20)
        estimates = [value["speed"] for value in world.messages() if value["sensor_id"] == "new"]
        assert "have moved" in world.log and len(estimates) > 30 and max(estimates) < 35


def test_leaving_many_sensors_to_another_shard_is_repeated_exactly_after_a_kill():
    with World(state={"checkpoint_every": "1h"}, **SHARDED) as world:
        machine = world.machine().start()
        for slot in range(16):
            for sensor in range(slot % 2, 900):
                moved = slot >= 6 and sensor >= 450
                world.send(int(moved or sensor == 1), f"s{sensor}", slot * 1800, 50 + (sensor + slot) % 7, TODAY)
            world.run(15)
            if slot == 10:
                machine.process.kill()
                machine.start()
        world.expect_promises_kept(7 * HOUR)
        assert {(value["sensor_id"], value["revision"] < REVISION_STEP) for value in world.messages()} == {("s0", True)}
        assert machine.metric("sensors") == 900 and "cannot be repeated" not in world.log


def outcome_of(seed, partitions, readings, **sections):
    """The seed decides how the records are cut into batches, and how the partitions are interleaved."""
    with World(seed, partitions, output={"include_observed": True}, **sections) as world:
        for partition, *reading in readings:
            world.send(partition % partitions, *reading, TODAY, sound=False)
        world.machine().start()
        world.run(60)
        letters = sorted((one["partition"], one["offset"], one["reason"]) for one in world.messages(REJECTED))
        assert len(world.cluster.topics[INPUT].partitions) == partitions
        return world.messages(), letters


@pytest.mark.parametrize("partitions", [1, 3])
def test_which_sensors_get_the_last_rows_does_not_depend_on_the_batches(partitions):
    random = Random(0)
    lives = [(n, f"{random.random():.3f}", (first := n // 3 * 9 * HOUR), first + 2 * DAY) for n in range(60)]
    readings = [
        (n, sensor, seconds, speed(n, seconds))
        for seconds in range(0, 8 * DAY, 1800)
        for n, sensor, first, end in lives
        if n < 3 or first <= seconds < end
    ]
    limits = {"sensors": {"max_count": 8, "retire_after": "2h"}, "time": {"window_days": 1}}
    first, *others = (outcome_of(seed, partitions, readings, **limits) for seed in range(3))
    assert len({value["sensor_id"] for value in first[0]}) > 8 and len(first[1]) > 100
    assert all(other == first for other in others)
