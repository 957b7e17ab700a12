"""Chooses a shard's next decision, from the wall clock and the broker's offsets."""

import logging
import math
from collections.abc import Mapping

from stream_tatsi.engine.decisions import Act, Decision
from stream_tatsi.engine.refits import Pending
from stream_tatsi.engine.register.entries import Register
from stream_tatsi.engine.time.referee import SETTLE, Referee, Situation
from stream_tatsi.service.register.follower import Follower
from stream_tatsi.service.register.log import History
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.shards.shard import Shard
from stream_tatsi.settings import Settings

log = logging.getLogger(__name__)

_NAMED_AT_ONCE = 200  # sensors in one decision, which must fit in the journal
_SILENT, _STALE = "the feed is silent", "messages arrive, but only repeats, old readings or wrong times"
_SPARE_SLOTS = 1.01  # a refit's slot of adoption closes one after its allowance; a hair more keeps a tie on time


class Decider:
    """The referee's decisions about time, and those about refits, late readings, new partitions and moved sensors."""

    def __init__(
        self, settings: Settings, shard: Shard, partitions: list[int], follower: Follower, runtime: Runtime
    ) -> None:
        self._settings, self._shard, self._partitions, self._runtime = settings, shard, partitions, runtime
        self._referee, self._clocks = Referee(settings, shard.watermark), len(shard.watermark.clocks)
        self._refit: tuple[Pending | None, float] = None, 0.0  # the one in flight, and since when
        self._read = sum(shard.offsets.values()), -math.inf  # the sum of the offsets, and since when
        self._complaint: str | None = None  # what was last said of the feed's standing still
        self.moved: dict[str, int] = {}  # sensors to leave to other shards, and the slot of each one's last reading
        self.adopted: list[str] = []  # listed stations that no shard has, and that belong here
        self._follower, self._loaded_at = follower, runtime.now()
        self._asked = 0, 0  # for histories: how many the log had, and how many sensors the shard

    def from_notices(self) -> Decision | None:
        """A newer edition of the register, or a history that the shard has been waiting for."""
        changes, engine = self._follower.log, self._shard.engine
        register, latest = engine.registrar.register, changes.latest.edition
        # One that our log lacks may be newer than it, unless we have read on since the shard came to us.
        is_older = (
            not register.edition or register.edition in changes.changes or self._follower.read_at > self._loaded_at
        )
        if latest and latest != register.edition and is_older:
            return Decision(Act.REGISTER, [], latest)
        if changes.histories and self._asked != (now := (len(changes.histories), len(engine.roster.rows))):
            rows = engine.roster.rows
            for old, *_, new, _ in register.renames if engine.roster.room and engine.open_slot is not None else ():
                if old in changes.histories and old not in rows and new in rows:
                    return Decision(Act.INHERIT, [], changes.histories[old])
            self._asked = now
        return None

    def named_by(self, decision: Decision) -> Register | History | None:
        changes = self._follower.log
        if decision.act == Act.REGISTER:
            return changes.as_of(decision.value)
        return change.history if (change := changes.changes.get(decision.value)) else None

    @property
    def has_looked(self) -> bool:
        """At the notices topic, or has tried to, since the shard came to us."""
        return self._follower.tried_at > self._loaded_at

    @property
    def idle(self) -> int:
        return len(self._referee.idle)

    @property
    def patience(self) -> float:
        """Seconds in which, unless a record comes, there will be nothing to decide."""
        if self.moved or self.adopted or self._shard.engine.has_preview:
            return 0
        return self._referee.patience(self._runtime.wall_ms())

    @property
    def refit_age(self) -> float:
        """In seconds, if the open slot has to wait for it. Otherwise 0."""
        refits, (pending, since) = self._shard.engine.refits, self._refit
        is_waiting = refits.pending is pending and refits.holds_up(self._shard.engine.open_slot or 0)
        return self._runtime.now() - since if is_waiting else 0

    @property
    def until_closing(self) -> float:
        return self._referee.until_closing()

    def decide(self, lags: Mapping[int, int] | None, last_slot: int | None, repeating: bool) -> Decision | None:
        """`repeating` says that an earlier owner may have gone further than we have yet."""
        shard, now = self._shard, self._runtime.now()
        if len(shard.watermark.clocks) != self._clocks:
            self._referee, self._clocks = Referee(self._settings, shard.watermark), len(shard.watermark.clocks)
        if (read := sum(shard.offsets.values())) != self._read[0]:
            self._read = read, now
        behind, wall = shard.is_behind(last_slot), self._runtime.wall_ms()
        decision = self._referee.decide(Situation(now, wall, lags, behind, shard.crowded))
        self._report_standstill(now - self._read[1])
        if not shard.watermark.waiting or shard.watermark.slowest is not None:
            shard.usability.judge(len(shard.engine.roster.rows), now)
        if postponement := self._postponement(now, behind, repeating):
            return postponement
        if decision is not None or lags is None or (slowest := shard.watermark.slowest) is None:
            return decision
        if not repeating and (added := [p for p in self._partitions if p not in shard.watermark.clocks]):
            return Decision(Act.START, added, slowest)
        if not behind and shard.is_flooded:  # an earlier owner may have got by without this
            return Decision(
                Act.LOSE_TRACK if repeating and not shard.engine.ledger.has_lost_track else Act.SETTLE_LATE, []
            )
        if behind or any(lags.values()):
            return None
        if self._is_in_the_future(slowest):
            return Decision(Act.GO_BACK, sorted(shard.watermark.clocks), slowest)
        if self.moved:
            named = {sensor: self.moved.pop(sensor) for sensor in list(self.moved)[:_NAMED_AT_ONCE]}
            rows = shard.engine.roster.locate(list(named))
            return Decision(Act.LEAVE, [], max(named.values()), rows[rows >= 0].tolist())
        if self.adopted:
            some, self.adopted = set(self.adopted[:_NAMED_AT_ONCE]), self.adopted[_NAMED_AT_ONCE:]
            listed = enumerate(shard.engine.registrar.register.places)
            return Decision(Act.ADOPT, [], 0, [place for place, sensor in listed if sensor in some])
        return Decision(Act.PREVIEW, []) if shard.engine.has_preview and now - self._read[1] >= SETTLE else None

    def _report_standstill(self, unread_for: float) -> None:
        name, time = self._shard.name, self._settings.time
        if not self._referee.follows_wall_clock:
            if self._complaint is not None:
                log.info("Shard %s: the feed is back, and time follows its readings again", name)
            self._complaint = None
        elif self._complaint != _SILENT:
            usual = (time.slot + time.grace).total_seconds()
            complaint = _SILENT if unread_for >= (usual if self._complaint else usual / 2) else _STALE
            if complaint != self._complaint:
                log.warning("Shard %s: %s; time follows the wall clock", name, complaint)
            self._complaint = complaint

    def _postponement(self, now: float, behind: bool, repeating: bool) -> Decision | None:
        """Of a refit that has taken longer than its allowance even in real time. In a replay it never has."""
        engine, watermark = self._shard.engine, self._shard.watermark.time
        if engine.refits.pending is not self._refit[0]:
            self._refit = engine.refits.pending, now
        if not behind or watermark is None or engine.open_slot is None or not engine.refits.holds_up(engine.open_slot):
            return None
        if now - self._refit[1] <= (engine.refits.allowance + _SPARE_SLOTS) * engine.grid.slot_ms / 1000:
            return None
        if repeating and not engine.ledger.has_lost_track:  # the earlier owner may have had it in time
            return Decision(Act.LOSE_TRACK, [])
        return Decision(Act.POSTPONE, [], engine.grid.slot_of(watermark))

    def _is_in_the_future(self, feed_time: int) -> bool:
        """Whether the engine is ahead of both the feed and the wall clock, as a misdated history leaves it."""
        engine, step = self._shard.engine, self._shard.watermark.limits.step
        return engine.grid.start_of(engine.open_slot or 0) > max(feed_time, self._runtime.wall_ms()) + step
