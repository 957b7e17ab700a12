"""Placing a file's rows in time: the local clock, strays, and how often sensors report."""

from datetime import timedelta, tzinfo
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_tatsi.engine.merging.spacing import lane_keys
from stream_tatsi.engine.time.slots import DAY_MS, HOUR_MS
from stream_tatsi.formats import zones
from stream_tatsi.formats.files.rows import Rows
from stream_tatsi.formats.files.stamps import LOCAL
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.times import MINUTE_MS
from stream_tatsi.numerics.arrays import Array, Bools, Ints

_CHUNK = 1_000_000
_USUAL_MINUTES = np.array([1, 2, 3, 5, 6, 10, 15, 20, 30, 60, 120, 180, 240, 360])
_DAYS_BETWEEN_AUTUMNS = 200  # Repeated hours that are further apart than this are different ones.

STRAY_GAP_MS = 12 * HOUR_MS  # A silence of this length parts one stretch of data from the next.
FEWEST_SLOTS = 3  # A stretch is real if it covers this many slots, and in each has this share of the usual rows.
LEAST_DENSITY = 0.1


class Unplaced(NamedTuple):
    """The rows whose local times could not be turned into UTC."""

    are_skipped: Bools  # The clock leapt over their time.
    are_unclear: Bools  # The clock showed their time twice, and nothing says which of two rows came first.


def to_utc(rows: Rows, zone: tzinfo, summary: Summary, made_at: int | None = None) -> Unplaced:
    """Turn the rows' times into UTC. `made_at` is for a snapshot, where no order of rows tells a repeated hour."""
    is_local = rows["offsets"] == LOCAL
    times = rows["times"] - np.where(is_local, 0, rows["offsets"]).astype(np.int64) * MINUTE_MS
    unplaced = Unplaced(np.zeros(rows.size, np.bool_), np.zeros(rows.size, np.bool_))
    repeated_parts = [np.zeros(0, np.int64)]
    second_parts = [np.zeros(0, np.int64)]
    for start in range(0, rows.size if is_local.any() else 0, _CHUNK):
        local = start + np.flatnonzero(is_local[start : start + _CHUNK])
        passes = zones.passes_of(times[local], zone)
        times[local] = passes.first
        unplaced.are_skipped[local] = passes.are_skipped
        is_repeated = (passes.second != passes.first) & ~passes.are_skipped
        repeated_parts.append(local[is_repeated])
        second_parts.append(passes.second[is_repeated])
    repeated = np.concatenate(repeated_parts)
    seconds = np.concatenate(second_parts)

    if made_at is not None:
        is_second = zones.is_second_pass(seconds, made_at)
    elif len(repeated):
        is_second, unplaced.are_unclear[repeated] = _passes_by_order(rows, times, repeated, unplaced.are_skipped)
        how = "the file's order told the passes apart" if is_second.any() else "none was put in its second pass"
        summary.note(f"{len(repeated):,} rows lie in an hour that the clock repeated; {how}.")
    else:
        is_second = np.zeros(0, np.bool_)
    times[repeated[is_second]] = seconds[is_second]
    rows["times"] = times
    return unplaced


def _passes_by_order(rows: Rows, times: Ints, repeated: Ints, skipped: Bools) -> tuple[Bools, Bools]:
    """Tell which rows of a repeated hour are of its second pass, and which cannot be placed.

    In a file that is otherwise in time order, a lane's clock is seen to step back, or to show one time twice.
    """
    frame = pl.DataFrame(
        {"lane": lane_keys(rows["sensors"], rows["lanes"]), "time": times, "value": np.array(rows["values"])}
    )
    is_ordinary = ~skipped
    is_ordinary[repeated] = False
    step = pl.col("time").diff()
    hour = frame[repeated]
    if frame.filter(is_ordinary).select((step.over("lane") < 0).any()).item():
        has_two_values = hour.select(pl.col("value").n_unique().over("lane", "time") > 1)
        return np.zeros(len(repeated), np.bool_), has_two_values.to_series().to_numpy()
    goes_back = (step < 0).fill_null(False)
    comes_again = ((step == 0) & (pl.col("value").diff() != 0)).fill_null(False)
    autumn = pl.col("time") // (_DAYS_BETWEEN_AUTUMNS * DAY_MS)
    is_second = hour.select((goes_back.cum_max() | comes_again).over("lane", autumn))
    return is_second.to_series().to_numpy(), np.zeros(len(repeated), np.bool_)


def written_offsets(rows: Rows) -> set[tuple[int, int]]:
    """Return a time in UTC for each day and offset that the rows were written with, and that offset in milliseconds."""
    offsets = rows["offsets"]
    if not offsets.any():
        return set()
    frame = pl.DataFrame({"offset": offsets.astype(np.int64) * MINUTE_MS, "time": np.array(rows["times"])})
    found = frame.filter(offsets != LOCAL).group_by(pl.col("time") // DAY_MS, "offset").agg(first=pl.col("time").min())
    return set(zip(found["first"].to_list(), found["offset"].to_list(), strict=True))


def main_span(times: Ints, slot_ms: int) -> slice:
    """Of sorted times, choose those from the first real stretch of data to the last.

    Beside the largest stretch, a real one has half as many rows, or is dense for some slots.
    """
    edges = np.concatenate([[0], np.flatnonzero(np.diff(times) > STRAY_GAP_MS) + 1, [len(times)]])
    sizes = np.diff(edges)
    begins_slot = np.diff(times // slot_ms, prepend=-1) != 0
    slots = np.diff(np.flatnonzero(begins_slot).searchsorted(edges))
    main = sizes.argmax()
    density = sizes / slots
    is_dense = (slots >= FEWEST_SLOTS) & (density >= LEAST_DENSITY * density[main])
    is_large = (2 * sizes >= sizes[main]) & ((sizes > 1) | (sizes[main] == 1))
    real = np.flatnonzero(is_large | is_dense)
    return slice(edges[real[0]], edges[real[-1] + 1])


def usual_step(sensors: Array, times: Ints) -> timedelta | None:
    """Suggest a slot's length for sorted readings: the shortest usual step that is common."""
    frame = pl.DataFrame({"sensor": np.array(sensors[:_CHUNK]), "time": np.array(times[:_CHUNK])})
    return usual_length(frame.select(pl.col("time").diff().over("sensor").drop_nulls()).to_series().to_numpy())


def usual_length(lengths: Array) -> timedelta | None:
    """Suggest a slot's length for steps or durations of these milliseconds."""
    minutes = lengths[(lengths > 0) & (lengths <= 1.2 * _USUAL_MINUTES[-1] * MINUTE_MS)] / MINUTE_MS
    if not len(minutes):
        return None
    between = np.sqrt(_USUAL_MINUTES[:-1] * _USUAL_MINUTES[1:])
    counts = np.bincount(np.searchsorted(between, minutes))
    return timedelta(minutes=int(_USUAL_MINUTES[np.argmax(counts >= 0.5 * counts.max())]))
