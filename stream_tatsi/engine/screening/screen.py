"""Keeps the readings of faulty sensors, and spikes, out of the model."""

from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.screening import records as r
from stream_tatsi.engine.screening.noise import follow_noise, is_noisy
from stream_tatsi.engine.screening.records import NOISY, SOUND, SPIKE, STUCK, Checks, Memory, look_at_crowd
from stream_tatsi.engine.screening.spikes import TALLY_SHAPE, is_spike
from stream_tatsi.engine.screening.stuck import daylight, flickers, follow_band, follow_run, is_stuck, joins_stuck_run
from stream_tatsi.engine.store.window import Window
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.model.correction.pretended import Observations
from stream_tatsi.model.network.profiles import is_weekend
from stream_tatsi.numerics.arrays import (
    NEVER,
    Array,
    Bools,
    Floats,
    Ints,
    Record,
    State,
    columns_of,
    resized,
    shaped,
    table_of,
)
from stream_tatsi.numerics.compiled import inner, light_kernel
from stream_tatsi.settings import Settings

_LOOK_BACK = 6  # slots, for the reading before one that comes out of order
_CURRENT, _PREVIOUS = range(2)


class Fault(NamedTuple):
    """One that has just been found, and had begun some slots before."""

    row: int
    first: int
    last: int
    code: int


class Verdicts(NamedTuple):
    codes: Array  # SOUND, STUCK, SPIKE or NOISY for each cell
    faults: list[Fault]


class _Behind(NamedTuple):
    """Cells that belong before their sensor's last are judged by a record of their own."""

    records: Array  # [sensor with such cells] of SENSOR
    places: Ints  # [cell]: which of them
    slots: Ints  # [cell]: of the reading before it
    speeds: Floats


@inner
def _judge(record: Record, habit: Floats, memory: Memory, speed: float, slot: int, checks: Checks, learn: bool) -> int:
    """The next speed after those that the record knows."""
    raw = record.raw
    if checks.noise and record.run:
        follow_noise(record, habit, memory.crowd, speed, slot, checks, learn)
    follow_run(record, habit, memory.crowd, speed, slot, checks, learn)
    follow_band(record, habit, memory.crowd, speed, slot, checks, learn)
    record.raw = speed
    record.is_stuck = is_stuck(record, memory.crowd, slot, checks)
    record.flickers = checks.noise and not record.is_stuck and flickers(record, slot, checks)
    noisy = checks.noise and (record.flickers or is_noisy(record))
    if noisy:
        if not record.is_noisy:
            record.noisy_from = record.pair_from if record.flickers else record.noise_from
        record.noisy_to, record.jump_class = slot, 0
    record.is_noisy, record.raw = noisy, raw
    verdict = STUCK if record.is_stuck else NOISY if noisy else SOUND
    if verdict == SOUND and checks.spikes and is_spike(record, memory.jumps, speed, slot, checks, learn):
        verdict = SPIKE
    record.raw, record.raw_at = speed, slot
    return verdict


@inner
def _note(faults: Ints, found: int, row: int, first: int, last: int, code: int) -> int:
    faults[found, 0], faults[found, 1], faults[found, 2], faults[found, 3] = row, first, last, code
    return found + 1


def _screen(memory: Memory, cells: Observations, periods: Ints, behind: _Behind, checks: Checks) -> tuple[Array, Ints]:
    """Verdicts, and a row for each new `Fault`."""
    verdicts, faults = np.zeros(len(cells.rows), np.uint8), np.empty((2 * len(cells.rows), 4), np.int64)
    return verdicts, faults[: _judge_all(memory, cells, periods, behind, checks, verdicts, faults)]


@light_kernel
def _judge_all(
    memory: Memory, cells: Observations, periods: Ints, behind: _Behind, checks: Checks, verdicts: Array, faults: Ints
) -> int:
    found = 0
    for n, row in enumerate(cells.rows):
        speed, slot, habit = np.float64(cells.speeds[n]), cells.slots[n], memory.habits[row, periods[n]]
        record = memory.records[row, _CURRENT]
        was_stuck, was_noisy = record.is_stuck, record.is_noisy
        judged, learn = record, True
        if not record.run or slot > record.raw_at:
            memory.records[row, _PREVIOUS] = record
        elif slot == record.raw_at:
            memory.records[row, _CURRENT] = memory.records[row, _PREVIOUS]
            learn = False
        else:
            judged = behind.records[behind.places[n]]
            if not judged.run or behind.slots[n] > judged.raw_at:
                behind.records[behind.places[n]] = record
                judged.raw = judged.trusted = behind.speeds[n]
                judged.raw_at = judged.trusted_at = behind.slots[n]
                judged.run = judged.is_stuck = judged.jump_class = judged.band_from = 0
                judged.noise = judged.is_noisy = judged.switches = 0
                judged.earlier_at = NEVER
            if joins_stuck_run(record, memory.crowd, speed, slot, checks):
                verdicts[n] = STUCK
            elif record.noisy_from <= slot <= record.noisy_to and slot:
                verdicts[n] = NOISY
        if verdicts[n] == SOUND:
            judged.daylight = (speed == judged.raw) * (judged.daylight + daylight(judged, slot, periods[n], checks))
            is_behind, before = slot < record.raw_at, judged.is_stuck or judged.is_noisy
            verdicts[n] = _judge(judged, habit, memory, speed, slot, checks, learn)
            if is_behind and not before and (verdicts[n] == STUCK or verdicts[n] == NOISY):
                first = judged.run_from if verdicts[n] == STUCK else judged.noisy_from
                found = _note(faults, found, row, first, slot, int(verdicts[n]))
        if record.is_stuck and not was_stuck:
            first = record.band_from if record.dithers else record.run_from
            found = _note(faults, found, row, first, record.raw_at, STUCK)
        elif record.is_noisy and not was_noisy:
            found = _note(faults, found, row, record.noisy_from, record.raw_at, NOISY)
    return found


