"""How a cell's readings become its speed, whenever they arrive: their mean by vehicles, with repeats counted once.

A cell with one plain reading remembers that reading's tick, its place in the slot. For a cell with several, or with a
count or lane, or a screened one, the readings themselves are kept for some hours. After that it remembers which
sixteenths of the slot had a reading, which is enough to weigh a newcomer roughly and to tell it from a repeat.

A correction takes the place of all that, and from then on only another correction changes the cell.
"""

from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.readings import Filed, Readings, unweighted
from stream_tatsi.engine.store.packing import packed, unpacked
from stream_tatsi.engine.store.window import CORRECTED, MERGED, SCREENED, WHOLE, Stored, Window, cell_keys, key_cells
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.numerics.arrays import Array, Bools, Floats, Ints, State, check_indices, frozen, shaped
from stream_tatsi.numerics.compiled import light_kernel

TICKS = 65_535  # in a slot, counted from 1; 0 is a tick that is not known
_SIXTEENTH = 12  # bits to shift a tick by
_PACKED_FROM = 100_000  # readings kept at one slot


class Parts(NamedTuple):
    """Separate readings."""

    keys: Ints  # of their cells
    ticks: Array  # uint16
    speeds: Floats
    counts: Floats
    lanes: Array

    def pick(self, which: Array) -> "Parts":
        return Parts._make(column[which] for column in self)

    @property
    def are_plain(self) -> bool:
        return not self.lanes.any() and bool((self.counts == 1).all())


class Merged(NamedTuple):
    """The cells that some readings change, in order of slot and then row."""

    rows: Ints
    slots: Ints
    speeds: Floats
    added: Ints  # how many of the readings went into each
    totals: Ints  # and how many it has in all
    several: Bools  # whether speed and tick alone are too little to tell what it has
    stamps: Array  # for the window: its one tick, or a bit for each sixteenth with a reading
    owners: Ints  # [part]: an index into the above
    parts: Parts  # all the readings of these cells
    summarised: Bools  # cells whose earlier readings were known only by their mean
    corrected: Bools
    shares: Array  # of each that was observed; see lanes.py
    repeats: int
    conflicts: int  # readings that differ from another of the same sensor, lane and time
    superseded: int  # readings for cells that have been corrected, or were screened too long ago to judge again


class _Means(NamedTuple):
    firsts: Ints  # [cell]: the index of its first part
    speeds: Floats
    added: Ints
    totals: Ints
    several: Bools
    stamps: Array
    owners: Ints  # [part]: its cell, or -1 for a repeat


_MEANS_TYPES = np.int64, np.float32, np.int64, np.int64, np.bool_, np.uint16, np.int64


def _means(parts: Parts, order: Ints, old: int) -> _Means:
    """`order` sorts the parts by all their fields, so their arrival cannot change a bit. All after `old` are new."""
    room = _Means._make([np.zeros(len(order), kind) for kind in _MEANS_TYPES])
    cells = _add_up(parts, order, old, room)
    return _Means._make([*(column[:cells] for column in room[:-1]), room.owners])


@light_kernel
def _add_up(parts: Parts, order: Ints, old: int, out: _Means) -> int:
    keys, ticks, speeds, counts, lanes = parts
    firsts, means, added, totals, several, stamps, owners = out
    cell, before, total, vehicles, sixteenths = -1, -1, 0.0, 0.0, 0
    for n in order:
        if before < 0 or keys[n] != keys[before]:
            cell, total, vehicles, sixteenths = cell + 1, 0.0, 0.0, 0
            firsts[cell] = n
        elif (ticks[n], lanes[n]) == (ticks[before], lanes[before]) and (
            (speeds[n], counts[n]) == (speeds[before], counts[before])
        ):
            owners[n] = -1
            continue
        total, vehicles = total + np.float64(speeds[n]) * counts[n], vehicles + counts[n]
        sixteenths, before = sixteenths | 1 << (ticks[n] >> _SIXTEENTH), n
        added[cell] += n >= old
        totals[cell] += 1
        several[cell] = totals[cell] > 1 or counts[n] != 1 or lanes[n] != 0
        means[cell], stamps[cell], owners[n] = total / vehicles, sixteenths if several[cell] else ticks[n], cell
    return cell + 1


