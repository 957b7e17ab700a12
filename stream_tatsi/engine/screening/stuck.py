"""Sensors that send one value, dither about one, or flicker between two.

One value is a fault only where the sensor should have moved. It need not on a closed road, at the top speed of a feed
that caps speeds, or on a feed so coarse that it repeats itself all the time. Flows of zero are a fault when
they last all day, or for some hours in which the road is never empty.
"""

import numpy as np

from stream_tatsi.engine.screening import records as r
from stream_tatsi.engine.screening.records import Checks, get_used_to, hours_since, is_at_rest, is_calm
from stream_tatsi.numerics.arrays import Array, Floats, Record
from stream_tatsi.numerics.compiled import inner

_FEWEST_READINGS = 6
_SURPRISE = 10.0  # minus the logarithm of the chance of a run that counts as a fault
_COARSE = 0.5  # a sensor that repeats more of its readings than this is judged by the time of day
_SELDOM, _KNOWN_HOURS = 0.15, 5.0  # it usually moves in a period if it rests less than that, on this much evidence
_PATIENCE = 1.5  # times `stuck_after`, of periods in which it usually moves
_CAPPED_FEED = 0.05  # the share of sensors resting at their top speeds that shows a feed to be capped
_FIRM_CAP, _MOST_SUPPORT = 3, 100
_REMEMBERED = 2000  # readings
_FEWEST_SWITCHES = 6
_DAYTIME = 3, 10  # periods, so 6:00 to 20:00
_DEAD_HOURS, _ZEROS_PATIENCE = 12.0, 1.5  # of daytime without a vehicle, on any road; and as `_PATIENCE`
_BAND, _PAIR = 0.04, 0.17  # a share of the speed; or for just two values, a mile an hour in tens of km/h
_BAND_PATIENCE = 3.0  # as `_PATIENCE`. Hours with only two values count double


@inner
def _may_rest(record: Record, crowd: Array, hours: float) -> bool:
    """Whether the run, which has lasted `hours`, is at a speed that this sensor can keep for long."""
    capped_feed = crowd[r.CAPPED] >= _CAPPED_FEED
    if not record.resolution:  # it has never moved, so only the others can say that it should have
        is_alone = round(crowd[r.UNMOVED] * crowd[r.CROWD]) <= 1
        others_move = crowd[r.CROWD] > 1 and (is_alone or crowd[r.UNMOVED] <= _SELDOM)
        return bool(capped_feed or (hours < 24 and not others_move))
    return bool(record.raw == record.cap and (capped_feed or record.cap_support >= _FIRM_CAP))


@inner
def is_stuck(record: Record, crowd: Array, last: int, checks: Checks) -> bool:
    """Whether the run, which ends in slot `last`, makes its sensor stuck."""
    slots = last - record.run_from
    if record.dithers:
        return True
    if not (0 < checks.stuck_slots <= slots and record.run >= _FEWEST_READINGS):
        return False
    if record.raw == 0:
        is_overdue = record.overdue >= _ZEROS_PATIENCE * checks.stuck_slots * checks.hours
        return bool(checks.zeros and (record.daylight >= _DEAD_HOURS or is_overdue))
    if record.overdue >= max(_PATIENCE * checks.stuck_slots, _FEWEST_READINGS) * checks.hours:
        return True
    if record.is_stuck and record.resolution:  # one that has never moved may yet turn out to be at a cap
        return True
    if _may_rest(record, crowd, slots * checks.hours):
        return False
    if not record.resolution:
        return True
    others = max(crowd[r.FLAT] - 1 / max(crowd[r.CROWD], 1), 0.001)
    repeats = (record.repeats + 10 * others) / (record.readings + 10)
    # Repeats come in spells, so each makes the next likelier than their share says.
    return bool(repeats < _COARSE and -0.5 * np.log(repeats) * record.run >= _SURPRISE)


@inner
def daylight(record: Record, slot: int, period: int, checks: Checks) -> float:
    """The hours of daytime that the next reading stands for."""
    if not checks.zeros:
        return 0.0
    if not checks.knows_daytime:  # Only a whole day is then sure to have had its daytime.
        return hours_since(record, slot, checks) * _DEAD_HOURS / 24
    is_day = _DAYTIME[0] <= period % r.PERIODS_A_DAY < _DAYTIME[1]
    return hours_since(record, slot, checks) if is_day else 0.0


