import numpy as np
import pytest
from kafka.admin import ConfigResource

from stream_tatsi.errors import ShardLostError
from stream_tatsi.formats.checkpoint import PIECE_BYTES, Encoder
from stream_tatsi.service.kafka.client import Cluster
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.state.state_topic import StateTopic
from stream_tatsi.service.state.topic_store import TopicStore
from tests.support.rig import until


@pytest.fixture
def owner(rig, request):
    """Makes a member that has just claimed the shard."""

    def claim():
        topic = StateTopic(Cluster(rig.settings.kafka), rig.settings, 1, Runtime(), lambda: None)
        request.addfinalizer(topic.close)
        store = TopicStore(topic, rig.input, "all")
        store.claim()
        return store

    return claim


def snapshot(sequence, changing):
    """Three pieces that stay the same, and one that does not."""
    still = np.random.default_rng(0).bytes(3 * PIECE_BYTES)
    moving = np.random.default_rng(changing).bytes(50_000)
    state = {"still": np.frombuffer(still, np.uint8), "moving": np.frombuffer(moving, np.uint8), "mark": changing}
    return Encoder().encode(state, {"sequence": sequence})


def live_keys(rig):
    latest = {record.key: record.value for record in rig.records(f"{rig.name}.state")}
    return [key for key, value in latest.items() if value is not None]


def test_only_what_changed_is_written_even_by_a_new_owner(rig, owner):
    first = owner()
    assert first.save(snapshot(1, 1)) > 3 * PIECE_BYTES
    assert first.save(snapshot(2, 2)) < 60_000
    second = owner()
    assert second.copies()[-1].read()["mark"] == 2
    assert second.save(snapshot(3, 3)) < 60_000
    assert max(len(record.value or b"") for record in rig.records(f"{rig.name}.state")) < 1_000_000
    assert [copy.read()["mark"] for copy in second.copies()] == [2, 3]
    assert sum(b"/piece/" in key for key in live_keys(rig)) == 3 + 2 * 2


def test_a_deposed_member_cannot_overwrite_its_successor(owner, monkeypatch):
    old = owner()
    old.save(snapshot(1, 1))
    new = owner()
    new.save(snapshot(2, 2))
    with pytest.raises(ShardLostError):
        old.save(snapshot(9, 9))
    # Now as though it had been paused just after checking its claim.
    checks = iter([lambda: None, old.check_claim])
    monkeypatch.setattr(old, "check_claim", lambda: next(checks)())
    with pytest.raises(ShardLostError):
        old.save(snapshot(9, 9))
    assert owner().copies()[-1].read()["mark"] == 2


def test_half_a_checkpoint_is_never_used_and_its_pieces_are_cleared(rig, owner, monkeypatch):
    dying = owner()
    dying.save(snapshot(1, 1))
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(StateTopic, "write", lambda *_: 1 / 0)
        dying.save(snapshot(2, 2))
    heir = owner()
    assert [copy.read()["mark"] for copy in heir.copies()] == [1]
    heir.save(snapshot(2, 1))
    assert sum(b"/piece/" in key for key in live_keys(rig)) == 3 + 2


@pytest.mark.apache
def test_checkpoints_survive_compaction(rig, owner):
    store, name = owner(), f"{rig.name}.state"
    eager = {"segment.ms": "100", "min.cleanable.dirty.ratio": "0.001", "delete.retention.ms": "100"}
    rig.admin.alter_configs([ConfigResource("TOPIC", name, eager)])
    sequences = iter(range(1, 1000))

    def compacted():
        store.save(snapshot(sequence := next(sequences), sequence))
        return len(list(store._topic.scan(1, 0))) < 2 * sequence and sequence

    last = until(compacted, every=0.3)
    state = owner().copies()[-1].read()
    assert state["mark"] == last and len(state["still"]) == 3 * PIECE_BYTES
