"""Sensors that send one value, or flicker between two.

One value is a fault only where the sensor should have moved. It need not on a closed road, at the top speed of a feed
that caps speeds, or on a feed so coarse that it repeats itself all the time.
"""

import numpy as np

from stream_tatsi.arrays import Array, Floats
from stream_tatsi.engine.screening import records as r
from stream_tatsi.engine.screening.records import Rules, get_used_to, hours_since, is_at_rest
from stream_tatsi.model.numerics.compiled import inner

_FEWEST_READINGS = 6
_SURPRISE = 10.0  # minus the logarithm of the chance of a run that counts as a fault
_COARSE = 0.5  # a sensor that repeats more of its readings than this is judged by the time of day
_SELDOM, _KNOWN_HOURS = 0.15, 5.0  # it usually moves in a period if it rests less than that, on this much evidence
_PATIENCE = 1.5  # times `stuck_after`, of periods in which it usually moves
_FIRM_CAP, _MOST_SUPPORT = 3, 100
_REMEMBERED = 2000  # readings
_FEWEST_SWITCHES = 6


@inner
def _may_rest(record: Array, crowd: Array, hours: float) -> bool:
    """Whether the run, which has lasted `hours`, is at a speed that this sensor can keep for long."""
    capped_feed = crowd[r.CAPPED] >= 0.05
    if not record[r.RESOLUTION]:  # it has never moved, so only the others can say that it should have
        others_move = crowd[r.CROWD] > 1 and crowd[r.UNMOVED] <= max(0.15, 1.01 / crowd[r.CROWD])
        return bool(capped_feed or (hours < 24 and not others_move))
    return bool(record[r.RAW] == record[r.CAP] and (capped_feed or record[r.CAP_SUPPORT] >= _FIRM_CAP))


@inner
def is_stuck(record: Array, crowd: Array, last: float, rules: Rules) -> bool:
    """Whether the run, which ends in slot `last`, makes its sensor stuck."""
    slots = last - record[r.RUN_FROM]
    if not (0 < rules.stuck_slots <= slots and record[r.RUN] >= _FEWEST_READINGS and record[r.RAW] > 0):
        return False
    if record[r.OVERDUE] >= max(_PATIENCE * rules.stuck_slots, _FEWEST_READINGS) * rules.hours:
        return True
    if record[r.IS_STUCK] and record[r.RESOLUTION]:  # one that has never moved may yet turn out to be at a cap
        return True
    if _may_rest(record, crowd, slots * rules.hours):
        return False
    if not record[r.RESOLUTION]:
        return True
    others = max(crowd[r.FLAT] - 1 / max(crowd[r.CROWD], 1), 0.001)
    repeats = (record[r.REPEATS] + 10 * others) / (record[r.READINGS] + 10)
    # Repeats come in spells, so each makes the next likelier than their share says.
    return bool(repeats < _COARSE and -0.5 * np.log(repeats) * record[r.RUN] >= _SURPRISE)


@inner
def _end_run(record: Array, speed: float, slot: int) -> None:
    run, step = record[r.RUN], abs(speed - record[r.RAW])
    if record[r.IS_STUCK]:
        record[r.WAS_STUCK], record[r.WAS_STUCK_FROM] = record[r.RAW], record[r.RUN_AFTER] + 1
        record[r.WAS_STUCK_TO] = slot - 1
    if record[r.RAW] == record[r.CAP]:
        record[r.CAP_SUPPORT] = min(record[r.CAP_SUPPORT] + min(run, 10), _MOST_SUPPORT)
    elif not record[r.IS_STUCK] and record[r.RAW] > 0:
        keep = 1 - min(run / _REMEMBERED, 1)
        record[r.REPEATS], record[r.READINGS] = keep * record[r.REPEATS] + run - 1, keep * record[r.READINGS] + run
    record[r.RESOLUTION] = min(record[r.RESOLUTION], step) if record[r.RESOLUTION] else step
    if speed == record[r.OTHER]:
        record[r.SWITCHES] += 1
    else:
        record[r.PAIR_FROM], record[r.SWITCHES] = record[r.RUN_FROM], 1
    record[r.OTHER] = record[r.RAW]


@inner
def follow_run(record: Array, habit: Floats, crowd: Array, speed: float, slot: int, rules: Rules, learn: bool) -> None:
    """Take in the next speed. `habit` is the sensor's at this time of day."""
    hours, repeats = hours_since(record, slot, rules), record[r.RUN] > 0 and speed == record[r.RAW]
    if repeats:
        record[r.RUN] += 1
        usually_moves = habit[r.FLAT_HABIT] < _SELDOM and habit[r.FLAT_HABIT + 1] >= _KNOWN_HOURS
        record[r.OVERDUE] += hours * (usually_moves and crowd[r.FLATTER] < _SELDOM + 1 / max(crowd[r.CROWD], 1))
    else:
        if record[r.RUN]:
            _end_run(record, speed, slot)
        # A stray reading above a cap weakens it, and so does time away from it. A new cap then takes its place.
        record[r.CAP_SUPPORT] -= 3 if speed > record[r.CAP] else 0.02 * (speed < record[r.CAP])
        if record[r.CAP_SUPPORT] < 0:
            record[r.CAP], record[r.CAP_SUPPORT] = speed, 0
        record[r.RUN], record[r.RUN_FROM], record[r.RUN_AFTER] = 1, slot, record[r.RAW_AT]
        record[r.IS_STUCK] = record[r.OVERDUE] = 0
    if learn and not record[r.IS_STUCK]:
        get_used_to(habit, r.FLAT_HABIT, 1.0 if is_at_rest(record, slot, rules) else 0.0, hours)


@inner
def flickers(record: Array, slot: int, rules: Rules) -> bool:
    """Whether it has long sent only two values, which are too far apart to be neighbours on its scale."""
    apart = abs(record[r.RAW] - record[r.OTHER])
    lasting = record[r.SWITCHES] >= _FEWEST_SWITCHES and (slot - record[r.PAIR_FROM]) * rules.hours >= 2
    return bool(lasting and (apart > 1.2 * rules.ten or apart > max(2.5 * record[r.RESOLUTION], 0.3 * rules.ten)))


@inner
def joins_stuck_run(record: Array, crowd: Array, speed: float, slot: int, rules: Rules) -> bool:
    """For a speed that belongs before the record's last: lengthen or cut the run that it falls in."""
    last = record[r.RAW_AT]
    if speed != record[r.RAW]:
        record[r.RUN_AFTER] = max(record[r.RUN_AFTER], slot)
        if slot >= record[r.RUN_FROM]:
            record[r.RUN_FROM], record[r.RUN] = slot + 1, min(record[r.RUN], last - slot)
            record[r.IS_STUCK] = is_stuck(record, crowd, last, rules)
    elif slot > record[r.RUN_AFTER]:
        record[r.RUN_FROM] = min(record[r.RUN_FROM], slot)
        record[r.RUN] = min(record[r.RUN] + 1, last - record[r.RUN_FROM] + 1)
        record[r.IS_STUCK] = is_stuck(record, crowd, last, rules)
        return bool(record[r.IS_STUCK])
    return bool(speed == record[r.WAS_STUCK] and record[r.WAS_STUCK_FROM] <= slot <= record[r.WAS_STUCK_TO])
