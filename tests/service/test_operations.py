"""What Kafka's operators do, on real brokers. tests/simulation has the same and more, without the client."""

import json
import threading
from contextlib import closing

import pytest
from kafka import KafkaProducer

from stream_tatsi.service.kafka.client import Cluster
from stream_tatsi.service.kafka.interface import Committed, RefusedError, UnavailableError, UnreachableError
from stream_tatsi.service.state.journal import ROOM
from stream_tatsi.settings import KafkaSettings
from tests.service.test_failover import newcomer
from tests.service.test_recovery import halves, work_through
from tests.support.apache import denied, far_user, three_brokers
from tests.support.data import reading, stamp
from tests.support.network import hung_broker
from tests.support.rig import Rig, undisturbed, until


def send_slots(rig, slots, partitions):
    """On each partition one sensor that always reports, and one that misses every third slot."""
    for partition in partitions:
        sensors = [(f"a{partition}", n) for n in slots] + [(f"b{partition}", n) for n in slots if n % 3 < 2]
        readings = [reading(sensor, 1800 * n, 50 + n % 7) for sensor, n in sorted(sensors, key=lambda pair: pair[1])]
        rig.send(*readings, partition=partition)


def has_estimate(rig, sensor, slot):
    return lambda: (sensor, stamp(1800 * slot), 0) in rig.published()


@pytest.mark.apache
def test_a_rejoin_caused_by_new_metadata_is_finished_by_later_polls(rig, broker):
    rig.configure(kafka=far_user(broker))
    with closing(Cluster(rig.settings.kafka).join()) as group:
        for partitions in (3, 4, 5, 6):
            if partitions > 3:
                rig.admin.create_partitions({rig.input: partitions})
                until(lambda count=partitions: rig.partitions_of(rig.input) == count)
                group._consumer._cluster.request_update()
            # The pause stands for the daemon's work, during which the join ends unseen.
            assert until(lambda: group.poll(0.002) or group.take_assignment(), 20, 0.3) == list(range(partitions))


@pytest.mark.apache
def test_added_partitions_are_read_and_publishing_goes_on(rig, broker):
    daemon = rig.start(kafka=far_user(broker))
    send_slots(rig, range(8), range(3))
    until(has_estimate(rig, "b0", 5))
    rig.admin.create_partitions({rig.input: 5})
    until(lambda: daemon.shards().get("all", {}).get("partitions") == [0, 1, 2, 3, 4])
    rig._producer = rig._producer.close()  # so that it learns of them
    send_slots(rig, range(8, 20), range(5))
    until(lambda: has_estimate(rig, "b0", 17)() and has_estimate(rig, "b4", 17)())
    assert "has grown to 5 partitions" in daemon.log and daemon.ready()


@pytest.mark.apache
def test_a_deleted_output_topic_is_named_and_made_again(rig):
    daemon = rig.start(kafka={"create_topics": True})
    send_slots(rig, range(8), range(3))
    until(has_estimate(rig, "b0", 5))
    rig.delete(rig.output)
    send_slots(rig, range(8, 14), range(3))
    daemon.says(f"The topic {rig.output} has been deleted")
    until(lambda: rig.partitions_of(rig.output))
    until(has_estimate(rig, "b0", 11))


