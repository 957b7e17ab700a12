"""Days that a leap in time, or a return from one, has pushed out of the window. Time may come to them again."""

import json
from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.readings import STANDSTILL, UNIT_STATED, Readings
from stream_tatsi.engine.store.day import Day, check_width
from stream_tatsi.engine.store.window import Window
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.numerics.arrays import Array, State, frozen, shaped, state_of

_AS_STORED = STANDSTILL | UNIT_STATED  # A stored value has been judged, so a zero is a reading and its unit is known.


class Spare(NamedTuple):
    number: int
    day: Day
    names: Array  # its columns' ids, whose rows may have changed hands since; as JSON, so that they are stored once
    misdated_from: int  # the slot from which its readings may have had the wrong time

    @property
    def ids(self) -> Array:
        return np.array(json.loads(self.names.tobytes())[: self.day.speeds.shape[1]], object)


class SpareDays:
    def __init__(self, grid: SlotGrid, window: Window) -> None:
        self._grid, self._window = grid, window
        self._days: list[Spare] = []  # the latest to be put aside first

    def add(self, days: dict[int, Day], ids: Array, misdated_from: int = 0) -> None:
        if days := {number: day for number, day in days.items() if day.has_readings}:
            names = frozen(np.frombuffer(json.dumps(ids.tolist()).encode(), np.uint8))
            for number, day in days.items():
                day.freeze()
                self._days.insert(0, Spare(number, day, names, misdated_from))

    def trim(self, silent: bool) -> None:
        """Past days only borrow room that the window is not using. Those to come wait, up to a window of them."""
        if self._days:
            window = self._window
            used = sum(day.has_readings for day in window.days.values()) + (not silent)  # today is empty yet
            nearest = sorted(self._days, key=lambda spare: abs(spare.number - window.today))
            past = [spare for spare in nearest if spare.number <= window.today - window.length]
            coming = [spare for spare in nearest if spare.number >= window.today]
            self._days = past[: max(window.length - used, 0)] + coming[: window.length]

    def take_back(self) -> list[Spare]:
        """Those that the window covers again, and has no readings for."""
        window, found = self._window, dict[int, Spare]()
        for spare in self._days:
            is_filled = spare.number in window.days and window.days[spare.number].has_readings
            if window.covers(spare.number) and not is_filled:
                found.setdefault(spare.number, spare)
        self._days = [spare for spare in self._days if found.get(spare.number) is not spare]
        return [found[number] for number in sorted(found)]

    def slots_from(self, slot: int) -> set[int]:
        """From this one on, those with readings."""
        heard = (self._grid.first_slot(s.number) + np.flatnonzero(~np.isnan(s.day.speeds).all(1)) for s in self._days)
        return {later for slots in heard for later in slots[slots >= slot].tolist()}

    def readings_in(self, slot: int, reporting: Array) -> Readings | None:
        """What a slot held before. If those `reporting` in it now are half as many, it was misdated after all."""
        for spare in self._days:
            if spare.number == self._grid.day_of(slot):
                speeds = spare.day.speeds[slot - self._grid.first_slot(spare.number)]
                held = np.flatnonzero(speeds == speeds)
                if len(held) > 2 * len(set(reporting)) * (slot >= spare.misdated_from):
                    times = np.full(len(held), self._grid.start_of(slot))
                    durations = self._grid.slot_ms
                    return Readings.of(spare.ids[held], times, speeds[held], durations=durations, flags=_AS_STORED)
        return None

    def state(self) -> list[State]:
        return [spare._asdict() | {"day": state_of(spare.day)} for spare in self._days]

    def restore(self, state: list[State]) -> None:
        for stored in state:
            day = Day.restore(stored["day"], len(self._grid.positions(stored["number"])))
            names = shaped("a spare day's ids", stored["names"], np.uint8, None)
            self._days.append(spare := Spare(stored["number"], day, names, stored["misdated_from"]))
            check_width(day.speeds, len(spare.ids))
