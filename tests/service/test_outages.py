import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest

from stream_tatsi.offline.city import simulate
from stream_tatsi.service.kafka.client import Cluster
from stream_tatsi.service.kafka.interface import UnavailableError
from stream_tatsi.service.kafka.outbox import MAX_BYTES, Outbox
from tests.support.data import reading
from tests.support.rig import undisturbed, until


@contextmanager
def stopped(broker):
    if not hasattr(broker, "stop"):
        pytest.skip("this broker is not ours to stop")
    broker.stop()
    try:
        yield
    finally:
        broker.start()


@pytest.mark.slow
def test_the_daemon_waits_for_a_broker_that_is_down_at_start(rig, broker, feed, cli):
    threads = set(threading.enumerate())
    producer = Cluster(rig.settings.kafka).producer("test")
    outbox = Outbox(producer, patience=1)
    producer.partitions(rig.rejected)
    with stopped(broker):
        # Sending blocks once the bound is reached, so an outage cannot fill memory.
        with closing(outbox), pytest.raises(UnavailableError):
            for sent in range(100):  # noqa: B007
                outbox.send(rig.rejected, None, bytes(500_000), 0)
        assert sent == MAX_BYTES // 500_000 + 1
        until(lambda: set(threading.enumerate()) <= threads, 20)
        daemon, quitter = rig.start(), rig.start(state={"directory": rig.folder / "other"})
        daemon.says(f"Cannot reach Kafka at {broker.address}.*Waiting")
        assert (daemon.get("readyz")[0], daemon.get("healthz")[0]) == (503, 200)
        assert daemon.metric("broker_reachable") == 0
        assert "Cannot reach Kafka" in cli("check", "--config", rig.config(), code=1).stderr
        assert quitter.stop() == 0
    rig.replay(feed)
    rig.finish(feed)
    rig.expect(undisturbed(feed, rig.settings))


@pytest.mark.apache
def test_a_broker_restart_under_load_loses_nothing(rig, broker):
    feed = simulate(sensors=24, days=6, slots=48).feed()
    daemon = rig.start().ready()
    with ThreadPoolExecutor(1) as pool:
        replay = pool.submit(rig.replay, feed, 6 * 86_400 / 10)
        until(lambda: daemon.metric("estimates_total") > 100)
        with stopped(broker):
            daemon.says("Cannot reach Kafka")
            assert (daemon.get("readyz")[0], daemon.get("healthz")[0]) == (503, 200)
        assert replay.result() == len(feed)
    rig.finish(feed)
    rig.expect(undisturbed(feed, rig.settings))
    assert daemon.ready().stop() == 0


@pytest.mark.apache
def test_a_broker_outage_is_not_taken_for_silent_sensors(make_rig, broker):
    rig = make_rig(partitions=1)
    rig.configure(time={"slot": "1s", "grace": "0s", "idle_after": "8s"})
    daemon = rig.start().ready()
    rig.send(reading("a", 0), reading("a", 1))
    until(lambda: daemon.metric("readings_total") == 2)
    with stopped(broker):
        time.sleep(10)
        assert daemon.metric("estimates_total") == 0
    until(lambda: daemon.metric("estimates_total") > 0)


@pytest.mark.slow
def test_a_missing_topic_is_reported_by_name_or_created_on_request(make_rig):
    rig = make_rig(create=False)
    daemon = rig.start()
    assert daemon.exit_code() == 2
    assert f"topic {rig.input}, {rig.output}, {rig.rejected}. Create it, or set create_topics" in daemon.log
    assert rig.partitions_of(rig.input) is None
    rig.start(kafka={"create_topics": True, "partitions": 2}).ready()
    assert rig.partitions_of(rig.output) == 2


@pytest.mark.apache
def test_a_broker_that_creates_topics_for_producers_does_so_for_us_with_a_warning(make_rig):
    rig = make_rig(create=False)
    rig.create(rig.input, 1)
    assert f"The topic {rig.output} was missing" in rig.start().ready().log


@pytest.mark.apache
def test_a_state_topic_that_is_not_compacted_is_warned_of(rig):
    rig.create(f"{rig.name}.state", 1)
    rig.start().says("cleanup.policy=delete")
