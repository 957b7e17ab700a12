"""Days that a leap in time pushed out of the window, kept in case time comes back to them."""

import json

import numpy as np

from stream_tatsi.arrays import Array, State, frozen, shaped, state_of
from stream_tatsi.engine.day import Day, check_width
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.engine.window import Window


class SpareDays:
    """Each has its sensors' ids, because their rows may have changed hands by the time it is wanted."""

    def __init__(self, grid: SlotGrid, window: Window) -> None:
        self._grid, self._window = grid, window
        self._days: dict[int, tuple[Day, Array]] = {}  # the ids as JSON, so that a checkpoint stores them once

    def add(self, days: dict[int, Day], ids: Array) -> None:
        if days := {number: day for number, day in days.items() if day.has_readings}:
            names = frozen(np.frombuffer(json.dumps(ids.tolist()).encode(), np.uint8))
            for number, day in days.items():
                day.freeze()
                self._days[number] = day, names

    def trim(self, silent: bool) -> None:
        """They only borrow room that the window is not using. Those furthest from today go first."""
        if self._days:
            used = sum(day.has_readings for day in self._window.days.values()) + (not silent)  # today is empty yet
            room = self._window.length - used
            nearest = sorted(self._days, key=lambda number: (abs(number - self._window.today), number))
            self._days = {number: self._days[number] for number in nearest[: max(room, 0)]}

    def take_back(self) -> dict[int, tuple[Day, list[str | None]]]:
        """Those that the window covers again, and has no readings for."""
        window = self._window
        numbers = [n for n in sorted(self._days) if window.covers(n)]
        found = {number: self._days.pop(number) for number in numbers}
        return {
            number: (day, json.loads(names.tobytes())[: day.speeds.shape[1]])
            for number, (day, names) in found.items()
            if not (number in window.days and window.days[number].has_readings)
        }

    def state(self) -> State:
        return {str(number): {**state_of(day), "ids": names} for number, (day, names) in self._days.items()}

    def restore(self, state: State) -> None:
        for number, stored in state.items():
            day = Day.restore(stored, len(self._grid.positions(int(number))))
            names = shaped("a spare day's ids", stored["ids"], np.uint8, None)
            check_width(day.speeds, len(json.loads(names.tobytes())))
            self._days[int(number)] = day, names
