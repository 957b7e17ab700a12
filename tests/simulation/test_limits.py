"""Brokers that allow less than Apache Kafka does, and what the daemon itself may find broken."""

import json
import re

import pytest

from stream_tatsi.engine.output.ledger import REVISION_STEP
from stream_tatsi.service.kafka.interface import UnavailableError
from stream_tatsi.service.shards.ownership import Ownership
from stream_tatsi.service.state.topic_store import TopicStore
from tests.simulation.test_disorder import HOUR, feed, speed
from tests.simulation.test_faults import started
from tests.simulation.world import INPUT, OUTPUT, World
from tests.support.data import MONDAY

DELIVERIES = ["at_least_once", "exactly_once"]


@pytest.mark.parametrize("delivery", DELIVERIES)
def test_a_long_silence_fits_in_a_kilobyte_of_metadata(delivery):
    time = {"slot": "1s", "grace": "0s", "idle_after": "2s"}
    with World(partitions=1, time=time, kafka={"delivery": delivery}) as world:
        world.cluster.most_metadata, machine = 1024, world.machine().start()
        for seconds in range(20):
            for sensor in range(3):
                world.send(0, f"s{sensor}", seconds, speed(sensor, seconds))
            world.run(1)
        world.run(280)
        world.expect_promises_kept(280, seconds=1)
        assert machine.metric("reconnections_total") == 0


@pytest.mark.parametrize("delivery", DELIVERIES)
def test_there_are_never_more_than_four_commits_in_a_second(delivery):
    with World(kafka={"delivery": delivery}, state={"checkpoint_every": "200ms"}) as world:
        started(world)
        for seconds in range(6 * HOUR, 30 * HOUR, 1800):
            feed(world, seconds, seconds + 1800)
            world.run(0.2)
        world.expect_promises_kept(29 * HOUR)
        times = world.cluster.commit_times
        assert len(times) > 20 and min(last - first for first, last in zip(times, times[4:], strict=False)) >= 1


@pytest.mark.parametrize("has_checkpoint", [True, False])
def test_a_journal_that_cannot_be_read_is_reported_and_nothing_is_contradicted(has_checkpoint):
    with World(state={"checkpoint_every": "20s", "in_kafka": False}) as world:
        machine = started(world)
        world.run(30)
        feed(world, 6 * HOUR, 9 * HOUR)
        world.expect_promises_kept(8 * HOUR)
        machine.process.kill()
        marks, before = world.cluster.committed, len(world.messages())
        marks[1] = marks[1]._replace(note=marks[1].note[:-5])
        world.machine("a" if has_checkpoint else "b").start()
        world.run(40)
        feed(world, 9 * HOUR, 16 * HOUR)
        world.expect_promises_kept(15 * HOUR)
        assert "journal in the metadata of the group's offsets cannot be read" in world.log
        assert world.messages()[before]["revision"] >= REVISION_STEP


def test_a_hung_courier_that_wakes_after_it_was_replaced_does_not_stop_the_uploads(monkeypatch):
    with World() as world:
        machine, save, hangs = started(world), TopicStore.save, [700]

        def hang_once(*arguments):
            if hangs:
                machine.process.sleep(hangs.pop())
                raise UnavailableError("It has woken.")
            return save(*arguments)

        monkeypatch.setattr(TopicStore, "save", hang_once)
        feed(world, 6 * HOUR, 8 * HOUR)
        world.run(760)
        assert "Restarting the thread for the state topic (it hangs)" in world.log
        uploads = machine.metric("checkpoint_bytes_total", store="topic")
        feed(world, 8 * HOUR, 10 * HOUR)
        world.run(30)
        assert machine.metric("state_topic_in_use") == 1
        assert machine.metric("checkpoint_bytes_total", store="topic") > uploads


def test_a_trickle_is_taken_in_few_turns_but_no_estimate_waits_for_that(monkeypatch):
    turns, turn = [], Ownership.turn
    monkeypatch.setattr(Ownership, "turn", lambda *all_: turns.append(1) or turn(*all_))
    with World(time={"slot": "1m", "grace": "5s"}) as world:
        world.machine().start()
        for n in range(2 * 400):
            if n < 120 or n % 120 != n // 120:
                world.send(n % 3, f"s{n % 120}", n / 2, 50)
            world.run(0.5)
        firsts = [record for record in world.cluster.archive[OUTPUT] if b'"revision":0' in record.value]
        # The last partition passes the grace 6 s into the next slot.
        assert len(firsts) == 5 and all(6 <= record.timestamp / 1000 % 60 < 6.9 for record in firsts)
        assert len(turns) < 400


@pytest.mark.parametrize(
    ("rules", "reason"),
    [
        ({"valid_when": "status=0"}, "no_reading"),
        ({"max_speed": 1}, "implausible"),
        ({"sensor_field": "Id"}, "missing_field"),
    ],
)
def test_a_feed_of_which_nothing_is_usable_is_reported_until_something_is(rules, reason):
    with World(input=rules) as world:
        machine = world.machine().start()
        feed(world, 0, 3 * HOUR)
        world.run(40)
        assert re.search(rf"none of the last \d+ readings was usable \(\d+ {reason}\)", world.log)
        assert machine.metric("feed_unusable") == 1
        own = {"timestamp": MONDAY + 3 * HOUR, "speed": 1, "stream_tatsi": 1}
        for n in range(600):  # enough for the clocks to start, if they have yet to
            world.cluster.append(INPUT, n % 3, None, json.dumps(own | {"sensor_id": f"s{n % 9}"}).encode())
        world.run(40)
        assert machine.metric("feed_unusable") == 0 and "usable readings again" in world.log
