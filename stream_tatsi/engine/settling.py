"""Readings into cells: they are merged, screened and stored."""

from collections import Counter
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.ledger import Late
from stream_tatsi.engine.readings import Filed
from stream_tatsi.engine.register.registrar import Registrar
from stream_tatsi.engine.roster import Roster
from stream_tatsi.engine.screening.records import REASONS, SOUND, SPIKE
from stream_tatsi.engine.screening.screen import Screen
from stream_tatsi.engine.store.merging import Merger
from stream_tatsi.engine.store.window import CORRECTED, MERGED, SCREENED, Stored, Window
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.model.correction.pretended import Observations
from stream_tatsi.numerics.arrays import NEVER
from stream_tatsi.settings import Settings

_READINGS_KEPT = timedelta(hours=6)  # separately, for cells that have several


class Settled(NamedTuple):
    """The cells that are believed."""

    late: Late
    on_time: Observations
    newest: int  # the last slot with any reading, believed or not


class Settler:
    def __init__(
        self, settings: Settings, grid: SlotGrid, window: Window, roster: Roster, screen: Screen, registrar: Registrar
    ) -> None:
        self._grid, self._window, self._roster, self._screen, self._registrar = grid, window, roster, screen, registrar
        self.merger = Merger(
            grid, window, settings.time.slots_in(_READINGS_KEPT), settings.input.same_time == "replace"
        )
        self.counts: Counter[str] = Counter()  # readings that were kept out, by reason
        self.conflicts = self.corrections = 0

    def preview(self, readings: Filed, slot: int) -> Late:
        """What `settle` would believe of these late readings. Changes nothing."""
        rows = self._roster.locate(readings.ids)
        merged = self.merger.merge(rows[rows >= 0], readings.pick(rows >= 0), slot)
        cells, believed = Observations(merged.rows, merged.slots, merged.speeds), merged.corrected.copy()
        believed[~merged.corrected] = self._screen.preview(cells.pick(~merged.corrected), self._window) == SOUND
        believed &= ~self._registrar.effects.ignored.cover(cells.rows, cells.slots)
        return Late(cells, self._window.speeds(cells.rows, cells.slots), merged.corrected).pick(believed)

    def settle(self, readings: Filed, slot: int, silent_after: int) -> Settled:
        """The readings that are due as this slot closes, late or not."""
        window, roster = self._window, self._roster
        if not (inside := readings.times >= self._grid.start_of(window.oldest_slot(slot))).all():
            self.counts["superseded"] += int((~inside).sum())  # the window was shortened while they waited
            readings = readings.pick(inside)
        merged = self.merger.merge(roster.locate(readings.ids), readings, slot)
        cells, corrected = Observations(merged.rows, merged.slots, merged.speeds), merged.corrected
        late = slice(int(np.searchsorted(cells.slots, slot)))
        before = window.speeds(cells.rows[late], cells.slots[late])

        # Corrections have been looked at by someone who knows better. Ignored readings are stored, to be had back.
        judged, codes = ~corrected if corrected.any() else slice(None), np.zeros(len(corrected), np.uint8)
        codes[judged], faults = self._screen.check(cells.pick(judged), slot, window if late.stop else None)
        screened, ignored = codes != SOUND, self._registrar.effects.ignored.cover(cells.rows, cells.slots)
        heard = ~ignored if ignored.any() else slice(None)
        roster.hear(cells.rows[heard], cells.slots[heard], (screened & (codes != SPIKE))[heard], silent_after)
        marks = merged.several * np.uint16(MERGED) + screened * np.uint16(SCREENED) + corrected * np.uint16(CORRECTED)
        new = Stored(np.where(screened, np.float32(np.nan), cells.speeds), marks, merged.stamps)
        window.write(cells.rows, cells.slots, new, len(roster))
        self.merger.keep(merged, screened, slot)
        for row, first, last, _ in faults:
            window.withdraw(row, first, last)

        self.counts["repeat"] += merged.repeats
        self.counts["superseded"] += merged.superseded
        self.conflicts, self.corrections = self.conflicts + merged.conflicts, self.corrections + int(corrected.sum())
        settled_late, on_time = Late(cells.pick(late), before, corrected[late]), cells.pick(slice(late.stop, None))
        if (out := screened | ignored).any():
            self.counts["ignored"] += int(merged.added[ignored].sum())
            for code, reason in REASONS.items():
                self.counts[reason] += int(merged.added[(codes == code) & ~ignored].sum())
            settled_late, on_time = settled_late.pick(~out[late]), on_time.pick(~out[late.stop :])
        return Settled(settled_late, on_time, int(cells.slots.max(initial=NEVER)))
