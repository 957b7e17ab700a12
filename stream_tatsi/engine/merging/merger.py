"""The steps of merging that all measures share.

New readings are cut into parts, and joined by the parts that their cells hold already. Repeats are dropped, conflicts
are resolved, and each cell that has changed gets a new value. A correction takes the place of all that its cell held,
and from then on only another correction changes that cell.
"""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.merging.kept import ALL_KEPT_FOR, Block, KeptParts
from stream_tatsi.engine.merging.parts import COUNTED, Parts, SameTime, resolve_same_times
from stream_tatsi.engine.readings import CORRECTION, Filed
from stream_tatsi.engine.store.window import CORRECTED, MERGED, SCREENED, Stored, Window, cell_keys, key_cells
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.numerics.arrays import Array, Bools, Floats, Ints, State
from stream_tatsi.settings import Settings


class Closing(NamedTuple):
    """The slots that readings are being merged for."""

    open_slot: int  # The cells before this one may hold something already.
    last_slot: int  # Whatever lies after this one is left for later.


@dataclass
class Merged:
    """The cells that some readings change, in order of slot and then row."""

    keys: Ints
    parts: Parts  # All the parts of these cells, in the same order.
    sizes: Ints  # How many parts each cell has.
    added: Ints  # How many new readings went into each.
    corrected: Bools
    values: Floats  # NaN where too little can be used.
    codes: Array  # SOUND, or screening's code for why there is no value.
    shares: Array  # How much of each was observed, in thousandths.
    stamps: Array  # For the window: when in the slot a speed's readings were made.
    several: Bools  # Whether value and stamp alone are too little to tell what a cell holds.
    lasting: Bools  # Whether its parts are to be kept for the whole window.
    summarised: Bools  # Whether its earlier readings were known only by their mean.
    continued: Bools  # Whether it only carries on a reading that began in an earlier slot.
    left_out: Counter[str] = field(default_factory=Counter)  # Readings that changed nothing, by reason.
    conflicts: int = 0  # Readings that differ from another of the same sensor, lane and time.

    def __post_init__(self) -> None:
        self.rows, self.slots = key_cells(self.keys)

    @classmethod
    def blank(cls, keys: Ints, parts: Parts, sizes: Ints, added: Ints) -> "Merged":
        """Make cells whose values are still to be worked out."""
        count = len(keys)
        return cls(
            keys,
            parts,
            sizes,
            added,
            corrected=np.zeros(count, np.bool_),
            values=np.zeros(count, np.float32),
            codes=np.zeros(count, np.uint8),
            shares=np.zeros(count, np.uint16),
            stamps=np.zeros(count, np.uint16),
            several=np.zeros(count, np.bool_),
            lasting=np.zeros(count, np.bool_),
            summarised=np.zeros(count, np.bool_),
            continued=np.zeros(count, np.bool_),
        )


class Held(NamedTuple):
    """What some cells hold already."""

    parts: list[Parts]
    closed: Ints  # The keys of the cells that take no more readings.
    kept: Ints  # The keys of those whose parts were kept, and of the lasting ones among them.
    lasting: Ints


class LaneFault(NamedTuple):
    """For each sensor, a lane with some fault, and the slot since when it has had it. That slot is 0 for no fault."""

    lanes: Ints
    since: Ints


