"""The best values that hindsight allows, a window of days at a time."""

from collections.abc import Iterator
from datetime import timedelta
from itertools import pairwise
from typing import Protocol

import numpy as np

from stream_tatsi.engine.output import estimates
from stream_tatsi.engine.output.estimates import Batch
from stream_tatsi.engine.register.effects import Spans
from stream_tatsi.engine.screening.records import NOISY, REASONS, SOUND, STUCK
from stream_tatsi.engine.screening.screen import Screen
from stream_tatsi.engine.settling import allowing_for_works, screen_cells
from stream_tatsi.engine.store.tensor import WindowTensor
from stream_tatsi.engine.store.window import WHOLE
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.formats.files.feed import Feed, FeedCells, FeedMerger
from stream_tatsi.model.correction.pretended import Observations
from stream_tatsi.model.hindsight import complete
from stream_tatsi.numerics.arrays import NEVER, Array, Floats, Ints
from stream_tatsi.offline.live import Advance, Part, check_size
from stream_tatsi.offline.registered import Registered, with_all_ids

_LASTING_NOISE = timedelta(hours=12)  # a spell that is over sooner was more likely stop-and-go traffic


def _day_runs(feed: Feed, grid: SlotGrid) -> list[range]:
    """Stretches of days to complete. A silence longer than the window is left out, as it is live."""
    longest = feed.settings.time.window_days
    breaks = np.flatnonzero(np.diff(feed.times) > (longest + 1) * 86_400_000)
    firsts, lasts = feed.times[[0, *(breaks + 1)]].tolist(), feed.times[[*breaks, -1]].tolist()
    firsts[0], lasts[-1] = grid.start_of(feed.slots[0]), grid.start_of(feed.slots[-1])
    return [
        range(grid.day_of(grid.slot_of(first)), grid.day_of(grid.slot_of(last)) + 1)
        for first, last in zip(firsts, lasts, strict=True)
    ]


class _Days:
    """Merged and screened speeds [slot, sensor], made in order and kept while they are needed."""

    def __init__(self, feed: Feed, grid: SlotGrid, works: Spans) -> None:
        self._feed, self._grid, self._works = feed, grid, works
        self._screen = Screen(feed.settings, len(feed.ids))
        self._merger = FeedMerger(feed)
        self.shares: dict[int, Array] = {}  # of each speed, that was observed
        self._lasting = feed.settings.time.slots_in(_LASTING_NOISE)
        self._made: dict[int, Floats] = {}
        self._readings: dict[int, Array] = {}  # how many are behind each speed

    def get(self, days: range) -> list[tuple[int, Floats]]:
        self._made = {day: speeds for day, speeds in self._made.items() if day >= days.start}
        self._readings = {day: self._readings[day] for day in self._made}
        self.shares = {day: self.shares[day] for day in self._made}
        for day in days:
            if day not in self._made:
                self._make(day)
        return [(day, self._made[day]) for day in days]

    def _make(self, day: int) -> None:
        feed, grid = self._feed, self._grid
        first, end = grid.first_slot(day), grid.first_slot(day + 1)
        merged = self._merger.until(end)
        faults = self._screen_slots(merged, range(first, end))
        codes = merged.codes
        codes[codes == NOISY] = SOUND  # Only those of a lasting spell are withdrawn.

        cells = merged.slots - first, merged.rows
        self._made[day] = table = np.full((end - first, len(feed.ids)), np.nan, np.float32)
        table[cells] = np.where(codes == SOUND, merged.values, np.nan)
        self.shares[day] = np.full(table.shape, WHOLE, np.uint16)
        self.shares[day][cells] = merged.shares
        self._readings[day] = np.zeros(table.shape, np.uint16)
        self._readings[day][cells] = merged.added.clip(max=2**16 - 1)
        for code, reason in REASONS.items():
            feed.summary.screened[reason] += int(merged.added[codes == code].sum())
        for (row, since, code), last in faults.items():
            self._withdraw(row, since, last, REASONS[code])
        feed.summary.never_counted = feed.ids[self._screen.never_counted].tolist()

    def _screen_slots(self, merged: FeedCells, slots: range) -> dict[tuple[int, int, int], int]:
        """Give the cells their codes. Return the last slot of each fault, by its row, first slot and code."""
        faults = {}
        edges = np.searchsorted(merged.slots, [*slots, slots.stop]).tolist()
        for slot, (start, stop) in zip(slots, pairwise(edges), strict=True):
            cells = Observations(merged.rows, merged.slots, merged.values).pick(slice(start, stop))
            codes = merged.codes[start:stop]
            found = screen_cells(self._screen, cells, codes, merged.continued[start:stop], slot)
            for row, since, last, code in allowing_for_works(self._works, cells, codes, found):
                if code == STUCK:
                    # A stuck value was real once, unless it is the zero of a detector that has never counted.
                    faults[row, since if self._screen.never_counted[row] else since + 1, STUCK] = last
            for row in cells.rows[codes == NOISY].tolist():
                record = self._screen.records[row]
                if record["flickers"] or slot - record["noisy_from"] >= self._lasting:
                    faults[row, int(record["noisy_from"]), NOISY] = slot
        return faults

    def _withdraw(self, row: int, first: int, last: int, reason: str) -> None:
        for day, speeds in self._made.items():
            start = self._grid.first_slot(day)
            run = slice(max(first - start, 0), max(last + 1 - start, 0)), row
            self._feed.summary.screened[reason] += int(self._readings[day][run][~np.isnan(speeds[run])].sum())
            speeds[run] = np.nan


