"""What the notices mean for each cell. They hide and redirect readings, and never change one, so they can be removed.

A new id has a row of its own in the window and the ledger. The model goes on using the old id's row for it, which is
called its learner.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import groupby, pairwise

import numpy as np

from stream_tatsi.engine.register.entries import Action, Notice, Register
from stream_tatsi.engine.store.tensor import Edit
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.model.correction.pretended import Observations
from stream_tatsi.numerics.arrays import Bools, Ints

NOBODY = -1
_SLOT_BITS = 40
_FOREVER = 2**_SLOT_BITS - 1

Span = tuple[int, int, int]  # a row, and its slots from the first to the end


def slots_of(notice: Notice, grid: SlotGrid) -> tuple[int, int]:
    """The first and the end of all that it touches."""
    return max(grid.slot_of(notice.start), 0), _FOREVER if notice.until is None else grid.slot_of(notice.until - 1) + 1


def _keys(rows: Ints, slots: Ints | int) -> Ints:
    return np.asarray((rows << _SLOT_BITS) + np.maximum(slots, 0))


class Spans:
    def __init__(self, spans: list[Span]) -> None:
        self.all = spans
        self.table = np.array(spans, np.int64).reshape(-1, 3)
        rows, firsts, ends = self.table.T
        self._firsts, self._ends = np.sort(_keys(rows, firsts)), np.sort(_keys(rows, ends))

    def cover(self, rows: Ints, slots: Ints | int) -> Bools:
        if not self.all:
            return np.zeros(len(rows), np.bool_)
        keys = _keys(rows, slots)
        return np.asarray(self._firsts.searchsorted(keys, "right") > self._ends.searchsorted(keys, "right"))


class _Turns:
    """For some rows, the other row that each stands for from certain slots on. Until then it stands for itself."""

    def __init__(self, turns: Mapping[int, Mapping[int, int]]) -> None:
        self._turns = turns
        table = sorted((row, slot, other) for row, own in turns.items() for slot, other in own.items())
        self._rows, slots, self._others = np.array([(NOBODY, 0, NOBODY), *table], np.int64).T
        self._keys = _keys(self._rows, slots)

    def __call__(self, rows: Ints, slots: Ints | int) -> Ints:
        if not self._turns:
            return rows
        at = self._keys.searchsorted(_keys(rows, slots), "right") - 1
        return np.where(self._rows[at] == rows, self._others[at], rows)

    def within(self, row: int, first: int = 0, end: int = _FOREVER) -> Iterator[Span]:
        """The rows that this one stands for in these slots, each with its share of them."""
        own = {0: row, **self._turns.get(row, {}), _FOREVER: NOBODY}
        for start, stop in pairwise(sorted(own)):
            if max(start, first) < min(stop, end):
                yield own[start], max(start, first), min(stop, end)


class Effects:
    """Of a register, while sensors have these rows."""

    def __init__(self, register: Register, grid: SlotGrid, rows: Mapping[str, int]) -> None:
        spans = defaultdict[Action, list[Span]](list)
        learners, owners = (defaultdict[int, dict[int, int]](dict) for _ in range(2))
        for _, notice in sorted(register.notices.items()):
            if notice.sensor_id in rows:
                spans[notice.action].append((rows[notice.sensor_id], *slots_of(notice, grid)))
        self.renames: list[Span] = []  # the old row, the new one, and the slot
        held: dict[int, int] = {}  # each row's learner so far
        for slot, together in groupby(register.renames, lambda notice: slots_of(notice, grid)[0]):
            # All at once, since one sensor may take the id that another gives up.
            pairs = [(rows[one.sensor_id], rows.get(one.new_id or "")) for one in together if one.sensor_id in rows]
            taken = {new: held.get(old, old) for old, new in pairs if new is not None}
            for row, learner in ({old: NOBODY for old, _ in pairs} | taken).items():
                owners[held.get(row, row)].setdefault(slot, NOBODY)
                learners[row][slot] = held[row] = learner
            for new, learner in taken.items():
                owners[learner][slot] = new
            self.renames += [(old, new, slot) for old, new in pairs if new is not None]
        self._renamed = sorted(learners)
        self.learners, self.owners = _Turns(learners), _Turns(owners)  # from a row to the model's, and back
        self.ignored, self._retired = Spans(spans[Action.IGNORE]), Spans(spans[Action.RETIRE])
        self.works = Spans(self._as_learned(spans[Action.WORKS]))

    def _as_learned(self, spans: list[Span]) -> list[Span]:
        return [part for span in spans for part in self.learners.within(*span) if part[0] != NOBODY]

    def stopped(self, rows: Ints, slots: Ints | int) -> Bools:
        """Whether these cells are to get no estimate."""
        return np.asarray(self._retired.cover(rows, slots) | (self.learners(rows, slots) == NOBODY))

    def for_model(self, seen: Observations) -> tuple[Observations, Bools | slice]:
        """These cells by their learners, and which of them have one."""
        if not self._renamed:
            return seen, slice(None)
        rows = self.learners(seen.rows, seen.slots)
        return seen._replace(rows=rows).pick(rows != NOBODY), rows != NOBODY

    def edits(self) -> list[Edit]:
        """What turns the window's rows into the model's, without the readings that are ignored."""
        turns = [(row, *part) for row in self._renamed for part in self.learners.within(row) if part[0] != row]
        edits = [Edit(row, first, end, np.nan, row) for row, _, first, end in turns]
        edits += [Edit(learner, first, end, 1, row) for row, learner, first, end in turns if learner != NOBODY]
        return edits + [Edit(*span, np.nan, span[0]) for span in self._as_learned(self.ignored.all)]
