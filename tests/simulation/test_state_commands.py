"""Backup, restore and reset, beside real daemons."""

import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

from stream_tatsi.engine.output.ledger import REVISION_STEP
from stream_tatsi.errors import InputError, SettingsError, StateError
from stream_tatsi.service.register.log import read_changes
from stream_tatsi.service.upkeep.backup import back_up, backup_in
from stream_tatsi.service.upkeep.replacement import replacement
from stream_tatsi.service.upkeep.report import describe
from stream_tatsi.service.upkeep.stores import opened
from stream_tatsi.settings import KM_PER_MILE
from tests.simulation.test_disorder import TODAY
from tests.simulation.test_notices import CITY, FEED, GIVEN, LISTED, published, send
from tests.simulation.world import INPUT, STATE, World
from tests.support.data import stamp
from tests.support.notices import ms, register, scaled

pytestmark = pytest.mark.slow


def backup(world, path, **options):
    return world.command(lambda *beside: back_up(path, *beside), **options)


def restore(world, path, speeds=None, **options):
    def work(*beside):
        with backup_in(path) as saved, replacement(*beside) as planned:
            plan = planned.plan_restore(saved, speeds)
            with planned.prepared() as carry_out:
                carry_out()
        return "\n".join(plan)

    return world.command(work, **options)


def reset(world, reread=False, **options):
    def work(*beside):
        with replacement(*beside) as planned:
            plan = planned.plan_reset(reread)
            with planned.prepared() as carry_out:
                carry_out()
        return "\n".join(plan)

    return world.command(work, **options)


def show(world, **options):
    def work(settings, kafka, runtime):
        with opened(settings, kafka, runtime) as stores:
            return "\n".join(describe(stores, settings, register()))

    return world.command(work, **options)


def engine_of(machine, shard=0):
    return machine.daemon._board.member.shards[shard].engine


def readings_in(machine):
    shards = machine.daemon._board.member.shards
    return sum(int((~np.isnan(day.speeds)).sum()) for shard in shards for day in shard.engine.window.days.values())


def assert_outranks(world, before):
    """Whatever came after the first `before` messages is above all that those say of its cell."""
    messages, highest = world.messages(), {}
    for value in messages[:before]:
        highest[cell] = max(value["revision"], highest.get(cell := (value["sensor_id"], value["timestamp"]), 0))
    again = [
        (v["revision"], highest[cell])
        for v in messages[before:]
        if (cell := (v["sensor_id"], v["timestamp"])) in highest
    ]
    assert len(again) > 20 and all(new > old for new, old in again)


@pytest.mark.parametrize("scope", ["topic", "partition"])
@pytest.mark.parametrize("backed_up_from", ["a", None], ids=["its disk", "the topic"])
def test_a_backup_from_beside_a_running_daemon_wins_over_the_topic_and_over_another_members_disk(
    tmp_path, scope, backed_up_from
):
    with World(partitions=2, kafka={"scope": scope}) as world:
        first = world.machine().start()
        send(world, 0, 40, seconds=30)
        assert len(backup(world, tmp_path / "b.zip", machine=backed_up_from)) == 2 + (scope == "partition")
        first.stop()
        second = world.machine("b").start(model={"seed": 5})
        send(world, 40, 60, seconds=30)
        with pytest.raises(StateError, match="has members running, on b"):
            restore(world, tmp_path / "b.zip")
        second.stop()

        before, plan = len(world.messages()), restore(world, tmp_path / "b.zip")
        assert "This erases shard" in plan and "up to 2024-04-17T11:00:00Z" in plan and "will be read again" in plan
        assert "void since a restore" in show(world, machine="b")
        second.start()
        send(world, 60, 80, seconds=40)
        assert_outranks(world, before)
        assert {key[2] < REVISION_STEP for key in published(world, 78) if key[1] > stamp(3600 * 61)} == {True}
        assert readings_in(second) == (FEED.times < ms(79)).sum() and "cannot be repeated" not in world.log


@pytest.mark.parametrize("ending", ["stop", "kill"])
@pytest.mark.parametrize("in_kafka", [True, False])
def test_after_a_reset_it_starts_from_the_end_and_a_second_replay_outranks_the_first(ending, in_kafka):
    with World(partitions=2, state={"in_kafka": in_kafka}) as world:
        world.scheduler.epoch += TODAY
        machine = world.machine().start()
        send(world, 0, 30, seconds=30)
        send(world, 30, 40, seconds=3)
        machine.stop() if ending == "stop" else machine.process.kill()
        send(world, 40, 45, seconds=0)
        before = len(world.messages())
        assert "from the end" in reset(world)
        machine.start()
        world.run(30)
        assert readings_in(machine) == 0 and len(world.messages()) == before
        send(world, 0, 50, scaled(FEED, True, 0.8), seconds=30)
        assert_outranks(world, before)
        assert not world.broken_promises(0)


