"""The periods of readings that do not state one, from the spacing of their own lane's times.

A lane's period is the shortest step that is common between its readings. A longer step means that readings are missing,
unless the lane keeps it up. Readings that keep no step at all, as single vehicles do, have no duration.

A file is looked at whole. The daemon remembers each lane's last readings, and dates them anew when later ones show that
it had their period wrong.
"""

from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.readings import (
    CORRECTION,
    LONGEST_DURATION,
    NO_DURATION,
    UNKNOWN_DURATION_TO_END,
    Filed,
)
from stream_tatsi.numerics.arrays import Array, Bools, Floats, Ints, State, shaped
from stream_tatsi.numerics.compiled import inner, light_kernel
from stream_tatsi.numerics.sorting import sort_order

WOBBLE = 0.25  # Two steps that differ by less than this share are the same step.
STEPS_TO_SLOW_DOWN = 8  # Lost readings hardly ever make this many equal steps in a row.
STEPS_TO_SPEED_UP = 2  # Lost readings cannot make a step shorter, but one stray reading can.
STEPS_TO_REPEAT_QUICKLY = 3  # Fewer very short steps than this come of readings that were sent again.
STEPS_LOOKED_AT = 64  # A lane's first period is chosen from this many of its steps.
LEAST_COMMON_SHARE = 1 / 3  # A step is common if it comes this often, beside the commonest.
MOST_ODD_SHARE = 0.25  # With more steps that are no multiple of the period, the readings are irregular.
QUICK_STEP_MS = 10_000  # Vehicles that are timed to the second follow each other at steps below this.
READINGS_REMEMBERED = STEPS_TO_SLOW_DOWN + 2  # The daemon keeps this many of a lane whose period is settled.
MOST_REMEMBERED = 2 * STEPS_LOOKED_AT  # And at most this many of any lane.

# A step that is within a tenth of one of these, in seconds, is taken to be that.
_ROUND_PERIODS = np.array([10, 15, 20, 30, 60, 90, 120, 180, 300, 360, 600, 900, 1200, 1800, 3600, 7200, 86_400])
_ROUNDING_SHARE = 0.1
_LANE_BITS = 16
_INHERITED = -1  # This is the origin of a remembered reading that belongs to a sensor's old id.


class Series(NamedTuple):
    """Readings in order of lane and then time, with each time once. The kernel fills the last three columns."""

    lanes: Ints  # One number for each lane of each sensor.
    times: Ints
    values: Floats
    mark_ends: Bools
    is_settled: Bools  # Whether there have been enough steps to trust the period.
    periods: Array  # The lane's period at that time. It is given for readings that are settled already.
    durations: Array  # The same, but cut short where the next reading came early.


@inner
def _are_alike(step: float, other: float) -> bool:
    return abs(step - other) <= WOBBLE * other


@inner
def _rounded(step: float) -> int:
    for seconds in _ROUND_PERIODS:
        if abs(step - 1000 * seconds) <= _ROUNDING_SHARE * 1000 * seconds:
            return int(1000 * seconds)
    return int(1000 * max(round(step / 1000), 1))


@inner
def _steps_like(times: Ints, step: float) -> tuple[int, float]:
    """Count the steps that are like this one, and return their mean too."""
    count = 0
    total = 0.0
    for at in range(len(times) - 1):
        if _are_alike(times[at + 1] - times[at], step):
            count += 1
            total += times[at + 1] - times[at]
    return count, total / count if count else step


@inner
def _explains(period: int, times: Ints, values: Floats) -> bool:
    """Tell whether nearly all steps are this period, a multiple of it, or a reading that was sent again."""
    odd = 0
    for at in range(len(times) - 1):
        periods = (times[at + 1] - times[at]) / period
        if period < QUICK_STEP_MS:
            odd += not _are_alike(periods, 1.0)
        elif periods < WOBBLE:
            odd += values[at] != values[at + 1]
        else:
            odd += abs(periods - max(round(periods), 1)) > WOBBLE
    return odd <= MOST_ODD_SHARE * (len(times) - 1)


@inner
def _are_single_vehicles(values: Floats) -> bool:
    ones = 0
    for value in values:
        ones += value == 1
    return ones == len(values)


