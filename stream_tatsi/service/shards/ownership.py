"""A member's hold on one shard: the commit protocol's turn. `Saver.checkpoint` is the rest of that protocol.

Three promises follow from their order. Nothing is lost, because offsets are committed only behind confirmed sends and
a saved checkpoint. Nothing is contradicted, because a decision is in the journal before it has any effect. And little
is repeated, because work that the journal says was published is done again quietly.
"""

from collections.abc import Mapping

from stream_tatsi.engine.decisions import Act
from stream_tatsi.service.kafka.interface import Group
from stream_tatsi.service.monitoring.board import ShardView
from stream_tatsi.service.register.follower import Follower
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.shards.committer import Committer
from stream_tatsi.service.shards.course import Course
from stream_tatsi.service.shards.decider import Decider
from stream_tatsi.service.shards.delivery import Delivery
from stream_tatsi.service.shards.inbox import Inbox
from stream_tatsi.service.shards.recovery import Recovery
from stream_tatsi.service.shards.saver import Saver
from stream_tatsi.service.state.checkpoints import Checkpoints
from stream_tatsi.settings import Settings


class Ownership:
    def __init__(
        self, recovery: Recovery, settings: Settings, group: Group, checkpoints: Checkpoints, delivery: Delivery,
        follower: Follower, runtime: Runtime,
    ) -> None:  # fmt: skip
        self.shard, self.partitions, self._delivery = recovery.shard, sorted(recovery.journal.offsets), delivery
        self._runtime = runtime
        self.decider = Decider(settings, self.shard, self.partitions, follower, runtime)
        self.course = Course(recovery, self.decider)
        self.inbox = Inbox(self.course, group, settings.kafka.input_topic, runtime)
        self.committer = Committer(self.course, delivery, runtime)
        self.saver = Saver(recovery, self.course, self.committer, checkpoints, settings, runtime)

    def turn(self, ends: Mapping[int, int] | None, ticking: bool) -> None:
        course, committer, saver = self.course, self.committer, self.saver
        # 1. Do nothing while the journal has news that the broker has not accepted. It refuses a replaced member.
        if not committer.is_accepted():
            return
        if saver.is_vital:
            saver.checkpoint()
            return
        # 2. Take records, and close slots, but no further than the next decision that is already in the journal.
        # A change of the notices is one, and comes before all else.
        committer.has_news |= course.heed_notices()
        self.inbox.hand_in()
        if ticking:
            self.inbox.pass_markers(ends)
        course.close_slots()
        # 3. With none there, make a new decision if one is due. It goes into the journal.
        if ticking and course.next_entry is None:
            if not course.is_lost:
                committer.has_news |= course.decide(self.inbox.lags(ends))
            elif course.find_way():
                committer.has_news = saver.is_vital = True
        # 4. Carry a decision out once the broker has it, and the shard stands where it stood then.
        if (entry := course.next_entry) is not None:
            if committer.is_accepted() and course.repeat(entry):
                committer.has_news |= (
                    self.shard.engine.ledger.floor > course.journal.floor or entry.decision.act == Act.REGISTER
                )
        # 5. Checkpoint when it is time.
        else:
            saver.tend()

    @property
    def busy(self) -> bool:
        """Whether the next turn has work without any new record."""
        return not self.committer.has_news and self.shard.is_behind(self.course.last_slot)

    @property
    def patience(self) -> float:
        """Seconds in which a turn would have no work, unless a record comes."""
        undone = (
            self.shard.has_newer_values
            or self.committer.has_news
            or self._delivery.is_withheld
            or any(self.inbox.records.values())
        )
        return 0 if undone or self.busy or not self.course.is_settled else self.decider.patience

    def view(self, ticking: bool = False) -> ShardView:
        """The latest values are looked at anew only on a tick, so that a replay does not pay for them in every slot."""
        shard = self.shard
        if ticking:
            shard.look_at_latest()
            shard.usability.tally(self._runtime.now())
        return ShardView(
            shard.name, self.partitions, shard.engine, shard.watermark, shard.lock, dict(shard.offsets),
            dict(self.inbox.record_times), self.decider.idle, self.saver.unsaved_since, shard.usability.why_unusable,
            shard.usability.recent, shard.dead_letters.last, shard.closings, shard.latest,
        )  # fmt: skip

    def close(self) -> None:
        self.saver.wait()  # or it would write under the feet of the shard's next owner
        self._delivery.close()
