"""Sensors that turn noisy.

A reading's zigzag is its distance from the mean of the readings on either side. A jam changes the speed for a while,
and so zigzags little. Noise zigzags at every reading. Evidence is added up as in Page's CUSUM test.
"""

import numpy as np

from stream_tatsi.arrays import Array, Floats
from stream_tatsi.engine.screening import records as r
from stream_tatsi.engine.screening.records import Rules, get_used_to, hours_since
from stream_tatsi.model.numerics.compiled import inner

# In tens of km/h: the least that counts as a sound sensor's mean zigzag, and what a fault adds to it.
_SOUND, _ADDED = 0.45, 1.25
_MOST_FOR, _MOST_AGAINST = 1.0, 1.0  # of one reading, as a log likelihood ratio
_ALARM, _SUSPECT = 16.0, 4.0
_KNOWN_HOURS, _REMEMBERED_HOURS = 12.0, 96.0


@inner
def follow_noise(
    record: Array, habit: Floats, crowd: Array, speed: float, slot: int, rules: Rules, learn: bool
) -> None:
    """Weigh the record's last reading, now that the one after it is known."""
    earlier, span = record[r.EARLIER], slot - record[r.EARLIER_AT]
    record[r.EARLIER], record[r.EARLIER_AT] = record[r.RAW], record[r.RAW_AT]
    if span > 8 and span * rules.hours > 2.5:
        return
    zigzag, hours = abs(record[r.RAW] - (earlier + speed) / 2), hours_since(record, slot, rules)
    known = habit[r.ZIGZAG_HABIT + 1]
    usual = (known * habit[r.ZIGZAG_HABIT] + 2 * record[r.ZIGZAG]) / (known + 2)
    recent = min(hours / 2, 0.2)
    record[r.ZIGZAG_NOW] += recent * (zigzag - record[r.ZIGZAG_NOW])
    if record[r.ZIGZAG_HOURS] >= _KNOWN_HOURS:
        record[r.ZIGZAG_DUE] += recent * (usual + 0.01 * rules.ten - record[r.ZIGZAG_DUE])
        sound = max(usual + crowd[r.ROUGHER] * rules.ten, _SOUND * rules.ten)
        faulty = max(np.sqrt(sound**2 + (_ADDED * rules.ten) ** 2), 1.5 * sound)
        evidence = min(max(np.log(sound / faulty) + zigzag * (1 / sound - 1 / faulty), -_MOST_AGAINST), _MOST_FOR)
        if not record[r.NOISE]:
            record[r.NOISE_FROM] = record[r.RAW_AT]
        # Short slots must not shorten the wait to that of one bad jam, nor long ones stretch it to days.
        weight = min(12 * hours, np.sqrt(np.sqrt(12 * hours)))
        record[r.NOISE] = min(max(record[r.NOISE] + weight * evidence, 0), _ALARM)
    if learn and record[r.NOISE] < _SUSPECT and not (record[r.IS_NOISY] or record[r.IS_STUCK]):
        record[r.ZIGZAG_HOURS] = min(record[r.ZIGZAG_HOURS] + hours, _REMEMBERED_HOURS)
        record[r.ZIGZAG] += (zigzag - record[r.ZIGZAG]) * hours / record[r.ZIGZAG_HOURS]
        get_used_to(habit, r.ZIGZAG_HABIT, zigzag, hours)


@inner
def is_noisy(record: Array) -> bool:
    """From when the evidence reaches the alarm until it has all been worn away."""
    return bool(record[r.NOISE] >= _ALARM or (record[r.IS_NOISY] and record[r.NOISE] > 0))
