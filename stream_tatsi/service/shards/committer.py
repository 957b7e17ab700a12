"""Gets a shard's journal, and the offsets with it, accepted by the broker.

For exactly-once delivery every commit is a transaction that holds the output too, and moves the journal up to it. So
the journal says just what was published, and nothing at all is repeated.
"""

from collections import deque
from collections.abc import Mapping

from stream_tatsi.service.kafka.interface import Committed, RefusedError
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.shards.course import Course, Place
from stream_tatsi.service.shards.delivery import Delivery
from stream_tatsi.service.shards.recovery import LOST_TRACK
from stream_tatsi.service.state.journal import ROOM, padded

_RETRY, _RENEW_EVERY = 0.5, 15.0  # seconds
_SOONEST_TRANSACTION, _LATEST_TRANSACTION = 0.25, 0.5  # seconds after the one before
_MOST_A_SECOND = 4  # commits, as Event Hubs allows


class Committer:
    def __init__(self, course: Course, delivery: Delivery, runtime: Runtime) -> None:
        self._course, self._journal, self._delivery, self._runtime = course, course.journal, delivery, runtime
        self._room, self._is_room_known = ROOM, False
        self._latest = deque[float](maxlen=_MOST_A_SECOND)  # when the last few commits ended
        self._accepted_at = self._tried_at = runtime.now() - _RENEW_EVERY
        self.has_news = True  # nothing may be done until the broker has accepted a commit
        self.is_refused = False  # it did not accept the last
        self.is_void = False  # the input topic is gone, so the offsets mean nothing, and the shard may be another's

    def is_accepted(self) -> bool:
        """Commits if there is news; and now and then, to find out if the group has forgotten us."""
        now, course = self._runtime.now(), self._course
        if self._time_to_wait > 0:
            return not self.has_news
        if self._delivery.is_withheld:  # a backlog is published in fewer and larger transactions
            patience = _LATEST_TRANSACTION if course.shard.is_behind(course.last_slot) else _SOONEST_TRANSACTION
            self.has_news |= now - self._accepted_at >= patience
        is_due = self.has_news or now - self._accepted_at >= _RENEW_EVERY
        if is_due and (not self.is_refused or now - self._tried_at >= _RETRY):
            self.commit()
        return not self.has_news

    @property
    def _time_to_wait(self) -> float:
        return self._latest[0] + 1 - self._runtime.now() if len(self._latest) == _MOST_A_SECOND else 0

    def confirm_output(self) -> bool:
        """Whether all that has been sent now counts."""
        self._delivery.outbox.confirm()
        return not self._delivery.is_withheld or self.commit()

    def note_checkpoint(self, sequence: int, place: Place) -> None:
        """One of this place is safe."""
        self._journal.sequence, self.has_news = sequence, True
        if not self._course.is_quiet and place.decisions != LOST_TRACK and not self._delivery.is_atomic:
            self._journal.advance(*place)

    def commit(self) -> bool:
        if self.is_void:
            return False
        course, journal = self._course, self._journal
        journal.floor = max(journal.floor, course.shard.engine.ledger.floor)
        journal.edition = course.shard.engine.registrar.register.edition
        if self._delivery.is_atomic and not course.is_quiet and not course.is_lost:
            journal.advance(*course.place)
        elif self._delivery.is_atomic:
            journal.note_read(course.shard.offsets)
        if (wait := self._time_to_wait) > 0:
            self._runtime.sleep(wait)
        offsets = journal.encode(self._room, max(course.decided, 0))
        accepted = self._delivery.commit(offsets) if self._is_room_known else self._try_room(offsets)
        self._tried_at, self.is_refused = self._runtime.now(), not accepted
        self._latest.append(self._tried_at)
        if accepted:
            self.has_news, self._accepted_at = False, self._tried_at
        return accepted

    def _try_room(self, offsets: Mapping[int, Committed]) -> bool:
        """The first commit finds out how much metadata the broker allows. A transaction would not survive a refusal."""
        try:
            self._is_room_known = self._delivery.commit_alone(padded(offsets, self._room))
        except RefusedError:
            if self._room < ROOM // 16:
                raise
            self._room //= 2
        return self._is_room_known
