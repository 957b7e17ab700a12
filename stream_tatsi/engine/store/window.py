"""The rolling window: a block of [slot, sensor] for each local day.

Past days are shared with refits and checkpoints without copying; a late reading copies its day first.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from stream_tatsi.engine.store.day import Day, check_width
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.numerics.arrays import NEVER, Array, Floats, Ints, State, frozen, state_of

# A cell's mark: how often it has been published, and whether it was completed or corrected, has several readings or
# was screened. A completed cell's stamp is the share of it that was observed.
PUBLISHED, PARTIAL, CORRECTED, MERGED, SCREENED = 0x07FF, 0x1000, 0x2000, 0x4000, 0x8000
WHOLE = 1000  # shares are in thousandths
LEAST_SHARE = 0.15  # A cell of which less than this was observed is imputed, as any gap is.
_ROW_BITS = 20  # more than `sensors.max_count` allows


def cell_keys(rows: Any, slots: Any) -> Any:
    """One number for each cell, in order of slot and then row."""
    return (slots << _ROW_BITS) + rows


def key_cells(keys: Ints) -> tuple[Ints, Ints]:
    """Rows and slots."""
    return keys & (1 << _ROW_BITS) - 1, keys >> _ROW_BITS


class Stored(NamedTuple):
    """Some cells of the window."""

    speeds: Floats
    marks: Array
    stamps: Array

    @property
    def shares(self) -> Array:
        return np.where(self.marks & PARTIAL, self.stamps, WHOLE)


class Window:
    """The last days' speeds, and what has been published for each cell."""

    def __init__(self, grid: SlotGrid, length: int, recent: int) -> None:
        self._grid, self.length, self._recent = grid, length, recent
        self.days: dict[int, Day] = {}
        self.today = 0

    def oldest_slot(self, now: int) -> int:
        """The first slot of the window as it stands when slot `now` is open."""
        return self._grid.first_slot(self._grid.day_of(now) - self.length + 1)

    def covers(self, number: int) -> bool:
        return self.today - self.length < number <= self.today

    def roll(self, today: int) -> dict[int, Day]:
        """Returns the days that leave."""
        self.today = today
        for number, day in self.days.items():
            if not today - self._recent <= number <= today:
                day.estimates = None
                day.pack()
        return {number: self.days.pop(number) for number in list(self.days) if not self.covers(number)}

    def edit(self, number: int, sensors: int, readings: bool = True) -> Day:
        """That day, wide enough and writable. Without `readings`, its speeds and stamps may not be."""
        day = self.days.get(number)
        if day is None:
            day = self.days[number] = Day.blank(len(self._grid.positions(number)), number >= self.today - self._recent)
        day.thaw(sensors, readings)
        return day

    def by_day(self, slots: Ints) -> Iterator[tuple[int, Ints | slice, Ints]]:
        """For each day that these slots touch: its number, which of them are its own, and their places in it."""
        grid = self._grid
        if not len(slots):
            return
        first, last = grid.day_of(int(slots.min())), grid.day_of(int(slots.max()))
        if first == last:
            yield first, slice(None), slots - grid.first_slot(first)
            return
        for number in range(first, last + 1):
            start = grid.first_slot(number)
            if len(mine := np.flatnonzero((slots >= start) & (slots < grid.first_slot(number + 1)))):
                yield number, mine, slots[mine] - start

    def read(self, rows: Ints, slots: Ints) -> Stored:
        stored = Stored(np.full(len(rows), np.nan, np.float32), *np.zeros((2, len(rows)), np.uint16))
        for number, mine, places in self.by_day(slots):
            if (day := self.days.get(number)) is not None:
                inside = rows[mine] < day.unpack().speeds.shape[1]
                which, cells = np.arange(len(rows))[mine][inside], (places[inside], rows[mine][inside])
                for column, source in zip(stored, (day.speeds, day.marks, day.stamps), strict=True):
                    column[which] = source[cells]
        return stored

    def speeds(self, rows: Ints, slots: Ints) -> Floats:
        """As `read`, but it unpacks nothing. A row may be negative, for none."""
        speeds = np.full(len(rows), np.nan, np.float32)
        for number, mine, places in self.by_day(slots):
            if (day := self.days.get(number)) is not None:
                inside = (rows[mine] >= 0) & (rows[mine] < day.speeds.shape[1])
                speeds[np.arange(len(rows))[mine][inside]] = day.speeds[places[inside], rows[mine][inside]]
        return speeds

    def write(self, rows: Ints, slots: Ints, new: Stored, sensors: int) -> None:
        """How often each has been published stays as it is."""
        for number, mine, places in self.by_day(slots):
            day = self.edit(number, sensors)
            cells = places * day.speeds.shape[1] + rows[mine]
            day.speeds.put(cells, new.speeds[mine])
            day.stamps.put(cells, new.stamps[mine])
            day.marks.put(cells, day.marks.take(cells) & PUBLISHED | new.marks[mine])

    def latest_before(self, rows: Ints, slots: Ints, most: int) -> tuple[Ints, Floats]:
        """The slot and speed of each cell's last believed reading, up to `most` slots back. NEVER for none."""
        found, speeds, left = np.full(len(rows), NEVER), np.zeros(len(rows), np.float32), np.arange(len(rows))
        for back in range(1, most + 1):
            earlier = self.speeds(rows[left], slots[left] - back)
            here = ~np.isnan(earlier)
            found[left[here]], speeds[left[here]] = slots[left[here]] - back, earlier[here]
            if not len(left := left[~here]):
                break
        return found, speeds

    def last_readings(self, sensors: int) -> tuple[Ints, Floats]:
        """The slot and speed of every sensor's last believed reading. NEVER for none."""
        slots, speeds = np.full(sensors, NEVER), np.zeros(sensors, np.float32)
        for number in sorted(self.days):
            day = self.days[number].speeds
            rows = np.flatnonzero(~np.isnan(day).all(axis=0))
            places = len(day) - 1 - np.isnan(day[::-1, rows]).argmin(axis=0)
            slots[rows], speeds[rows] = self._grid.first_slot(number) + places, day[places, rows]
        return slots, speeds

    def withdraw(self, row: int, first: int, last: int) -> tuple[Ints, Ints, Floats]:
        """Take a sensor's readings out of slots that it turns out to have been faulty in. Returns those cells."""
        slots = np.arange(max(first, self._grid.first_slot(self.today - self.length + 1)), last + 1)
        rows = np.full(len(slots), row)
        speeds, marks, stamps = self.read(rows, slots)
        which = ~np.isnan(speeds) & (marks & CORRECTED == 0)
        flags = marks[which] & MERGED | SCREENED
        self.write(rows[which], slots[which], Stored(speeds[which] * np.nan, flags, stamps[which]), row + 1)
        return rows[which], slots[which], speeds[which]

    def cut_from(self, slot: int) -> Day:
        """Empty the rest of today. Returns a day with nothing but the speeds that it held."""
        day, at = self.edit(self.today, 0), slot - self._grid.first_slot(self.today)
        cut = Day(np.full_like(day.speeds, np.nan), np.zeros_like(day.marks), np.zeros_like(day.stamps), None)
        cut.speeds[at:] = day.speeds[at:]
        day.speeds[at:], day.marks[at:], day.stamps[at:] = np.nan, 0, 0
        if day.estimates is None:
            day.estimates = np.zeros((*day.speeds.shape, 3), np.float32)
        day.estimates[at:] = 0
        return cut

    def reset(self, rows: Ints, sensors: int) -> None:
        """Past days are left as they are if they have no reading in these rows, since to edit one is to copy it."""
        for day in self.days.values():
            own = rows[rows < day.speeds.shape[1]]
            if len(own) and (day.estimates is not None or not np.isnan(day.speeds[:, own]).all()):
                day.thaw(0, readings=True)
                day.speeds[:, own], day.marks[:, own], day.stamps[:, own] = np.nan, 0, 0
                if day.estimates is not None:
                    day.estimates[:, own] = 0

    def forget_published(self) -> None:
        for day in self.days.values():
            day.marks = day.unpack().marks & ~np.uint16(PUBLISHED)
            if day.estimates is None:
                day.pack()
            else:
                day.estimates[:] = 0

    def snapshot(self) -> list[tuple[int, Floats]]:
        """Each day's speeds, never to change."""
        return [(number, frozen(self.days[number].speeds)) for number in sorted(self.days)]

    def state(self) -> State:
        for number, day in self.days.items():
            if number < self.today:
                day.freeze()
        return {"today": self.today, "days": {str(n): state_of(day) for n, day in self.days.items()}}

    def restore(self, state: State, sensors: int) -> None:
        for number, stored in state["days"].items():
            self.days[int(number)] = day = Day.restore(stored, len(self._grid.positions(int(number))))
            check_width(day.speeds, sensors)
        self.roll(state["today"])
