"""Whether a sensor's level has changed.

A miss is the logarithm of a reading over what other sensors and the typical day suggest. A run of like misses is a
candidate change. Its odds are logistic. Their weights, before rounding, gave the least squared error in the four hours
after every slot of five real feeds, with a change added once in 35 days to each sensor. The depth of a queue weighs
nearly twice as much as it did there, since a queue that is taken for a change spoils longer gaps too.
"""

import numpy as np

from stream_tatsi.model.correction.pretended import Observations
from stream_tatsi.model.network import context
from stream_tatsi.numerics.arrays import Array, Floats, Record
from stream_tatsi.numerics.compiled import inner, light_kernel

# A record of zeros is a sensor at its usual level.
SENSOR = np.dtype([
    ("level", "f8"), ("since", "i8"), ("hours", "f8"),  # the last: of readings behind that level
    ("is_told", "?"),  # it came of the end of roadworks, so it is no guess
    ("before", "f8"),  # the level until then
    ("usual", "f8"),  # the last that it kept for `_SETTLED_HOURS`
    ("left", "i8"),  # when it last left that
    ("heard", "i8"), ("miss", "f8"),  # its last reading
    ("works_from", "i8"), ("works_end", "i8"),  # of the roadworks that it is in
    ("false_alarms", "f8"),  # a running count of candidates that passed, each by the square of its best chance
    ("support", "f8"),  # how many readings must speak against the candidate before it is dropped. With 0 there is none
    ("change", "f8"), ("change_from", "i8"), ("change_hours", "f8"), ("readings", "f8"),
    ("scatter", "f8"), ("spread", "f8"),  # the misses' mean square about the change; their usual size
    ("explained", "f8"),  # how far the neighbours are slow too, or a rise is only a jam that has failed to come
    ("sudden", "f8"),  # the share of the change that came in one step
    ("odds", "f8"), ("best_chance", "f8"),
])  # fmt: skip

_KNOWN_DAYS = 1.0  # of history, before anything can be said to differ from it
READING_HOURS = 0.25  # the most that one reading counts for: two hourly ones agree by chance too often
QUEUE_HOURS = 12.0  # longer than nearly any queue lasts
_LEAST_CHANGE, _WIDEST_LEVEL = 0.15, 2.0
_LEAST_SHARE, _MOST_SHARE = 0.4, 1.9  # of the change, that a miss must be to speak for it
_SUPPORT_A_READING, _MOST_SUPPORT = 0.25, 2.0
# The terms of the odds. The first three weigh logarithms: of its hours, and of its size and scatter over the spread.
_DURATION, _SIZE, _SCATTER, _SUDDEN, _EXPLAINED, _PRIOR = 3.0, 5.0, -4.4, 3.5, -11.0, -11.0
_EXPLAINED_HOURS = 0.75  # neighbours that were slow earlier, and have recovered, explain nothing now
_QUEUE_FROM, _QUEUE, _QUEUE_AT_MOST = -0.8, -12.0, -12.0  # a fall to under 45% is more often a queue
_CRAWL = -3.0  # so, less surely, is any fall that ends under 45% of free flow, as in a rush hour
_FALSE_ALARMS, _FEW_ALARMS, _ALARMS_HOURS = -0.8, 0.2, 240.0
_RETURN, _WORKS = 5.0, 9.0  # what is expected needs less evidence
_WORKS_HOURS = 6.0  # of readings at the level that roadworks have brought, after which they explain no more
_SURE, _SURE_HOURS = 1.5, 1.5  # the odds that settle a change, and how long an unexpected one must have lasted
_DEEP_HOURS = 6.0  # instead, if it is as deep as a queue, which can stand very steadily
_REFINED_HOURS, _SETTLED_HOURS = 24.0, 14 * 24.0


@inner
def chance_of(odds: float) -> float:
    return float(1 / (1 + np.exp(-odds)))


@inner
def _is_return(record: Record, level: float) -> bool:
    return bool(abs(record.level + record.change - level) < 0.35 * abs(record.level - level))


@inner
def _is_announced(record: Record) -> bool:
    """Roadworks explain one change. Once their level has held for a while, another is as likely a queue as ever."""
    return bool(record.works_end and (record.level == record.usual or record.hours < _WORKS_HOURS))


@inner
def is_expected(record: Record) -> bool:
    return _is_announced(record) or _is_return(record, record.usual)


@inner
def _take_in(record: Record, miss: float, spread: float, explained: float, hours: float) -> None:
    """One more reading for the candidate. It counts for more at a time of day when speeds vary little."""
    precision = 1 / spread**2 + (record.readings / record.spread**2 if record.readings else 0.0)
    share = 1 / spread**2 / precision
    record.readings, record.change_hours = record.readings + 1, record.change_hours + hours
    off = min(max(miss - record.change, -abs(record.change)), abs(record.change))
    record.change += share * off
    record.scatter += share * ((1 - share) * off * off - record.scatter)
    record.spread = np.sqrt(record.readings / precision)
    record.explained += (min(explained, 0.5) - record.explained) * max(1 / record.readings, hours / _EXPLAINED_HOURS)
    if abs(record.change) <= _LEAST_CHANGE:
        record.support = 0


