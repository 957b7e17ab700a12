"""Placing rows in time: the local clock, strays, and how often sensors report."""

from datetime import timedelta
from typing import Literal

import numpy as np
import polars as pl

from stream_tatsi.formats.files.rows import Rows
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.time_text import is_second_pass
from stream_tatsi.numerics.arrays import Array, Ints

_CHUNK = 1_000_000
_STRAY_GAP_MS = 12 * 3_600_000
_USUAL_MINUTES = np.array([1, 2, 3, 5, 6, 10, 15, 20, 30, 60, 120, 180, 240, 360])


def _as_utc(local: Ints, zone: str, ambiguous: Literal["earliest", "latest"]) -> pl.Series:
    times = pl.Series(local)
    distinct = times.unique()  # sensors share their times, and a conversion is slow
    moments = distinct.cast(pl.Datetime("ms")).dt.replace_time_zone(zone, ambiguous=ambiguous, non_existent="null")
    return times.replace_strict(distinct, moments.dt.epoch("ms"), return_dtype=pl.Int64)


def localise(rows: Rows, zone: str, summary: Summary, made_at: int | None = None) -> Array:
    """Turn local times into UTC in place. Returns which rows have a time that the clock skipped.

    `made_at` is for a snapshot, whose rows have no order to tell a repeated hour by.
    """
    skipped, repeated, shifts = np.zeros(len(rows.times), np.bool_), [], []
    for start in range(0, len(skipped), _CHUNK):
        at = start + np.flatnonzero(rows.local[start : start + _CHUNK])
        first, second = _as_utc(rows.times[at], zone, "earliest"), _as_utc(rows.times[at], zone, "latest")
        skipped[at] = first.is_null().to_numpy()
        rows.times[at] = first.fill_null(0).to_numpy()
        shift = (second - first).fill_null(0).to_numpy()
        repeated.append(at[shift > 0])
        shifts.append(shift[shift > 0])
    at, shift = np.concatenate(repeated), np.concatenate(shifts)
    if made_at is not None:
        rows.times[at] += shift * is_second_pass(rows.times[at] + shift, made_at)
    elif len(at):
        later = _second_pass(rows, at, skipped, summary)
        rows.times[at[later]] += shift[later]
        how = "the file's order told the passes apart" if later.any() else "all were put in its first pass"
        summary.note(f"{len(at):,} rows lie in an hour that the clock repeated; {how}.")
    return skipped


def _second_pass(rows: Rows, repeated: Ints, skipped: Array, summary: Summary) -> Array:
    """In a file that is otherwise in time order, a sensor's clock is seen to step back."""
    sensors = rows.sensors if rows.lanes is None else rows.sensors.astype(np.int64) << 16 | rows.lanes
    columns = {"sensor": sensors, "time": rows.times, "speed": rows.speeds}
    skipped = skipped.copy()
    skipped[repeated] = True
    if pl.DataFrame(columns).filter(~skipped).select((pl.col("time").diff().over("sensor") < 0).any()).item():
        return np.zeros(len(repeated), np.bool_)
    step = pl.col("time").diff()
    back, again = (step < 0).fill_null(False), ((step == 0) & (pl.col("speed").diff() != 0)).fill_null(False)
    frame = pl.DataFrame({name: column[repeated] for name, column in columns.items()})
    night = pl.col("time") // (200 * 86_400_000)
    found = frame.select(
        later=(back.cum_max() | again).over("sensor", night), is_sorted=(again.sum() > 1).over("sensor", night)
    )
    if found["is_sorted"].any():
        summary.warn(
            "The file is sorted by the local clock, so its two passes of the repeated autumn hour are mixed. Of two "
            "rows with one time, the first was put in the first pass. Times with their offsets would settle it."
        )
    return found["later"].to_numpy()


def main_span(times: Ints, slot_ms: int) -> slice:
    """Of sorted times, those from the first real stretch of data to the last.

    Stretches are parted by twelve silent hours. Beside the largest, a real one has half as many rows,
    or covers twelve slots with at least a tenth as many rows in each.
    """
    edges = np.concatenate([[0], np.flatnonzero(np.diff(times) > _STRAY_GAP_MS) + 1, [len(times)]])
    sizes = np.diff(edges)
    numbers = times // slot_ms
    slots = np.diff(np.flatnonzero(np.append(True, numbers[1:] != numbers[:-1])).searchsorted(edges))
    main = sizes.argmax()
    dense = (slots >= 12) & (10 * sizes / slots >= sizes[main] / slots[main])
    real = np.flatnonzero((2 * sizes >= sizes[main]) & ((sizes > 1) | (sizes[main] == 1)) | dense)
    return slice(edges[real[0]], edges[real[-1] + 1])


def usual_step(sensors: Array, times: Ints) -> timedelta | None:
    """The slot length that sorted readings suggest: the shortest usual step that is common."""
    frame = pl.DataFrame({"sensor": sensors[:_CHUNK], "time": times[:_CHUNK]})
    steps = frame.select(pl.col("time").diff().over("sensor").drop_nulls())[:, 0].to_numpy() / 60_000
    steps = steps[(steps > 0) & (steps <= 1.2 * _USUAL_MINUTES[-1])]
    if not len(steps):
        return None
    between = np.sqrt(_USUAL_MINUTES[:-1] * _USUAL_MINUTES[1:])
    counts = np.bincount(np.searchsorted(between, steps))
    return timedelta(minutes=int(_USUAL_MINUTES[np.argmax(counts >= 0.5 * counts.max())]))
