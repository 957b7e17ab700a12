"""Readings into cells: they are merged, screened and stored."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.merging.merger import Closing, Merged, Merger
from stream_tatsi.engine.output.ledger import Late
from stream_tatsi.engine.readings import Filed
from stream_tatsi.engine.register.effects import Spans
from stream_tatsi.engine.register.registrar import Registrar
from stream_tatsi.engine.roster import Roster
from stream_tatsi.engine.screening.exhibits import Exhibits
from stream_tatsi.engine.screening.records import EMPTY, REASONS, SOUND, SPIKE, STUCK
from stream_tatsi.engine.screening.screen import Fault, Screen
from stream_tatsi.engine.store.window import CORRECTED, MERGED, PARTIAL, SCREENED, WHOLE, Stored, Window
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.model.correction.pretended import Observations
from stream_tatsi.numerics.arrays import NEVER, Array, Bools, Ints


class Settled(NamedTuple):
    """What has become of the readings that were due."""

    late: Late  # The cells of closed slots that have a new value, and are believed.
    on_time: Observations  # The cells of the open slot that are believed.
    shares: Array  # How much of each of those was observed.
    withdrawn: Observations  # The cells of closed slots that have lost their value.
    newest: int  # The last slot with any reading, believed or not.


def allowing_for_works(works: Spans, cells: Observations, codes: Array, faults: list[Fault]) -> list[Fault]:
    """A road that is closed has no vehicles. Changes `codes`, and returns the faults that stand."""
    if not len(zeros := np.flatnonzero((codes == STUCK) & (cells.speeds == 0))):
        return faults
    codes[closed := zeros[works.cover(cells.rows[zeros], cells.slots[zeros])]] = SOUND
    return [fault for fault in faults if fault.row not in cells.rows[closed]]


def screen_cells(
    screen: Screen, cells: Observations, codes: Array, continued: Bools, slot: int, window: Window | None = None
) -> list[Fault]:
    """Judge the cells whose `codes` are SOUND so far, as this slot closes. Changes `codes`, and returns new faults.

    A reading that covers several slots is judged once, or the cells that `continued` it would look like a stuck run.
    """
    repeats_reading = continued & (cells.speeds > 0) & (codes == SOUND)
    is_judged = (codes == SOUND) & ~repeats_reading
    judged = slice(None) if is_judged.all() else is_judged
    codes[judged], faults = screen.check(cells.pick(judged), slot, window)
    if repeats_reading.any():
        codes[repeats_reading & screen.records["is_stuck"][cells.rows]] = STUCK
    return faults


class Settler:
    """Takes the readings that are due through merging and screening, and into the window."""

    def __init__(
        self, grid: SlotGrid, window: Window, roster: Roster, merger: Merger, screen: Screen, registrar: Registrar
    ) -> None:
        self._grid = grid
        self._window = window
        self._roster = roster
        self._merger = merger
        self._screen = screen
        self._registrar = registrar
        self.exhibits = Exhibits(window)
        self.counts: Counter[str] = Counter()  # Readings that were kept out, by reason.
        self.conflicts = 0
        self.corrections = 0
        self.merged = 0

    def preview(self, readings: Filed, slot: int) -> Late:
        """Return what `settle` would believe of these late readings. Changes nothing."""
        rows = self._roster.locate(readings.ids)
        known = rows >= 0
        merged = self._merger.merge(rows[known], readings.pick(known), Closing(slot, slot - 1), learn=False)
        cells = Observations(merged.rows, merged.slots, merged.values)
        believed = merged.codes == SOUND
        judged = believed & ~merged.corrected & ~merged.continued
        believed[judged] = self._screen.preview(cells.pick(judged), self._window) == SOUND
        believed &= ~self._registrar.effects.ignored.cover(cells.rows, cells.slots)
        before = self._window.read(cells.rows, cells.slots)
        believed &= _is_news(merged, before)
        return Late(cells, before.speeds, merged.corrected, merged.shares).pick(believed)

    def settle(self, readings: Filed, closing: Closing, silent_after: int) -> Settled:
        """Merge, screen and store the readings that are due, late or not."""
        slot = closing.open_slot
        is_inside = readings.times >= self._grid.start_of(self._window.oldest_slot(slot))
        if not is_inside.all():  # The window was shortened while they waited.
            self.counts["superseded"] += int((~is_inside).sum())
            readings = readings.pick(is_inside)
        merged = self._merger.merge(self._roster.locate(readings.ids), readings, closing)
        cells = Observations(merged.rows, merged.slots, merged.values)
        late = slice(int(np.searchsorted(cells.slots, slot)))
        on_time = slice(late.stop, None)
        before = self._window.read(cells.rows[late], cells.slots[late])

        codes, faults = self._judge(merged, cells, slot, has_late=late.stop > 0)
        # Ignored readings are stored all the same, to be had back if the notice is removed.
        ignored = self._registrar.effects.ignored.cover(cells.rows, cells.slots)
        rejected = codes != merged.codes
        is_heard = ~ignored & (codes != EMPTY)
        heard: Bools | slice = slice(None) if is_heard.all() else is_heard
        self._roster.hear(cells.rows[heard], cells.slots[heard], (rejected & (codes != SPIKE))[heard], silent_after)
        self._store(merged, codes, faults, slot)
        self._count(merged, codes, ignored)

        believed = (codes == SOUND) & ~ignored
        settled_late = Late(cells.pick(late), before.speeds, merged.corrected[late], merged.shares[late])
        withdrawn = cells.pick(late)
        if late.stop:
            settled_late = settled_late.pick(believed[late] & _is_news(merged, before))
            withdrawn = withdrawn.pick((merged.codes[late] != SOUND) & ~np.isnan(before.speeds))
        wanted: Ints | slice = on_time if believed.all() else late.stop + np.flatnonzero(believed[on_time])
        newest = int(cells.slots.max(initial=NEVER, where=codes != EMPTY))
        return Settled(settled_late, cells.pick(wanted), merged.shares[wanted], withdrawn, newest)

    def _judge(self, merged: Merged, cells: Observations, slot: int, has_late: bool) -> tuple[Array, list[Fault]]:
        """Corrections are not screened, since someone who knows better has looked at them."""
        codes = np.where(merged.corrected, np.uint8(EMPTY), merged.codes)
        faults = screen_cells(self._screen, cells, codes, merged.continued, slot, self._window if has_late else None)
        codes = np.where(merged.corrected, merged.codes, codes)
        return codes, allowing_for_works(self._registrar.effects.works, cells, codes, faults)

    def _store(self, merged: Merged, codes: Array, faults: list[Fault], slot: int) -> None:
        is_out = codes != SOUND
        is_partial = ~is_out & (merged.shares < WHOLE)
        marks = merged.several * np.uint16(MERGED)
        marks[codes != merged.codes] |= SCREENED
        marks[merged.corrected] |= CORRECTED
        marks[is_partial] |= PARTIAL
        values = np.where(is_out, np.float32(np.nan), merged.values)
        stamps = np.where(is_partial, merged.shares, merged.stamps)
        self._window.write(merged.rows, merged.slots, Stored(values, marks, stamps), len(self._roster))
        self._merger.keep(merged, is_out, slot)

        if (shown := is_out & (codes != EMPTY)).any():
            self.exhibits.add(Observations(merged.rows, merged.slots, merged.values).pick(shown), codes[shown])
        for row, first, last, code in faults:
            withdrawn = Observations(*self._window.withdraw(row, first, last))
            self.exhibits.add(withdrawn, np.full(len(withdrawn.rows), code))

    def _count(self, merged: Merged, codes: Array, ignored: Bools) -> None:
        self.counts.update(merged.left_out)
        self.merged += int(merged.added.sum())
        self.conflicts += merged.conflicts
        self.corrections += int(merged.corrected.sum())
        if codes.any() or ignored.any():
            self.counts["ignored"] += int(merged.added[ignored].sum())
            by_code = np.bincount(codes[~ignored], merged.added[~ignored], minlength=EMPTY)
            self.counts.update({reason: int(by_code[code]) for code, reason in REASONS.items()})


def _is_news(merged: Merged, before: Stored) -> Bools:
    """A cell may be merged again with no new reading, when a period becomes known. That matters if it then differs.

    `before` holds the first of the merged cells.
    """
    own = slice(len(before.speeds))
    differs = (merged.values[own] != before.speeds) | (merged.shares[own] != before.shares)
    return np.asarray(differs | (merged.added[own] > 0) | merged.corrected[own])
