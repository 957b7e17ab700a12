"""Keeps stuck sensors and spikes out of the model.

A sudden drop may be a fault or a jam, and only the next reading tells. So the feed's own record
decides: jumps are sorted by size and direction, and a class is screened only while most of its recent
members were taken back by the reading after. On a sound feed big drops last, and pass.
"""

from typing import NamedTuple

import numpy as np

from stream_tatsi.arrays import NEVER, Array, Floats, Ints, State, resized, shaped
from stream_tatsi.engine.window import Window
from stream_tatsi.model.correction.pretended import Observations
from stream_tatsi.model.numerics.compiled import kernel
from stream_tatsi.settings import Settings

SOUND, STUCK, SPIKE = range(3)
REASONS = {STUCK: "stuck", SPIKE: "spike"}

_STUCK_READINGS = 6
_SIZES = np.array([3.5, 5, 7, 10, 15])  # in usual steps
_DOWN, _UP, _TOO_FAST = range(3)
_TAKEN_BACK, _TALLY_LENGTH, _DOUBT = 0.7, 500, 4
_REVERSED, _JUDGED = range(2)  # columns of a class's tally
_LOOK_BACK = 6  # slots, for the reading before one that comes out of order

# Columns of a sensor's record. Its last speed and slot; the run of equal speeds that ends there, and whether it
# counts as stuck; the last speed that was believed, and its slot; the usual step and top speed, and the readings
# behind them; the class of the last jump, plus 1; the speed and slots of the last stuck run that has ended; the
# slot of the last other speed before the present run.
_RAW, _RAW_AT, _RUN, _RUN_FROM, _FLAGGED = range(5)
_TRUSTED, _TRUSTED_AT, _STEP, _TOP, _SEEN, _CLASS = range(5, 11)
_WAS_STUCK, _WAS_STUCK_FROM, _WAS_STUCK_TO, _RUN_AFTER = range(11, 15)
_WIDTH = 15
_CURRENT, _PREVIOUS = range(2)  # the record now, and before its last slot, whose mean a late reading may change


class _Rules(NamedTuple):
    stuck_slots: int  # 0 turns the check off
    spikes: bool
    hours: float  # in a slot
    ten: float


class Verdicts(NamedTuple):
    codes: Array  # SOUND, STUCK or SPIKE for each cell
    runs: list[tuple[int, int, int]]  # (row, first slot, last slot) of those just found stuck


@kernel
def _is_spike(record: Array, tally: Array, speed: float, slot: int, rules: _Rules, learn: bool) -> bool:
    hours, ten = rules.hours, rules.ten
    if record[_CLASS]:  # the last reading was a jump: see how it ended
        taken_back = abs(speed - record[_TRUSTED]) < 0.6 * abs(speed - record[_RAW])
        if learn:
            counts = tally[int(record[_CLASS]) - 1]
            counts *= 1 - 1 / _TALLY_LENGTH
            counts[_REVERSED] += taken_back
            counts[_JUDGED] += 1
        if not taken_back:
            record[_TRUSTED], record[_TRUSTED_AT] = record[_RAW], record[_RAW_AT]
            record[_TOP] = max(record[_TOP], min(record[_RAW], speed))
        record[_CLASS] = 0
    jump, gap = speed - record[_TRUSTED], slot - record[_TRUSTED_AT]
    size = abs(jump) / (record[_STEP] + 0.1 * ten) / gap**0.25
    too_fast = speed > 1.15 * record[_TOP] + 0.5 * ten
    comparable = gap <= 4 or gap * hours <= 0.5
    # A whole rush hour can come and go within one long slot.
    sudden = comparable and hours <= 0.25 and size >= _SIZES[0]
    if record[_SEEN] >= 12 and abs(jump) > 1.5 * ten and (too_fast or sudden):
        direction = _TOO_FAST if too_fast else _UP if jump > 0 else _DOWN
        kind = direction * (len(_SIZES) + 1) + np.searchsorted(_SIZES, size, side="right")
        record[_CLASS] = kind + 1
        return bool(tally[kind, _REVERSED] > _TAKEN_BACK * (tally[kind, _JUDGED] + _DOUBT))
    if record[_SEEN] and comparable:
        record[_STEP] += (abs(jump) / gap**0.25 - record[_STEP]) / min(record[_SEEN], 100)
    record[_TRUSTED], record[_TRUSTED_AT], record[_SEEN] = speed, slot, record[_SEEN] + 1
    record[_TOP] = max(speed, record[_TOP] - 0.002 * (record[_TOP] - speed))
    return False


