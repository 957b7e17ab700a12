"""Some sensors' cells on one day: what was read, what became of it, and what stands as published."""

from copy import copy
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.screening.records import INCOMPLETE
from stream_tatsi.engine.store.day import Day
from stream_tatsi.engine.store.window import CORRECTED, PARTIAL, PUBLISHED, SCREENED, WHOLE
from stream_tatsi.model.correction.intervals import SPEED, UPPER
from stream_tatsi.numerics.arrays import Array, Floats, Ints


class Fate(IntEnum):
    OPEN = 0  # the slot has not closed
    MISSING = 1
    OBSERVED = 2
    COMPLETED = 3
    CORRECTED = 4
    SCREENED = 5
    IGNORED = 6


class Cells(NamedTuple):
    """Each is [slot, sensor]."""

    fates: Array
    readings: Floats  # that are believed
    estimates: Floats  # [..., (speed, lower, upper)], where one stands; otherwise NaN
    kept_out: Floats  # readings that are screened out or ignored
    reasons: Array  # screening's codes, or 0 where it is not known
    shares: Array  # that were observed, in thousandths
    revisions: Ints  # -1 where nothing has been published


class Excerpt:
    """A copy, made quickly while the engine is held still. What is slow is left to `cells`."""

    def __init__(self, engine: Engine, number: int, rows: Ints, places: slice = slice(None)) -> None:
        grid = engine.grid
        self.slots = np.arange(grid.first_slot(number), grid.first_slot(number + 1))[places]
        self._rows, self._places, self._first, self._open = rows, places, grid.first_slot(number), engine.open_slot or 0
        self._ignored, self._exhibits = engine.registrar.effects.ignored, engine.settler.exhibits.of(number)
        self._floors = engine.ledger.floors(self.slots)
        day = engine.window.days.get(number) or Day.blank(len(grid.positions(number)), False)
        self.has_estimates = day.estimates is not None
        # Packed tables never change, so they can wait. An edit replaces them.
        self._packed = copy(day) if day.is_packed else None
        self._speeds = self._taken(day.speeds, np.nan)
        self._estimates = self._taken(np.zeros((len(day.speeds), 0, 3)) if day.estimates is None else day.estimates, 0)
        self._tables = [] if self._packed else [self._taken(table, 0) for table in (day.marks, day.stamps)]

    def _taken(self, table: Array, fill: float) -> Array:
        taken = np.full((len(self.slots), len(self._rows), *table.shape[2:]), fill, table.dtype)
        inside = self._rows < table.shape[1]
        taken[:, inside] = table[self._places][:, self._rows[inside]]
        return taken

    def cells(self) -> Cells:
        if day := self._packed and self._packed.unpack():
            self._tables = [self._taken(table, 0) for table in (day.marks, day.stamps)]
        (marks, stamps), shape, estimates = self._tables, self._speeds.shape, self._estimates.astype(np.float32)
        # A late reading is published before the window takes it in, and is then a value without bounds.
        is_early = np.isnan(estimates[..., UPPER]) & ~((marks & SCREENED) > 0)
        speeds = np.where(is_early, estimates[..., SPEED], self._speeds)
        cover = self._ignored.cover(np.tile(self._rows, shape[0]), self.slots.repeat(shape[1])).reshape(shape)
        ignored, readings = cover & ~np.isnan(speeds), np.where(cover, np.float32(np.nan), speeds)
        estimates[~np.isnan(readings) | ~(estimates[..., UPPER] > 0)] = np.nan
        kept_out, reasons = self._screened()
        screened = np.isnan(speeds) & (((marks & SCREENED) > 0) | (reasons >= INCOMPLETE))
        fates = {
            Fate.OPEN: np.broadcast_to(self.slots[:, None] >= self._open, shape), Fate.IGNORED: ignored,
            Fate.SCREENED: screened, Fate.MISSING: np.isnan(speeds), Fate.CORRECTED: (marks & CORRECTED) > 0,
            Fate.COMPLETED: (marks & PARTIAL) > 0,
        }  # fmt: skip
        counts = (marks & PUBLISHED).astype(np.int64)
        return Cells(
            np.select(list(fates.values()), list(fates), Fate.OBSERVED), readings, estimates,
            np.select([ignored, screened], [speeds, kept_out], np.float32(np.nan)), reasons * screened,
            np.where(marks & PARTIAL, stamps, WHOLE) * ~np.isnan(readings),
            np.where(counts > 0, counts - 1 + self._floors[:, None], -1),
        )  # fmt: skip

    def _screened(self) -> tuple[Floats, Array]:
        values, codes = np.full(self._speeds.shape, np.nan, np.float32), np.zeros(self._speeds.shape, np.uint8)
        order = self._rows.argsort()
        for rows, places, speeds, reasons in self._exhibits:
            mine = np.isin(rows, self._rows)
            mine[mine] = np.isin(places[mine] + self._first, self.slots)
            columns = order[self._rows.searchsorted(rows[mine], sorter=order)]
            cells = self.slots.searchsorted(places[mine] + self._first), columns
            values[cells], codes[cells] = speeds[mine], reasons[mine]
        return values, codes