class Merger(ABC):
    """Merges readings with whatever their cells hold already."""

    def __init__(self, settings: Settings, grid: SlotGrid, window: Window) -> None:
        self._grid = grid
        self._window = window
        self._same_time = SameTime.named(settings.input.same_time)
        self._kept = KeptParts(settings.time.slots_in(ALL_KEPT_FOR))
        self._sensors = 0

    @abstractmethod
    def merge(self, rows: Ints, readings: Filed, closing: Closing, learn: bool = True) -> Merged:
        """Return the cells that these readings change. Unless it may `learn`, the merger stays as it was."""

    def keep(self, merged: Merged, screened: Bools, closed: int) -> None:
        """Remember the parts that the window cannot, as slot `closed` closes."""
        self._kept.age(closed, self._window.oldest_slot(closed))
        wanted = (merged.several | screened) & ~merged.summarised & ~merged.corrected
        if wanted.any():
            parts = merged.parts if wanted.all() else merged.parts.pick(wanted.repeat(merged.sizes))
            self._kept.add(Block.of(merged.keys[wanted], merged.sizes[wanted], merged.lasting[wanted], parts), closed)

    def reset(self, rows: Ints, sensors: int) -> None:
        """Make room for so many sensors, and forget all about these rows."""
        self._sensors = sensors

    def carry_over(self, old: Ints, new: Ints) -> None:  # noqa: B027
        """Pass what is known of some sensors' lanes on to the rows of their new ids."""

    def forget(self) -> None:
        """Forget all that is tied to the present time, since time is going back."""
        self._kept.forget()

    def missing_lanes(self) -> LaneFault:
        """Find lanes that have long been silent or without a vehicle, while others of their sensor report."""
        return LaneFault(*np.zeros((2, self._sensors), np.int64))

    def inconsistent_lanes(self) -> LaneFault:
        """Find lanes whose flow and occupancy contradict each other."""
        return LaneFault(*np.zeros((2, self._sensors), np.int64))

    def state(self) -> State:
        return {"kept": self._kept.state()}

    def restore(self, state: State, sensors: int) -> None:
        self._sensors = sensors
        self._kept.restore(state["kept"])

    @abstractmethod
    def _lone_parts(self, keys: Ints, stored: Stored) -> Parts:
        """Return the parts of cells that the window alone describes."""

    @abstractmethod
    def _order(self, parts: Parts) -> tuple[Ints, Bools]:
        """Sort parts by cell, with those of one lane and time together and in order of value.

        Also tell, in that order, which have the lane and time of the part before.
        """

    @staticmethod
    def _after_corrections(parts: Parts, origins: Ints) -> tuple[Parts, Ints]:
        """Drop the parts that a correction takes the place of. Also return the keys of the corrected cells."""
        corrects = parts.flags & CORRECTION != 0
        if not corrects.any():
            return parts, np.zeros(0, np.int64)
        # The last message that corrects a cell is all that counts for it.
        keys, cells = np.unique(parts.keys, return_inverse=True)
        last_correction = np.full(len(keys), -1)
        np.maximum.at(last_correction, cells[corrects], origins[corrects])
        stands = (last_correction[cells] < 0) | (corrects & (origins == last_correction[cells]))
        return parts.pick(stands), keys[last_correction >= 0]

    def _held(self, keys: Ints, stored: Stored) -> Held:
        """Gather the parts of cells in the window. `keys` are in rising order."""
        is_corrected = stored.marks & CORRECTED != 0
        had_parts = (stored.marks & (MERGED | SCREENED) != 0) & ~is_corrected
        found = self._kept.find(keys, had_parts)
        is_lone = ~np.isnan(stored.speeds) & ~had_parts & ~is_corrected
        parts = [*found.parts, self._lone_parts(keys, stored).pick(is_lone)]
        is_closed = is_corrected | (had_parts & ~found.is_kept)
        return Held(parts, keys[is_closed], keys[found.is_kept], keys[found.is_lasting])

    def _read(self, keys: Ints, open_slot: int, corrected: Ints) -> tuple[Ints, Stored] | None:
        """Read those of these cells that have closed and are not being corrected. None stands for no such cell."""
        is_late = keys < cell_keys(0, open_slot)
        if not is_late.any():
            return None
        late_keys = np.setdiff1d(keys[is_late], corrected)
        return late_keys, self._window.read(*key_cells(late_keys))

    def _changed_cells(self, earlier: list[Parts], new: Parts, touched: Ints | None = None) -> Merged:
        """Find the cells that gain a part, or are `touched` in another way, with all the parts that they now have."""
        parts = Parts.joined([*earlier, new])
        parts = parts._replace(flags=parts.flags.copy())
        stored = len(parts.keys) - len(new.keys)
        order, joins_previous = self._order(parts)
        is_kept = np.zeros(len(order), np.bool_)
        conflicts = resolve_same_times(parts, order, joins_previous, stored, int(self._same_time), is_kept)
        order = order[is_kept[order]]
        parts = parts.pick(order)

        firsts = np.flatnonzero(np.diff(parts.keys, prepend=-1))
        keys = parts.keys[firsts]
        sizes = np.diff(firsts, append=len(order))
        is_new = order >= stored
        added = np.add.reduceat(is_new & (parts.flags & COUNTED == 0), firsts, dtype=np.int64)
        if stored or touched is not None:
            changed = np.union1d(parts.keys[is_new], keys[:0] if touched is None else touched)
            stays = np.isin(keys, changed)
            parts = parts.pick(stays.repeat(sizes))
            places = changed.searchsorted(keys[stays])
            sizes = _scattered(sizes[stays], places, len(changed))
            added = _scattered(added[stays], places, len(changed))
            keys = changed

        merged = Merged.blank(keys, parts, sizes, added)
        merged.conflicts = conflicts
        merged.left_out["repeat"] = readings_in(new) - int(added.sum())
        return merged


def readings_in(parts: Parts) -> int:
    """Count the readings that have brought these parts."""
    return int(np.count_nonzero(parts.flags & COUNTED == 0))


def _scattered(values: Ints, places: Ints, size: int) -> Ints:
    result = np.zeros(size, np.int64)
    result[places] = values
    return result
