"""What has been published for each cell, and so what is worth publishing again, under which revision."""

from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.output.estimates import BRIDGE, COMPLETED, OBSERVED, Batch
from stream_tatsi.engine.store.window import PUBLISHED, WHOLE, Window, cell_keys
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.model.correction.intervals import SPEED, UPPER
from stream_tatsi.model.correction.pretended import Observations
from stream_tatsi.model.live import Cells
from stream_tatsi.numerics.arrays import NEVER, Array, Bools, Floats, Ints, State, shaped
from stream_tatsi.settings import Settings

# A cell has fewer revisions than this, so adding it outranks whatever was published before we lost track.
REVISION_STEP = 1000
FOREVER = -NEVER
_MOST_STRETCHES = 1000

Stretches = list[list[int]]  # of slots, each [first, end)


class Late(NamedTuple):
    """Cells of closed slots that have a new speed."""

    cells: Observations
    before: Floats  # what each held; NaN for nothing
    corrected: Bools
    shares: Array

    def pick(self, which: Bools) -> "Late":
        return Late(self.cells.pick(which), self.before[which], self.corrected[which], self.shares[which])


def _united(stretches: Stretches) -> Stretches:
    result: Stretches = []
    for first, end in sorted(stretches):
        if result and first <= result[-1][1]:
            result[-1][1] = max(result[-1][1], end)
        else:
            result.append([first, end])
    if len(result) > _MOST_STRETCHES:
        result[:2] = [[result[0][0], result[1][1]]]
    return result


