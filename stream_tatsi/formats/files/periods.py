"""The periods of a file's rows, which can be found from all of each lane's times at once."""

import numpy as np

from stream_tatsi.engine.merging.spacing import Series, find_periods, lane_keys, starts_of
from stream_tatsi.engine.readings import FAULTY, NO_DURATION, RATE, UNKNOWN_DURATION, UNKNOWN_DURATION_TO_END
from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.rows import Rows
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.numerics.arrays import Array, Ints
from stream_tatsi.numerics.sorting import sort_order

FEWEST_TO_SHOW_SPACING = 4  # A lane with fewer readings, and no period of its own, takes that of the others.
FEWEST_VEHICLES = 20  # A lane with this many counts that are all 1 has a row for each vehicle.
MOST_FILLED_ROWS = 200_000_000


def _sizes(lanes: Ints) -> Ints:
    """For readings in order of lane, return how many each lane has."""
    return np.diff(np.flatnonzero(np.diff(lanes, prepend=-1)), append=len(lanes))


def mark_vehicles(rows: Rows, summary: Summary) -> None:
    """Give no duration to rows that are single vehicles. Those of one file that share a time are set a moment apart."""
    is_one = (rows["values"] == 1) & (rows["flags"] & RATE == 0) & (rows["durations"] < 0)
    if np.count_nonzero(is_one) < FEWEST_VEHICLES:
        return
    lanes = lane_keys(rows["sensors"], rows["lanes"])
    only_ones = np.setdiff1d(lanes[is_one], lanes[~is_one & (rows["flags"] & FAULTY == 0)])
    vehicles = np.flatnonzero(is_one & np.isin(lanes, only_ones))
    if len(vehicles) < max(FEWEST_VEHICLES, rows.size / 2):
        return
    summary.note("Each row is one vehicle, so the rows are only added up.")
    columns = lanes[vehicles], rows["times"][vehicles], summary.files_of(rows["lines"][vehicles])
    order = sort_order(*columns)
    is_first = np.ones(len(order), np.bool_)
    is_first[1:] = np.logical_or.reduce([np.diff(column[order]) != 0 for column in columns])
    firsts = np.flatnonzero(is_first)
    times = np.array(rows["times"])
    times[vehicles[order]] += np.arange(len(order)) - firsts.repeat(np.diff(firsts, append=len(order)))
    rows["times"] = times
    durations = np.array(rows["durations"])
    durations[vehicles] = NO_DURATION
    rows["durations"] = durations


def spacing_of(rows: Rows, which: Ints, usual_step: int) -> Array:
    """Return the durations that these rows' own spacing shows, or UNKNOWN_DURATION. The rows are in order of time."""
    lanes = lane_keys(rows["sensors"][which], rows["lanes"][which])
    order = lanes.argsort(kind="stable")
    chosen = which[order]
    size = len(chosen)
    series = Series(
        lanes[order],
        rows["times"][chosen],
        rows["values"][chosen],
        rows["durations"][chosen] == UNKNOWN_DURATION_TO_END,
        np.zeros(size, np.bool_),
        np.zeros(size, np.int32),
        np.zeros(size, np.int32),
    )
    found = find_periods(series, usual_step).durations
    is_new_time = (np.diff(series.times, prepend=-1) != 0) | (np.diff(series.lanes, prepend=-1) != 0)
    readings = _sizes(series.lanes[is_new_time]).repeat(_sizes(series.lanes))
    is_unclear = (found == NO_DURATION) & (readings < FEWEST_TO_SHOW_SPACING)
    if is_unclear.any():
        others = found[~is_unclear]
        found[is_unclear] = np.quantile(others, 0.5, method="lower") if len(others) else UNKNOWN_DURATION
    durations = np.empty(size, np.int32)
    durations[order] = found
    return durations


def give_periods(rows: Rows, usual_step: int) -> None:
    """Give a duration to each row that has none, and turn the times that mark its end into its start."""
    unknown = np.flatnonzero(rows["durations"] < 0)
    if not len(unknown):
        return
    found = spacing_of(rows, unknown, usual_step)
    unknown, found = unknown[found >= 0], found[found >= 0]
    times = np.array(rows["times"])
    durations = np.array(rows["durations"])
    times[unknown] = starts_of(times[unknown], durations[unknown] == UNKNOWN_DURATION_TO_END, found)
    durations[unknown] = found
    rows["times"] = times
    rows["durations"] = durations


def with_zeros(rows: Rows, step: int, origin: int) -> Rows:
    """Add a count of zero for each lane and each `step` in which it has no row, from the file's first to its last."""
    lanes, firsts, places = np.unique(lane_keys(rows["sensors"], rows["lanes"]), return_index=True, return_inverse=True)
    steps = (rows["times"] - origin) // step
    first_step = int(steps.min())
    count = int(steps.max()) - first_step + 1
    if len(lanes) * count > MOST_FILLED_ROWS:
        raise InputError(f"--absent-rows zero would make over {MOST_FILLED_ROWS:,} rows, which is the limit.")
    has_row = np.zeros((len(lanes), count), np.bool_)
    has_row[places, steps - first_step] = True
    empty_lanes, empty_steps = np.nonzero(~has_row)
    zeros = {
        "sensors": rows["sensors"][firsts[empty_lanes]],
        "lanes": rows["lanes"][firsts[empty_lanes]],
        "times": origin + (first_step + empty_steps) * step,
        "durations": step,
    }
    zeros |= dict.fromkeys(("values", "lines", "dates", "offsets"), 0)
    return Rows.joined([rows, Rows(len(empty_lanes), zeros)])
