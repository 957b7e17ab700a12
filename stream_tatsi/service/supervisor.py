"""Health is progress: notices a member that has stopped making any, whatever the cause, and has it start afresh."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from stream_tatsi.service.kafka.interface import Group, StalledError, UnavailableError
from stream_tatsi.service.kafka.outbox import Outbox
from stream_tatsi.service.kafka.watch import BrokerWatch
from stream_tatsi.service.liveness import Liveness
from stream_tatsi.service.register.follower import Follower
from stream_tatsi.service.shards.ownership import Ownership
from stream_tatsi.settings import Settings

_SAY_AFTER = 1 / 3  # of the time after which it acts


@dataclass
class _Timers:
    """For each thing that is being waited for: its last value, and since when it has had that."""

    now: float = 0.0
    _since: dict[object, tuple[object, float]] = field(default_factory=dict)
    _running: set[object] = field(default_factory=set)

    def unchanged(self, key: object, value: object = None) -> float:
        """Seconds. A timer that is not asked about in a round starts anew."""
        if key not in self._since or self._since[key][0] != value:
            self._since[key] = value, self.now
        self._running.add(key)
        return self.now - self._since[key][1]

    def next_round(self, now: float) -> None:
        self._since = {key: self._since[key] for key in self._running}
        self.now, self._running = now, set()


class Supervisor:
    """Looks the member over at every tick. It first says what is wrong, and after `kafka.stall_after` it acts."""

    def __init__(
        self,
        settings: Settings,
        group: Group,
        outbox: Outbox,
        watch: BrokerWatch,
        follower: Follower,
        liveness: Liveness,
    ) -> None:
        self._group, self._outbox, self._watch, self._liveness = group, outbox, watch, liveness
        self._topic, self._limit = settings.kafka.input_topic, settings.kafka.stall_after.total_seconds()
        # A rebalance waits for a dead member's session to end, and a leap for the other partitions to speak.
        self._join_limit = self._limit + settings.kafka.session_timeout.total_seconds()
        self._dispute_limit = (
            self._limit + (settings.time.idle_after + settings.time.slot + settings.time.grace).total_seconds()
        )
        self._timers, self._follower = _Timers(), follower
        self._marks: object = None

    def check(self, owned: Mapping[str, Ownership], in_group: bool, paused: set[int]) -> None:
        watch, timers = self._watch, self._timers
        timers.next_round(self._liveness.runtime.now())
        if change := watch.change or watch.fault(4 * self._limit) or self._follower.fault():
            raise StalledError(change)
        if (ends := watch.ends) is None:
            if watch.failure is not None:
                message = f"Cannot reach Kafka topic {self._topic}. {watch.failure} Waiting for it."
                self._liveness.report("broker", message, excused=not watch.denied)
            return
        if held_up := next((one.inbox.held_up_by for one in owned.values() if one.inbox.held_up_by), None):
            self._liveness.report("registry", f"{held_up} Waiting for it.", excused=True)
            return
        waits = [] if in_group else [(timers.unchanged("group"), self._join_limit, "This member is not in its group")]
        if topic := self._outbox.unconfirmed_topic:
            waited = timers.unchanged("outbox", self._outbox.confirmed)
            waits.append((waited, self._limit, f"Kafka confirms no message for the topic {topic}"))
        for name, ownership in owned.items() if in_group else ():
            waits += self._waits(name, ownership, ends, paused)
        waited, limit, problem = max(waits, key=lambda wait: wait[0] / wait[1], default=(0, 1, ""))
        if waited < _SAY_AFTER * limit:
            marks = [(name, one.shard.engine.open_slot) for name, one in owned.items()]
            informed = all(one.course.is_settled and ends.keys() >= set(one.partitions) for one in owned.values())
            moved = self._marks is not None and marks != self._marks and not topic
            self._liveness.clear(progress=in_group and (moved or (not waits and informed)))
            self._marks = marks if in_group else None
        elif blocked := self._behind_transaction(owned, ends):
            message = f"An open transaction holds back {self._topic} partition {blocked}. Waiting for its producer."
            self._liveness.report("transaction", message, excused=True)
        elif waited < limit:
            self._liveness.report("stall", f"{problem}.")
        elif topic:  # a last checkpoint would only wait for the same messages
            raise UnavailableError(f"{problem}, and has been so for {waited:.0f}s.")
        else:
            raise StalledError(f"{problem}, and has been so for {waited:.0f}s.")

    def _waits(
        self, name: str, ownership: Ownership, ends: Mapping[int, int], paused: set[int]
    ) -> list[tuple[float, float, str]]:
        """What the shard is waiting for: for how long, how long it may, and what to say."""
        shard, timers, waits = ownership.shard, self._timers, []
        engine, offsets = shard.engine, shard.offsets
        if ownership.committer.is_refused:
            waits.append(
                (timers.unchanged((name, "commit")), self._limit, f"The group accepts no commit for shard {name}")
            )
        if engine.open_slot is not None and engine.refits.holds_up(engine.open_slot):
            return waits  # the decider sets the limit on this one
        if ownership.busy:
            waited = timers.unchanged((name, "slots"), engine.open_slot)
            waits.append((waited, self._limit, f"Shard {name} has slots due and publishes nothing"))
        due = [partition for partition in ownership.partitions if ends.get(partition, 0) > offsets[partition]]
        for partition in set(due) - paused:
            waited = timers.unchanged(partition, offsets[partition])
            waits.append((waited, self._limit, f"Partition {partition} has input due and none is being read"))
        if due:
            waited = timers.unchanged((name, "anything"), (engine.open_slot, sum(offsets.values())))
            waits.append((waited, self._dispute_limit, f"Shard {name} has input due and publishes nothing"))
        return waits

    def _behind_transaction(self, owned: Mapping[str, Ownership], ends: Mapping[int, int]) -> str:
        """Partitions that are stalled with everything read that may be read."""
        stalled = [
            (partition, offset)
            for ownership in owned.values()
            for partition, offset in ownership.shard.offsets.items()
            if ends.get(partition, 0) > offset and self._timers.unchanged(partition, offset) >= _SAY_AFTER * self._limit
        ]
        if not self._group.stable or any(one.committer.is_refused for one in owned.values()):
            return ""
        return ", ".join(str(partition) for partition, offset in stalled if self._group.bounds(partition)[1] <= offset)