def _blocks(run: range, length: int) -> Iterator[tuple[range, range]]:
    """Days to write, each with the wider stretch of days to learn from."""
    if len(run) <= length + 2:
        yield run, run
        return
    for start in range(run.start, run.stop, length):
        stop = min(start + length, run.stop)
        yield (
            range(start, stop),
            range(max(min(start, stop - length) - 1, run.start), min(stop + 1, run.stop)),
        )


class DaySource(Protocol):
    shares: dict[int, Array]  # for the days that were last asked for

    def get(self, days: range) -> list[tuple[int, Floats]]: ...


def final_values(feed: Feed, progress: Advance = lambda share: None) -> Iterator[Part]:
    check_size(feed := with_all_ids(feed))
    registered = Registered(feed.ids, feed.register, feed.settings, feed.summary)
    blocks = [b for run in _day_runs(feed, feed.grid) for b in _blocks(run, feed.settings.time.window_days)]
    source = _Days(feed, feed.grid, registered.effects.works)
    return ((batch, feed.ids) for batch in completed_days(source, registered, blocks, feed.slots, progress))


def completed_days(
    source: DaySource, registered: Registered, blocks: list[tuple[range, range]], span: range, progress: Advance
) -> Iterator[Batch]:
    """One for each day that `blocks` have to be written, with those of its slots that are in `span`."""
    settings, sensors, last_reading = registered.settings, len(registered.ids), np.full(len(registered.ids), NEVER)
    shares = iter(np.linspace(0, 1, sum(len(wide) for _, wide in blocks) + 1)[1:].tolist())
    grid, method = SlotGrid(settings.time), estimates.HINDSIGHT if settings.model.correction else estimates.TATSI_ONLY
    for written, wide in blocks:
        readings, first = dict(source.get(wide)), grid.first_slot(wide.start)
        places = np.array([(day, position) for day in wide for position in grid.positions(day).tolist()])
        speeds = registered.for_model(np.concatenate(list(readings.values())), first, places[:, 1])
        if not len(rows := np.flatnonzero(~np.isnan(speeds).all(axis=0))):
            continue
        speeds = np.ascontiguousarray(speeds.T[rows])
        tables = [(day, speeds[:, grid.first_slot(day) - first : grid.first_slot(day + 1) - first].T) for day in wide]
        tensor = WindowTensor(grid, tables, len(rows))
        values = complete(speeds, tensor[:, :], tensor.days, places, settings, lambda: progress(next(shares)))
        if (before := span.start - first) > 0:  # a gap may have begun on a day that is only learned from
            heard = ~np.isnan(speeds[:, :before])
            last_reading[rows] = np.maximum(
                last_reading[rows], np.where(heard, first + np.arange(before), NEVER).max(1)
            )
        for day in written:
            slots = np.arange(max(grid.first_slot(day), span.start), min(grid.first_slot(day + 1), span.stop))
            if len(slots):
                own = np.full((len(slots), sensors, 3), np.nan, np.float32)
                own[:, rows] = values[:, slots - first].transpose(1, 0, 2)
                table = registered.for_output(readings[day][slots - grid.first_slot(day)], own, int(slots[0]), method)
                batch = _batch(slots, *table, last_reading)
                observed = source.shares[day][batch.slots - grid.first_slot(day), batch.rows]
                observed[batch.methods != estimates.OBSERVED] = WHOLE
                yield batch.completed(observed, settings.measure)


def _batch(slots: Ints, values: Floats, methods: Array, last_reading: Ints) -> Batch:
    """From tables [slot, sensor]."""
    latest = np.maximum.accumulate(np.where(methods == estimates.OBSERVED, slots[:, None], last_reading), axis=0)
    at, rows = np.nonzero(~np.isnan(values[:, :, 0]))
    # Before a sensor's first reading, its gap is counted from its first value.
    latest[at, rows] = np.where(latest[at, rows] == NEVER, slots[0] - 1, latest[at, rows])
    last_reading[:] = latest[-1]
    return Batch(rows, slots[at], values[at, rows], methods[at, rows], slots[at] - latest[at, rows], np.zeros_like(at))