def test_a_reset_can_reread_the_input_in_another_unit_and_slot_and_keeps_the_notices():
    with World(partitions=2) as world:
        world.tell(register(*GIVEN, stations=LISTED))
        machine = world.machine().start()
        send(world, 0, 40, seconds=30)
        machine.stop()
        before = len(world.messages())
        reset(world, reread=True)
        machine.disks += 1
        machine.start(input={"unit": "mph", "max_speed": 200}, time={"slot": "1h"})
        world.run(40)
        assert_outranks(world, before)
        assert machine.metric("notices") == 3 and engine_of(machine).grid.start_of(engine_of(machine).open_slot) == ms(
            39
        )


def test_a_reset_outlasts_the_groups_offsets_and_lets_a_history_in():
    with World(partitions=2) as world:
        machine = world.machine().start()
        send(world, 0, 60, seconds=30)
        machine.stop()
        before = len(world.messages())
        reset(world)
        world.cluster.delete(INPUT)
        world.cluster.create(INPUT, 2)
        machine.start(history=FEED.only(FEED.times < ms(30)))
        send(world, 30, 60, seconds=40)
        assert readings_in(machine) == (FEED.times < ms(59)).sum()
        assert_outranks(world, before)


def test_a_reset_clears_the_shards_of_another_scope_out_of_both_stores():
    with World(partitions=2, kafka={"scope": "partition"}) as world:
        machine = world.machine().start()
        send(world, 0, 20, seconds=30)
        machine.stop()
        reset(world, kafka={"scope": "topic"})
        latest = {record.key: record.value for record in world.cluster.archive[STATE]}
        assert {key.split(b"/")[1] for key, value in latest.items() if value and b"/piece/" in key} == {b"all"}
        assert [folder.name for folder in (world.folder / "a-0").glob("shard-*")] == ["shard-all"]


def test_input_that_is_gone_since_the_backup_is_not_papered_over_with_estimates(tmp_path):
    with World(partitions=2, output={"include_observed": True}) as world:
        machine = world.machine().start()
        send(world, 0, 30, seconds=30)
        backup(world, tmp_path / "b.zip")
        send(world, 30, 50)
        world.cluster.topics[INPUT].firsts = dict(enumerate(map(len, world.cluster.topics[INPUT].partitions)))
        send(world, 50, 60)
        machine.stop()
        before = len(world.messages())
        assert "Retention has removed" in restore(world, tmp_path / "b.zip")
        machine.start()
        send(world, 60, 70, seconds=40)
        later = {value["timestamp"] for value in world.messages()[before:]}
        assert stamp(3600 * 68) in later and min(later) >= stamp(3600 * 50) and not world.broken_promises(0)


def test_moving_to_another_cluster_carries_the_model_and_the_notices(tmp_path):
    with World(partitions=2) as world:
        world.tell(given := register(*GIVEN, stations=LISTED))
        machine = world.machine().start()
        send(world, 0, 50, seconds=30)
        machine.stop()
        backup(world, tmp_path / "b.zip")
    with World(partitions=3) as world:
        world.cluster.topics[INPUT].identity = "another"
        send(world, 45, 70, home=lambda sensor: len(sensor) % 3, seconds=0)  # a mirror has copied some again
        assert "is another one" in restore(world, tmp_path / "b.zip")
        assert (
            world.command(lambda settings, kafka, runtime: read_changes(kafka, settings.kafka, runtime).latest).notices
            == given.notices
        )
        machine = world.machine("b").start()
        world.run(60)
        assert readings_in(machine) == (FEED.times < ms(69)).sum()
        assert {value["method"] for value in world.messages()} == {None, "tatsi", "bridge", "neighbours"}


