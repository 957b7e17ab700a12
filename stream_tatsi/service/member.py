"""The polling loop of one member of the group, from joining until it stops or must reconnect."""

import logging
from contextlib import ExitStack, closing, suppress

from stream_tatsi.errors import BrokerError
from stream_tatsi.service.codecs import Codecs
from stream_tatsi.service.kafka.interface import Kafka, OutOfRangeError, Producer, StalledError, Topic, UnavailableError
from stream_tatsi.service.kafka.outbox import Outbox
from stream_tatsi.service.kafka.partitioning import WHOLE_TOPIC, shards_of
from stream_tatsi.service.kafka.watch import BrokerWatch
from stream_tatsi.service.liveness import Liveness
from stream_tatsi.service.monitoring.board import Board, MemberView
from stream_tatsi.service.monitoring.metrics import Metrics
from stream_tatsi.service.register.follower import Follower
from stream_tatsi.service.shards.delivery import AtomicDelivery, Delivery
from stream_tatsi.service.shards.ownership import Ownership
from stream_tatsi.service.shards.placement import Placement
from stream_tatsi.service.shards.recovery import recover
from stream_tatsi.service.shards.shard import Outlets
from stream_tatsi.service.state.checkpoints import Checkpoints
from stream_tatsi.service.state.courier import Courier
from stream_tatsi.service.state.journal import Journal
from stream_tatsi.service.supervisor import Supervisor
from stream_tatsi.settings import Settings

log = logging.getLogger(__name__)

_TICK = 0.1  # seconds
_BUSY_POLL, _SHORT_POLL, _IDLE_POLL = 0.002, 0.04, 1.0  # seconds
_REST, _TRICKLE = 2.0, 100_000  # seconds, and bytes in a poll
_COMPLAIN_AFTER = 5.0  # seconds that a send may take


