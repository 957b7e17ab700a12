"""What the daemon can say about itself, for the status page, its JSON and the gauges.

Readers take a shard's lock only to copy a page's worth of cells, however many sensors there are. The overview does
not wait long for it, so a frozen loop freezes no alert.
"""

from typing import Any

import numpy as np

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.health import Finding, Health, SensorStatus, WrongClock
from stream_tatsi.engine.time.slots import show_ms
from stream_tatsi.numerics.arrays import Array, Floats
from stream_tatsi.service.liveness import Liveness
from stream_tatsi.service.monitoring.board import Board, ShardView
from stream_tatsi.settings import Settings
from stream_tatsi.settings.types import show_duration

PAGE_ROWS = 48
_MOST_COLUMNS = 1440
_LISTED = 20
_FAULTS = [status for status in SensorStatus if status not in (SensorStatus.OK, SensorStatus.SILENT)]
_LOCK_WAIT, _BRIEF_REBALANCE = 1.0, 5.0  # seconds

Document = dict[str, Any]


def _numbers(values: Array) -> list[Any]:
    return np.where(np.isnan(values), np.array(None), values.astype(np.float64).round(1)).tolist()  # type: ignore[no-any-return]


def _wrong_clocks(shard: ShardView) -> dict[str, WrongClock]:
    clocks = shard.watermark.clocks.values()
    return {sensor: WrongClock(*found) for clock in clocks for sensor, found in clock.wrong_clocks().items()}


def _shown(finding: Finding, engine: Engine) -> Document:
    """With its entry in the sensor list, if it has one."""
    since = None if finding.since is None else show_ms(finding.since)
    station = engine.registrar.register.places.get(finding.sensor_id)
    return (station._asdict() if station else {}) | finding._asdict() | {"status": finding.status.label, "since": since}


