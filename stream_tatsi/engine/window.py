"""The rolling window: a block of [slot, sensor] for each local day.

Past days are shared with refits and checkpoints without copying; a late reading copies its day first.
"""

from dataclasses import dataclass

import numpy as np

from stream_tatsi.arrays import Array, Floats, Ints, State, frozen, resized, state_of, thawed
from stream_tatsi.engine.time.slots import SlotGrid

# A cell's mark: how often it has been published, and two flags.
PUBLISHED, MERGED, SCREENED = 0x3FFF, 0x4000, 0x8000


@dataclass
class Day:
    speeds: Floats  # NaN without a reading that was believed
    marks: Array
    estimates: Floats | None  # [slot, sensor, (speed, lower, upper)] as last published; recent days only

    def widen(self, sensors: int) -> None:
        self.speeds = resized(self.speeds, sensors, np.nan, axis=1)
        self.marks = resized(self.marks, sensors, 0, axis=1)
        if self.estimates is not None:
            self.estimates = resized(self.estimates, sensors, np.nan, axis=1)


class Window:
    def __init__(self, grid: SlotGrid, length: int, recent: int) -> None:
        self._grid, self._length, self._recent = grid, length, recent
        self.days: dict[int, Day] = {}
        self.today = 0

    def oldest_slot(self, now: int) -> int:
        """The first slot of the window as it stands when slot `now` is open."""
        return self._grid.first_slot(self._grid.day_of(now) - self._length + 1)

    def roll(self, today: int) -> None:
        self.today = today
        self.days = {number: day for number, day in self.days.items() if number > today - self._length}
        for number, day in self.days.items():
            if number < today - self._recent:
                day.estimates = None

    def edit(self, slot: int, sensors: int) -> tuple[Day, int]:
        """The slot's day, writable and wide enough, and the slot's index in it."""
        number = self._grid.day_of(slot)
        day = self.days.get(number)
        if day is None:
            slots = len(self._grid.positions(number))
            estimates = np.zeros((slots, 0, 3), np.float32) if number >= self.today - self._recent else None
            day = Day(np.zeros((slots, 0), np.float32), np.zeros((slots, 0), np.uint16), estimates)
            self.days[number] = day
        if day.speeds.shape[1] < sensors:
            day.widen(sensors)
        day.speeds, day.marks = thawed(day.speeds), thawed(day.marks)
        return day, slot - self._grid.first_slot(number)

    def strike_out(self, row: int, first: int, end: int) -> None:
        """Withdraw a sensor's readings from slots that it turns out to have been stuck in."""
        for slot in range(max(first, self.oldest_slot(end)), end):
            day, at = self.edit(slot, row + 1)
            if not np.isnan(day.speeds[at, row]):
                day.speeds[at, row] = np.nan
                day.marks[at, row] |= SCREENED

    def forget_published(self) -> None:
        for day in self.days.values():
            day.marks = day.marks & np.uint16(MERGED | SCREENED)
            if day.estimates is not None:
                day.estimates[:] = np.nan

    def snapshot(self) -> list[tuple[int, Floats]]:
        """Each day's speeds, never to change."""
        return [(number, frozen(self.days[number].speeds)) for number in sorted(self.days)]

    def state(self) -> State:
        for number, day in self.days.items():
            if number < self.today:
                frozen(day.speeds)
                frozen(day.marks)
        return {"today": self.today, "days": {str(n): state_of(day) for n, day in self.days.items()}}

    def restore(self, state: State) -> None:
        self.days = {int(number): Day(**day) for number, day in state["days"].items()}
        self.roll(state["today"])


def as_tensor(grid: SlotGrid, days: list[tuple[int, Floats]], sensors: int) -> tuple[Floats, Ints]:
    """[sensor, day, position] for the days that have readings, and their numbers.

    Where the clock repeats an hour, its second pass is the one that is modelled.
    """
    kept = [(number, speeds) for number, speeds in days if not np.isnan(speeds).all()]
    tensor = np.full((sensors, len(kept), grid.per_day), np.nan, np.float32)
    for at, (number, speeds) in enumerate(kept):
        if len(speeds) == grid.per_day:
            tensor[: speeds.shape[1], at] = speeds.T
        else:
            for position, column in zip(grid.positions(number), speeds, strict=True):
                np.copyto(tensor[: len(column), at, position], column, where=~np.isnan(column))
    return tensor, np.array([number for number, _ in kept], np.int64)