@inner
def _set_odds(record: Record, of_free_flow: float) -> None:
    scatter = np.sqrt(record.scatter + (2 * record.spread / record.readings) ** 2)  # a few readings agree by chance
    odds = _PRIOR + _DURATION * np.log(record.change_hours) + _SIZE * np.log(abs(record.change) / record.spread)
    odds += (
        _SCATTER * np.log(max(scatter, 0.01) / record.spread) + _SUDDEN * record.sudden + _EXPLAINED * record.explained
    )
    depth = record.change - np.log1p(record.explained)  # with the part that the neighbours share
    crawl = _QUEUE_FROM - np.log(max(of_free_flow, 0.01)) if record.change < 0 else 0.0
    queue = min(_QUEUE * (_QUEUE_FROM - depth), _CRAWL * crawl, 0.0)
    odds += queue if record.change_hours < _DEEP_HOURS else max(queue, _QUEUE_AT_MOST)
    if is_expected(record):
        odds += _WORKS if _is_announced(record) else _RETURN
    record.best_chance = max(record.best_chance, chance_of(odds))
    record.odds = odds if is_expected(record) else odds + _FALSE_ALARMS * np.log(1 + record.false_alarms / _FEW_ALARMS)


@inner
def _weigh(record: Record, speed: float, row: Floats, slot: int, hours: float) -> None:
    expected = max(float(row[context.BLEND]), 0.1 * row[context.TOP])
    miss, spread = (
        np.log(max(speed, 0.02 * expected) / expected),
        np.sqrt((row[context.SCALE] / expected) ** 2 + 0.04**2),
    )
    share = miss / record.change if record.support else 0.0
    # A queue on top of the change says little of that.
    is_queue = share > _MOST_SHARE and miss < 0 and record.support > 1
    if record.support:
        step = _SUPPORT_A_READING if _LEAST_SHARE < share <= _MOST_SHARE else -0.1 if is_queue else -1.0
        record.support = min(max(record.support + step, 0.0), _MOST_SUPPORT)
        record.false_alarms += record.best_chance**2 * (not record.support and share <= _LEAST_SHARE)
    if not record.support and abs(miss) > _LEAST_CHANGE:
        record.support, record.change, record.change_from = _SUPPORT_A_READING, miss, slot
        record.change_hours = record.readings = record.best_chance = 0
        record.sudden = min(abs(1 - record.miss / miss), 1.0)
    if record.support and not is_queue:
        explained = row[context.BASE] / expected - 1 if miss < 0 else 3 * (1 - speed / row[context.TOP] / 1.3)
        _take_in(record, miss, spread, max(explained, 0.0), hours)
        if record.support:
            _set_odds(record, speed / row[context.TOP])
    record.miss = miss
    if record.level != record.usual and record.hours < _REFINED_HOURS and abs(miss) < 3 * spread:
        record.hours += hours
        record.level += min(max(miss, -1.5 * spread), 1.5 * spread) * hours / record.hours


@light_kernel
def follow(records: Array, seen: Observations, contexts: Floats, slot_hours: float) -> None:
    """Readings in order of slot, over their levels, with a row of context for each."""
    for n, i in enumerate(seen.rows):
        record, slot = records[i], seen.slots[n]
        if contexts[n, context.HISTORY] >= _KNOWN_DAYS and slot > record.heard:
            silence = (slot - record.heard) * slot_hours
            record.support *= silence <= 24
            _weigh(record, float(seen.speeds[n]), contexts[n], slot, min(silence, READING_HOURS))
            record.false_alarms *= 1 - min(silence, max(slot_hours, READING_HOURS)) / _ALARMS_HOURS
            record.heard = slot
            if not record.works_end and (slot - record.since) * slot_hours > _SETTLED_HOURS:
                record.usual = record.level


@light_kernel
def settled(records: Array, levels: Array) -> None:
    """The new level of each sensor whose candidate is no longer in doubt, and NaN for the others."""
    for i in range(len(records)):
        record, levels[i] = records[i], np.nan
        hours = _DEEP_HOURS if record.level + record.change - record.usual < _QUEUE_FROM else _SURE_HOURS
        if record.support and record.odds >= _SURE and (record.change_hours >= hours or is_expected(record)):
            levels[i] = min(max(record.level + record.change, -_WIDEST_LEVEL), _WIDEST_LEVEL)
            if _is_return(record, record.usual):
                levels[i] = record.usual
            elif _is_return(record, 0.0):
                levels[i] = record.usual = 0.0
