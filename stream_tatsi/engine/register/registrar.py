"""Keeps an engine's register, and brings the engine into line when a notice reaches into the past."""

import numpy as np

from stream_tatsi.engine.merging.merger import Merger
from stream_tatsi.engine.output import estimates
from stream_tatsi.engine.output.ledger import Late, Ledger
from stream_tatsi.engine.register.effects import NOBODY, Effects, slots_of
from stream_tatsi.engine.register.entries import Action, Notice, Register
from stream_tatsi.engine.register.places import places_of
from stream_tatsi.engine.roster import Roster
from stream_tatsi.engine.screening.screen import Screen
from stream_tatsi.engine.store.tensor import Edit
from stream_tatsi.engine.store.window import Stored, Window
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.model import relearning
from stream_tatsi.model.correction.pretended import Observations
from stream_tatsi.model.live import Cells, LiveModel
from stream_tatsi.numerics.arrays import NEVER, Bools, Floats, Ints, State
from stream_tatsi.settings.measures import MOST_VEHICLES

_LARGE_CORRECTION = 0.15  # of the old speed. An hour's worth of them is a stretch
_DAYS_WITHOUT_WORKS = (
    3  # roadworks that are over stay out of a typical day if the sensor has so many others to make one from
)


class Registrar:
    def __init__(
        self,
        grid: SlotGrid,
        window: Window,
        roster: Roster,
        merger: Merger,
        screen: Screen,
        model: LiveModel,
        ledger: Ledger,
    ) -> None:
        self._merger = merger
        self._grid, self._window, self._roster = grid, window, roster
        self._screen, self._model, self._ledger = screen, model, ledger
        self.register = Register()
        self.holds_all_listed = True  # a shard among several is told which listed stations are its own
        self._effects: Effects | None = None  # this and the next two are worked out when they are needed
        self._has_all_listed = False
        self._named = np.zeros(0, np.int64)  # the rows of the sensors that are listed or have notices
        self._changed: list[Notice] = []  # added or removed since the last slot closed, and dated before the open one

    @property
    def effects(self) -> Effects:
        if self._effects is None:
            self._effects = Effects(self.register, self._grid, self._roster.rows)
            listed = self._roster.locate(list(self.register.places))
            self._named = np.union1d(self._rows_of(list(self.register.notices.values())), listed[listed >= 0])
            self._model.roads.places = places_of(self.register.places, self._roster.rows, len(self._roster))
        return self._effects

    def reset(self, rows: Ints, sensors: int) -> None:
        self._effects, self._has_all_listed = None, False

    def take(self, register: Register, open_slot: int | None) -> None:
        before, after = ({one._replace(note=None) for one in r.notices.values()} for r in (self.register, register))
        self.register, self._effects, self._has_all_listed = register, None, False
        self._note_changes(before ^ after, open_slot)

    def review(self, open_slot: int) -> None:
        """For a model that has been rebuilt from the window, whatever the notices say."""
        self._note_changes(set(self.register.notices.values()), open_slot)

    def _note_changes(self, notices: set[Notice], open_slot: int | None) -> None:
        past = {notice for notice in notices if slots_of(notice, self._grid)[0] < (open_slot or 0)}
        self._changed = sorted(past.union(self._changed), key=lambda notice: (notice.key, str(notice)))

    def _rows_of(self, notices: list[Notice]) -> Ints:
        rows = self._roster.locate([sensor for one in notices for sensor in (one.sensor_id, one.new_id) if sensor])
        return np.unique(rows[rows >= 0])

    def begin(self, slot: int) -> None:
        """Before a slot's readings are screened."""
        roster, now = self._roster, self._grid.start_of(slot + 1)
        if self.holds_all_listed and not self._has_all_listed:
            roster.enrol(sorted(self.register.stations))
            self._has_all_listed = True
        if self._effects is None or len(self._effects.renames) < len(self.register.renames):
            due = [one for one in self.register.renames if one.start < now and one.new_id not in roster.rows]
            while (new := [one.new_id or "" for one in due if one.sensor_id in roster.rows]) and roster.room:
                roster.enrol(new)
                due = [one for one in due if one.new_id not in roster.rows]
        late = set(self._rows_of([one for one in self._changed if one.action == Action.RENAME]).tolist())
        due_now = [
            (old, new) for old, new, first in self.effects.renames if first == slot or (first < slot and new in late)
        ]
        for old, new_row in due_now:
            self._screen.carry_over(old, new_row)
        if due_now:
            self._merger.carry_over(*np.array(due_now).T)
        roster.keep(self._named[~roster.moved[self._named]], slot)
        relearning.follow_works(self._model, self.effects.works.table, slot)

    def hear_new_ids(self, slot: int) -> None:
        """Each counts as heard when its old id was."""
        if rows := [new for _, new, first in self.effects.renames if first <= slot]:
            learners = self.effects.learners(heirs := np.array(rows), slot)
            self._roster.carry_over(heirs[learners != NOBODY], self._model.last_reading[learners[learners != NOBODY]])

    def in_force(self, slot: int) -> dict[int, list[Notice]]:
        """By row. A rename holds until another sensor takes the old id."""
        found: dict[int, list[Notice]] = {}
        for notice in self.register.notices.values():
            first, end = slots_of(notice, self._grid)
            if first <= slot < end and (row := self._roster.rows.get(notice.sensor_id)) is not None:
                found.setdefault(row, []).append(notice)
        rows = np.array(list(found), np.int64)
        for row in rows[self.effects.learners(rows, slot) != NOBODY].tolist():
            found[row] = [notice for notice in found[row] if notice.action != Action.RENAME]
        return {row: notices for row, notices in found.items() if notices}

    def estimated(self, slot: int) -> tuple[Bools, Bools]:
        """The rows that the model estimates for, and those that are left to their neighbours on the road."""
        roster, rows = self._roster, np.arange(len(self._roster))
        believed = self._model.last_reading[self.effects.learners(rows, slot)]
        wanted = ~self.effects.stopped(rows, slot) & ~roster.moved
        never_counted = self._screen.never_counted  # Nothing is known of such a road's traffic.
        is_unknown = (believed < slot - roster.retirement) | never_counted
        by_road = wanted & self._model.roads.places.known(len(rows)) & is_unknown
        return wanted & roster.active & (believed != NEVER) & ~never_counted & ~by_road, by_road

    def silent_since(self, rows: Ints, slot: int) -> Ints:
        """The slot after each one's last reading that was believed, or else its first in the list."""
        believed = self._model.last_reading[self.effects.learners(rows, slot)]
        return np.where(believed == NEVER, self._roster.sound_since[rows].clip(max=slot), believed + 1)

    def follow_corrections(self, cells: Observations, before: Floats, slot: int) -> None:
        """Revise the recent estimates that came of a very wrong reading, and a level that came of a stretch of them."""
        large = cells.pick(np.abs(cells.speeds - before) > _LARGE_CORRECTION * before)
        rows, firsts, counts = np.unique(large.rows, return_index=True, return_counts=True)
        lasting = counts >= max(self._grid.per_day / 24, 2)
        for at in np.flatnonzero(lasting).tolist():
            self._model.levels.forget(rows[at : at + 1], int(large.slots[firsts[at]]), int(large.slots[-1]) + 1)
        if len(rows := np.union1d(rows[lasting], large.rows[large.slots >= self._model.first_revisable])):
            self.relearn(rows, slot)

    def catch_up(self, slot: int) -> bool:
        """On the notices that have changed for slots before this one. Returns whether typical days are affected."""
        oldest, changed, self._changed = self._window.oldest_slot(slot), self._changed, []
        changed = [one for one in changed if slots_of(one, self._grid)[1] > oldest and len(self._rows_of([one]))]
        affected = [np.zeros(0, np.int64)]
        for notice in changed:
            (first, end), rows = slots_of(notice, self._grid), self._rows_of([notice])
            learners = np.unique([rows, *(self.effects.learners(rows, at) for at in (first - 1, slot))])
            learners = learners[learners != NOBODY]
            stands = self.register.notices.get(notice.key, notice._replace(until=0)).until == notice.until
            if notice.action == Action.WORKS:
                if stands and end <= slot:
                    relearning.end_works(self._model, [(row, first, end) for row in learners.tolist()])
                continue
            if notice.action == Action.IGNORE and not stands:
                self._take_back(int(rows[0]), max(first, oldest), min(end, slot), slot)
            if notice.action != Action.RETIRE:
                self._model.levels.forget(learners, first, end)
            affected.append(learners)
        if len(rows := np.unique(np.concatenate(affected))):
            self.relearn(rows, slot)
        ends = self.effects.works.table[:, 2]
        return bool((ends == slot).any()) or any(notice.action != Action.RETIRE for notice in changed)

    def history(self, rename: Notice, open_slot: int) -> tuple[int, Floats]:
        """The window's first slot, and from there the speeds that the new id is to carry on from."""
        slots = np.arange(
            oldest := self._window.oldest_slot(open_slot), min(slots_of(rename, self._grid)[0], open_slot)
        )
        learner = self.effects.learners(self._roster.locate([rename.sensor_id]), slots_of(rename, self._grid)[0] - 1)
        return oldest, self._believed(learner, slots)[:, 0]

    def inherit(self, sensor: str, slots: Ints, speeds: Floats, open_slot: int) -> None:
        """The readings of an old id that reported on another shard."""
        self._roster.enrol([sensor])
        if (row := self._roster.rows.get(sensor)) is not None:
            kept = (
                (slots >= self._window.oldest_slot(open_slot))
                & (slots < open_slot)
                & (speeds >= 0)
                & (speeds <= MOST_VEHICLES)
            )
            cells = Stored(speeds[kept], *np.zeros((2, int(kept.sum())), np.uint16))
            self._window.write(np.full(len(cells.speeds), row), slots[kept], cells, len(self._roster))
            self._roster.keep(np.array([row]), open_slot)
            self._note_changes({one for one in self.register.renames if one.sensor_id == sensor}, open_slot)

    def _take_back(self, row: int, first: int, end: int, now: int) -> None:
        """Readings that are ignored no longer."""
        rows, slots = np.full(max(end - first, 0), row), np.arange(first, end)
        cells = Observations(rows, slots, self._window.speeds(rows, slots))
        cells = cells.pick(~np.isnan(cells.speeds) & ~self.effects.ignored.cover(rows, slots))
        self._roster.hear(cells.rows, cells.slots, no := np.zeros(len(cells.rows), np.bool_), -NEVER)
        self._ledger.propose_readings(Late(cells, cells.speeds, no, self._window.read(*cells[:2]).shares), now)

    def relearn(self, learners: Ints, slot: int) -> None:
        """Tell the model again what it may believe of these, and revise their recent gaps."""
        earlier = Observations(learners, np.full(len(learners), NEVER), np.zeros(len(learners), np.float32))
        first, oldest = min(self._model.first_revisable or slot, slot), self._window.oldest_slot(slot)
        for end in range(first, oldest, -self._grid.per_day):
            if not len(left := np.flatnonzero(earlier.slots == NEVER)):
                break
            slots = np.arange(end - 1, max(end - self._grid.per_day, oldest) - 1, -1)
            speeds = self._believed(learners[left], slots)
            found, at = ~np.isnan(speeds).all(axis=0), np.isnan(speeds).argmin(axis=0)
            earlier.slots[left[found]], earlier.speeds[left[found]] = slots[at[found]], speeds[at[found], found]
        open_gaps, bridged = relearning.relearn(
            self._model, earlier, lambda slots: self._believed(learners, slots), slot
        )
        for cells, method in ((open_gaps, self.usual_method), (bridged, estimates.BRIDGE)):
            self._ledger.propose_estimates(self.for_output(cells), method, anew=True)

    @property
    def usual_method(self) -> int:
        return estimates.TATSI if self._model.corrects else estimates.TATSI_ONLY

    def _believed(self, learners: Ints, slots: Ints) -> Floats:
        """[slot, learner]."""
        times = slots.repeat(len(learners))
        rows = self.effects.owners(np.tile(learners, len(slots)), times)
        rows = np.where(self.effects.ignored.cover(rows, times), NOBODY, rows)
        return self._window.speeds(rows, times).reshape(len(slots), len(learners))

    def for_output(self, cells: Cells) -> Cells:
        """The model's estimates by the rows whose ids they go out under, if they go out at all."""
        if not self.register.notices:
            return cells
        rows = self.effects.owners(cells.rows, cells.slots)
        wanted = (rows != NOBODY) & ~self.effects.stopped(rows, cells.slots) & ~self._roster.moved[rows]
        return Cells._make(column[wanted] for column in cells._replace(rows=rows))

    def edits(self, levels: bool = True) -> list[Edit]:
        """From the window to what typical days are made of, for a model that follows `levels` or does not."""
        spells = self._model.levels.spells() if levels else []
        edits = self.effects.edits() + [Edit(*spell[:3], 1 / spell[3], spell[0]) for spell in spells]
        oldest = self._grid.first_slot(self._window.today - self._window.length + 1)
        # While they last they are part of it, at the sensor's usual level, and so are what its neighbours learn from.
        works = [span for span in self.effects.works.all if oldest < span[2] <= self._model.end]
        slots, per_day = np.arange(oldest, self._model.end), self._grid.per_day
        for row in sorted({row for row, *_ in works}):
            rows = np.full(len(slots), row)
            heard = slots[~np.isnan(self._believed(rows[:1], slots)[:, 0]) & ~self.effects.works.cover(rows, slots)]
            if (
                len(np.unique(heard * 4 // per_day)) >= 4 * _DAYS_WITHOUT_WORKS
            ):  # by quarter days, as some report seldom
                edits += [Edit(*span, np.nan, row) for span in works if span[0] == row]
        return edits

    def state(self) -> State:
        return {"entries": self.register.stored, "edition": self.register.edition, "changed": self._changed}

    def restore(self, state: State) -> None:
        self.register, self._effects = Register.restore(state["entries"], state["edition"]), None
        self._changed = list(map(Notice.restore, state["changed"]))