@inner
def _end_run(record: Record, speed: float, slot: int) -> None:
    run, step = record.run, abs(speed - record.raw)
    if record.is_stuck:
        record.was_stuck, record.was_stuck_from = record.raw, record.run_after + 1
        record.was_stuck_to = slot - 1
    if record.raw == record.cap:
        record.cap_support = min(record.cap_support + min(run, 10), _MOST_SUPPORT)
    elif not record.is_stuck and record.raw > 0:
        keep = 1 - min(run / _REMEMBERED, 1)
        record.repeats, record.readings = keep * record.repeats + run - 1, keep * record.readings + run
    record.resolution = min(record.resolution, step) if record.resolution else step
    if speed == record.other:
        record.switches += 1
    else:
        record.pair_from, record.switches = record.run_from, 1
    record.other = record.raw


@inner
def follow_run(
    record: Record, habit: Floats, crowd: Array, speed: float, slot: int, checks: Checks, learn: bool
) -> None:
    """Take in the next speed. `habit` is the sensor's at this time of day."""
    hours, repeats = hours_since(record, slot, checks), record.run > 0 and speed == record.raw
    if repeats:
        record.run += 1
        usually_moves = habit[r.FLAT_HABIT] < _SELDOM and habit[r.FLAT_HABIT + 1] >= _KNOWN_HOURS
        record.overdue += hours * (usually_moves and crowd[r.FLATTER] < _SELDOM + 1 / max(crowd[r.CROWD], 1))
    else:
        if record.run:
            _end_run(record, speed, slot)
        # A stray reading above a cap weakens it, and so does time away from it. A new cap then takes its place.
        record.cap_support -= 3 if speed > record.cap else 0.02 * (speed < record.cap)
        if record.cap_support < 0:
            record.cap, record.cap_support = speed, 0
        record.run, record.run_from, record.run_after = 1, slot, record.raw_at
        record.is_stuck = record.overdue = 0
    if learn and not record.is_stuck:
        get_used_to(habit, r.FLAT_HABIT, 1.0 if is_at_rest(record, slot, checks) else 0.0, hours)


@inner
def follow_band(
    record: Record, habit: Floats, crowd: Array, speed: float, slot: int, checks: Checks, learn: bool
) -> None:
    """After `follow_run`."""
    low, high, hours = min(record.low, speed), max(record.high, speed), hours_since(record, slot, checks)
    is_pair = record.pair_from <= record.band_from
    if high - low > max(_BAND * high, is_pair * _PAIR * checks.ten) or not record.band_from:
        low, high, record.band_from, record.band_overdue = speed, speed, slot, 0
    elif habit[r.CALM_HABIT] < 2 * _SELDOM and habit[r.CALM_HABIT + 1] >= _KNOWN_HOURS / 2 and low > 0:
        is_alone = crowd[r.CALMER] < _SELDOM + 1 / max(crowd[r.CROWD], 1)
        record.band_overdue += hours * is_alone * (1 + is_pair)
    record.low, record.high = low, high
    patience = max(_BAND_PATIENCE * checks.stuck_slots, 2 * _FEWEST_READINGS) * checks.hours
    may_rest = low == high or (high == record.cap and crowd[r.CAPPED] >= _CAPPED_FEED)
    record.dithers = checks.stuck_slots > 0 and record.band_overdue >= patience and not may_rest
    if learn and not record.dithers:
        get_used_to(habit, r.CALM_HABIT, 1.0 if is_calm(record, slot, checks) else 0.0, hours)


@inner
def flickers(record: Record, slot: int, checks: Checks) -> bool:
    """Whether it has long sent only two values, which are too far apart to be neighbours on its scale."""
    apart = abs(record.raw - record.other)
    lasting = record.switches >= _FEWEST_SWITCHES and (slot - record.pair_from) * checks.hours >= 2
    return bool(lasting and (apart > 1.2 * checks.ten or apart > max(2.5 * record.resolution, 0.3 * checks.ten)))


@inner
def joins_stuck_run(record: Record, crowd: Array, speed: float, slot: int, checks: Checks) -> bool:
    """For a speed that belongs before the record's last: lengthen or cut the run that it falls in."""
    last = record.raw_at
    if speed != record.raw:
        record.run_after = max(record.run_after, slot)
        if slot >= record.run_from:
            record.run_from, record.run = slot + 1, min(record.run, last - slot)
            record.is_stuck = is_stuck(record, crowd, last, checks)
    elif slot > record.run_after:
        record.run_from = min(record.run_from, slot)
        record.run = min(record.run + 1, last - record.run_from + 1)
        record.is_stuck = is_stuck(record, crowd, last, checks)
        return bool(record.is_stuck)
    return bool(speed == record.was_stuck and record.was_stuck_from <= slot <= record.was_stuck_to)
