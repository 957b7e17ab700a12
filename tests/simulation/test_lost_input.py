"""The input topic is recreated, emptied or exchanged for another."""

import pytest

from stream_tatsi.engine.output.ledger import REVISION_STEP
from stream_tatsi.settings import changed
from tests.simulation import world as simulated
from tests.simulation.test_disorder import DAY, HOUR, TODAY, YEAR, feed, speed
from tests.simulation.test_faults import keys, started
from tests.simulation.test_live_time import now
from tests.simulation.world import FORECASTS, INPUT, STATE, World
from tests.support.data import stamp


@pytest.mark.parametrize("meanwhile", ["running", "paused", "stopped", "killed"])
def test_a_recreated_input_topic_is_read_from_its_start_even_when_it_is_already_longer(meanwhile):
    with World() as world:
        machine = started(world)
        world.run(15)
        machine.process.paused_until = world.scheduler.now + 9 * (meanwhile == "paused")
        {"stopped": machine.stop, "killed": machine.process.kill}.get(meanwhile, lambda: None)()
        world.cluster.delete(INPUT)
        world.run(3)
        world.cluster.create(INPUT, 3)
        feed(world, 6 * HOUR, DAY)
        if not machine.running:
            machine.start()
        world.expect_promises_kept(DAY - HOUR)
        assert machine.metric("input_resets_total") == 1 and f"{INPUT} has been recreated" in world.log
        assert (max(revision for *_, revision in keys(world.messages())) >= REVISION_STEP) == (meanwhile == "killed")


def test_an_input_topic_that_is_recreated_and_refilled_in_an_instant_still_loses_no_reading():
    with World() as world:
        started(world)
        world.cluster.delete(INPUT)
        world.cluster.create(INPUT, 3)
        feed(world, 6 * HOUR, DAY)
        world.expect_promises_kept(DAY - HOUR)


@pytest.mark.parametrize("delivery", ["at_least_once", "exactly_once"])
@pytest.mark.parametrize(("scope", "missing_for"), [("topic", 0), ("topic", 30), ("partition", 30)])
def test_what_was_read_from_a_deleted_topic_is_saved_for_whoever_comes_next(scope, missing_for, delivery):
    with World(kafka={"scope": scope, "delivery": delivery}, state={"checkpoint_every": "1h"}) as world:
        started(world).stop()
        owner = world.machine().start()
        feed(world, 6 * HOUR, 12 * HOUR)
        world.expect_promises_kept(11 * HOUR)
        world.run(5)
        world.cluster.delete(INPUT)
        world.run(missing_for)
        world.cluster.create(INPUT, 3)
        world.run(10 * (not missing_for))
        owner.process.kill()
        world.machine("b").start()
        feed(world, 12 * HOUR, DAY)
        world.expect_promises_kept(DAY - HOUR)


@pytest.mark.parametrize("outage", [8, 100])
def test_a_standby_that_inherits_a_recreated_input_does_not_take_it_for_a_first_start(outage):
    """Kafka deletes the group's offsets with the topic, so only the state topic shows that there was a past."""
    with World() as world:
        owner = started(world)
        standby = world.machine("b").start()
        world.run(15)
        world.cluster.delete(INPUT)
        world.run(60)
        owner.stop()
        world.cluster.create(INPUT, 3)
        world.cluster.fail(("offline", STATE), outage)
        feed(world, 7 * HOUR, DAY)
        world.run(60)
        if outage > 60:  # it had to begin with nothing, and the member with the model makes that good
            standby.stop()
            owner.start()
            world.run(30)
        world.expect_promises_kept(DAY - HOUR)
        assert "has been recreated. Keeping the model" in world.log


def recreate(world, _):
    world.cluster.delete(INPUT)
    world.cluster.create(INPUT, 3)


def empty(world, _):
    world.cluster.topics[INPUT].firsts = dict(enumerate(map(len, world.cluster.topics[INPUT].partitions)))


def exchange(world, monkeypatch):
    world.settings = changed(world.settings, kafka={"input_topic": "other"})
    world.cluster.settings, world.cluster.committed = world.settings.kafka, {}
    world.cluster.create("other", 3)
    monkeypatch.setattr(simulated, "INPUT", "other")


def contradictions(world, until):
    return [broken for broken in world.broken_promises(until) if broken.startswith(("two values", "published twice"))]


@pytest.mark.parametrize("meanwhile", ["nothing", "another kill", "a late reading"])
@pytest.mark.parametrize("lose", [recreate, empty, exchange])
def test_what_was_published_from_input_that_is_gone_is_not_contradicted(lose, meanwhile, monkeypatch):
    """The successor finds nothing to read, so it cannot tell how far past the checkpoint the first owner had got."""
    with World(state={"checkpoint_every": "1h"}, forecast={"ahead": ["30m"]}) as world:
        started(world).stop()
        machine = world.machine().start()
        world.run(15)
        feed(world, 6 * HOUR, 12 * HOUR)
        world.expect_promises_kept(11 * HOUR)
        machine.process.kill()
        lose(world, monkeypatch)
        machine.start()
        world.run(30)
        if meanwhile == "another kill":
            machine.process.kill()
            machine.start()
        elif meanwhile == "a late reading":
            world.send(0, "s0", 7 * HOUR + 1, 50, TODAY, sound=False)
        world.run(30)
        for hour in range(12, 24):
            feed(world, hour * HOUR, (hour + 1) * HOUR)
            world.run(10)
        assert contradictions(world, DAY) == [] and world.broken_promises(DAY - HOUR, since=12 * HOUR) == []
        assert world.messages()[-1]["revision"] < REVISION_STEP
        assert world.messages(FORECASTS)[-1]["issued"] >= stamp(DAY - HOUR)


def test_forecasts_resume_when_a_recreated_topic_takes_time_back_from_the_future():
    with World(forecast={"ahead": ["30m"]}) as world:
        machine = world.machine().start()
        feed(world, 0, 6 * HOUR, error=YEAR, sound=False)
        world.run(30)
        machine.process.kill()
        recreate(world, None)
        machine.start()
        for hour in range(12):
            feed(world, hour * HOUR, (hour + 1) * HOUR)
            world.run(10)
        assert machine.metric("time_corrections_total") == 1
        assert stamp(11 * HOUR) <= world.messages(FORECASTS)[-1]["issued"] < stamp(DAY)


def test_a_live_feed_that_is_slowly_loaded_into_a_recreated_topic_does_not_contradict_what_was_published():
    def send(slot, offset=0):
        for sensor in range(12):
            if (slot + sensor) % 4:
                world.send(sensor % 3, f"s{sensor}", slot * 60, speed(sensor, slot * 60) + offset)

    with World(time={"slot": "1m"}, state={"checkpoint_every": "1h"}) as world:
        machine = world.machine().start()
        for slot in range(40):
            world.run(slot * 60 + 1 - now(world))
            send(slot)
            if slot == 25:
                machine.stop()
                machine.start()
        machine.process.kill()
        recreate(world, None)
        machine.start()
        for slot in range(25, 40):
            world.run(5)
            send(slot, offset=5)
        for slot in range(42, 50):
            world.run(slot * 60 + 1 - now(world))
            send(slot)
        assert contradictions(world, 50 * 60) == [] and world.messages()[-1]["revision"] < REVISION_STEP
