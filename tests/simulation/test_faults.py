"""One fault at a time, and what the daemon does and says about it."""

import pytest

from stream_tatsi.engine.output.ledger import REVISION_STEP
from stream_tatsi.service.kafka.interface import RefusedError
from stream_tatsi.service.shards.shard import Shard
from tests.simulation import clients
from tests.simulation.test_disorder import DAY, HOUR, TODAY, feed, speed
from tests.simulation.world import INPUT, OUTPUT, STATE, World


def keys(values):
    return [(value["sensor_id"], value["timestamp"], value["revision"]) for value in values]


def started(world, name="a", until=6 * HOUR, **sections):
    machine = world.machine(name).start(**sections)
    feed(world, 0, until)
    world.expect_promises_kept(until - HOUR)
    return machine


def test_back_pressure_does_not_stop_the_slots_when_a_partition_dies_in_the_middle_of_one():
    with World(partitions=2, most_waiting=50, time={"slot": "15m"}) as world:
        for seconds in range(0, 3 * HOUR, 30):
            for sensor in range(8 if seconds < HOUR + 400 else 4):
                world.send(sensor // 4, f"s{sensor}", seconds, speed(sensor, seconds), TODAY)
        world.machine().start()
        world.expect_promises_kept(2.5 * HOUR)


@pytest.mark.parametrize("successor", ["a", "b"])
@pytest.mark.parametrize("in_kafka", [True, False])
def test_slots_closed_past_an_idle_partition_stand_after_a_kill_and_its_backlog_revises_them(in_kafka, successor):
    with World(partitions=2, state={"checkpoint_every": "1h", "in_kafka": in_kafka}) as world:
        first = world.machine("a").start()
        for seconds in range(0, 8 * HOUR, 1800):
            for sensor in range(2 if seconds < 4 * HOUR else 1):
                world.send(sensor, f"s{sensor}", seconds, 51 + seconds // 1800 % 2)
        world.expect_promises_kept(7 * HOUR)
        first.process.kill()
        for seconds in range(4 * HOUR, 10 * HOUR, 1800):
            world.send(1, "s1", seconds, 13 + seconds // 1800 % 2)
            world.send(0, "s0", seconds + 4 * HOUR, 50 + seconds // 1800 % 2)
        world.machine(successor).start()
        world.expect_promises_kept(9 * HOUR)
        assert max(revision for *_, revision in keys(world.messages())) < 3


@pytest.mark.parametrize("end", ["kill", "stop", "full disk"])
def test_a_large_shard_seldom_uploads_and_its_successor_still_carries_on_exactly(end):
    with World(paced=True, state={"upload_within": "1d"}) as world:
        first, totals = started(world), set()
        for hour in range(6, 12):
            world.run(25)
            totals.add(first.metric("checkpoint_bytes_total", store="topic"))
            first.full_until = 10**9 * (end == "full disk" and hour == 11)
            feed(world, hour * HOUR, (hour + 1) * HOUR)
        world.run(25)
        first.stop() if end == "stop" else first.process.kill()
        assert len(totals) == 1 and (first.metric("checkpoint_bytes_total", store="topic") in totals) == (end == "kill")
        world.machine("b").start()
        feed(world, 12 * HOUR, DAY)
        world.expect_promises_kept(DAY - HOUR)
        published = keys(world.messages())
        assert len(set(published)) == len(published) and max(revision for *_, revision in published) < REVISION_STEP


def test_failing_back_to_an_old_disk_republishes_nothing():
    with World(state={"in_kafka": False}) as world:
        started(world).stop()
        second = world.machine("b").start()
        feed(world, 6 * HOUR, 2 * DAY)
        world.expect_promises_kept(2 * DAY - HOUR)
        second.stop()
        world.machine("a").start()
        feed(world, 2 * DAY, 3 * DAY)
        world.expect_promises_kept(3 * DAY - HOUR)
        assert len(set(published := keys(world.messages()))) == len(published)


@pytest.mark.parametrize("cause", ["journal too short", "settings", "retention"])
def test_work_that_cannot_be_repeated_exactly_comes_out_under_higher_revisions(cause, monkeypatch):
    if cause == "journal too short":
        monkeypatch.setattr("stream_tatsi.service.state.journal._MOST_ENTRIES", 2)
    with World(partitions=4, state={"in_kafka": False, "checkpoint_every": "1h"}) as world:
        started(world).stop()
        second = world.machine("b").start()
        for seconds in range(6 * HOUR, DAY, 1800):  # past the empty partition, a decision at a time
            feed(world, seconds, seconds + 1800)
            world.run(12)
        second.process.kill()
        if cause == "retention":
            world.cluster.topics[INPUT].firsts[1] = 40
        third = world.machine("a").start(model={"rank": 3 if cause == "settings" else 2})
        world.run(60)
        feed(world, DAY, 2 * DAY)
        world.run(60)
        assert "cannot be repeated exactly" in world.log and third.status.readiness()[0]
        broken = world.broken_promises(2 * DAY - HOUR, since=DAY if cause == "retention" else 0)
        assert broken == [] and world.messages()[-1]["revision"] < REVISION_STEP


def test_a_member_that_never_finishes_rejoining_says_so_and_mends_itself():
    with World() as world:
        machine = started(world)
        world.cluster.fail("lost rejoin", 2)
        world.cluster.rebalance()
        feed(world, 6 * HOUR, DAY)
        assert world.run(10, lambda: not machine.status.readiness()[0])
        assert world.run(20, lambda: "not in its group" in machine.status.overview()["state"])
        world.expect_promises_kept(DAY - HOUR)
        assert machine.metric("reconnections_total") == 1 and machine.status.readiness()[0]


def test_a_stall_that_nobody_foresaw_fails_readiness_and_then_health_while_its_alert_keeps_counting(monkeypatch):
    with World() as world:
        machine = started(world)
        with monkeypatch.context() as patch:
            patch.setattr(Shard, "publish", lambda *_: None)
            feed(world, 6 * HOUR, DAY)
            world.run(15)
            assert machine.status.readiness() == (False, "Shard all has slots due and publishes nothing.")
            assert machine.status.health()[0]
            world.run(320)
            assert not machine.status.health()[0] and machine.metric("reconnections_total") > 3
            assert machine.metric("publish_age_seconds") > 330
        world.expect_promises_kept(DAY - HOUR)
        world.run(2)
        assert machine.status.health()[0] and machine.metric("publish_age_seconds") < 10


def test_an_outage_of_kafka_fails_readiness_but_never_health():
    with World() as world:
        machine = started(world)
        world.cluster.fail("down", 900)
        world.run(890)
        assert not machine.status.readiness()[0] and machine.status.health()[0]
        feed(world, 6 * HOUR, DAY)
        world.expect_promises_kept(DAY - HOUR)


def test_threads_that_die_are_replaced():
    with World() as world:
        machine = started(world)
        world.cluster.fail("client bug", 7)
        world.run(40)
        assert "thread that watches the broker has died (KeyError" in world.log
        assert "Restarting the thread for the state topic" in world.log
        assert machine.status.readiness()[0] and machine.metric("state_topic_in_use") == 1


@pytest.mark.parametrize("fault", ["offline", "denied", "refusing"])
def test_trouble_with_the_state_topic_delays_no_estimate_and_no_takeover_and_passes(fault):
    with World() as world:
        first, second = started(world), world.machine("b").start()
        world.run(15)
        world.cluster.fail((fault, STATE), 120)
        for seconds in range(6 * HOUR, 20 * HOUR, 1800):
            feed(world, seconds, seconds + 1800)
            world.expect_promises_kept(seconds - 1800, seconds=2)
            world.run(1)
        assert fault == "refusing" or first.metric("state_topic_in_use") == 0
        first.process.kill()
        feed(world, 20 * HOUR, DAY)
        world.expect_promises_kept(DAY - HOUR, seconds=50)
        world.run(150)
        assert second.metric("state_topic_in_use") == 1 and second.metric("checkpoint_bytes_total", store="topic")


@pytest.mark.parametrize("partitions", [0, 1, 2])
def test_a_recreated_state_topic_is_filled_again_for_the_successor(partitions):
    with World() as world:
        first = started(world)
        world.run(15)
        world.cluster.delete(STATE)
        if partitions:
            world.cluster.create(STATE, partitions)
        world.run(15)
        first.process.kill()
        world.machine("b").start()
        feed(world, 6 * HOUR, DAY)
        world.expect_promises_kept(DAY - HOUR)
        assert f"from the topic {STATE}" in world.log and "damaged" not in world.log


def test_a_checkpoint_in_the_topic_that_cites_lost_pieces_does_not_stop_the_successor():
    with World() as world:
        started(world).stop()
        world.cluster.topics[STATE].partitions[1].clear()
        machine = world.machine("b").start()
        feed(world, 6 * HOUR, DAY)
        world.expect_promises_kept(DAY - HOUR)
        assert machine.metric("damaged_checkpoints_total") > 0


def test_an_open_transaction_is_waited_for_and_named():
    with World() as world:
        machine = started(world)
        world.cluster.fail(("open transaction", 1), 400)
        feed(world, 6 * HOUR, DAY)
        world.run(390)
        assert machine.metric("idle_partitions") == 0 and machine.status.health()[0]
        assert "An open transaction holds back speed.readings partition 1" in machine.status.readiness()[1]
        world.expect_promises_kept(DAY - HOUR)
        assert machine.metric("readings_total", outcome="late") == 0


def test_a_deleted_output_topic_is_named_and_waited_for():
    with World() as world:
        machine = started(world)
        world.cluster.delete(OUTPUT)
        feed(world, 6 * HOUR, DAY)
        world.run(20)
        assert OUTPUT in machine.status.readiness()[1]
        world.cluster.create(OUTPUT, 2)
        world.expect_promises_kept(DAY - HOUR)


@pytest.mark.parametrize("members", ["a", "ab"])
def test_a_shard_leaves_sensors_that_added_partitions_have_moved_away(members):
    with World(partitions=1, kafka={"scope": "partition"}, state={"in_kafka": members == "ab"}) as world:
        for name in members:
            world.machine(name).start()
        for slot in range(24):
            if slot == 8:
                world.cluster.grow(INPUT)
                world.run(30)
            for sensor in range(4):
                world.send(sensor % 2 * (slot >= 8), f"s{sensor}", slot * 1800, speed(sensor, slot * 1800), TODAY)
            world.run(20)
        assert world.messages() == [] and "have moved to another partition" in world.log
        assert sum(machine.metric("sensors") for machine in world.machines.values()) == 4


def test_history_that_is_older_than_the_window_is_warned_of(request):
    history = request.getfixturevalue("feed")
    with World(time={"window_days": 2}) as world:
        world.machine().start(history)
        feed(world, 9 * DAY, 10 * DAY)
        world.run(20)
        assert "readings of the history are more than time.window_days (2) before its end" in world.log
        assert "so its readings are dropped. Give --history a newer file" in world.log


@pytest.mark.parametrize(("brokers", "setting", "replicas"), [(1, None, 1), (2, None, 2), (9, None, 3), (9, 5, 5)])
def test_topics_get_replicas_that_suit_the_cluster_and_only_the_tuning_that_it_allows(
    monkeypatch, brokers, setting, replicas
):
    made, create = {}, clients.Admin.create

    def fussy(admin, name, partitions, replicas, configs):
        if "segment.ms" in configs:
            raise RefusedError("Kafka refused segment.ms.")
        made[name] = replicas, configs
        create(admin, name, partitions, replicas, configs)

    monkeypatch.setattr(clients.Admin, "create", fussy)
    monkeypatch.setattr(clients.Admin, "brokers", lambda _: brokers)
    with World(kafka={"create_topics": True, "replication_factor": setting}) as world:
        world.cluster.delete(OUTPUT)
        assert started(world).metric("state_topic_in_use") == 1
        assert made == {OUTPUT: (replicas, {}), STATE: (replicas, {"cleanup.policy": "compact"})}