def parts_of(grid: SlotGrid, rows: Ints, readings: Readings) -> Parts:
    slots, within = np.divmod(readings.times - grid.origin, grid.slot_ms)
    ticks = (1 + within * TICKS // grid.slot_ms).astype(np.uint16)
    return Parts(cell_keys(rows, slots), ticks, readings.speeds, readings.counts, readings.lanes)


def _joined(parts: list[Parts]) -> Parts:
    return Parts(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _order(parts: Parts) -> Ints:
    """By cell, then by every other field. Cell and tick mostly settle it, and one sort is far quicker than five."""
    places = ((parts.keys - parts.keys[:1]) << 16) + parts.ticks
    order: Ints = places.argsort()
    if (ties := (ranked := places[order])[1:] == ranked[:-1]).any():
        tied = np.flatnonzero(np.append(ties, False) | np.append(False, ties))
        at = order[tied]
        order[tied] = at[np.lexsort((at, parts.counts[at], parts.speeds[at], parts.lanes[at], places[at]))]
    return order


@light_kernel
def _conflicts(parts: Parts, order: Ints, old: int, outdated: Bools) -> int:
    """Counts the new values for a cell, tick and lane that had one. Marks the parts that differ from its last."""
    keys, ticks, speeds, counts, lanes = parts
    found = start = 0
    while start < len(order):
        first = last = order[start]
        end, values, known = start + 1, 1, int(first < old)
        while end < len(order) and keys[order[end]] == keys[first] and ticks[order[end]] == ticks[first]:
            n, before = order[end], order[end - 1]
            if lanes[n] != lanes[first]:
                break
            if speeds[n] != speeds[before] or counts[n] != counts[before]:
                values, known = values + 1, known + (n < old)
            end, last = end + 1, max(last, n)
        found += values - max(known, 1)
        for n in order[start:end]:
            outdated[n] = speeds[n] != speeds[last] or counts[n] != counts[last]
        start = end
    return found


def merge(
    new: Parts, earlier: list[Parts] | None = None, summarised: Ints | None = None, last_wins: bool = False
) -> Merged:
    """`summarised` lists the cells whose earlier parts only stand in for their readings.

    `last_wins` is for values with one sensor, lane and time. The new parts must then be in order of arrival.
    """
    parts = _joined([*earlier, new]) if earlier else new
    old, order = len(parts.keys) - len(new.keys), _order(parts)
    conflicts = _conflicts(parts, order, old, outdated := np.empty(len(order), np.bool_))
    if last_wins and outdated.any():
        parts, old = parts.pick(~outdated), old - int(outdated[:old].sum())
        order = _order(parts)
    means = _means(parts, order, old)
    keys, owners = parts.keys[means.firsts], means.owners
    columns: list[Array] = [means.speeds, means.added, means.totals, means.several, means.stamps]
    if len(keys) < len(owners):  # some cell has several readings, so some may be repeats
        changed = means.added > 0
        kept = (owners >= 0) & changed[owners]
        keys, columns = keys[changed], [column[changed] for column in columns]
        parts, owners = parts.pick(kept), (np.cumsum(changed) - 1)[owners[kept]]
    speeds, added, totals, several, stamps = columns
    inexact = np.zeros(len(keys), np.bool_) if summarised is None else np.isin(keys, summarised)
    repeats = len(new.keys) - int(added.sum())
    cells = *key_cells(keys), speeds, added, totals, several, stamps
    return Merged(
        *cells,
        owners,
        parts,
        inexact,
        np.zeros(len(keys), np.bool_),
        np.full(len(keys), WHOLE, np.uint16),
        repeats,
        conflicts,
        0,
    )


def _runs(starts: Ints, ends: Ints) -> Ints:
    """All the indices of these ranges."""
    lengths = ends - starts
    return np.asarray(np.arange(lengths.sum()) + np.repeat(ends - lengths.cumsum(), lengths))


class _Kept(NamedTuple):
    """The readings of the cells that changed when one slot closed."""

    keys: Ints  # [cell], sorted
    starts: Array  # [cell + 1]: where each one's readings begin
    ticks: Array  # these two are packed if they are large
    speeds: Array
    counts: Floats  # these two are empty when all its readings are plain
    lanes: Array

    def parts(self, keys: Ints, which: Ints) -> Parts:
        weights = (self.counts[which], self.lanes[which]) if len(self.counts) else unweighted(len(which))
        ticks, speeds = self.readings()
        return Parts(keys, ticks[which], speeds[which], *weights)

    def readings(self) -> tuple[Array, Floats]:
        ticks = unpacked("kept readings' ticks", self.ticks, np.uint16, count := int(self.starts[-1]))
        return ticks, unpacked("kept readings", self.speeds, np.float32, count)


class Merger:
    """Merges readings with whatever their cells already hold."""

    def __init__(self, grid: SlotGrid, window: Window, lifetime: int, last_wins: bool, summarises: bool = True) -> None:
        """Unless it `summarises`, a cell whose readings are no longer kept takes no more: it could not tell repeats."""
        self._summarises = summarises
        self._grid, self._window, self._lifetime, self._last_wins = grid, window, lifetime, last_wins
        self._kept: dict[int, _Kept] = {}  # by the slot that closed, oldest first

    def merge(self, rows: Ints, readings: Filed, open_slot: int) -> Merged:
        """Changes nothing."""
        new, replaces, origins = parts_of(self._grid, rows, readings), readings.replaces, readings.origins
        if not replaces.any():
            new = new.pick(origins.argsort(kind="stable")) if self._last_wins else new
            return self._with_stored(new, open_slot)
        # The last message that corrects a cell is all that counts for it.
        keys, cell = np.unique(new.keys, return_inverse=True)
        np.maximum.at(last := np.full(len(keys), -1), cell[replaces], origins[replaces])
        order = origins.argsort(kind="stable")
        order = order[((last[cell] < 0) | (replaces & (origins == last[cell])))[order]]
        merged = self._with_stored(new.pick(order), open_slot, corrected := keys[last >= 0])
        return merged._replace(
            corrected=np.isin(cell_keys(merged.rows, merged.slots), corrected),
            superseded=merged.superseded + len(cell) - len(order),
        )

    def _with_stored(self, new: Parts, open_slot: int, corrected: Ints | None = None) -> Merged:
        if not (new.keys < cell_keys(0, open_slot)).any():
            return merge(new, last_wins=self._last_wins)
        keys, cell = np.unique(new.keys, return_inverse=True)
        stored = self._window.read(*key_cells(keys))
        if corrected is not None:
            stored.speeds[at := keys.searchsorted(corrected)] = np.nan
            stored.marks[at] = 0
        is_closed = stored.marks & CORRECTED > 0
        stored.speeds[is_closed], stored.marks[is_closed] = np.nan, 0
        earlier, is_kept = self._kept_readings(keys, (stored.marks & (MERGED | SCREENED)) > 0)
        believed, several = ~np.isnan(stored.speeds) & ~is_kept, (stored.marks & MERGED) > 0
        lone, summarised = believed & ~several, believed & several & self._summarises
        is_closed |= believed & several & ~summarised
        earlier.append(Parts(keys, stored.stamps, stored.speeds, *unweighted(len(keys))).pick(lone))
        usual_counts = (np.bincount(cell, new.counts) / np.bincount(cell)).astype(np.float32)
        earlier.append(_stand_ins(keys, stored, usual_counts, summarised))

        stamps, sixteenth = stored.stamps[cell], new.ticks >> _SIXTEENTH
        repeated = summarised[cell] & (stamps >> sixteenth & 1 > 0)
        repeated |= lone[cell] & (stamps == 0) & (new.speeds == stored.speeds[cell])
        superseded = (((stored.marks & SCREENED) > 0) & ~is_kept | is_closed)[cell]
        merged = merge(new.pick(~(repeated | superseded)), earlier, keys[summarised], self._last_wins)
        return merged._replace(repeats=merged.repeats + int(repeated.sum()), superseded=int(superseded.sum()))

    def keep(self, merged: Merged, screened: Bools, closed: int) -> None:
        """Remember the readings that the window cannot."""
        while self._kept and (oldest := next(iter(self._kept))) < closed - self._lifetime:
            del self._kept[oldest]
        wanted = (merged.several | screened) & ~merged.summarised & ~merged.corrected
        parts = merged.parts.pick(np.flatnonzero(wanted[merged.owners]))
        if (old := self._kept.pop(closed, None)) is not None:  # of late readings that did not wait for it to close
            earlier = old.parts(keys := old.keys.repeat(np.diff(old.starts)), np.arange(len(keys)))
            parts = _joined([earlier.pick(~np.isin(keys, cell_keys(merged.rows, merged.slots))), parts])
        if len(parts.keys):
            parts = parts.pick(parts.keys.argsort(kind="stable"))
            starts = np.flatnonzero(np.diff(parts.keys, prepend=-1, append=-1)).astype(np.int32)
            weights = unweighted(0) if parts.are_plain else (parts.counts, parts.lanes)
            ticks, speeds = (packed(one) if len(one) >= _PACKED_FROM else one for one in (parts.ticks, parts.speeds))
            kept = _Kept(parts.keys[starts[:-1]], starts, ticks, speeds, *weights)
            self._kept[closed] = _Kept._make(frozen(np.asarray(column)) for column in kept)

    def forget(self) -> None:
        self._kept = {}

    def _kept_readings(self, keys: Ints, possible: Bools) -> tuple[list[Parts], Bools]:
        """The kept readings of these cells, and which cells have any."""
        found, missing = [], np.flatnonzero(possible)
        for closed, kept in reversed(self._kept.items()):  # the newest has all of a cell's readings
            if not len(missing) or keys[missing[0]] >= cell_keys(0, closed + 1):
                break
            at = np.searchsorted(kept.keys, keys[missing]).clip(max=len(kept.keys) - 1)
            here = kept.keys[at] == keys[missing]
            if here.any():
                starts, ends = kept.starts[at[here]], kept.starts[at[here] + 1]
                found.append(kept.parts(np.repeat(keys[missing[here]], ends - starts), _runs(starts, ends)))
                missing = missing[~here]
        is_kept = possible.copy()
        is_kept[missing] = False
        return found, is_kept

    def state(self) -> State:
        return {str(closed): kept._asdict() for closed, kept in self._kept.items()}

    def restore(self, state: State) -> None:
        for closed in sorted(state, key=int):
            kept = _Kept(**state[closed])
            shaped("kept readings' cells", kept.keys, np.int64, None)
            shaped("kept readings' starts", kept.starts, np.int32, len(kept.keys) + 1)
            count = len(kept.readings()[0])
            shaped("kept readings' counts", kept.counts, np.float32, len(kept.counts) and count)
            shaped("kept readings' lanes", kept.lanes, np.uint16, len(kept.counts))
            check_indices("a kept cell", kept.starts, 0, count + 1)
            self._kept[int(closed)] = kept


def _stand_ins(keys: Ints, stored: Stored, counts: Floats, which: Bools) -> Parts:
    """For each of these cells, a reading of its mean speed in every sixteenth that had one."""
    cell, sixteenth = np.nonzero(stored.stamps[which, None] >> np.arange(16) & 1)
    ticks, cell = (sixteenth << _SIXTEENTH).astype(np.uint16), np.flatnonzero(which)[cell]
    return Parts(keys[cell], ticks, stored.speeds[cell], counts[cell], np.zeros(len(cell), np.uint16))
