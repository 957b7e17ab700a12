"""The readings that screening has kept out, and why. Nothing is learned from them: they are for people to look at."""

from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.store.window import Window
from stream_tatsi.model.correction.pretended import Observations
from stream_tatsi.numerics.arrays import Array, Floats, Ints, State, frozen, shaped

_MOST_PARTS = 64  # of a day, before they are joined


class Exhibit(NamedTuple):
    """Some of one day's. It never changes."""

    rows: Array
    places: Array  # in the day
    values: Floats
    codes: Array

    @classmethod
    def joined(cls, parts: list["Exhibit"]) -> "Exhibit":
        return (
            parts[0] if len(parts) == 1 else cls._make(frozen(np.concatenate(one)) for one in zip(*parts, strict=True))
        )


_TYPES = np.int32, np.int32, np.float32, np.uint8


class Exhibits:
    def __init__(self, window: Window) -> None:
        self._window, self._days = window, dict[int, list[Exhibit]]()
        self._rows: set[int] = set()  # that may have any

    def add(self, cells: Observations, codes: Array) -> None:
        for number, mine, places in self._window.by_day(cells.slots):
            columns = cells.rows[mine], places, cells.speeds[mine], codes[mine]
            parts = self._days.setdefault(number, [])
            parts.append(Exhibit._make(frozen(np.array(one, kind)) for one, kind in zip(columns, _TYPES, strict=True)))
            if len(parts) > _MOST_PARTS:
                parts[:] = [Exhibit.joined(parts)]
        self._rows.update(cells.rows.tolist())

    def of(self, number: int) -> list[Exhibit]:
        """A day's, oldest first. A cell may have been believed or screened again since."""
        return list(self._days.get(number, ()))

    def trim(self) -> None:
        """To the window's days."""
        self._days = {number: parts for number, parts in self._days.items() if self._window.covers(number)}

    def reset(self, rows: Ints, sensors: int) -> None:
        if self._rows.intersection(rows.tolist()):
            self._rows.difference_update(rows.tolist())
            for parts in self._days.values():
                kept = ~np.isin((whole := Exhibit.joined(parts)).rows, rows)
                parts[:] = [Exhibit._make(frozen(column[kept]) for column in whole)]

    def state(self) -> State:
        self._days = {number: [Exhibit.joined(parts)] for number, parts in self._days.items()}
        return {str(number): whole._asdict() for number, (whole,) in self._days.items()}

    def restore(self, state: State) -> None:
        for number, stored in state.items():
            kinds, count = zip(Exhibit._fields, _TYPES, strict=True), len(stored["rows"])
            day = Exhibit._make(frozen(shaped(f"screened {name}", stored[name], kind, count)) for name, kind in kinds)
            self._days[int(number)] = [day]
            self._rows.update(np.unique(day.rows).tolist())