@pytest.mark.parametrize(("speeds", "factor"), [("convert", 1 / KM_PER_MILE), ("keep", 1)])
def test_a_restore_carries_the_readings_over_to_another_slot_zone_and_unit(tmp_path, speeds, factor):
    new = {"input": {"unit": "mph"}, "time": {"slot": "1h", "timezone": "Europe/Paris"}}
    with World(partitions=2) as world:
        machine = world.machine().start()
        send(world, 0, 72, seconds=30)
        machine.stop()
        backup(world, tmp_path / "b.zip")
        with pytest.raises(SettingsError, match="Give --speeds"):
            restore(world, tmp_path / "b.zip", **new)
        assert "learned anew" in restore(world, tmp_path / "b.zip", speeds, **new)
        before, silent = len(world.messages()), CITY.ids[0]
        machine.start(**new)
        send(world, 72, 90, scaled(FEED.only(FEED.ids[FEED.sensors] != silent), True, factor), seconds=40)
        estimates = [
            v for v in world.messages()[before:] if v["sensor_id"] == silent and v["timestamp"] >= stamp(72 * 3600)
        ]
        truth = CITY.speeds[0, 3].reshape(24, 2).mean(axis=1)[: len(estimates)] * factor
        assert len(estimates) == 17 and np.abs([v["speed"] for v in estimates] - truth).mean() < 6 * factor


def test_a_damaged_or_unfitting_backup_changes_nothing(tmp_path):
    with World(partitions=2) as world:
        machine = world.machine().start()
        send(world, 0, 30, seconds=30)
        machine.stop()
        backup(world, path := tmp_path / "b.zip")
        state = show(world), dict(world.cluster.committed)
        with pytest.raises(SettingsError, match="Make them as they were"):
            restore(world, path, kafka={"scope": "partition"})
        whole = path.read_bytes()
        with zipfile.ZipFile(path) as archive:
            at = max(archive.infolist(), key=lambda member: member.file_size).header_offset + 200
        for spoiled in (whole[:-100], whole[:at] + b"x" * 9 + whole[at + 9 :], b""):
            path.write_bytes(spoiled)
            with pytest.raises(InputError, match="is not a whole file"):
                restore(world, path)
        assert (show(world), world.cluster.committed) == state


def test_a_backup_passes_over_a_damaged_checkpoint_and_says_so_if_there_is_none(tmp_path):
    with World(partitions=2) as world:
        with pytest.raises(StateError, match="no checkpoint to back up"):
            backup(world, tmp_path / "b.zip")
        machine = world.machine().start()
        send(world, 0, 30, seconds=30)
        machine.stop()
        for piece in (world.folder / "a-0").glob("shard-all/*/????????????????????????????????"):
            piece.write_bytes(b"x") if piece.stat().st_size > 5000 else None
        assert "from the topic" in backup(world, tmp_path / "b.zip")[0]


@pytest.mark.parametrize("steps", range(20, 140, 12))
def test_a_restore_that_is_killed_half_way_contradicts_nothing(tmp_path, steps):
    with World(partitions=2) as world:
        machine = world.machine().start()
        send(world, 0, 10, seconds=20)
        backup(world, tmp_path / "b.zip")
        machine.stop()
        machine.start(model={"seed": 5})
        send(world, 10, 20)
        machine.stop()

        def work(settings, kafka, process):
            with backup_in(tmp_path / "b.zip") as saved, replacement(settings, kafka, process) as planned:
                planned.plan_restore(saved, None)
                process.steps_left = steps - 19
                with planned.prepared() as carry_out:
                    carry_out()

        world.begin(work)
        world.run(30)
        machine.start()
        send(world, 20, 30, seconds=60)
        assert stamp(3600 * 28) <= max(key[1] for key in published(world, 30))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("onto", ["a", "b"], ids=["its own disk", "another"])
def test_the_state_of_an_earlier_release_can_be_shown_backed_up_and_restored(tmp_path, version, onto):
    with World(partitions=1, time={"slot": "1h"}, model={"rank": 3}) as world:
        shutil.copytree(Path(__file__).parents[1] / "formats" / f"checkpoint-{version}", world.folder / "a-0")
        assert f"format {version}: 3 sensors, 2 days" in show(world)
        backup(world, tmp_path / "b.zip")
        restore(world, tmp_path / "b.zip", machine=onto)
        machine = world.machine(onto).start()
        assert world.run(30, lambda: machine.metric("sensors") == 3) and readings_in(machine) > 130


def test_a_history_that_is_no_longer_needed_is_not_read():
    def gone():
        raise InputError("history.csv does not exist.")

    with World(partitions=2) as world:
        machine = world.machine().start(history=FEED.only(FEED.times < ms(30)))
        send(world, 30, 40, seconds=30)
        machine.stop()
        shutil.rmtree(world.folder / "a-0")
        machine.start().daemon._history = gone
        assert world.run(30, lambda: machine.status.readiness()[0]) and "`stream-tatsi state reset` does" in world.log