class Ledger:
    """Turns the engine's values into a batch to publish. A cell is revised at most once for each slot that closes."""

    def __init__(self, settings: Settings, grid: SlotGrid, window: Window) -> None:
        self._output, self._grid, self._window = settings.output, grid, window
        self._measure, horizon = settings.measure, settings.output.late_horizon
        self._late_slots = FOREVER if horizon is None else settings.time.slots_in(horizon)
        self._silence = settings.time.slots_in(settings.time.max_silence)
        self._batches: list[Batch] = []
        self._proposed: list[Batch] = []  # revisions, each with the least number that it may get
        self._early: dict[int, float] = {}  # cells revised since the last slot closed, and their speeds
        self._closed: Stretches = []  # every slot that may have been published
        self._unlisted = False  # whether `_closed` lacks the slots from before a checkpoint of format 1
        self._unknown: Stretches = []  # slots for which values may stand that the window knows nothing of
        self.floor = 0  # added to revisions in those
        self._outranked = NEVER  # the end of the slots that were published before a restore or a reset
        self.foreign_end = NEVER  # the end of those that someone else may have closed, as time now runs

    def drain(self) -> Batch:
        batch, self._batches = Batch.joined(self._batches), []
        return batch

    def first_values(
        self, slot: int, sensors: int, seen: Observations, shares: Array, cells: Cells, methods: Array
    ) -> None:
        if self._closed and self._closed[-1][1] == slot:
            self._closed[-1][1] += 1
        else:
            self._closed = _united([*self._closed, [slot, slot + 1]])
        number = self._grid.day_of(slot)
        day, at = self._window.edit(number, sensors, readings=False), slot - self._grid.first_slot(number)
        assert day.estimates is not None
        day.estimates[at][cells.rows] = cells.values
        day.marks[at][cells.rows] += 1
        floor = self.floor * any(first <= slot < end for first, end in self._unknown)
        wanted = (shares < WHOLE) | bool(self._output.include_observed or (floor and self._output.revisions))
        if wanted.any():
            day.marks[at][seen.rows[wanted]] += 1
            self._batches.append(Batch.observed(*seen.pick(wanted), floor).completed(shares[wanted], self._measure))
        revisions = np.full(len(cells.rows), floor)
        self._batches.append(Batch(cells.rows, cells.slots, cells.values, methods, cells.gaps, revisions))

    def propose_estimates(self, cells: Cells, method: int = BRIDGE, anew: bool = False) -> None:
        """Those that have moved enough since they were published; and `anew`, those for which no estimate stands."""
        moved = np.zeros(len(cells.rows), np.bool_)
        for number, mine, places in self._window.by_day(cells.slots):
            if number in self._window.days and self._window.days[number].estimates is not None:
                estimates = self._window.edit(number, int(cells.rows.max()) + 1, readings=False).estimates
                assert estimates is not None
                before = estimates[places, cells.rows[mine]]
                change = np.abs(cells.values[mine, SPEED] - before[:, SPEED])
                moved[mine] = np.where(before[:, UPPER] > 0, change >= self._output.min_change, anew)
        if anew:
            moved &= self._output.revisions
        methods = np.full(len(moved), method)
        self._proposed.append(
            Batch(cells.rows, cells.slots, cells.values, methods, cells.gaps, 0 * methods).pick(moved)
        )

    def propose_readings(self, late: Late, now: int) -> None:
        """In place of whatever stood for their cells. A correction revises a reading, even if we never published it."""
        cells, corrected = late.cells, late.corrected
        stands = (self._window.read(cells.rows, cells.slots).marks & PUBLISHED > 0) | self._is_unknown(cells.slots)
        wanted = np.where(
            stands | corrected, self._output.revisions, self._output.include_observed | (late.shares < WHOLE)
        )
        is_news = (cells.speeds != late.before) | self._was_early(cells)
        wanted &= np.where(corrected, is_news, now - cells.slots <= self._late_slots)
        batch = Batch.observed(*cells.pick(wanted)).completed(late.shares[wanted], self._measure)
        self._proposed.append(batch._replace(revisions=corrected[wanted].astype(np.int64)))

    def _was_early(self, cells: Observations) -> Bools:
        return np.isin(cell_keys(cells.rows, cells.slots), np.fromiter(self._early, np.int64))

    def revise_early(self, late: Late, now: int) -> None:
        """Publish late readings before the open slot closes. They will be proposed again when it does."""
        self.propose_readings(late.pick(~self._was_early(late.cells)), now)
        issued = self._issue()
        self._early.update(
            zip(cell_keys(issued.rows, issued.slots).tolist(), issued.values[:, SPEED].tolist(), strict=True)
        )

    def revise(self) -> None:
        """Publish what has been proposed, as a slot closes."""
        if self._proposed:
            self._issue()
        self._early = {}

    @property
    def has_overdue(self) -> bool:
        """Whether revisions were put off at the last close, because their cells had just had one."""
        return bool(self._proposed) and not self._early

    def _issue(self) -> Batch:
        batch, self._proposed = Batch.joined(self._proposed), []
        keys = cell_keys(batch.rows, batch.slots)
        if len(latest := len(keys) - 1 - np.unique(keys[::-1], return_index=True)[1]) < len(keys):
            batch, keys = batch.pick(latest), keys[latest]
        if self._early:
            early = np.array([self._early.get(key, np.nan) for key in keys.tolist()], np.float32)
            put_off = ~np.isnan(early) & (
                ~np.isin(batch.methods, (OBSERVED, COMPLETED)) | (batch.values[:, SPEED] != early)
            )
            self._proposed = [batch.pick(put_off)] * bool(put_off.any())
            batch = batch.pick(np.isnan(early))
        counts = np.full(len(batch.rows), REVISION_STEP)
        for number, mine, places in self._window.by_day(batch.slots):
            if self._window.covers(number):
                day = self._window.edit(number, int(batch.rows.max()) + 1, readings=False)
                cells = places, batch.rows[mine]
                counts[mine] = np.maximum(day.marks[cells] & PUBLISHED, batch.revisions[mine])
                following = np.minimum(counts[mine] + 1, REVISION_STEP).astype(np.uint16)
                day.marks[cells] = day.marks[cells] & ~np.uint16(PUBLISHED) | following
                if day.estimates is not None:
                    day.estimates[cells] = batch.values[mine]
        batch = batch._replace(revisions=counts + self.floors(batch.slots))
        self._batches.append(batch := batch.pick(counts < REVISION_STEP))
        return batch

    def floors(self, slots: Ints) -> Ints:
        """What is added to the revisions of these slots."""
        return np.asarray(self.floor * self._is_unknown(slots))

    def _is_unknown(self, slots: Ints) -> Bools:
        edges = np.array(self._unknown, np.int64).ravel()
        return np.asarray(np.searchsorted(edges, slots, side="right") % 2 == 1)

    def go_back(self, slot: int, open_slot: int) -> None:
        """Slots will close again, from this one on."""
        # Late readings may have been published anywhere in the window, even for slots that were passed over.
        stretches = [[self._window.oldest_slot(open_slot), open_slot]]
        stretches += [[NEVER, slot + self._silence + 1]] * self._unlisted
        self._closed = _united([*self._closed, *stretches])
        self._unknown = _united([*self._unknown, *self._closed])
        self.floor += REVISION_STEP
        self._proposed, self._early = [], {}
        self.foreign_end = FOREVER if self.has_lost_track else NEVER

    def lose_track(self, floor: int) -> None:
        """Someone else has published values for these slots and later ones, which may differ from ours."""
        self._unknown, self.floor = [[NEVER, FOREVER]], max(self.floor, floor) + REVISION_STEP
        self.foreign_end = FOREVER

    @property
    def has_lost_track(self) -> bool:
        return bool(self._unknown) and self._unknown[-1][1] == FOREVER

    def regain_track(self, slot: int) -> None:
        """Nobody else has published anything from this slot on. We may have, before time went back."""
        self._unknown = _united([[NEVER, max(slot, self._outranked)], *self._closed])
        self.foreign_end = max(slot, self._outranked)

    def outrank(self, floor: int, end: int) -> None:
        """Another model has published values for slots before `end`, all with revisions under `floor`."""
        self._unknown, self.floor = _united([*self._unknown, [NEVER, end]]), max(self.floor, floor)
        self._outranked, self.foreign_end = max(self._outranked, end), max(self.foreign_end, end)

    def forget(self) -> None:
        self._window.forget_published()
        self._closed = []

    def state(self) -> State:
        return {
            "proposed": Batch.joined(self._proposed)._asdict(),
            "early": list(self._early.items()),
            "closed": self._closed,
            "unlisted": self._unlisted,
            "unknown": self._unknown,
            "floor": self.floor,
            "outranked": self._outranked,
            "foreign_end": self.foreign_end,
        }

    def restore(self, state: State) -> None:
        if stored := state["proposed"]:
            count = len(shaped("revised values", stored["values"], np.float32, None, 3))
            for name in set(Batch._fields) - {"values"}:
                shaped(f"revised {name}", stored[name], np.int64, count)
            self._proposed = [Batch(**stored)] * bool(count)
        self._early, self._closed, self._unlisted = dict(state["early"]), state["closed"], state["unlisted"]
        self._unknown, self.floor, self._outranked = state["unknown"], state["floor"], state["outranked"]
        self.foreign_end = state.get("foreign_end", NEVER)
