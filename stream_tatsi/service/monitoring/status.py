"""What the daemon can say about itself, for the status page, its JSON and the gauges.

The overview does not wait long for a shard's lock, so a frozen loop freezes no alert.
"""

import numpy as np

from stream_tatsi.engine.time.slots import show_ms
from stream_tatsi.engine.views.health import Health, SensorStatus, wrong_clocks
from stream_tatsi.engine.views.latest import Latest, reporting
from stream_tatsi.service.liveness import Liveness
from stream_tatsi.service.monitoring.api.sensors import Document, shown
from stream_tatsi.service.monitoring.board import Board, ShardView
from stream_tatsi.settings import Settings
from stream_tatsi.settings.types import show_duration

_LISTED = 20
_FAULTS = [status for status in SensorStatus if status not in (SensorStatus.OK, SensorStatus.SILENT)]
_LOCK_WAIT, _BRIEF_REBALANCE = 1.0, 5.0  # seconds


class Status:
    """Answers the HTTP server's questions, on its threads."""

    def __init__(self, settings: Settings, board: Board, liveness: Liveness) -> None:
        self._settings, self._board, self._liveness, self._runtime = settings, board, liveness, liveness.runtime
        self._last_seen: dict[str, Document] = {}  # of each shard, for when its lock cannot be had

    def health(self) -> tuple[bool, str]:
        liveness, limit = self._liveness, self._settings.kafka.max_poll_interval.total_seconds()
        if liveness.silence > limit:
            return False, f"the loop has been stuck for {liveness.silence:.0f}s"
        if liveness.failing > limit:
            return (
                False,
                f"no progress for {liveness.failing:.0f}s, though Kafka answers. {liveness.problem or ''}".strip(),
            )
        return True, "ok"

    def readiness(self) -> tuple[bool, str]:
        member, liveness = self._board.member, self._liveness
        if liveness.problem is not None:
            return False, liveness.problem
        if member is None:
            return False, liveness.activity
        if liveness.silence > self._settings.kafka.stall_after.total_seconds():
            return False, f"the loop has been stuck for {liveness.silence:.0f}s"
        if member.watch.ends is None:
            return False, "Kafka cannot be reached"
        names, rejoining = [shard.name for shard in member.shards], self._runtime.now() - self._board.stable_at
        if (
            member.assigned is None
            or set(member.assigned) - set(names)
            or (not member.stable and rejoining > _BRIEF_REBALANCE)
        ):
            return False, "joining the group"
        if unusable := next(filter(None, (shard.why_unusable for shard in member.shards)), None):
            return False, unusable
        return True, f"active, shards: {', '.join(names)}" if names else "standby"

    def _unit(self) -> str | None:
        """Return the unit of the values, or None if it is not known for all of them."""
        units = {shard.engine.unit for shard in self.shards()} or {self._settings.measure.stated_unit}
        return units.pop() if len(units) == 1 else None

    def overview(self) -> Document:
        board, settings, now = self._board, self._settings, self._runtime.now()
        member, (ready, state) = board.member, self.readiness()
        ends, shards = member and member.watch.ends, member.shards if member else []
        described = [self._describe(one, ends or {}, member.misplaced if member else {}) for one in shards]
        return {
            "ready": ready,
            "state": state,
            "topic": settings.kafka.input_topic,
            "unit": self._unit(),
            "slot": show_duration(settings.time.slot),
            "slot_seconds": settings.time.slot.total_seconds(),
            "ahead": [show_duration(one) for one in settings.forecast.ahead],
            "timezone": settings.time.zone.key,
            "broker_reachable": ends is not None,
            "standby": bool(member and member.assigned == []),
            "shards_held": len(shards),
            "shards_in_group": board.shards_in_group,
            "state_topic_in_use": bool(board.courier and board.courier.working),
            "notices_current": member is None or member.has_notices,
            "state_topic_wanted": settings.state.in_kafka,
            "publish_age_seconds": {name: now - at for name, (_, at) in board.published.items()},
            "shards": [shard for shard in described if shard is not None],
        }

    def _describe(self, shard: ShardView, ends: dict[int, int], misplaced: dict[str, int]) -> Document | None:
        if shard.lock.acquire(timeout=_LOCK_WAIT):
            try:
                self._last_seen[shard.name] = self._look_inside(shard)
            finally:
                shard.lock.release()
        if (inside := self._last_seen.get(shard.name)) is None:
            return None
        lags = {p: max(ends[p] - shard.offsets[p], 0) for p in shard.partitions if p in ends}
        wall, watermark = self._runtime.wall(), inside["watermark"]
        ages = {
            p: max(wall - shard.record_times.get(p, wall * 1000) / 1000, 0) if lag else 0.0 for p, lag in lags.items()
        }
        published = self._board.published.get(shard.name)
        return inside | {
            "shard": shard.name,
            "partitions": shard.partitions,
            "lag": {str(partition): lag for partition, lag in lags.items()},
            "lag_seconds": {str(partition): age for partition, age in ages.items()},
            "misplaced_sensors": misplaced.get(shard.name, 0),
            "watermark_delay_seconds": None if watermark is None else wall - watermark,
            "feed_unusable": shard.why_unusable is not None,
            "recent_readings": shard.recent_readings,
            "last_rejection": shard.last_rejection,
            "published_seconds_ago": self._runtime.now() - published[1] if shard.closings and published else None,
            "idle_partitions": shard.idle,
            "checkpoint_age_seconds": 0.0 if shard.unsaved_since is None else self._runtime.now() - shard.unsaved_since,
        }

    def _look_inside(self, shard: ShardView) -> Document:
        engine, clocks = shard.engine, shard.watermark.clocks.values()
        seconds, last, watermark = engine.grid.slot_ms / 1000, (engine.open_slot or 1) - 1, shard.watermark.time
        gaps, (active, by_road) = last - engine.roster.last_heard, engine.registrar.estimated(last)
        health = Health(engine, off := wrong_clocks(shard.watermark))
        silent = np.flatnonzero(active & (gaps >= engine.silent_after) & (health.statuses != SensorStatus.IGNORED))
        stuck = np.flatnonzero(active & engine.screen.records["is_stuck"])
        longest = silent[np.argsort(-gaps[silent], kind="stable")[:_LISTED]]
        factors, fitted_at = engine.model.fitted.factors, engine.refits.fitted_at or engine.refits.born
        believed = engine.registrar.silent_since(np.flatnonzero(active), last) > last
        late, readings = np.sum([clock.lateness() for clock in clocks], axis=0).tolist()
        wrong = sorted(off.items(), key=lambda entry: -abs(entry[1].error))
        return {
            "last_slot": show_ms(engine.grid.start_of(last)) if engine.open_slot else None,
            "watermark": None if watermark is None else watermark / 1000,
            "sensors": int((active | by_road).sum()),
            "listed_sensors": len(engine.registrar.register.stations),
            "notices": len(engine.registrar.register.notices),
            "silent_sensors": len(silent),
            "stuck_sensors": len(stuck),
            "wrong_clock_sensors": len(wrong),
            "observed_ratio": float(believed.mean()) if active.any() else None,
            **dict(zip(("reporting_ratio", "usual_reporting_ratio"), reporting(engine) or (None, None), strict=True)),
            "late_ratio": late / readings if readings else None,
            "waiting_readings": engine.intake.size + shard.watermark.waiting,
            "feed_silence_seconds": max(int(gaps.min()), 0) * seconds if engine.last_heard >= 0 and len(gaps) else None,
            "model_age_seconds": None if fitted_at is None else (last - fitted_at) * seconds,
            "refit_running": engine.refits.running,
            "refit_iterations": factors and factors.iterations,
            "refit_loss": factors and factors.loss,
            "regularization": factors and factors.regularization,
            "scores": engine.model.scores.figures(),
            "forecast_scores": {
                show_duration(steps * self._settings.time.slot): figures
                for steps, figures in engine.forecaster.scores.figures().items()
            },
            "silent": [{"sensor_id": engine.roster.ids[row], "seconds": int(gaps[row]) * seconds} for row in longest],
            "stuck": engine.roster.ids[stuck[:_LISTED]].tolist(),
            "wrong_clocks": [{"sensor_id": sensor, "seconds": clock.error / 1000} for sensor, clock in wrong[:_LISTED]],
            "statuses": health.counts(),
            "faults": [shown(finding, engine) for finding in health.findings(_FAULTS, _LISTED)],
        }

    def shards(self) -> list[ShardView]:
        return member.shards if (member := self._board.member) else []

    def latest(self) -> dict[str, Latest]:
        """By shard. While it reconnects, those that it last held: their age says how old they are."""
        return self._board.latest

    def coverage(self, shards: list[str]) -> Document:
        """What an answer for these shards says of itself."""
        settings, expected = self._settings, self._board.shards_in_group
        about = {"unit": self._unit(), "slot": show_duration(settings.time.slot), "shards": shards}
        return about | {"shards_in_group": expected, "complete": len(shards) >= expected}

    def wall(self) -> float:
        return self._runtime.wall()
