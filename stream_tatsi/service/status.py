"""What the daemon can say about itself, for the status page, its JSON and the gauges.

Readers hold a shard's lock only to copy a page's worth of cells, however many sensors there are.
"""

import time
from datetime import timedelta
from typing import Any

import numpy as np

from stream_tatsi.arrays import Array, Floats
from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.time.slots import show_ms
from stream_tatsi.service.member import Held, Member
from stream_tatsi.service.pulse import Pulse
from stream_tatsi.service.shard import Shard
from stream_tatsi.settings import Settings, show_duration

PAGE_ROWS = 48
_MOST_COLUMNS = 1440
_LISTED = 20
_SILENT_AFTER = timedelta(minutes=30)

Document = dict[str, Any]


def _numbers(values: Array) -> list[Any]:
    return np.where(np.isnan(values), np.array(None), values.astype(np.float64).round(1)).tolist()  # type: ignore[no-any-return]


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
    estimates[~np.isnan(readings)] = np.nan
    axis = {
        "day": str(np.datetime64("0001-01-01") + number - 1),
        "start": show_ms(grid.start_of(grid.first_slot(number))),
        "step_seconds": stride * grid.slot_ms // 1000,
        "local_seconds": (positions[::stride] * grid.slot_ms // 1000).tolist(),
    }
    return axis, readings, estimates


class Status:
    def __init__(self, settings: Settings, pulse: Pulse) -> None:
        self._settings, self._pulse = settings, pulse
        self._silent_slots = max(settings.time.slots_in(_SILENT_AFTER), 2)
        self.member: Member | None = None

    def health(self) -> tuple[bool, str]:
        stuck = self._pulse.silence > self._settings.kafka.max_poll_interval.total_seconds()
        return not stuck, f"the loop has been stuck for {self._pulse.silence:.0f}s" if stuck else "ok"

    def readiness(self) -> tuple[bool, str]:
        member = self.member
        if member is None:
            return False, self._pulse.activity
        if member.links.watch.ends is None:
            return False, "Kafka cannot be reached"
        if member.assigned is None or member.assigned.keys() - member.held.keys():
            return False, "joining the group"
        return True, f"active, shards: {', '.join(member.held)}" if member.held else "standby"

    def overview(self) -> Document:
        member, settings = self.member, self._settings
        held = list(member.held.values()) if member else []
        ready, state = self.readiness()
        return {
            "ready": ready,
            "state": state,
            "topic": settings.kafka.input_topic,
            "unit": settings.input.unit,
            "slot": show_duration(settings.time.slot),
            "timezone": settings.time.timezone,
            "broker_reachable": bool(member and member.links.watch.ends is not None),
            "standby": bool(member and member.assigned == {}),
            "shards_held": len(held),
            "state_topic_in_use": bool(member and member.links.state_topic),
            "shards": [self._describe(one, member.placement.misplaced) for one in held] if member else [],
        }

    def _describe(self, held: Held, misplaced: dict[str, int]) -> Document:
        shard, engine = held.shard, held.shard.engine
        seconds = engine.grid.slot_ms / 1000
        with shard.lock:
            last, watermark = (engine.open_slot or 1) - 1, shard.watermark.time
            gaps, active = last - engine.roster.last_heard, engine.active_rows(last)
            silent = np.flatnonzero(active & (gaps >= self._silent_slots))
            stuck = np.flatnonzero(active & engine.screen.stuck)
            longest = silent[np.argsort(-gaps[silent], kind="stable")[:_LISTED]]
            factors, fitted_at = engine.model.fitted.factors, engine.refits.fitted_at or engine.refits.born
            believed = engine.model.last_reading == last
            return {
                "shard": shard.name,
                "partitions": shard.partitions,
                "lag": {str(partition): lag for partition, lag in (shard.lags or {}).items()},
                "last_slot": show_ms(engine.grid.start_of(last)) if engine.open_slot else None,
                "sensors": int(active.sum()),
                "silent_sensors": len(silent),
                "stuck_sensors": len(stuck),
                "misplaced_sensors": misplaced.get(shard.name, 0),
                "observed_ratio": float(believed[active].mean()) if active.any() else None,
                "waiting_readings": engine.waiting + shard.watermark.held,
                "watermark_delay_seconds": None if watermark is None else time.time() - watermark / 1000,
                "feed_silence_seconds": max(int(gaps.min()), 0) * seconds if engine.last_heard >= 0 else None,
                "idle_partitions": len(shard.watermark.idle),
                "model_age_seconds": None if fitted_at is None else (last - fitted_at) * seconds,
                "refit_running": engine.refits.running,
                "refit_iterations": factors and factors.iterations,
                "refit_loss": factors and factors.loss,
                "regularization": factors and factors.regularization,
                "checkpoint_age_seconds": time.time() - held.checkpoints.saved_at if shard.changed else 0.0,
                "scores": engine.model.scores.figures(),
                "silent": [
                    {"sensor_id": engine.roster.ids[row], "seconds": int(gaps[row]) * seconds} for row in longest
                ],
                "stuck": engine.roster.ids[stuck[:_LISTED]].tolist(),
            }

    def _shards(self, name: str | None) -> list[Shard]:
        member = self.member
        return [held.shard for held in member.held.values() if name in (None, held.shard.name)] if member else []

    def heatmap(self, shard_name: str | None, search: str, offset: int) -> Document | None:
        """One page of sensors, in order of id."""
        for shard in self._shards(shard_name):
            engine = shard.engine
            with shard.lock:
                rows = np.flatnonzero(engine.active_rows(engine.open_slot or 0))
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

    def sensor(self, sensor: str) -> Document | None:
        for shard in self._shards(None):
            with shard.lock:
                if (row := shard.engine.roster.rows.get(sensor, -1)) < 0:
                    continue
                axis, readings, estimates = _today(shard.engine, np.array([row]))
            series = dict(zip(("estimates", "lower", "upper"), _numbers(estimates[0].T), strict=True))
            return {
                **axis,
                "shard": shard.name,
                "sensor_id": sensor,
                "readings": _numbers(readings[0]),
                **series,
            }
        return None