@inner
def _first_period(times: Ints, values: Floats, believed_at_once: int) -> int:
    """Choose the shortest common step that explains the others. One over `believed_at_once` must come twice."""
    steps = len(times) - 1
    commonest = 0
    for at in range(steps):
        commonest = max(commonest, _steps_like(times, times[at + 1] - times[at])[0])
    if commonest < steps and _are_single_vehicles(values):
        return NO_DURATION
    best = LONGEST_DURATION + 1
    for at in range(steps):
        if times[at + 1] - times[at] < best:
            _, mean = _steps_like(times, times[at + 1] - times[at])
            count, mean = _steps_like(times, mean)
            period = _rounded(mean)
            is_common = count >= LEAST_COMMON_SHARE * commonest and (count > 1 or period <= believed_at_once)
            is_shorter = period < best and not _are_alike(period, best)
            if is_common and (is_shorter or best > LONGEST_DURATION) and _explains(period, times, values):
                best = min(period, best)
    return best if best <= LONGEST_DURATION else NO_DURATION


@inner
def _changes_period(period: int, step: int, values: Floats) -> bool:
    """Tell whether a run of equal steps, each followed by one of these values, gives its lane a new period."""
    if step > LONGEST_DURATION or _are_alike(step, period):
        return False
    if period == NO_DURATION:
        return len(values) >= STEPS_TO_SLOW_DOWN and step >= QUICK_STEP_MS and not _are_single_vehicles(values)
    if step > period:
        return len(values) >= STEPS_TO_SLOW_DOWN
    return len(values) >= (STEPS_TO_SPEED_UP if step >= WOBBLE * period else STEPS_TO_REPEAT_QUICKLY)


@inner
def _follow_runs(series: Series, first: int, end: int, period: int) -> bool:
    """Give each reading the period of the step after it. Return whether some run was long enough to trust."""
    times = series.times
    has_long_run = False
    start = first
    while start < end - 1:
        stop = start + 1
        while stop < end - 1 and _are_alike(times[stop + 1] - times[stop], times[start + 1] - times[start]):
            stop += 1
        step = _rounded((times[stop] - times[start]) / (stop - start))
        if _changes_period(period, step, series.values[start:stop]):
            period = step
        has_long_run |= stop - start >= STEPS_TO_SLOW_DOWN
        for at in range(start, stop):
            series.periods[at] = period
        start = stop
    if first < end:
        series.periods[end - 1] = period
    return has_long_run


@inner
def _give_durations(series: Series, first: int, end: int) -> None:
    """A reading covers the step after it, or the step before it if its time marks the end."""
    for at in range(first, end):
        before = at - 1 if series.mark_ends[at] else at
        period = series.periods[max(before, first)]
        step = series.times[before + 1] - series.times[before] if first <= before < end - 1 else period
        came_early = WOBBLE * period <= step < (1 - WOBBLE) * period
        series.durations[at] = step if came_early else period


@light_kernel
def _find_periods(series: Series, believed_at_once: int) -> None:
    end = 0
    while end < len(series.lanes):
        first = end
        while end < len(series.lanes) and series.lanes[end] == series.lanes[first]:
            end += 1
        settled = first
        while settled < end and not series.is_settled[settled]:
            settled += 1
        if settled < end:
            # Readings from before all that is remembered are a backfill, which says nothing about the present.
            period = series.periods[settled]
            _follow_runs(series, first, settled, period)
            _follow_runs(series, settled, end, period)
            is_settled = True
        else:
            looked_at = slice(first, min(end, first + STEPS_LOOKED_AT + 1))
            period = _first_period(series.times[looked_at], series.values[looked_at], believed_at_once)
            is_settled = _follow_runs(series, first, end, period) or end - first > STEPS_LOOKED_AT
        _give_durations(series, first, end)
        for at in range(first, end):
            series.is_settled[at] = is_settled


def lane_keys(rows: Array, lanes: Array) -> Ints:
    """Return one number for each lane of each sensor."""
    return np.asarray((rows.astype(np.int64) << _LANE_BITS) + lanes)


