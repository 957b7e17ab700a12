"""What screening remembers of each sensor, and of all of them together."""

from typing import NamedTuple

import numpy as np

from stream_tatsi.numerics.arrays import Array, Floats, Record
from stream_tatsi.numerics.compiled import inner, kernel
from stream_tatsi.numerics.median import median

# Screening gives each cell one of the first four codes. Merging gives the others, to cells that it finds no value for.
SOUND, STUCK, SPIKE, NOISY, INCOMPLETE, EXCESSIVE, CONFLICTING, UNIT_UNCLEAR, EMPTY = range(9)
REASONS = {
    STUCK: "stuck",
    SPIKE: "spike",
    NOISY: "noisy",
    INCOMPLETE: "incomplete",
    EXCESSIVE: "excessive",
    CONFLICTING: "conflicting",
    UNIT_UNCLEAR: "unit_unclear",
}

# A record of zeros is a sensor that has sent nothing. Every `_at`, `_from`, `_to` and `_after` is a slot.
SENSOR = np.dtype([
    ("raw", "f8"), ("raw_at", "i8"),  # its last speed, believed or not
    ("run", "i8"), ("run_from", "i8"),  # the equal speeds that end there
    ("run_after", "i8"),  # the last other speed before them
    ("daylight", "f8"),  # the hours of that run that lie in the daytime
    ("overdue", "f8"),  # the hours of that run in which it usually moves
    ("low", "f8"), ("high", "f8"), ("band_from", "i8"),  # the narrow band that its speeds have kept to, and since when
    ("band_overdue", "f8"), ("dithers", "?"),  # as `overdue`; whether that makes it stuck
    ("is_stuck", "?"),
    ("was_stuck", "f8"), ("was_stuck_from", "i8"), ("was_stuck_to", "i8"),  # the last stuck run that has ended
    ("cap", "f8"), ("cap_support", "f8"),  # the speed that it seldom passes, and how well that is established
    ("repeats", "f8"), ("readings", "f8"),  # running counts, below the cap
    ("resolution", "f8"),  # the smallest step that it has made
    ("other", "f8"), ("pair_from", "i8"),  # the other of its last two speeds; since when it has sent no third
    ("switches", "i8"), ("flickers", "?"),  # between the two
    ("trusted", "f8"), ("trusted_at", "i8"),  # the last speed that was no spike
    ("step", "f8"), ("top", "f8"), ("seen", "i8"),  # its usual step and top speed, and the readings behind them
    ("jump_class", "i8"),  # of its last reading, plus 1; 0 if that was no jump
    ("earlier", "f8"), ("earlier_at", "i8"),  # the reading before its last
    ("zigzag", "f8"), ("zigzag_hours", "f8"),  # its usual one, and the hours behind that
    ("zigzag_now", "f8"), ("zigzag_due", "f8"),  # its recent one, and what would have been usual then
    ("noise", "f8"), ("noise_from", "i8"),  # the evidence that it has turned noisy, and since when that has grown
    ("is_noisy", "?"), ("noisy_from", "i8"), ("noisy_to", "i8"),  # now, or when it last was
], align=True)  # fmt: skip

# A sensor's habits are kept for each two hours of a weekday and of a weekend day: how often it is at rest, how
# much it zigzags and how often it keeps to a narrow band, each a running mean followed by the hours behind it.
PERIODS_A_DAY = 12
FLAT_HABIT, ZIGZAG_HABIT, CALM_HABIT = 0, 2, 4
HABITS_SHAPE = 2 * PERIODS_A_DAY, 6
_HABIT_HOURS = 20.0
_CALM_HOURS = 1.5
_RESTING_HOURS = 0.4  # a run that lasts longer is a rest: half an hour, less one slot of five minutes

# What the crowd of all sensors is doing. The slot when it was last looked at, and its size; the share that repeat
# themselves; the share at rest, less the usual one; the share that have never moved; the share that have lately
# rested at their caps; how far the median sensor's zigzag is above its usual one, in tens of km/h; the share that keep
# to a narrow band, less the usual one.
LOOKED_AT, CROWD, FLAT, FLATTER, UNMOVED, CAPPED, ROUGHER, CALMER = range(8)
CROWD_WIDTH = CALMER + 1


class Checks(NamedTuple):
    stuck_slots: int  # 0 turns the check off
    spikes: bool
    noise: bool
    hours: float  # in a slot
    ten: float
    zeros: bool  # whether they can be a fault
    knows_daytime: bool  # whether the grid follows the road's own clock


class Memory(NamedTuple):
    records: Array  # [sensor, (now, before its last slot)] of SENSOR: a late reading may change the last slot's mean
    habits: Floats  # [sensor, *HABITS_SHAPE]
    crowd: Array  # [CROWD_WIDTH]
    jumps: Array  # see spikes.py


@inner
def get_used_to(habit: Floats, column: int, value: float, hours: float) -> None:
    habit[column + 1] = min(habit[column + 1] + hours, _HABIT_HOURS)
    habit[column] += (value - habit[column]) * min(hours / habit[column + 1], 1.0)


@inner
def hours_since(record: Record, slot: int, checks: Checks) -> float:
    """The time that a reading stands for: since the one before, but no silence."""
    return float(min((slot - record.raw_at) * checks.hours, max(checks.hours, 0.25)))


@inner
def is_at_rest(record: Record, slot: int, checks: Checks) -> bool:
    """Whether its run, which ends in this slot, is a rest."""
    return bool((slot - record.run_from) * checks.hours > _RESTING_HOURS)


@inner
def is_calm(record: Record, slot: int, checks: Checks) -> bool:
    return bool((slot - record.band_from) * checks.hours > _CALM_HOURS)


@kernel
def look_at_crowd(memory: Memory, slot: int, period: int, checks: Checks) -> None:
    """Every quarter of an hour. What most sensors do at once is the day's doing, or the feed's, and no sensor's."""
    crowd = memory.crowd
    elapsed = (slot - crowd[LOOKED_AT]) * checks.hours
    if 0 <= elapsed < 0.25:
        return
    excess = np.empty(len(memory.records))
    count = resting = flat = unmoved = capped = rated = 0
    usual = calmer = 0.0
    for row in range(len(memory.records)):
        record = memory.records[row, 0]
        if not record.run or (slot - record.raw_at - 1) * checks.hours > 1:
            continue
        count += 1
        flat += record.run > 1
        resting += is_at_rest(record, record.raw_at, checks)
        usual += memory.habits[row, period, FLAT_HABIT]
        calmer += is_calm(record, record.raw_at, checks) - memory.habits[row, period, CALM_HABIT]
        unmoved += not record.resolution
        at_cap = record.resolution > 0 and record.raw == record.cap and not record.is_stuck
        capped += at_cap and record.run > 3 and is_at_rest(record, record.raw_at, checks)
        if record.zigzag_due:
            excess[rated] = (record.zigzag_now - record.zigzag_due) / checks.ten
            rated += 1
    if count:
        crowd[LOOKED_AT], crowd[CROWD], crowd[CALMER] = slot, count, calmer / count
        crowd[FLAT], crowd[FLATTER], crowd[UNMOVED] = flat / count, (resting - usual) / count, unmoved / count
        crowd[CAPPED] = max(capped / count if capped > 1 else 0, crowd[CAPPED] * np.exp(-min(abs(elapsed), 1) / 48))
        crowd[ROUGHER] = max(median(excess[:rated]), 0.0) if rated >= 5 else 0