class Member:
    """One connection to the group, and the shards that it is given. The clock comes with `liveness`."""

    def __init__(
        self, settings: Settings, kafka: Kafka, topics: dict[str, Topic], courier: Courier | None, board: Board,
        metrics: Metrics, liveness: Liveness, codecs: Codecs,
    ) -> None:  # fmt: skip
        self._settings, self._courier, self._board, self._liveness = settings, courier, board, liveness
        self._kafka, self._runtime, self._topic = kafka, liveness.runtime, topics[settings.kafka.input_topic]
        with ExitStack() as stack:
            watch = BrokerWatch(
                kafka, self._runtime, settings.kafka.input_topic, topics, notices := settings.kafka.notices
            )
            self._watch = stack.enter_context(closing(watch))
            self._follower = stack.enter_context(closing(Follower(kafka, notices, watch, self._runtime)))
            outbox = self._outbox_of(kafka.producer("output"))
            self._outlets = Outlets(stack.enter_context(closing(outbox)), metrics, self._runtime.refit, codecs)
            self._group = stack.enter_context(closing(kafka.join()))
            self._clients = stack.pop_all()
        self._supervisor = Supervisor(settings, self._group, outbox, watch, self._follower, liveness)
        self._placement = Placement(settings, self._topic.partitions, courier, self._follower, self._runtime)
        self._assigned: dict[str, list[int]] | None = None  # None until the group has been joined
        self._owned: dict[str, Ownership] = {}
        self._paused: set[int] = set()
        self._ticked = self._polled = self._runtime.now()
        limits = settings.kafka.stall_after, settings.kafka.session_timeout, settings.kafka.max_poll_interval
        self._longest_wait = min(limits).total_seconds() / 4
        self._has_news = False  # records since the last tick
        self.has_worked = False

    def run(self) -> None:
        try:
            while not self._liveness.stopping:
                self._liveness.beat()
                size = self._read()
                self._work()
                if 0 < size < _TRICKLE and self._group.stable and not self._has_news:
                    self._rest()
        except StalledError:
            with suppress(BrokerError):
                self._hand_over()
            raise
        self._hand_over()

    def close(self) -> None:
        self._board.post(None)
        for ownership in self._owned.values():
            ownership.close()
        self._clients.close()

    def _outbox_of(self, producer: Producer) -> Outbox:
        return Outbox(producer, self._settings.kafka.stall_after.total_seconds(), self._while_sending)

    def _new_delivery(self, shard: str) -> Delivery:
        if self._settings.kafka.delivery == "at_least_once":
            return Delivery(self._outlets.outbox, self._group)
        transactions = self._kafka.transactions(shard)
        return AtomicDelivery(self._outbox_of(transactions), self._group, transactions)

    def _hand_over(self) -> None:
        for ownership in self._owned.values():
            ownership.committer.is_void = self._watch.has_lost_input
            ownership.saver.checkpoint(final=True)

    def _patience(self) -> float:
        """For records. They end the wait at once, so it need be short only while something else is waited for."""
        if self._watch.topics_unchanged and (busy := [one for one in self._owned.values() if one.busy]):
            # A long refit is looked at less often, which makes the wait for it at most 2% longer.
            return min(max(min(one.decider.refit_age for one in busy) / 50, _BUSY_POLL), _TICK)
        waits = [0 if self._has_news else one.patience for one in self._owned.values()]
        return max(min([*waits, self._longest_wait, _IDLE_POLL]), _SHORT_POLL)

    def _rest(self) -> None:
        """Waking for a message costs far more than the message does. So a trickle may gather while no slot is due."""
        seconds, owned = (
            min(_REST, self._longest_wait, self._settings.kafka.stall_after.total_seconds() / 8),
            self._owned.values(),
        )
        # What a poll gives was fetched before the last rest.
        if owned and all(one.patience > seconds and one.decider.until_closing > 3 * _REST for one in owned):
            self._runtime.sleep(seconds)

    def _read(self) -> int:
        """Returns about how many bytes came."""
        batches, removed = {}, {}
        try:
            batches = self._group.poll(self._patience())
        except OutOfRangeError as error:
            removed = error.args[0]
        self._has_news |= bool(batches)
        away, self._polled = self._runtime.now() - self._polled, self._runtime.now()
        if away > self._settings.kafka.session_timeout.total_seconds() / 2:
            for ownership in self._owned.values():
                ownership.committer.has_news = True  # we may have been replaced meanwhile
        if (partitions := self._group.take_assignment()) is not None:
            self._reassign(partitions)  # which seeks, so anything just read comes again
            return 0
        for ownership in self._owned.values() if self._group.stable else ():
            for partition in ownership.partitions:
                if partition in removed:
                    ownership.inbox.skip_removed(partition, removed[partition])
                ownership.inbox.records[partition] += batches.get(partition, [])
        return sum(len(records) * (len(records[0].value or b"") + 1) for records in batches.values() if records)

    def _work(self) -> None:
        now, stable = self._runtime.now(), self._group.stable and self._assigned is not None
        if ticking := now - self._ticked >= _TICK:
            self._ticked, self._has_news = now, False
        if stable:
            for ownership in (
                self._owned.values() if self._watch.topics_unchanged and not self._follower.is_awaited else ()
            ):
                ownership.turn(self._watch.ends, ticking)
            self._paused = set().union(*(one.inbox.to_pause(one.busy) for one in self._owned.values()))
            self._group.pause_only(self._paused)
        self._outlets.outbox.tidy()
        if ticking and stable and self._settings.kafka.scope == "partition":
            self._placement.review(self._owned, self._watch.ends)
        self._post(ticking)
        if ticking:
            if self._courier is not None:
                self._courier.supervise()
            # A group's leader can deal from stale metadata, and leave new partitions out.
            whole = (
                len((self._assigned or {}).get(WHOLE_TOPIC, range(self._topic.partitions))) >= self._topic.partitions
            )
            self._supervisor.check(self._owned, stable and whole, self._paused)

    def _while_sending(self, topic: str, seconds: float) -> None:
        self._liveness.beat()
        if self._watch.change and seconds >= _COMPLAIN_AFTER / 5:
            raise UnavailableError(self._watch.change)
        if seconds >= _COMPLAIN_AFTER:
            problem = f"Waiting for Kafka to confirm messages for the topic {topic}."
            self._liveness.report("send", problem, excused=self._watch.ends is None)

    def _reassign(self, partitions: list[int]) -> None:
        assigned = shards_of(self._settings.kafka.scope, partitions)
        if assigned != self._assigned:
            log.info("Assigned shards: %s", ", ".join(assigned) or "none, so standing by")
        self._assigned = assigned
        self._watch.follow(partitions)
        for name, ownership in list(self._owned.items()):
            is_ours = name in assigned and self._is_still_ours(ownership)
            if is_ours and assigned[name] == ownership.partitions:
                ownership.inbox.seek()
                continue
            # A deleted topic's partitions go before the watch knows, and nobody can read our unsaved input again.
            self._watch.check_input()
            if is_ours:  # the topic has grown
                ownership.saver.checkpoint(final=True)
            elif name in assigned:
                log.warning("Shard %s has been claimed by another member meanwhile; loading it anew", name)
            self._owned.pop(name).close()
        for name in assigned:
            self._post()
            if name not in self._owned and not self._liveness.stopping:
                self._owned[name] = self._load(name, assigned[name])
        self.has_worked = True

    def _is_still_ours(self, ownership: Ownership) -> bool:
        """After a rebalance: whether nobody else has had the shard meanwhile."""
        committed = {p: found for p in ownership.partitions if (found := self._group.committed(p))}
        return Journal.decode(committed).owner == ownership.course.journal.owner

    def _load(self, name: str, partitions: list[int]) -> Ownership:
        started, settings, metrics = self._runtime.now(), self._settings, self._outlets.metrics
        checkpoints = Checkpoints(settings, name, self._courier)
        delivery = self._new_delivery(name)  # first, so that the journal that we read is an earlier owner's last word
        try:
            outlets, wall_ms = self._outlets._replace(outbox=delivery.outbox), self._runtime.wall_ms()
            recovery = recover(name, partitions, settings, self._topic, self._group, checkpoints, outlets, wall_ms)
        except BaseException:
            delivery.close()
            raise
        finally:
            metrics.count_checkpoints(checkpoints.take_counts())
        metrics.lost_messages.inc(recovery.lost)
        metrics.input_resets.inc(recovery.recreated)
        ownership = Ownership(recovery, settings, self._group, checkpoints, delivery, self._follower, self._runtime)
        ownership.inbox.seek()
        metrics.takeover_seconds.observe(self._runtime.now() - started)
        log.info("Shard %s: reading %s from offsets %s", name, settings.kafka.input_topic, ownership.shard.offsets)
        return ownership

    def _post(self, ticking: bool = False) -> None:
        shards = [ownership.view(ticking) for ownership in self._owned.values()]
        assigned = None if self._assigned is None else list(self._assigned)
        self._board.post(
            MemberView(
                self._watch, self._group.stable, assigned, shards, self._placement.misplaced, self._follower.is_current
            )
        )
