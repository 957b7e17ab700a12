"""When a shard is checkpointed, and in which steps."""

from concurrent.futures import Future
from typing import NamedTuple

from stream_tatsi.formats.checkpoint import Snapshot
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.shards.committer import Committer
from stream_tatsi.service.shards.course import Course, Place
from stream_tatsi.service.shards.recovery import LOST_TRACK, Bookmark, Recovery, fingerprint
from stream_tatsi.service.state.checkpoints import Checkpoints
from stream_tatsi.service.state.upload_pace import Progress, UploadPace
from stream_tatsi.settings import Settings

_MOST_UNSAVED_DECISIONS = 60  # so that the journal still reaches back to the checkpoint before last
_LAST_UPLOAD = 10.0  # seconds


class _Attempt(NamedTuple):
    """A checkpoint, which may yet fail."""

    sequence: int
    place: Place
    started: float

    @property
    def progress(self) -> Progress:
        return Progress(self.started, self.place.open_slot or 0, self.place.decisions)


class Saver:
    def __init__(
        self, recovery: Recovery, course: Course, committer: Committer, checkpoints: Checkpoints, settings: Settings,
        runtime: Runtime,
    ) -> None:  # fmt: skip
        self._course, self._committer, self._checkpoints = course, committer, checkpoints
        self._shard, self._settings, self._runtime = course.shard, settings, runtime
        self._pace = UploadPace(settings, _MOST_UNSAVED_DECISIONS)
        self._saving: Future[Snapshot] | None = None
        self._uploading: _Attempt | None = None
        self._must_upload = 0  # the sequence of a checkpoint that no earlier one can stand in for
        self._saved = self._tried = self._attempt()
        self._saved_at = self._tried_at = runtime.now()
        # Whether one must come before any more work, because a successor would take the last at its word.
        self.is_vital = recovery.bookmark.final > 0 or recovery.recreated

    @property
    def unsaved_since(self) -> float | None:
        saved, shard = self._saved.place, self._shard
        now = shard.offsets, shard.engine.open_slot, self._course.decided
        return None if now == (saved.offsets, saved.open_slot, saved.decisions) else self._saved_at

    def tend(self) -> None:
        """Take note of what has ended in the background, and begin a checkpoint if one is due."""
        checkpoints = self._checkpoints
        checkpoints.finish_upload()
        self._shard.metrics.count_checkpoints(checkpoints.take_counts())
        if self._uploading is not None and checkpoints.uploaded >= self._uploading.sequence:
            self._pace.note(self._uploading.progress, checkpoints.uploaded_bytes)
            self._note_safe(self._uploading)
            self._uploading = None
        if self._saving is not None and self._saving.done():
            self._finish()
        elif self._saving is None and self._is_due():
            self.checkpoint()

    def checkpoint(self, final: bool = False) -> None:
        course, journal = self._course, self._course.journal
        # 1. Let the one before end. Confirm every send, and commit those that count only then.
        if self.wait():
            self._finish()
        if not self._committer.confirm_output():
            return
        # 2. Save to disk. If it is large and nothing depends on it, the shard goes on, and `tend` takes the last steps.
        clean, shaping = journal.owner * (final and course.is_settled), fingerprint(self._settings)
        bookmark = Bookmark(course.decided, clean, journal.topic, shaping, course.reached, course.gone_after)
        attempt = self._attempt()
        snapshot = self._checkpoints.snapshot(self._shard.state() | {"bookmark": bookmark._asdict()})
        self._tried = attempt._replace(sequence=self._checkpoints.sequence)
        is_vital, self.is_vital = self.is_vital or final, False
        if is_vital:
            self._must_upload = self._tried.sequence
        background = self._runtime if course.is_settled and not is_vital else None
        self._saving = self._checkpoints.begin_save(snapshot, background)
        if self._saving.done():
            self._finish(snapshot, final)

    def _finish(self, still_valid: Snapshot | None = None, final: bool = False) -> None:
        assert self._saving is not None
        checkpoints, saving, self._saving = self._checkpoints, self._saving, None
        # 3. Commit: the new offsets if that worked, and otherwise the old ones, to learn if the shard is still ours.
        if saved := checkpoints.finish_save(saving):
            self._note_safe(self._tried)
            self._shard.metrics.checkpoint_seconds.observe(self._runtime.now() - self._tried.started)
        else:
            self._must_upload = self._tried.sequence
        ours = self._committer.commit()
        # 4. Send it to the state topic, in the background. When it is there, `tend` commits its offsets too.
        if final:
            checkpoints.finish_upload(_LAST_UPLOAD)
        snapshot = saved or still_valid
        if snapshot and (ours or final) and self._is_upload_due() and checkpoints.begin_upload(snapshot):
            self._uploading = self._tried
        if final:
            checkpoints.finish_upload(_LAST_UPLOAD)
        self._tried_at = self._runtime.now()
        self._shard.metrics.count_checkpoints(checkpoints.take_counts())

    def wait(self) -> bool:
        """For one that is being saved in the background. Returns whether there is one."""
        while self._saving is not None and not self._saving.done():
            self._runtime.sleep(0.02)
        return self._saving is not None

    def _attempt(self) -> _Attempt:
        return _Attempt(self._checkpoints.sequence, self._course.place, self._runtime.now())

    def _is_due(self) -> bool:
        waited, course, tried = self._runtime.now() - self._tried_at, self._course, self._tried.place.decisions
        if course.decided - tried >= _MOST_UNSAVED_DECISIONS or LOST_TRACK < tried < course.journal.first:
            return True
        if self._checkpoints.topic_may_be_empty and waited >= 1 and self._shard.engine.open_slot is not None:
            return True
        if waited < self._settings.state.checkpoint_every.total_seconds():
            return False
        return self.unsaved_since is not None or (self._checkpoints.topic_is_behind and self._is_upload_due())

    def _is_upload_due(self) -> bool:
        engine, checkpoints = self._shard.engine, self._checkpoints
        if checkpoints.uploaded < self._must_upload or checkpoints.topic_may_be_empty:
            return True
        return self._pace.is_due(self._attempt().progress, len(engine.roster), engine.refits.running)

    def _note_safe(self, attempt: _Attempt) -> None:
        if attempt.sequence > self._saved.sequence:
            self._saved, self._saved_at = attempt, self._runtime.now()
            self._committer.note_checkpoint(attempt.sequence, attempt.place)
