"""A cell's speed is the mean of its readings, weighted by their vehicles.

A speed belongs to the slot in which its period starts, and its place in that slot is its tick. The window remembers the
tick of a cell's only reading. Where there are several, it remembers which sixteenths of the slot had one. Once the
separate readings are no longer kept, that is enough to weigh a newcomer roughly, and to tell it from a repeat.
"""

from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.merging.merger import Closing, Held, Merged, Merger
from stream_tatsi.engine.merging.parts import IN_CONFLICT, Parts
from stream_tatsi.engine.readings import WHOLE_STATION, Filed
from stream_tatsi.engine.screening.records import CONFLICTING, INCOMPLETE, SOUND
from stream_tatsi.engine.store.window import CORRECTED, LEAST_SHARE, PARTIAL, WHOLE, Stored, cell_keys
from stream_tatsi.numerics.arrays import Array, Bools, Floats, Ints
from stream_tatsi.numerics.compiled import light_kernel
from stream_tatsi.numerics.sorting import sort_order

TICKS = 65_535  # A slot has this many, counted from 1. The tick 0 is one that is not known.
_SIXTEENTH_BITS = 12  # A tick that is shifted by this many bits is the number of its sixteenth.


class _Means(NamedTuple):
    """The columns of `Merged` that the kernel fills."""

    values: Floats
    codes: Array
    shares: Array
    stamps: Array
    several: Bools


@light_kernel
def _average(parts: Parts, sizes: Ints, out: _Means) -> None:
    end = 0
    for cell, size in enumerate(sizes):
        first = end
        end += size
        total = vehicles = estimated = 0.0
        sixteenths = 0
        station_tick = -1
        for part in range(first, end):
            tick = parts.starts[part]
            sixteenths |= 1 << (tick >> _SIXTEENTH_BITS)
            if parts.flags[part] & IN_CONFLICT:
                continue
            if parts.lanes[part] == WHOLE_STATION:
                station_tick = tick
            elif tick == station_tick:  # The station's own speed has this lane in it.
                continue
            total += np.float64(parts.values[part]) * parts.weights[part]
            vehicles += parts.weights[part]
            estimated += np.float64(parts.weights[part]) * parts.estimated[part] / 100

        share = 1 - estimated / vehicles if vehicles else 0.0
        is_plain = size == 1 and parts.weights[first] == 1 and parts.lanes[first] == WHOLE_STATION and share == 1
        out.values[cell] = total / vehicles if share >= LEAST_SHARE else np.nan
        out.codes[cell] = SOUND if share >= LEAST_SHARE else INCOMPLETE if vehicles else CONFLICTING
        out.shares[cell] = round(WHOLE * share)
        out.several[cell] = not is_plain
        out.stamps[cell] = parts.starts[first] if is_plain else sixteenths


class SpeedMerger(Merger):
    """Merges speeds. It learns nothing about the sensors."""

    def merge(self, rows: Ints, readings: Filed, closing: Closing, learn: bool = True) -> Merged:
        by_arrival = readings.origins.argsort(kind="stable")
        new = self._parts_of(rows, readings).pick(by_arrival)
        new, corrected = self._after_corrections(new, readings.origins[by_arrival])
        if late := self._read(new.keys, closing.open_slot, corrected):
            merged = self._with_stored(new, *late)
        else:
            merged = self._changed_cells([], new)
        merged.left_out["superseded"] += len(readings) - len(new.keys)
        if len(corrected):
            merged.corrected = np.isin(merged.keys, corrected)
        _average(merged.parts, merged.sizes, _Means._make(getattr(merged, name) for name in _Means._fields))
        merged.lasting |= merged.shares < WHOLE
        return merged

    def _parts_of(self, rows: Ints, readings: Filed) -> Parts:
        slots, within = np.divmod(readings.times - self._grid.origin, self._grid.slot_ms)
        return Parts(
            keys=cell_keys(rows, slots),
            starts=(1 + within * TICKS // self._grid.slot_ms).astype(np.int32),
            durations=np.zeros(len(rows), np.int32),
            values=readings.values,
            weights=np.where(readings.vehicles > 0, readings.vehicles, np.float32(1)),
            lanes=readings.lanes,
            estimated=readings.estimated,
            flags=readings.flags.astype(np.uint16),
        )

    def _with_stored(self, new: Parts, keys: Ints, stored: Stored) -> Merged:
        held = self._held(keys, stored)
        has_mean = ~np.isnan(stored.speeds) & (stored.marks & (CORRECTED | PARTIAL) == 0)
        is_summarised = np.isin(keys, held.closed) & has_mean
        is_superseded = np.isin(new.keys, np.setdiff1d(held.closed, keys[is_summarised]))

        late = np.flatnonzero(np.isin(new.keys, keys))
        cells = keys.searchsorted(new.keys[late])
        is_repeat = np.zeros(len(new.keys), np.bool_)
        is_repeat[late] = _seem_repeats(new.pick(late), Stored._make(one[cells] for one in stored), held)
        is_repeat &= ~is_superseded

        usual_weights = np.bincount(cells, new.weights[late], len(keys)) / np.bincount(cells, minlength=len(keys))
        stand_ins = _stand_ins(keys, stored, usual_weights, is_summarised)
        merged = self._changed_cells([*held.parts, stand_ins], new.pick(~is_repeat & ~is_superseded))
        merged.summarised = np.isin(merged.keys, keys[is_summarised])
        merged.lasting = np.isin(merged.keys, held.lasting)
        merged.left_out.update(repeat=int(is_repeat.sum()), superseded=int(is_superseded.sum()))
        return merged

    def _lone_parts(self, keys: Ints, stored: Stored) -> Parts:
        return Parts.plain(keys, stored.stamps, 0, stored.speeds)

    def _order(self, parts: Parts) -> tuple[Ints, Bools]:
        places = ((parts.keys - parts.keys[:1]) << 16) + parts.starts
        order = sort_order(places, parts.lanes, parts.values, -parts.weights)
        joins_previous = np.zeros(len(order), np.bool_)
        joins_previous[1:] = (np.diff(places[order]) == 0) & (np.diff(parts.lanes[order]) == 0)
        return order, joins_previous


def _seem_repeats(new: Parts, stored: Stored, held: Held) -> Bools:
    """Tell which readings are likely to be there already, in cells that cannot say exactly. `stored` is by reading."""
    sixteenths = new.starts >> _SIXTEENTH_BITS
    is_in_used_sixteenth = np.isin(new.keys, held.closed) & (stored.stamps >> sixteenths & 1 != 0)
    equals_undated = (stored.stamps == 0) & (new.values == stored.speeds)
    return np.asarray(is_in_used_sixteenth | equals_undated)


def _stand_ins(keys: Ints, stored: Stored, weights: Array, wanted: Bools) -> Parts:
    """For each wanted cell, make a reading of its mean speed in every sixteenth that had one."""
    among_wanted, sixteenths = np.nonzero(stored.stamps[wanted, None] >> np.arange(16) & 1)
    cells = np.flatnonzero(wanted)[among_wanted]
    parts = Parts.plain(keys[cells], sixteenths << _SIXTEENTH_BITS, 0, stored.speeds[cells])
    parts.weights[:] = weights[cells]
    return parts
