"""What to estimate while a sensor's level is in doubt: a change may have begun, or may have ended unseen."""

import numpy as np

from stream_tatsi.model.correction import gap_ends
from stream_tatsi.model.correction.cases import Gaps
from stream_tatsi.model.correction.features import lasting
from stream_tatsi.model.correction.intervals import LOWER, SPEED, UPPER
from stream_tatsi.model.levels import peers
from stream_tatsi.model.levels.evidence import QUEUE_HOURS, READING_HOURS, chance_of, is_expected
from stream_tatsi.model.network import context
from stream_tatsi.numerics.arrays import Array, Floats
from stream_tatsi.numerics.compiled import inner, light_kernel

_LIFE_HOURS, _LIFE_POWER = 18.0, 0.6  # changes end as in a Pareto distribution: the older, the longer they will last
_WORKS_CHANGE, _WORKS_CHANCE = -0.35, 0.3  # assumed of roadworks until there is a reading
_WIDER, _WIDER_HOURS = 0.45, 96.0  # intervals after a change, while the typical day rests on a guessed level


@inner
def _outlasts(age: float, gap: float) -> float:
    """The chance that a change of this age, in hours, lasts for `gap` more."""
    return float(((age + _LIFE_HOURS) / (age + _LIFE_HOURS + gap)) ** _LIFE_POWER)


@inner
def _at_level(ratio: float, row: Floats, end: Floats, gap: int, hours: float) -> float:
    """A plain estimate, if the sensor's level is `ratio` times what it is taken to be."""
    miss = end[gap_ends.SPEED] - ratio * end[context.BLEND]
    return float(ratio * row[context.BLEND] + lasting(row, gap, hours) * miss)


@inner
def _mix(value: Floats, other: float, ratio: float, chance: float, at_most: float) -> None:
    """With another estimate, whose interval is `ratio` times as wide. The bounds go by what its chance is `at_most`."""
    speed = value[SPEED]
    value[SPEED] += chance * (other - speed)
    share = min(max((at_most - 0.03) / 0.1, 0.0), 1.0)  # it is taken in once it has about the chance of a tail
    value[LOWER] += share * min(other + ratio * (value[LOWER] - speed) - value[LOWER], 0.0)
    value[UPPER] += share * max(other + ratio * (value[UPPER] - speed) - value[UPPER], 0.0)


@light_kernel
def allow_for_doubt(
    records: Array, changes: peers.Changes, gaps: Gaps, contexts: Floats, hours: float, values: Floats
) -> None:
    """Move estimates part of the way to a level that may be the true one, and widen their intervals to match."""
    for n, i in enumerate(gaps.rows):
        record, row, end, value = records[i], contexts[n], gaps.end_values[gaps.ends[n]], values[n]
        heard = gaps.end_slots[gaps.ends[n]]
        gap = gaps.slots[n] - heard
        if record.since:
            wider = _WIDER * np.exp(-min(abs(gaps.slots[n] - record.since) * hours / _WIDER_HOURS, 30))
            wider /= 1 + 2 * record.is_told
            value[LOWER] += wider * (value[LOWER] - value[SPEED])
            value[UPPER] += wider * (value[UPPER] - value[SPEED])
        if record.works_end and heard < record.works_from <= gaps.slots[n]:
            _mix(value, np.exp(_WORKS_CHANGE) * value[SPEED], np.exp(_WORKS_CHANGE), _WORKS_CHANCE, 1.0)
        elif record.support:
            odds = record.odds
            if record.level == record.usual:
                odds += peers.odds_for_candidate(records, changes, record, hours)
            ratio, chance = np.exp(record.change), chance_of(odds)
            if not is_expected(record):
                chance *= _outlasts(record.change_hours * max(hours / READING_HOURS, 1.0), gap * hours)
            # The odds suit the estimate. An interval that trusted them as far would miss too many young changes.
            _mix(value, _at_level(ratio, row, end, gap, hours), ratio, chance, chance_of(odds / 2))
        if record.level != record.usual and not record.works_end:
            back, age = record.usual - record.level, abs(heard - record.since) * hours
            # A young change whose last reading is on the way back was most likely a queue.
            clearing = min(max(2 * record.miss / back - 0.5, 0.0), 1.0) / (1 + (age / QUEUE_HOURS) ** 2)
            prior = 1 - _outlasts(age, gap * hours)
            ended = max(peers.chance_ended(records, changes, record, heard, gaps.slots[n], prior, hours), clearing)
            # Peers that go on do not narrow the interval: they may have nothing to do with this sensor.
            _mix(value, _at_level(np.exp(back), row, end, gap, hours), np.exp(back), ended, max(ended, prior))
