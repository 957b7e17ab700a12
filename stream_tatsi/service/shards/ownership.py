"""A member's hold on one shard, and the commit protocol. `turn` and `checkpoint` are the whole of it.

Three promises follow from their order. Nothing is lost, because offsets are committed only behind confirmed sends and
a saved checkpoint. Nothing is contradicted, because a decision is in the journal before it has any effect. And little
is repeated, because work that the journal says was published is done again quietly.

For exactly-once delivery every commit is a transaction that holds the output too, and moves the journal up to it. So
the journal says just what was published, and nothing at all is repeated.
"""

from collections.abc import Mapping
from concurrent.futures import Future
from typing import NamedTuple

from stream_tatsi.formats.checkpoint import Snapshot
from stream_tatsi.service.kafka.interface import Group, Record, RefusedError, UnavailableError
from stream_tatsi.service.monitoring.board import ShardView
from stream_tatsi.service.monitoring.metrics import Metrics
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.shards.course import Course
from stream_tatsi.service.shards.decider import Decider
from stream_tatsi.service.shards.delivery import Delivery
from stream_tatsi.service.shards.inbox import Inbox
from stream_tatsi.service.shards.recovery import LOST_TRACK, Bookmark, Recovery, fingerprint, report_removed
from stream_tatsi.service.state.checkpoints import Checkpoints
from stream_tatsi.service.state.journal import ROOM, Journal
from stream_tatsi.service.state.upload_pace import Progress, UploadPace
from stream_tatsi.settings import Settings

_MOST_UNSAVED_DECISIONS = 60  # so that the journal still reaches back to the checkpoint before last
_RETRY, _RENEW_EVERY, _LAST_UPLOAD = 0.5, 15.0, 10.0  # seconds
_SOONEST_TRANSACTION, _LATEST_TRANSACTION = 0.1, 0.5  # seconds after the one before


class StalledError(UnavailableError):
    """The member must reconnect and reload. What it has sent is in order, so it may checkpoint first."""


class _Place(NamedTuple):
    """Where the shard stood at a checkpoint."""

    sequence: int
    offsets: dict[int, int]
    open_slot: int | None
    decisions: int
    late: dict[int, int]
    seconds: float

    @property
    def progress(self) -> Progress:
        return Progress(self.seconds, self.open_slot or 0, self.decisions)


class _Saving(NamedTuple):
    result: "Future[Snapshot]"
    started: float