@kernel
def _is_long(record: Array, last: float, rules: _Rules) -> bool:
    """Whether the run, which ends in slot `last`, makes its sensor stuck."""
    long_enough = record[_RUN] >= _STUCK_READINGS and last - record[_RUN_FROM] >= rules.stuck_slots
    return bool(rules.stuck_slots > 0 and long_enough)


@kernel
def _judge(record: Array, tally: Array, speed: float, slot: int, rules: _Rules, learn: bool) -> int:
    """The next speed after those that the record knows."""
    if record[_RUN] and speed == record[_RAW]:
        record[_RUN] += 1
    else:
        if record[_FLAGGED]:
            record[_WAS_STUCK], record[_WAS_STUCK_FROM] = record[_RAW], record[_RUN_AFTER] + 1
            record[_WAS_STUCK_TO] = slot - 1
        record[_RUN], record[_RUN_FROM], record[_RUN_AFTER], record[_FLAGGED] = 1, slot, record[_RAW_AT], 0
    verdict = SOUND
    if _is_long(record, slot, rules):
        verdict, record[_FLAGGED] = STUCK, 1
    elif rules.spikes and _is_spike(record, tally, speed, slot, rules, learn):
        verdict = SPIKE
    record[_RAW], record[_RAW_AT] = speed, slot
    return verdict


@kernel
def _joins_stuck_run(record: Array, speed: float, slot: int, rules: _Rules) -> bool:
    """For a speed that belongs before the record's last: lengthen or cut the run that it falls in."""
    if speed != record[_RAW]:
        record[_RUN_AFTER] = max(record[_RUN_AFTER], slot)
        if slot >= record[_RUN_FROM]:
            record[_RUN_FROM], record[_RUN] = slot + 1, min(record[_RUN], record[_RAW_AT] - slot)
            record[_FLAGGED] = _is_long(record, record[_RAW_AT], rules)
    elif slot > record[_RUN_AFTER]:
        record[_RUN_FROM] = min(record[_RUN_FROM], slot)
        record[_RUN] = min(record[_RUN] + 1, record[_RAW_AT] - record[_RUN_FROM] + 1)
        record[_FLAGGED] = _is_long(record, record[_RAW_AT], rules)
        return bool(record[_FLAGGED])
    return bool(speed == record[_WAS_STUCK] and record[_WAS_STUCK_FROM] <= slot <= record[_WAS_STUCK_TO])


@kernel
def _copy(source: Array, target: Array) -> None:
    for column in range(_WIDTH):
        target[column] = source[column]


