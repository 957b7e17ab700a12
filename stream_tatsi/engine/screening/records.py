"""What screening remembers of each sensor, and of all of them together."""

from typing import NamedTuple

import numpy as np

from stream_tatsi.arrays import Array, Floats
from stream_tatsi.model.numerics.compiled import inner, kernel

SOUND, STUCK, SPIKE, NOISY = range(4)
REASONS = {STUCK: "stuck", SPIKE: "spike", NOISY: "noisy"}

# Columns of a sensor's record. Its last speed and slot; the run of equal speeds that ends there, and whether it
# counts as stuck.
RAW, RAW_AT, RUN, RUN_FROM, IS_STUCK = range(5)
# The last speed that was believed, and its slot; the usual step and top speed, and the readings behind them; the
# class of the last jump, plus 1.
TRUSTED, TRUSTED_AT, STEP, TOP, SEEN, JUMP_CLASS = range(5, 11)
# The speed and slots of the last stuck run that has ended; the slot of the last other speed before the present run.
WAS_STUCK, WAS_STUCK_FROM, WAS_STUCK_TO, RUN_AFTER = range(11, 15)
# The speed that it seldom passes, and how well that is established; running counts of repeats below that speed, and
# of readings; the hours of the present run in which it usually moves; the smallest step that it has made.
CAP, CAP_SUPPORT, REPEATS, READINGS, OVERDUE, RESOLUTION = range(15, 21)
# The other of its last two distinct speeds; since when it has sent no third; its switches between them since then.
OTHER, PAIR_FROM, SWITCHES, FLICKERS = range(21, 25)
# The reading before its last, and that one's slot; its usual zigzag, the hours behind that, its recent zigzag, and
# what would have been usual then.
EARLIER, EARLIER_AT, ZIGZAG, ZIGZAG_HOURS, ZIGZAG_NOW, ZIGZAG_DUE = range(25, 31)
# The evidence that it has turned noisy, and since when that has been growing; whether it counts as noisy; the slots
# in which it last did, or does now.
NOISE, NOISE_FROM, IS_NOISY, NOISY_FROM, NOISY_TO = range(31, 36)
WIDTH = NOISY_TO + 1

# A sensor's habits are kept for each two hours of a weekday and of a weekend day: how often it is at rest and
# how much it zigzags, each a running mean followed by the hours behind it.
PERIODS_A_DAY = 12
FLAT_HABIT, ZIGZAG_HABIT = 0, 2
HABITS_SHAPE = 2 * PERIODS_A_DAY, 4
_HABIT_HOURS = 20.0

# What the crowd of all sensors is doing. The slot when it was last looked at, and its size; the share that repeat
# themselves; the share at rest, less the usual one; the share that have never moved; the share that have lately
# rested at their caps; how far the median sensor's zigzag is above its usual one, in tens of km/h.
LOOKED_AT, CROWD, FLAT, FLATTER, UNMOVED, CAPPED, ROUGHER = range(7)
CROWD_WIDTH = ROUGHER + 1


class Rules(NamedTuple):
    stuck_slots: int  # 0 turns the check off
    spikes: bool
    noise: bool
    hours: float  # in a slot
    ten: float


class Memory(NamedTuple):
    records: Array  # [sensor, (now, before its last slot), WIDTH]: a late reading may change the last slot's mean
    habits: Floats  # [sensor, *HABITS_SHAPE]
    crowd: Array  # [CROWD_WIDTH]
    jumps: Array  # see spikes.py


@inner
def get_used_to(habit: Floats, column: int, value: float, hours: float) -> None:
    habit[column + 1] = min(habit[column + 1] + hours, _HABIT_HOURS)
    habit[column] += (value - habit[column]) * min(hours / habit[column + 1], 1.0)


@inner
def hours_since(record: Array, slot: int, rules: Rules) -> float:
    """The time that a reading stands for: since the one before, but no silence."""
    return float(min((slot - record[RAW_AT]) * rules.hours, max(rules.hours, 0.25)))


@inner
def is_at_rest(record: Array, slot: float, rules: Rules) -> bool:
    """Whether its run, which ends in this slot, has lasted about half an hour."""
    return bool((slot - record[RUN_FROM]) * rules.hours > 0.4)


@kernel
def look_at_crowd(memory: Memory, slot: int, period: int, rules: Rules) -> None:
    """Every quarter of an hour. What most sensors do at once is the day's doing, or the feed's, and no sensor's."""
    crowd = memory.crowd
    elapsed = (slot - crowd[LOOKED_AT]) * rules.hours
    if 0 <= elapsed < 0.25:
        return
    excess = np.empty(len(memory.records))
    count = resting = flat = unmoved = capped = rated = 0
    usual = 0.0
    for row in range(len(memory.records)):
        record = memory.records[row, 0]
        if not record[RUN] or (slot - record[RAW_AT] - 1) * rules.hours > 1:
            continue
        count += 1
        flat += record[RUN] > 1
        resting += is_at_rest(record, record[RAW_AT], rules)
        usual += memory.habits[row, period, FLAT_HABIT]
        unmoved += not record[RESOLUTION]
        at_cap = record[RESOLUTION] > 0 and record[RAW] == record[CAP] and not record[IS_STUCK]
        capped += at_cap and record[RUN] > 3 and is_at_rest(record, record[RAW_AT], rules)
        if record[ZIGZAG_DUE]:
            excess[rated] = (record[ZIGZAG_NOW] - record[ZIGZAG_DUE]) / rules.ten
            rated += 1
    if count:
        crowd[LOOKED_AT], crowd[CROWD] = slot, count
        crowd[FLAT], crowd[FLATTER], crowd[UNMOVED] = flat / count, (resting - usual) / count, unmoved / count
        crowd[CAPPED] = max(capped / count if capped > 1 else 0, crowd[CAPPED] * np.exp(-min(abs(elapsed), 1) / 48))
        crowd[ROUGHER] = _median(excess[:rated]) if rated >= 5 else 0


@inner
def _median(values: Array) -> float:
    """By halving, to a thousandth, and at least 0: np.median takes seconds to compile."""
    low, high = 0.0, 64.0
    for _ in range(16):
        middle, below = (low + high) / 2, 0
        for value in values:
            below += value <= middle
        low, high = (low, middle) if 2 * below >= len(values) else (middle, high)
    return high
