"""Days of the window as the model's tensor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.store.day import has_readings
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.numerics.arrays import Floats, Ints


class Edit(NamedTuple):
    """A way in which the model's view of a row differs from the window, from one slot to the end of some."""

    row: int
    first: int
    end: int
    factor: float  # NaN leaves its readings out
    source: int  # another row, whose readings take the place of its own; or itself


def edited(speeds: Floats, first: int, rows: Ints, edits: Sequence[Edit]) -> Floats:
    """[slot, row] for these rising rows, from speeds[slot, row] that begin with slot `first`. Edits apply in order."""
    result = np.full((len(speeds), len(rows)), np.nan, np.float32)
    count = int(rows.searchsorted(speeds.shape[1]))
    result[:, :count] = speeds[:, rows[:count]]
    for row, start, end, factor, source in edits:
        slots, at = slice(max(start - first, 0), max(end - first, 0)), rows.searchsorted(row)
        if source != row:
            result[slots, at] = speeds[slots, source] if source < speeds.shape[1] else np.nan
        result[slots, at] *= np.float32(factor)
    return result


class WindowTensor:
    """[sensor, day, position] for the days that have readings. Only the part that is asked for is put together.

    Where the clock repeats an hour, its second pass is the one that is modelled.
    """

    def __init__(
        self, grid: SlotGrid, days: list[tuple[int, Floats]], sensors: int, edits: Sequence[Edit] = ()
    ) -> None:
        kept = [(number, speeds) for number, speeds in days if has_readings(speeds)]
        self._blocks = [(grid.positions(number), grid.first_slot(number), speeds) for number, speeds in kept]
        self._edits, self._edited_rows = edits, np.array([edit.row for edit in edits], np.int64)
        self.days = np.array([number for number, _ in kept], np.int64)
        self.shape = sensors, len(kept), grid.per_day

    def __getitem__(self, sensors_and_days: tuple[slice | Ints, slice]) -> Floats:
        """The sensors must be in rising order."""
        sensors, days = sensors_and_days
        rows, blocks = np.arange(self.shape[0])[sensors], self._blocks[days]
        edits = [self._edits[at] for at in np.flatnonzero(np.isin(self._edited_rows, rows)).tolist()]
        tensor = np.empty((len(rows), len(blocks), self.shape[2]), np.float32)
        for at, (positions, first, speeds) in enumerate(blocks):
            if todays := [edit for edit in edits if edit.first < first + len(speeds) and edit.end > first]:
                count, own = len(rows), edited(speeds, first, rows, todays)
            else:
                count = int(rows.searchsorted(speeds.shape[1]))  # the others joined after that day
                own = speeds[:, sensors if isinstance(sensors, slice) else rows[:count]]
            if len(own) == self.shape[2]:
                tensor[:count, at], tensor[count:, at] = own.T, np.nan
            else:
                tensor[:, at] = np.nan
                for position, column in zip(positions, own, strict=True):
                    np.copyto(tensor[:count, at, position], column, where=~np.isnan(column))
        return tensor