def find_periods(series: Series, believed_at_once: int) -> Series:
    """Fill the last three columns of readings that are in order. Here a lane may have a time more than once."""
    is_first = np.ones(len(series.times), np.bool_)
    is_first[1:] = (np.diff(series.lanes) != 0) | (np.diff(series.times) != 0)
    if is_first.all():
        _find_periods(series, believed_at_once)
        return series
    distinct = Series._make(column[is_first] for column in series)
    _find_periods(distinct, believed_at_once)
    places = is_first.cumsum() - 1
    return series._replace(
        is_settled=distinct.is_settled[places], periods=distinct.periods[places], durations=distinct.durations[places]
    )


def starts_of(times: Ints, mark_ends: Bools, durations: Array) -> Ints:
    """Turn the times that are the last millisecond of their period into its start."""
    return np.where(mark_ends & (durations > 0), times + 1 - durations, times)


class Dated(NamedTuple):
    """Readings by row, with their periods."""

    lanes: Ints  # See `lane_keys`.
    times: Ints
    durations: Array
    values: Floats
    vehicles: Floats
    estimated: Array
    flags: Array
    origins: Ints

    @property
    def rows(self) -> Ints:
        return self.lanes >> _LANE_BITS

    @property
    def lane_numbers(self) -> Array:
        return self.lanes.astype(np.uint16)

    def pick(self, which: Array) -> "Dated":
        return Dated._make(column[which] for column in self)

    @classmethod
    def joined(cls, several: list["Dated"]) -> "Dated":
        return cls._make(np.concatenate(columns) for columns in zip(*several, strict=True))


_DATED_TYPES = np.int64, np.int64, np.int32, np.float32, np.float32, np.uint8, np.uint16, np.int64


class _Memory(NamedTuple):
    """Each lane's last readings, in order. Their times are as they came."""

    readings: Dated
    mark_ends: Bools
    is_settled: Bools
    periods: Array

    def pick(self, which: Array) -> "_Memory":
        return _Memory(self.readings.pick(which), self.mark_ends[which], self.is_settled[which], self.periods[which])

    @classmethod
    def of(cls, readings: Dated) -> "_Memory":
        size = len(readings.times)
        mark_ends = readings.durations == UNKNOWN_DURATION_TO_END
        return cls(readings, mark_ends, np.zeros(size, np.bool_), np.zeros(size, np.int32))

    def joined_with(self, other: "_Memory") -> "_Memory":
        columns = (np.append(own, theirs) for own, theirs in zip(self[1:], other[1:], strict=True))
        return _Memory(Dated.joined([self.readings, other.readings]), *columns)

    def dated(self) -> Dated:
        readings = self.readings
        return readings._replace(times=starts_of(readings.times, self.mark_ends, readings.durations))


class Dating(NamedTuple):
    """What some new readings mean."""

    new: Dated
    redated: Dated  # Earlier readings, with the periods that they turn out to have.
    withdrawn: Dated  # The same readings, with the periods that they were given before.