class Screen:
    """Judges each cell's speed by the same checks, in whatever order the cells come."""

    def __init__(self, settings: Settings, sensors: int = 0) -> None:
        wanted, self._grid = settings.sensors, SlotGrid(settings.time)
        stuck_slots, hours = settings.time.slots_in(wanted.stuck_after), 24 / self._grid.per_day
        measure = settings.measure
        spikes, noise = wanted.screen_spikes and measure.is_smooth, wanted.screen_noise and measure.is_smooth
        knows_daytime = settings.time.timezone is not None
        self._checks = Checks(stuck_slots, spikes, noise, hours, measure.ten, measure.is_demand, knows_daytime)
        records, habits = np.zeros((sensors, 2), r.SENSOR), np.zeros((sensors, *r.HABITS_SHAPE), np.float32)
        self._memory = Memory(records, habits, np.zeros(r.CROWD_WIDTH), np.zeros(TALLY_SHAPE))

    @property
    def records(self) -> Array:
        """[sensor] of SENSOR, to be read only."""
        return self._memory.records[:, _CURRENT]

    def reset(self, rows: Ints, sensors: int) -> None:
        records, habits = resized(self._memory.records, sensors, 0), resized(self._memory.habits, sensors, 0)
        records[rows] = habits[rows] = 0
        self._memory = self._memory._replace(records=records, habits=habits)

    def carry_over(self, old: int, new: int) -> None:
        """To a sensor's new id. A fault may have been the reason for it, and stays behind."""
        records, habits = self._memory.records, self._memory.habits
        habits[new] = habits[old]
        if not (self.records["run"][new] or self.records["is_stuck"][old] or self.records["is_noisy"][old]):
            records[new] = records[old]

    @property
    def never_counted(self) -> Bools:
        """Detectors that are dead, and have sent nothing but zeros."""
        records = self.records
        return np.asarray(records["is_stuck"] & (records["raw"] == 0) & (records["run_after"] == 0))

    def check(self, cells: Observations, now: int, window: Window | None = None) -> Verdicts:
        """Judge cells that are in order of slot as slot `now` closes, and learn from them.

        Late ones need the `window`.
        """
        period = self._period(now)
        look_at_crowd(self._memory, now, period, self._checks)
        periods = np.full(len(cells.rows), period) if window is None else self._periods(cells.slots)
        codes, faults = _screen(self._memory, cells, periods, self._behind(cells, window), self._checks)
        return Verdicts(codes, [Fault(*fault) for fault in faults.tolist()])

    def preview(self, cells: Observations, window: Window) -> Array:
        """The codes that `check` would give. Changes nothing."""
        (rows, places), (records, habits, crowd, jumps) = np.unique(cells.rows, return_inverse=True), self._memory
        copy, behind = Memory(records[rows], habits[rows], crowd, jumps.copy()), self._behind(cells, window)
        return _screen(copy, cells._replace(rows=places), self._periods(cells.slots), behind, self._checks)[0]

    def _period(self, slot: int) -> int:
        day, position = self._grid.place(slot)
        return position * r.PERIODS_A_DAY // self._grid.per_day + r.PERIODS_A_DAY * int(is_weekend(day))

    def _periods(self, slots: Ints) -> Ints:
        distinct, places = np.unique(slots, return_inverse=True)
        return np.array([self._period(slot) for slot in distinct.tolist()], np.int64)[places]

    def _behind(self, cells: Observations, window: Window | None) -> _Behind:
        if window is None:
            return _Behind(np.zeros(0, r.SENSOR), *cells)
        which = np.flatnonzero(cells.slots < self.records["raw_at"][cells.rows])
        sensors, places = np.unique(cells.rows[which], return_inverse=True)
        count = len(cells.rows)
        columns = np.zeros(count, np.int64), np.full(count, NEVER), np.zeros(count, np.float32)
        behind = _Behind(np.zeros(len(sensors), r.SENSOR), *columns)
        behind.places[which] = places
        behind.slots[which], behind.speeds[which] = window.latest_before(
            cells.rows[which], cells.slots[which], _LOOK_BACK
        )
        return behind

    def state(self) -> State:
        return self._memory._asdict() | {"records": columns_of(self._memory.records)}

    def restore(self, state: State, sensors: int) -> None:
        self._memory = Memory(
            table_of("screening's", state["records"], r.SENSOR, sensors, 2),
            shaped("the sensors' habits", state["habits"], np.float32, sensors, *r.HABITS_SHAPE),
            shaped("screening's view of the crowd", state["crowd"], np.float64, r.CROWD_WIDTH),
            shaped("screening's tally", state["jumps"], np.float64, *TALLY_SHAPE),
        )
