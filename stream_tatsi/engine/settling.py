"""Readings into cells: they are merged, screened and stored."""

from collections import Counter
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.output.ledger import Late
from stream_tatsi.engine.readings import Filed
from stream_tatsi.engine.register.effects import Spans
from stream_tatsi.engine.register.registrar import Registrar
from stream_tatsi.engine.roster import Roster
from stream_tatsi.engine.screening.exhibits import Exhibits
from stream_tatsi.engine.screening.records import INCOMPLETE, REASONS, SOUND, SPIKE, STUCK
from stream_tatsi.engine.screening.screen import Fault, Screen
from stream_tatsi.engine.store.lanes import Lanes
from stream_tatsi.engine.store.merging import Merger
from stream_tatsi.engine.store.window import CORRECTED, MERGED, PARTIAL, SCREENED, WHOLE, Stored, Window
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.model.correction.pretended import Observations
from stream_tatsi.numerics.arrays import NEVER, Array
from stream_tatsi.settings import Settings

_READINGS_KEPT = timedelta(hours=6)  # separately, for cells that have several


class Settled(NamedTuple):
    """The cells that are believed."""

    late: Late
    on_time: Observations
    shares: Array  # of those, that were observed
    newest: int  # the last slot with any reading, believed or not


def allowing_for_works(works: Spans, cells: Observations, codes: Array, faults: list[Fault]) -> list[Fault]:
    """A road that is closed has no vehicles. Changes `codes`, and returns the faults that stand."""
    if not len(zeros := np.flatnonzero((codes == STUCK) & (cells.speeds == 0))):
        return faults
    codes[closed := zeros[works.cover(cells.rows[zeros], cells.slots[zeros])]] = SOUND
    return [fault for fault in faults if fault.row not in cells.rows[closed]]


class Settler:
    def __init__(
        self, settings: Settings, grid: SlotGrid, window: Window, roster: Roster, screen: Screen, registrar: Registrar
    ) -> None:
        self._grid, self._window, self._roster, self._screen, self._registrar = grid, window, roster, screen, registrar
        self.lanes, kept = Lanes(settings), settings.time.slots_in(_READINGS_KEPT)
        self.merger = Merger(grid, window, kept, settings.input.same_time == "replace", not self.lanes.completes)
        self.exhibits = Exhibits(window)
        self.counts: Counter[str] = Counter()  # readings that were kept out, by reason
        self.conflicts = self.corrections = 0

    def preview(self, readings: Filed, slot: int) -> Late:
        """What `settle` would believe of these late readings. Changes nothing."""
        rows = self._roster.locate(readings.ids)
        merged = self.lanes.combine(self.merger.merge(rows[rows >= 0], readings.pick(rows >= 0), slot), learn=False)
        cells, believed = Observations(merged.rows, merged.slots, merged.speeds), merged.corrected.copy()
        judged = ~merged.corrected & ~np.isnan(merged.speeds)
        believed[judged] = self._screen.preview(cells.pick(judged), self._window) == SOUND
        believed &= ~np.isnan(merged.speeds) & ~self._registrar.effects.ignored.cover(cells.rows, cells.slots)
        return Late(cells, self._window.speeds(cells.rows, cells.slots), merged.corrected, merged.shares).pick(believed)

    def settle(self, readings: Filed, slot: int, silent_after: int) -> Settled:
        """The readings that are due as this slot closes, late or not."""
        window, roster = self._window, self._roster
        if not (inside := readings.times >= self._grid.start_of(window.oldest_slot(slot))).all():
            self.counts["superseded"] += int((~inside).sum())  # the window was shortened while they waited
            readings = readings.pick(inside)
        merged = self.lanes.combine(self.merger.merge(roster.locate(readings.ids), readings, slot))
        cells, corrected = Observations(merged.rows, merged.slots, merged.speeds), merged.corrected
        late = slice(int(np.searchsorted(cells.slots, slot)))
        before = window.speeds(cells.rows[late], cells.slots[late])

        # Corrections have been looked at by someone who knows better. Ignored readings are stored, to be had back.
        codes = np.isnan(merged.speeds) * np.uint8(INCOMPLETE)
        judged = ~unjudged if (unjudged := corrected | (codes != SOUND)).any() else slice(None)
        codes[judged], faults = self._screen.check(cells.pick(judged), slot, window if late.stop else None)
        faults = allowing_for_works(self._registrar.effects.works, cells, codes, faults)
        screened, ignored = codes != SOUND, self._registrar.effects.ignored.cover(cells.rows, cells.slots)
        heard = ~ignored if ignored.any() else slice(None)
        partial, rejected = ~screened & (merged.shares < WHOLE), screened & (codes != INCOMPLETE)
        roster.hear(cells.rows[heard], cells.slots[heard], (rejected & (codes != SPIKE))[heard], silent_after)
        marks = merged.several * np.uint16(MERGED) + rejected * np.uint16(SCREENED) + corrected * np.uint16(CORRECTED)
        marks, stamps = marks + partial * np.uint16(PARTIAL), np.where(partial, merged.shares, merged.stamps)
        new = Stored(np.where(screened, np.float32(np.nan), cells.speeds), marks, stamps)
        window.write(cells.rows, cells.slots, new, len(roster))
        self.merger.keep(merged, screened, slot)
        if screened.any():
            self.exhibits.add(cells.pick(screened), codes[screened])
        for row, first, last, code in faults:
            withdrawn = Observations(*window.withdraw(row, first, last))
            self.exhibits.add(withdrawn, np.full(len(withdrawn.rows), code))

        self.counts["repeat"] += merged.repeats
        self.counts["superseded"] += merged.superseded
        self.conflicts, self.corrections = self.conflicts + merged.conflicts, self.corrections + int(corrected.sum())
        settled_late = Late(cells.pick(late), before, corrected[late], merged.shares[late])
        on_time, shares = cells.pick(slice(late.stop, None)), merged.shares[late.stop :]
        if (out := screened | ignored).any():
            self.counts["ignored"] += int(merged.added[ignored].sum())
            for code, reason in REASONS.items():
                self.counts[reason] += int(merged.added[(codes == code) & ~ignored].sum())
            settled_late, on_time = settled_late.pick(~out[late]), on_time.pick(~out[late.stop :])
            shares = shares[~out[late.stop :]]
        return Settled(settled_late, on_time, shares, int(cells.slots.max(initial=NEVER)))