@pytest.mark.apache
def test_a_recreated_input_topic_that_is_already_longer_is_read_whole(rig, feed):
    first = feed.only(slice(len(feed) // 4))
    work_through(rig, first)
    rig.delete(rig.input)
    rig.create(rig.input, 3)
    rig.replay(feed.only(slice(len(first), None)))
    rig.finish(feed)
    daemon = rig.start()
    rig.expect(undisturbed(feed, rig.settings))
    assert daemon.metric("readings_total", outcome="accepted") == len(feed) - len(first)
    assert daemon.metric("input_resets_total") == 1


@pytest.mark.apache
@pytest.mark.parametrize("delivery", ["at_least_once", "exactly_once"])
def test_what_was_read_from_a_deleted_input_topic_is_saved_for_the_next_member(rig, delivery):
    rig.configure(kafka={"delivery": delivery}, state={"checkpoint_every": "1h"})
    send_slots(rig, range(5), range(3))
    daemon = rig.start()
    until(has_estimate(rig, "b0", 2))
    assert daemon.stop() == 0
    daemon = rig.start()
    send_slots(rig, range(5, 11), range(3))
    until(has_estimate(rig, "b0", 8))
    rig.delete(rig.input)
    daemon.says("Reconnecting")
    daemon.kill()
    rig.create(rig.input, 3)
    send_slots(rig, range(11, 17), range(3))
    newcomer(rig)
    until(has_estimate(rig, "b0", 14))
    assert {sensor for sensor, *_ in rig.published()} == {"b0", "b1", "b2"}


@pytest.mark.apache
def test_the_state_topic_comes_back_after_a_lapse_in_rights_and_after_being_recreated(rig, broker, feed):
    (first, second), state = halves(feed), f"{rig.name}.state"
    daemon = rig.start(kafka=far_user(broker)).ready()
    until(lambda: daemon.metric("state_topic_in_use"))
    with denied(rig.admin, "TOPIC", state):
        rig.replay(first)
        until(lambda: rig.committed() == len(first) and not daemon.metric("state_topic_in_use"))
    until(lambda: daemon.metric("state_topic_in_use") and daemon.metric("checkpoint_bytes_total", store="topic"))
    written = daemon.metric("checkpoint_bytes_total", store="topic")
    rig.admin.delete_topics([state])
    until(lambda: daemon.metric("checkpoint_bytes_total", store="topic") > written and rig.partitions_of(state))
    assert daemon.stop() == 0
    rig.replay(second)
    rig.finish(feed)
    newcomer(rig).says(f"restored checkpoint .* from the topic {state}")
    rig.expect(undisturbed(feed, rig.settings))


@pytest.mark.apache
def test_an_open_transaction_does_not_make_its_partition_idle(make_rig, broker):
    rig = make_rig(partitions=2)
    rig.configure(time={"idle_after": "1s"}, kafka={"stall_after": "9s"})
    send_slots(rig, range(3), range(2))
    with closing(KafkaProducer(bootstrap_servers=broker.address, transactional_id=rig.name)) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        readings = [reading(sensor, 1800 * n, 50 + n) for n in range(3, 9) for sensor in ("a1", "b1")]
        producer.send(rig.input, json.dumps(readings).encode(), partition=1).get(30)
        send_slots(rig, range(3, 9), [0])
        daemon = rig.start()
        daemon.says(f"An open transaction holds back {rig.input} partition 1")
        producer.commit_transaction()
    until(has_estimate(rig, "b0", 5))
    assert daemon.metric("readings_total", outcome="late") == 0 == daemon.metric("reconnections_total")


@pytest.mark.apache
def test_the_broker_has_room_for_a_full_journal_and_says_when_it_has_not(rig):
    with closing(Cluster(rig.settings.kafka).join()) as group:
        until(lambda: group.poll(0.01) or group.take_assignment(), every=0)
        assert group.commit({0: (full := Committed(0, "journal=" + "x" * ROOM))}) and group.committed(0) == full
        with pytest.raises(RefusedError):
            group.commit({0: Committed(0, "x" * 2 * ROOM)})


def test_a_hung_bootstrap_broker_is_not_waited_for_and_leaves_no_thread(rig, broker):
    before = set(threading.enumerate())
    with hung_broker() as hung:
        with pytest.raises(UnreachableError):
            Cluster(KafkaSettings(bootstrap_servers=hung)).admin()
        for _ in range(6):
            cluster = Cluster(KafkaSettings(bootstrap_servers=f"{hung},{broker.address}"))
            with closing(cluster.reader("test")) as reader:
                assert reader.ends(rig.input, [0]) == {0: 0}
        # The attempts on the hung one are still waiting, so they cannot have been waited for.
        assert "bootstrap" in {thread.name for thread in threading.enumerate()}
        until(lambda: set(threading.enumerate()) <= before, 30)


@pytest.mark.apache
def test_three_brokers_give_replicas_and_losing_one_stops_nothing_that_has_them(tmp_path):
    with three_brokers(tmp_path) as trio, closing(Rig(trio, tmp_path, create=False)) as rig:
        rig.configure(kafka={"create_topics": True})
        rig.create(state := f"{rig.name}.state", 2, replication_factor=1, configs={"cleanup.policy": "compact"})
        rig.create("unreplicated", 3, replication_factor=1)
        first = newcomer(rig).ready()
        second = newcomer(rig).ready()
        assert {len(p["replica_nodes"]) for p in rig.admin.describe_topics([rig.output])[0]["partitions"]} == {3}
        first.says("has one replica")
        send_slots(rig, range(8), range(3))
        until(has_estimate(rig, "b0", 5))

        trio.nodes[rig.admin.describe_topics([state])[0]["partitions"][0]["leader_id"] - 1].stop()
        with closing(Cluster(rig.settings.kafka).reader("test")) as reader, pytest.raises(UnavailableError):
            reader.ends("unreplicated", range(3))
        send_slots(rig, range(8, 14), range(3))
        until(has_estimate(rig, "b0", 11))
        until(lambda: first.metric("state_topic_in_use") == 0)
        first.kill()
        send_slots(rig, range(14, 20), range(3))
        until(has_estimate(rig, "b0", 17))
        assert second.ready().metric("shards_held") == 1