class Spacing:
    """Gives periods to the readings of a live feed."""

    def __init__(self, slot_ms: int) -> None:
        self._slot_ms = slot_ms
        self.forget()

    def forget(self) -> None:
        self._memory = _Memory.of(Dated._make(np.zeros(0, kind) for kind in _DATED_TYPES))

    def reset(self, rows: Ints) -> None:
        self._memory = self._memory.pick(~np.isin(self._memory.readings.rows, rows))

    def carry_over(self, old: int, new: int) -> None:
        """Let a new id start with its old id's periods. The readings that show them are not its own."""
        known = self._memory
        rows = known.readings.rows
        if not (rows == new).any():
            heir = known.pick((rows == old) & known.is_settled)
            lanes = lane_keys(np.full(len(heir.periods), new), heir.readings.lane_numbers)
            inherited = heir.readings._replace(lanes=lanes, origins=np.full(len(lanes), _INHERITED))
            both = known.joined_with(heir._replace(readings=inherited))
            self._memory = both.pick(both.readings.lanes.argsort(kind="stable"))

    def date(self, rows: Ints, readings: Filed, learn: bool) -> Dating:
        """Give a period to each reading that has none. `readings` are in order of arrival."""
        given = Dated(
            lane_keys(rows, readings.lanes),
            readings.times,
            readings.durations,
            readings.values,
            readings.vehicles,
            readings.estimated,
            readings.flags.astype(np.uint16),
            readings.origins,
        )
        nothing = given.pick(np.zeros(0, np.int64))
        is_unknown = readings.durations < 0
        if not is_unknown.any():
            return Dating(given, nothing, nothing)
        is_correction = readings.are(CORRECTION)
        corrections = self._dated_corrections(given.pick(is_unknown & is_correction))
        learned = self._learn_from(given.pick(is_unknown & ~is_correction), learn)
        return learned._replace(new=Dated.joined([given.pick(~is_unknown), corrections, learned.new]))

    def _dated_corrections(self, corrections: Dated) -> Dated:
        """A correction is for its whole slot, or for its sensor's period where that is longer."""
        known = self._memory
        durations = np.full(len(corrections.times), NO_DURATION, np.int32)
        if len(durations) and len(known.periods):
            known_rows = known.readings.rows
            last = known_rows.searchsorted(corrections.rows, "right") - 1
            is_slow = (known_rows[last] == corrections.rows) & (known.periods[last] > self._slot_ms)
            durations[is_slow] = known.periods[last[is_slow]]
        mark_ends = corrections.durations == UNKNOWN_DURATION_TO_END
        return corrections._replace(times=starts_of(corrections.times, mark_ends, durations), durations=durations)

    def _learn_from(self, new: Dated, learn: bool) -> Dating:
        both = self._memory.joined_with(_Memory.of(new))
        order = sort_order(both.readings.lanes, both.readings.times)
        before = both.pick(order)
        is_new = order >= len(self._memory.periods)

        readings = before.readings
        series = Series(
            readings.lanes,
            readings.times,
            readings.values,
            before.mark_ends,
            before.is_settled.copy(),
            before.periods.copy(),
            readings.durations.copy(),
        )
        series = find_periods(series, self._slot_ms)
        readings = readings._replace(durations=series.durations)
        after = _Memory(readings, before.mark_ends, series.is_settled, series.periods)

        has_changed = ~is_new & (series.durations != before.readings.durations) & (readings.origins != _INHERITED)
        # The step before a lane's oldest settled reading has been forgotten, so its duration stays as it was.
        is_oldest = np.diff(readings.lanes, prepend=-1) != 0
        is_fixed = is_oldest & before.is_settled & before.mark_ends
        series.durations[is_fixed] = before.readings.durations[is_fixed]
        has_changed &= ~is_fixed
        if learn:
            self._memory = after.pick(_worth_remembering(after))
        return Dating(after.pick(is_new).dated(), after.pick(has_changed).dated(), before.pick(has_changed).dated())

    def state(self) -> State:
        return self._memory._asdict() | {"readings": self._memory.readings._asdict()}

    def restore(self, state: State) -> None:
        size = len(state["periods"])
        columns = zip(Dated._fields, _DATED_TYPES, strict=True)
        stored = state["readings"]
        self._memory = _Memory(
            Dated._make(shaped(f"the last readings' {name}", stored[name], kind, size) for name, kind in columns),
            shaped("the last readings' ends", state["mark_ends"], np.bool_, size),
            shaped("the last readings' standing", state["is_settled"], np.bool_, size),
            shaped("the last readings' periods", state["periods"], np.int32, size),
        )


def _worth_remembering(memory: _Memory) -> Ints:
    """Choose each lane's last readings, without repeats."""
    readings = memory.readings
    is_repeat = np.zeros(len(readings.times), np.bool_)
    is_repeat[1:] = (np.diff(readings.lanes) == 0) & (np.diff(readings.times) == 0) & (np.diff(readings.values) == 0)
    distinct = np.flatnonzero(~is_repeat)
    lanes = readings.lanes[distinct]
    lasts = np.flatnonzero(np.diff(lanes, append=-1))
    newer = lasts.repeat(np.diff(lasts, prepend=-1)) - np.arange(len(lanes))
    room = np.where(memory.is_settled[distinct], READINGS_REMEMBERED, MOST_REMEMBERED)
    return np.asarray(distinct[newer < room])