class Ownership:
    """Feeds a shard, and keeps its checkpoints, its journal and the group's offsets in step."""

    def __init__(
        self, recovery: Recovery, settings: Settings, group: Group, checkpoints: Checkpoints, delivery: Delivery,
        metrics: Metrics, runtime: Runtime,
    ) -> None:  # fmt: skip
        self.shard, self._journal, self._bookmark = recovery.shard, recovery.journal, recovery.bookmark
        self.partitions = sorted(recovery.journal.offsets)
        self._settings, self._group, self._checkpoints, self._runtime = settings, group, checkpoints, runtime
        self._delivery, self._metrics = delivery, metrics
        self._decider = Decider(settings, self.shard, self.partitions, runtime)
        self._course = Course(recovery, self._decider)
        self.inbox = Inbox(self.shard, self.partitions, runtime)
        self._saving: _Saving | None = None
        self._uploading: _Place | None = None
        self._pace = UploadPace(settings, _MOST_UNSAVED_DECISIONS)
        self._must_upload = 0  # the sequence of a checkpoint that no earlier one can stand in for
        self._room, self._uncommitted = ROOM, True
        self._committed_at = self._commit_tried_at = -_RENEW_EVERY + runtime.now()
        self._saved = self._tried = self._place()
        self._tried_at = self._saved_at = runtime.now()
        self._must_save = recovery.bookmark.final > 0 or recovery.recreated  # or a successor would take it at its word
        self.unconfirmed_since: float | None = None  # the broker has not accepted our commits

    # The protocol

    def turn(self, lags: Mapping[int, int] | None, ticking: bool) -> None:
        # 1. Do nothing while the journal has news that the broker has not accepted. It refuses a replaced member.
        if not self._is_committed():
            return None
        if self._must_save:
            return self.checkpoint()
        # 2. Take records, and close slots, but no further than the next decision that is already in the journal.
        self.inbox.hand_in(self._course.limits, self._journal.offsets)
        self._course.close_slots()
        # 3. Carry that decision out when the shard stands where it stood then.
        if (entry := self._course.next_entry) is not None:
            if self._course.repeat(entry):
                self._uncommitted |= self.shard.engine.ledger.floor > self._journal.floor
            return None
        # 4. Make a new decision. It goes into the journal, and so comes back through steps 1 to 3.
        if ticking and self._course.is_lost:
            if self._course.find_way():
                self._break_off()
        elif ticking and self._course.decide(lags):
            self._uncommitted = True
            return self.turn(lags, ticking=False)
        # 5. Checkpoint when it is time.
        self._checkpoints.finish_upload()
        self._metrics.count_checkpoints(self._checkpoints.take_counts())
        if self._uploading is not None and self._checkpoints.uploaded >= self._uploading.sequence:
            self._pace.note(self._uploading.progress, self._checkpoints.uploaded_bytes)
            self._move_journal(self._uploading)
        if self._saving is not None and self._saving.result.done():
            self._finish_checkpoint()
        elif self._saving is None and self._is_checkpoint_due():
            self.checkpoint()
        return None

    def checkpoint(self, final: bool = False) -> None:
        # 1. Let the one before end. Confirm every send, and commit those that count only then.
        if self._saving is not None:
            self._wait_for(self._saving.result)
            self._finish_checkpoint()
        started = self._runtime.now()
        self._delivery.outbox.confirm()
        if self._delivery.is_withheld and not self._commit():
            return
        # 2. Save to disk. If it is large and nothing depends on it, `turn` goes on meanwhile, and takes the last steps.
        clean, shaping = self._journal.owner * (final and self.is_settled), fingerprint(self._settings)
        bookmark = Bookmark(self._course.decided, clean, self._journal.topic, shaping, self._bookmark.reached)
        snapshot = self._checkpoints.snapshot(self.shard.state() | {"bookmark": bookmark._asdict()})
        is_vital, self._tried, self._must_save = self._must_save or final, self._place(), False
        if is_vital:
            self._must_upload = self._tried.sequence
        background = self._runtime if self.is_settled and not is_vital else None
        self._saving = _Saving(self._checkpoints.begin_save(snapshot, background), started)
        if self._saving.result.done():
            self._finish_checkpoint(snapshot, final)

    def _finish_checkpoint(self, still_valid: Snapshot | None = None, final: bool = False) -> None:
        assert self._saving is not None
        (result, started), self._saving = self._saving, None
        # 3. Commit: the new offsets if that worked, and otherwise the old ones, to learn if the shard is still ours.
        if saved := self._checkpoints.finish_save(result):
            self._move_journal(self._tried)
            self._metrics.checkpoint_seconds.observe(self._runtime.now() - started)
        else:
            self._must_upload = self._tried.sequence
        ours = self._commit()
        # 4. Send it to the state topic, in the background. When it is there, `turn` commits its offsets too.
        if final:
            self._checkpoints.finish_upload(_LAST_UPLOAD)
        snapshot = saved or still_valid
        if snapshot and (ours or final) and self._is_upload_due() and self._checkpoints.begin_upload(snapshot):
            self._uploading = self._tried
        if final:
            self._checkpoints.finish_upload(_LAST_UPLOAD)
        self._tried_at = self._runtime.now()
        self._metrics.count_checkpoints(self._checkpoints.take_counts())

    # What the member asks and tells

    def receive(self, partition: int, records: list[Record]) -> None:
        self.inbox.records[partition] += records

    def close(self) -> None:
        if self._saving is not None:  # or it would write under the feet of the shard's next owner
            self._wait_for(self._saving.result)
        self._delivery.close()

    def position(self) -> None:
        """Point the consumer at what the shard needs next."""
        for partition in self.partitions:
            self.inbox.records[partition] = []
            self._group.seek(partition, self.shard.offsets[partition])

    def is_still_ours(self) -> bool:
        """After a rebalance: whether nobody else has had the shard meanwhile."""
        committed = {p: found for p in self.partitions if (found := self._group.committed(p))}
        return Journal.decode(committed).owner == self._journal.owner

    def doubt(self) -> None:
        """We may have been away long enough to be replaced."""
        self._uncommitted = True

    def retire(self, sensors: list[str]) -> None:
        """They have moved to another shard. The list may be too long for the journal, so a checkpoint stands in."""
        self.shard.retire(sensors)
        self._break_off()

    def skip_removed(self, partition: int, wanted: int) -> None:
        first, end = self._group.bounds(partition)
        topic = self._settings.kafka.input_topic
        if wanted > end or (wanted < first and (self._course.may_be_repeating or self.inbox.records[partition])):
            raise StalledError(f"Offset {wanted} of {topic} partition {partition} is gone.")
        self._metrics.lost_messages.inc(report_removed(topic, partition, wanted, first))
        if wanted < first:
            self.shard.move_to(partition, first)
        self._group.seek(partition, max(wanted, first))

    def lags(self, ends: Mapping[int, int] | None) -> dict[int, int] | None:
        """Messages not yet read. Aborted records and transaction markers are not among them."""
        if ends is None or not ends.keys() >= set(self.partitions):
            return None
        offsets, limits = self.shard.offsets, self._course.limits
        for partition in self.partitions:
            if offsets[partition] < ends[partition] and not self.inbox.records[partition]:
                position = self._group.position(partition) or 0
                self.shard.move_to(partition, max(offsets[partition], min(position, limits.get(partition, position))))
        return {partition: max(ends[partition] - offsets[partition], 0) for partition in self.partitions}

    def to_pause(self) -> set[int]:
        limits = self._course.limits
        readable = {
            p for p in self.partitions if not self.inbox.records[p] and self.shard.offsets[p] < limits.get(p, 2**63)
        }
        paused = self.shard.to_pause(readable, self._course.last_slot)
        if self._course.next_entry is not None:  # the first owner may have read on past a clock that had stopped
            paused = paused if self.busy else set()
        return set(self.partitions) - readable | paused

    @property
    def busy(self) -> bool:
        """Whether the next turn has work without any new record."""
        return not self._uncommitted and self.shard.is_behind(self._course.last_slot)

    @property
    def is_settled(self) -> bool:
        return self._course.is_settled

    @property
    def has_unsaved_work(self) -> bool:
        saved = self._saved
        return (self.shard.offsets, self.shard.engine.open_slot, self._course.decided) != (
            saved.offsets,
            saved.open_slot,
            saved.decisions,
        )

    def view(self) -> ShardView:
        shard, unsaved_since = self.shard, self._saved_at if self.has_unsaved_work else None
        return ShardView(
            shard.name, self.partitions, shard.engine, shard.watermark, shard.lock, dict(shard.offsets),
            dict(self.inbox.record_times), self._decider.idle, unsaved_since,
        )  # fmt: skip

    # The steps

    def _wait_for(self, result: "Future[Snapshot]") -> None:
        while not result.done():
            self._runtime.sleep(0.02)

    def _place(self) -> _Place:
        return _Place(
            self._checkpoints.sequence,
            dict(self.shard.offsets),
            self.shard.engine.open_slot,
            self._course.decided,
            self.shard.unpublished_from(),
            self._runtime.now(),
        )

    def _break_off(self) -> None:
        self._course.break_off()
        self._uncommitted = self._must_save = True

    def _is_checkpoint_due(self) -> bool:
        waited = self._runtime.now() - self._tried_at
        if self._course.decided - self._tried.decisions >= _MOST_UNSAVED_DECISIONS:
            return True
        if self._checkpoints.topic_may_be_empty and waited >= 1 and self.shard.engine.open_slot is not None:
            return True
        due = waited >= self._settings.state.checkpoint_every.total_seconds()
        return due and (self.has_unsaved_work or (self._checkpoints.topic_is_behind and self._is_upload_due()))

    def _is_upload_due(self) -> bool:
        engine, checkpoints = self.shard.engine, self._checkpoints
        if checkpoints.uploaded < self._must_upload or checkpoints.topic_may_be_empty:
            return True
        return self._pace.is_due(self._place().progress, len(engine.roster), engine.refits.running)

    def _move_journal(self, place: _Place) -> None:
        """A checkpoint of this place is safe."""
        self._uploading = None if place is self._uploading else self._uploading
        if place.sequence > self._saved.sequence:
            self._saved, self._saved_at, self._uncommitted = place, self._runtime.now(), True
            self._journal.note_checkpoint(place.sequence)
            if not self._course.is_quiet and place.decisions != LOST_TRACK and not self._delivery.is_atomic:
                self._journal.advance(place.offsets, place.open_slot, place.decisions, place.late)

    def _is_committed(self) -> bool:
        """Also renews the commit now and then, to find out if the group has forgotten us."""
        now = self._runtime.now()
        if self._delivery.is_withheld:  # a backlog is published in fewer and larger transactions
            self._uncommitted |= now - self._committed_at >= (
                _LATEST_TRANSACTION if self.busy else _SOONEST_TRANSACTION
            )
        due = self._uncommitted or now - self._committed_at >= _RENEW_EVERY
        if due and (self.unconfirmed_since is None or now - self._commit_tried_at >= _RETRY):
            self._commit()
        return not self._uncommitted

    def _commit(self) -> bool:
        self._journal.raise_floor(self.shard.engine.ledger.floor)
        if self._delivery.is_atomic and not self._course.is_quiet and not self._course.is_lost:
            _, offsets, open_slot, decisions, late, _ = self._place()
            self._journal.advance(offsets, open_slot, decisions, late)
        elif self._delivery.is_atomic:
            self._journal.note_read(self.shard.offsets)
        try:
            accepted = self._delivery.commit(self._journal.encode(self._room, max(self._course.decided, 0)))
        except RefusedError:
            if self._room < ROOM // 16 or self._delivery.is_atomic:
                raise
            self._room, accepted = self._room // 2, False  # this broker allows less metadata
        now = self._commit_tried_at = self._runtime.now()
        if accepted:
            self._uncommitted, self._committed_at, self.unconfirmed_since = False, now, None
        else:
            self.unconfirmed_since = self.unconfirmed_since or now
        return accepted
