import random
import shutil
import time

import pytest
from kafka import TopicPartition

from stream_tatsi.formats import checkpoint
from stream_tatsi.offline.city import simulate
from stream_tatsi.service.state.disk_store import DiskStore
from tests.support.data import reading, stamp
from tests.support.rig import undisturbed, until


def halves(feed):
    early = feed.times < feed.times[len(feed) // 2]
    return feed.only(early), feed.only(~early)


def work_through(rig, part, **sections):
    """Run a daemon until it has read and saved this much."""
    sent, daemon = rig.replay(part), rig.start(**sections)
    until(lambda: daemon.metric("readings_total") >= sent and not daemon.shards()["all"]["checkpoint_age_seconds"])
    assert daemon.stop() == 0
    return daemon


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.apache
def test_twenty_kills_lose_nothing_and_change_nothing(rig):
    feed, chance = simulate(sensors=24, days=11, slots=48, seed=2).feed(), random.Random(4)
    rig.configure(state={"checkpoint_every": "100ms"}, kafka={"session_timeout": "2s"})
    faults = ["die-in-refit", "die-in-disk-checkpoint", "die-before-manifest", "die-publishing", None] * 4
    for number, fault in enumerate(faults):
        daemon = rig.start(fault=(fault or "die-publishing", chance.randint(1, 2) if fault else 10**9))
        part = feed.only(slice(len(feed) * number // 21, len(feed) * (number + 1) // 21))
        if fault is None:
            daemon.ready()
        for piece in halves(part):
            rig.replay(piece)
            time.sleep(chance.uniform(0, 0.15))
        if fault is None:
            daemon.kill()
        # A "no reading" gives the daemon something more to checkpoint, should the fault need it.
        until(lambda d=daemon: rig.send(reading("tick", 0, 0)) or not d.alive, every=0.3)
        assert daemon.exit_code() == -9, daemon.log
    rig.replay(feed.only(slice(len(feed) * 20 // 21, None)))
    rig.finish(feed)
    rig.start().says("restored checkpoint")
    rig.expect(undisturbed(feed, rig.settings))


@pytest.mark.slow
def test_a_damaged_checkpoint_falls_back_loudly_to_the_one_before(rig, feed):
    rig.configure(state={"in_kafka": False})
    first, second = halves(feed)
    for part in halves(first):
        work_through(rig, part)
    newest = DiskStore(rig.folder / "state", "all").copies()[-1]
    (newest.folder / newest.manifest["pieces"][0]).write_bytes(b"rubbish")
    rig.replay(second)
    rig.finish(feed)
    daemon = rig.start()
    rig.expect(undisturbed(feed, rig.settings))
    assert "ERROR" in daemon.log and "is damaged" in daemon.log
    assert daemon.metric("damaged_checkpoints_total") == 1
    until(lambda: list((rig.folder / "state").glob("shard-all/damaged-*")))


@pytest.mark.slow
def test_state_that_cannot_be_used_is_refused_and_left_as_it_is(rig, feed):
    rig.configure(state={"in_kafka": False})
    work_through(rig, feed)
    state = rig.folder / "state"

    def refusal(code, **sections):
        before, daemon = files(state), rig.start(**sections)
        assert daemon.exit_code() == code
        assert files(state) == before and "Traceback" not in daemon.log
        return daemon.log

    assert 'time.slot = "30m", but the settings say "10m". Set it back' in refusal(2, time={"slot": "10m"})
    assert 'time.timezone = "UTC"' in refusal(2, time={"timezone": "Asia/Tokyo"})
    manifests = list(state.rglob("manifest"))
    manifests[0].write_bytes(checkpoint.seal({}, checkpoint.FORMAT + 1))
    assert "Run the newer release" in refusal(1)
    for manifest in manifests:
        manifest.write_bytes(b"")
    assert "Every checkpoint of shard all is damaged" in refusal(1)


def test_a_second_daemon_on_the_same_directory_is_turned_away(rig):
    first = rig.start().ready()
    second = rig.start()
    assert second.exit_code() == 1
    assert "Another daemon is using the state directory" in second.log
    assert first.get("readyz") == (200, "active, shards: all\n")


@pytest.mark.slow
def test_a_full_disk_stops_commits_but_not_estimates_and_spoils_no_checkpoint(rig, feed):
    rig.configure(state={"in_kafka": False})
    first, second = halves(feed)
    work_through(rig, first)
    before, full = files(rig.folder / "state"), rig.folder / "full"
    full.touch()
    rig.replay(second)
    rig.finish(feed)
    daemon = rig.start(fault=("full-disk", full))
    rig.expect(undisturbed(feed, rig.settings))
    daemon.says("Cannot write a checkpoint to .*No space left on device")
    assert rig.committed() == len(first)
    assert before.items() <= files(rig.folder / "state").items()
    full.unlink()
    until(lambda: rig.committed() == len(feed) + rig.partitions)


@pytest.mark.apache
def test_offsets_removed_by_retention_are_reported_and_the_model_is_kept(make_rig, feed):
    rig = make_rig(partitions=1)
    first, second = halves(feed)
    work_through(rig, first)
    rig.replay(second)
    rig.admin.delete_records({TopicPartition(rig.input, 0): len(first) + 100})
    seen = len(rig.messages())
    daemon = rig.start()
    daemon.says(f"Retention removed offsets {len(first)} to {len(first) + 99} of {rig.input} partition 0")
    until(lambda: daemon.metric("readings_total") == len(second) - 100)
    assert daemon.metric("lost_messages_total") == 100
    assert until(lambda: rig.messages()[seen:])[0]["method"] != "recent"


@pytest.mark.parametrize("in_kafka", [True, False])
@pytest.mark.slow
def test_a_member_with_an_empty_disk_carries_on_with_the_same_values(rig, feed, in_kafka):
    rig.configure(state={"in_kafka": in_kafka})
    first, second = halves(feed)
    work_through(rig, first)
    shutil.rmtree(rig.folder / "state")
    rig.replay(second)
    rig.finish(feed)
    daemon = rig.start()
    rig.expect(undisturbed(feed, rig.settings))
    # From the state topic nothing is read twice; without it the model is rebuilt from the input.
    assert daemon.metric("readings_total", outcome="accepted") == len(second if in_kafka else feed)


@pytest.mark.slow
def test_a_changed_rank_and_window_carry_the_data_over(rig, feed):
    first, second = halves(feed)
    work_through(rig, first)
    seen = set(rig.published())
    daemon = work_through(rig, second, model={"rank": 7}, time={"window_days": 5})
    assert "restored checkpoint" in daemon.log and "ERROR" not in daemon.log
    assert {value["method"] for key, value in rig.published().items() if key not in seen} == {"tatsi", "bridge"}


@pytest.mark.slow
def test_a_refit_longer_than_the_poll_interval_does_not_lose_the_group(rig, feed):
    rig.configure(kafka={"max_poll_interval": "6s"})
    slow = rig.folder / "slow"
    slow.touch()
    rig.replay(feed)
    rig.finish(feed)
    daemon = rig.start(fault=("slow-refit", slow)).ready()
    member = rig.admin.describe_groups([rig.name])[rig.name]["members"][0]["member_id"]
    time.sleep(8)
    assert daemon.get("healthz")[0] == 200
    slow.unlink()
    rig.expect(undisturbed(feed, rig.settings))
    assert [one["member_id"] for one in rig.admin.describe_groups([rig.name])[rig.name]["members"]] == [member]
    assert daemon.metric("refits_total", result="overran") == 0


@pytest.mark.slow
def test_a_live_refit_that_overruns_does_not_delay_publishing(make_rig):
    rig = make_rig(partitions=1)
    rig.configure(time={"slot": "1s", "grace": "0s"}, model={"refit_allowance": "1s"})
    (rig.folder / "slow").touch()
    rig.send(reading("b", 0), *(reading("a", n, 50 + n) for n in range(21)))
    daemon = rig.start(fault=("slow-refit", rig.folder / "slow"))
    until(lambda: ("b", stamp(19), 0) in rig.published())
    assert daemon.metric("refits_total", result="overran") == 1


@pytest.mark.slow
def test_health_fails_while_the_loop_is_stuck(rig):
    daemon = rig.start(fault=("stuck-loop", rig.folder / "stuck"), kafka={"max_poll_interval": "6s"}).ready()
    assert daemon.get("healthz") == (200, "ok\n")
    (rig.folder / "stuck").touch()
    until(lambda: daemon.get("healthz")[0] == 503)
    (rig.folder / "stuck").unlink()
    until(lambda: daemon.get("healthz")[0] == 200)
