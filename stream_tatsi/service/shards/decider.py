"""Chooses a shard's next decision, from the wall clock and the broker's offsets. It changes nothing itself."""

import logging
from collections.abc import Mapping

from stream_tatsi.engine.refits import Pending
from stream_tatsi.engine.time.referee import SETTLE, Referee, Situation
from stream_tatsi.engine.time.watermark import Act, Decision
from stream_tatsi.service.logs import Throttle
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.shards.shard import Shard
from stream_tatsi.settings import Settings

log = logging.getLogger(__name__)


class Decider:
    """The referee's decisions about time, and those about refits, late readings and new partitions."""

    def __init__(self, settings: Settings, shard: Shard, partitions: list[int], runtime: Runtime) -> None:
        self._settings, self._shard, self._partitions, self._runtime = settings, shard, partitions, runtime
        self._referee, self._clocks = Referee(settings, shard.watermark), len(shard.watermark.clocks)
        self._throttle = Throttle(log)
        self._refit: tuple[Pending | None, float] = None, 0.0  # the one in flight, and since when
        self._read: tuple[int, float] = -1, 0.0  # the sum of the offsets, and since when

    @property
    def idle(self) -> int:
        return len(self._referee.idle)

    def decide(self, lags: Mapping[int, int] | None, last_slot: int | None, repeating: bool) -> Decision | None:
        """`repeating` says that an earlier owner may have gone further than we have yet."""
        shard, now = self._shard, self._runtime.now()
        if len(shard.watermark.clocks) != self._clocks:
            self._referee, self._clocks = Referee(self._settings, shard.watermark), len(shard.watermark.clocks)
        if (read := sum(shard.offsets.values())) != self._read[0]:
            self._read = read, now
        behind, was_silent = shard.is_behind(last_slot), self._referee.silent
        decision = self._referee.decide(Situation(now, lags, behind, shard.crowded))
        if self._referee.silent and not was_silent:
            message = f"Shard {shard.name}: the feed is silent; time follows the wall clock"
            self._throttle.log(logging.WARNING, "silent", message)
        if postponement := self._postponement(now, behind, repeating):
            return postponement
        if decision is not None or lags is None or (slowest := shard.watermark.slowest) is None:
            return decision
        if not repeating and (added := [p for p in self._partitions if p not in shard.watermark.clocks]):
            return Decision(Act.START, added, slowest)
        if behind or any(lags.values()):
            return None
        if self._is_in_the_future(slowest):
            return Decision(Act.GO_BACK, sorted(shard.watermark.clocks), slowest)
        return Decision(Act.PREVIEW, []) if shard.engine.has_late and now - self._read[1] >= SETTLE else None

    def _postponement(self, now: float, behind: bool, repeating: bool) -> Decision | None:
        """Of a refit that has taken longer than its allowance even in real time. In a replay it never has."""
        engine, watermark = self._shard.engine, self._shard.watermark.time
        if engine.refits.pending is not self._refit[0]:
            self._refit = engine.refits.pending, now
        if not behind or watermark is None or engine.open_slot is None or not engine.refits.holds_up(engine.open_slot):
            return None
        if now - self._refit[1] <= (engine.refits.allowance + 1.01) * engine.grid.slot_ms / 1000:
            return None
        if repeating and not engine.ledger.doubts_everything:  # the earlier owner may have had it in time
            return Decision(Act.DOUBT, [])
        return Decision(Act.POSTPONE, [], engine.grid.slot_of(watermark))

    def _is_in_the_future(self, feed_time: int) -> bool:
        """Whether the engine is ahead of both the feed and the wall clock, as a misdated history leaves it."""
        engine, step = self._shard.engine, self._shard.watermark.rules.step
        return engine.grid.start_of(engine.open_slot or 0) > max(feed_time, self._runtime.wall() * 1000) + step