def _today(engine: Engine, rows: Array) -> tuple[Document, Floats, Floats]:
    """For the day of the last closed slot: its axis, readings [row, slot], and estimates [row, slot, 3]."""
    grid = engine.grid
    number = grid.day_of((engine.open_slot or 1) - 1)
    positions = grid.positions(number)
    stride = -(-len(positions) // _MOST_COLUMNS) if grid.per_day > _MOST_COLUMNS else 1
    readings = np.full((len(rows), len(positions[::stride])), np.nan, np.float32)
    estimates = np.full((*readings.shape, 3), np.nan, np.float32)
    if (day := engine.window.days.get(number)) is not None:
        present = rows < day.speeds.shape[1]
        readings[present] = day.speeds[::stride, rows[present]].T
        if day.estimates is not None:
            estimates[present] = day.estimates[::stride, rows[present]].transpose(1, 0, 2)
    slots = grid.first_slot(number) + stride * np.arange(readings.shape[1])
    ignored = engine.registrar.effects.ignored.cover(rows.repeat(len(slots)), np.tile(slots, len(rows)))
    readings[ignored.reshape(readings.shape)] = np.nan
    estimates[~np.isnan(readings) | ~estimates.any(axis=2)] = np.nan
    axis = {
        "day": str(np.datetime64("0001-01-01") + number - 1),
        "start": show_ms(grid.start_of(grid.first_slot(number))),
        "step_seconds": stride * grid.slot_ms // 1000,
        "local_seconds": (positions[::stride] * grid.slot_ms // 1000).tolist(),
    }
    return axis, readings, estimates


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
        return True, f"active, shards: {', '.join(names)}" if names else "standby"

    def overview(self) -> Document:
        board, settings, now = self._board, self._settings, self._runtime.now()
        member, (ready, state) = board.member, self.readiness()
        ends, shards = member and member.watch.ends, member.shards if member else []
        described = [self._describe(one, ends or {}, member.misplaced if member else {}) for one in shards]
        return {
            "ready": ready,
            "state": state,
            "topic": settings.kafka.input_topic,
            "unit": settings.measure.unit,
            "slot": show_duration(settings.time.slot),
            "slot_seconds": settings.time.slot.total_seconds(),
            "timezone": settings.time.timezone,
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
        return inside | {
            "shard": shard.name,
            "partitions": shard.partitions,
            "lag": {str(partition): lag for partition, lag in lags.items()},
            "lag_seconds": {str(partition): age for partition, age in ages.items()},
            "misplaced_sensors": misplaced.get(shard.name, 0),
            "watermark_delay_seconds": None if watermark is None else wall - watermark,
            "feed_unusable": shard.is_unusable,
            "idle_partitions": shard.idle,
            "checkpoint_age_seconds": 0.0 if shard.unsaved_since is None else self._runtime.now() - shard.unsaved_since,
        }

    def _look_inside(self, shard: ShardView) -> Document:
        engine, clocks = shard.engine, shard.watermark.clocks.values()
        seconds, last, watermark = engine.grid.slot_ms / 1000, (engine.open_slot or 1) - 1, shard.watermark.time
        gaps, (active, by_road) = last - engine.roster.last_heard, engine.registrar.estimated(last)
        health = Health(engine, wrong_clocks := _wrong_clocks(shard))
        silent = np.flatnonzero(active & (gaps >= engine.silent_after) & (health.statuses != SensorStatus.IGNORED))
        stuck = np.flatnonzero(active & engine.screen.records["is_stuck"])
        longest = silent[np.argsort(-gaps[silent], kind="stable")[:_LISTED]]
        factors, fitted_at = engine.model.fitted.factors, engine.refits.fitted_at or engine.refits.born
        believed = engine.registrar.silent_since(np.flatnonzero(active), last) > last
        late, readings = np.sum([clock.lateness() for clock in clocks], axis=0).tolist()
        wrong = sorted(wrong_clocks.items(), key=lambda entry: -abs(entry[1].error))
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
            "faults": [_shown(finding, engine) for finding in health.findings(_FAULTS, _LISTED)],
        }

    def _shards(self, name: str | None) -> list[ShardView]:
        member = self._board.member
        return [shard for shard in member.shards if name in (None, shard.name)] if member else []

    def heatmap(self, shard_name: str | None, search: str, offset: int) -> Document | None:
        """One page of sensors, in order of id."""
        for shard in self._shards(shard_name):
            engine = shard.engine
            with shard.lock:
                rows = np.flatnonzero(np.logical_or(*engine.registrar.estimated((engine.open_slot or 1) - 1)))
                ids = engine.roster.ids[rows].tolist()
            found = [entry for entry in zip(ids, rows.tolist(), strict=True) if search.lower() in entry[0].lower()]
            found.sort(key=lambda entry: (len(entry[0]) if entry[0].isdecimal() else 1_000_000, entry[0]))
            page = found[offset : offset + PAGE_ROWS]
            with shard.lock:
                axis, readings, estimates = _today(engine, np.array([row for _, row in page], np.int64))
            imputed = ~np.isnan(estimates[:, :, 0])
            return {
                **axis,
                "shard": shard.name,
                "total": len(found),
                "offset": offset,
                "page_size": PAGE_ROWS,
                "sensor_ids": [sensor for sensor, _ in page],
                "speeds": _numbers(np.where(imputed, estimates[:, :, 0], readings)),
                "imputed": imputed.astype(np.uint8).tolist(),
            }
        return None

    def sensors(self, shard_name: str | None, wanted: list[SensorStatus]) -> Document | None:
        """Every sensor with one of these statuses."""
        found: list[Document] = []
        for shard in (shards := self._shards(shard_name)):
            with shard.lock:
                health = Health(shard.engine, _wrong_clocks(shard)).kept()
            found += (_shown(finding, shard.engine) | {"shard": shard.name} for finding in health.findings(wanted))
        return {"sensors": found} if shards or shard_name is None else None

    def sensor(self, sensor: str) -> Document | None:
        for shard in self._shards(None):
            with shard.lock:
                if (row := shard.engine.roster.rows.get(sensor, -1)) < 0:
                    continue
                axis, readings, estimates = _today(shard.engine, np.array([row]))
                finding = Health(shard.engine, _wrong_clocks(shard)).finding(row)
            series = dict(zip(("estimates", "lower", "upper"), _numbers(estimates[0].T), strict=True))
            return {
                **axis,
                "shard": shard.name,
                **_shown(finding, shard.engine),
                "readings": _numbers(readings[0]),
                **series,
            }
        return None
