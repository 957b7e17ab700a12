"""What has been published for each cell, and so what is worth publishing again."""

import numpy as np

from stream_tatsi.arrays import Array, Floats, Ints
from stream_tatsi.engine.estimates import BRIDGE, Batch
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.engine.window import PUBLISHED, Window
from stream_tatsi.model.live import Cells
from stream_tatsi.settings import Settings


class Ledger:
    def __init__(self, settings: Settings, grid: SlotGrid, window: Window) -> None:
        self._output, self._grid, self._window = settings.output, grid, window
        horizon = settings.output.late_horizon
        self._late_slots = np.inf if horizon is None else settings.time.slots_in(horizon)
        self._batches: list[Batch] = []

    def drain(self) -> Batch:
        batch, self._batches = Batch.joined(self._batches), []
        return batch

    def first_values(self, slot: int, speeds: Floats, cells: Cells, methods: Array) -> None:
        day, at = self._window.edit(slot, len(speeds))
        assert day.estimates is not None
        day.estimates[at, cells.rows] = cells.values
        day.marks[at, cells.rows] += 1
        if self._output.include_observed:
            rows = np.flatnonzero(speeds == speeds)
            day.marks[at, rows] += 1
            self._batches.append(Batch.observed(rows, slot, speeds[rows]))
        revisions = np.zeros(len(cells.rows), np.int64)
        self._batches.append(Batch(cells.rows, cells.slots, cells.values, methods, cells.gaps, revisions))

    def revise(self, cells: Cells | None, sensors: int) -> None:
        """Republish the estimates that have moved enough."""
        if cells is None:
            return
        first, last = int(cells.slots.min()), int(cells.slots.max())
        for number in range(self._grid.day_of(first), self._grid.day_of(last) + 1):
            if number not in self._window.days:
                continue
            start = self._grid.first_slot(number)
            day, _ = self._window.edit(start, sensors)
            if day.estimates is None:
                continue
            mine: Ints = np.flatnonzero((cells.slots >= start) & (cells.slots < start + len(day.speeds)))
            at, rows = cells.slots[mine] - start, cells.rows[mine]
            moved = np.abs(cells.values[mine, 0] - day.estimates[at, rows, 0]) >= self._output.min_change
            mine, at, rows = mine[moved], at[moved], rows[moved]
            revisions = (day.marks[at, rows] & PUBLISHED).astype(np.int64)
            day.marks[at, rows] += 1
            day.estimates[at, rows] = values = cells.values[mine]
            methods = np.full(len(mine), BRIDGE)
            self._batches.append(Batch(rows, cells.slots[mine], values, methods, cells.gaps[mine], revisions))

    def late_value(self, row: int, slot: int, speed: np.float32, now: int) -> None:
        """Publish a late reading, in place of whatever stood for its cell."""
        day, at = self._window.edit(slot, row + 1)
        times = int(day.marks[at, row] & PUBLISHED)
        wanted = self._output.revisions if times else self._output.include_observed
        if wanted and now - slot <= self._late_slots and times < PUBLISHED - 1:
            day.marks[at, row] += 1
            self._batches.append(Batch.observed(np.array([row]), slot, np.array([speed]), times))