@kernel
def _screen(
    records: Array, tally: Array, cells: Observations, before: Observations, past: Array, rules: _Rules
) -> tuple[Array, Ints]:
    """Verdicts, and (row, first slot, last slot) of new stuck runs.

    Cells that belong before their sensor's last are judged by a record of their own in `past`, which starts from the
    reading before them. before.rows[cell] is that record's index, and the other two fields are that reading.
    """
    verdicts, runs, found = np.zeros(len(cells.rows), np.uint8), np.empty((len(cells.rows), 3), np.int64), 0
    for n, row in enumerate(cells.rows):
        record, previous, speed, slot = records[row, _CURRENT], records[row, _PREVIOUS], cells.speeds[n], cells.slots[n]
        flagged = record[_FLAGGED]
        if not record[_RUN] or slot > record[_RAW_AT]:
            _copy(record, previous)
            verdicts[n] = _judge(record, tally, speed, slot, rules, True)
        elif slot == record[_RAW_AT]:
            _copy(previous, record)
            verdicts[n] = _judge(record, tally, speed, slot, rules, False)
        else:
            own = past[before.rows[n]]
            if not own[_SEEN] or before.slots[n] > own[_RAW_AT]:
                own[_STEP], own[_TOP], own[_SEEN], own[_CLASS] = record[_STEP], record[_TOP], record[_SEEN], 0
                own[_RAW] = own[_TRUSTED] = before.speeds[n]
                own[_RAW_AT] = own[_TRUSTED_AT] = before.slots[n]
                own[_RUN] = own[_FLAGGED] = 0
            was_flagged, stuck = own[_FLAGGED], _joins_stuck_run(record, speed, slot, rules)
            verdicts[n] = STUCK if stuck else _judge(own, tally, speed, slot, rules, True)
            if own[_FLAGGED] and not was_flagged:
                runs[found, 0], runs[found, 1], runs[found, 2] = row, own[_RUN_FROM], slot
                found += 1
        if record[_FLAGGED] and not flagged:
            runs[found, 0], runs[found, 1], runs[found, 2] = row, record[_RUN_FROM], record[_RAW_AT]
            found += 1
    return verdicts, runs[:found]


class Screen:
    """Judges each cell's speed by the same rules, in whatever order the cells come."""

    def __init__(self, settings: Settings, sensors: int = 0) -> None:
        stuck_slots, hours = (
            settings.time.slots_in(settings.sensors.stuck_after),
            settings.time.slot.total_seconds() / 3600,
        )
        self._rules = _Rules(stuck_slots, settings.sensors.screen_spikes, hours, settings.input.ten_kmh)
        self._records = np.zeros((sensors, 2, _WIDTH))
        self._tally = np.zeros((3 * (len(_SIZES) + 1), 2))

    @property
    def stuck(self) -> Array:
        return self._records[:, _CURRENT, _FLAGGED] > 0

    def reset(self, rows: Ints, sensors: int) -> None:
        self._records = resized(self._records, sensors, 0)
        self._records[rows] = 0

    def check(self, cells: Observations, window: Window | None = None) -> Verdicts:
        """Judge cells that are in order of slot, and learn from them. Late ones need the `window`."""
        before, past = self._before(cells, window)
        codes, runs = _screen(self._records, self._tally, cells, before, past, self._rules)
        return Verdicts(codes, [(row, first, last) for row, first, last in runs.tolist()])

    def preview(self, cells: Observations, window: Window) -> Array:
        """The codes that `check` would give. Changes nothing."""
        rows, places = np.unique(cells.rows, return_inverse=True)
        before, past = self._before(cells, window)
        return _screen(self._records[rows], self._tally.copy(), cells._replace(rows=places), before, past, self._rules)[
            0
        ]

    def _before(self, cells: Observations, window: Window | None) -> tuple[Observations, Array]:
        if window is None:
            return cells, np.zeros((0, _WIDTH))
        behind = np.flatnonzero(cells.slots < self._records[cells.rows, _CURRENT, _RAW_AT])
        sensors, places = np.unique(cells.rows[behind], return_inverse=True)
        speeds: Floats = np.zeros(len(cells.rows), np.float32)
        before = Observations(np.zeros(len(speeds), np.int64), np.full(len(speeds), NEVER), speeds)
        before.rows[behind] = places
        before.slots[behind], speeds[behind] = window.latest_before(cells.rows[behind], cells.slots[behind], _LOOK_BACK)
        return before, np.zeros((len(sensors), _WIDTH))

    def state(self) -> State:
        return {"records": self._records, "tally": self._tally}

    def restore(self, state: State, sensors: int) -> None:
        self._records = shaped("screening's records", state["records"], np.float64, sensors, 2, _WIDTH)
        self._tally = shaped("screening's tally", state["tally"], np.float64, *self._tally.shape)
