"""The parts of a cell, and what becomes of several that are for the same lane and time.

A part is one reading within one cell. A count whose period overlaps three slots is a part of three cells.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.readings import FAULTY
from stream_tatsi.numerics.arrays import Array, Bools, Floats, Ints
from stream_tatsi.numerics.compiled import inner, light_kernel

# A part has its reading's flags, and these beside them.
EXCESSIVE = 2**8  # It is more than its lane can carry, or far more than it ever has.
IN_CONFLICT = 2**9  # Another part gives a different value for the same lane and time.
COUNTED = 2**10  # Its reading has been counted already: in an earlier cell, or before its period was known.
UNIT_UNCLEAR = 2**11  # It is an occupancy that may be a fraction or a percentage.
UNSOUND = FAULTY | EXCESSIVE | UNIT_UNCLEAR

ROUNDING = 0.051  # Two values this close are one, as it was rounded or converted by different sources.


class Parts(NamedTuple):
    """Parts as columns."""

    keys: Ints  # These name their cells: see `cell_keys`.
    starts: Array  # Counted from the start of the slot: in milliseconds for counts, and in ticks for speeds.
    durations: Array
    values: Floats
    weights: Floats  # The vehicles behind a speed, or 1.
    lanes: Array
    estimated: Array
    flags: Array

    def pick(self, which: Array | slice) -> "Parts":
        return Parts._make(column[which] for column in self)

    @classmethod
    def plain(cls, keys: Ints, starts: Array | int, durations: int, values: Floats) -> "Parts":
        """Make parts that are measurements of a whole station."""
        parts = cls._make(np.zeros(len(keys), kind) for kind in PART_TYPES)
        parts.starts[:] = starts
        parts.durations[:] = durations
        parts.weights[:] = 1
        return parts._replace(keys=keys, values=values)

    @classmethod
    def joined(cls, several: list["Parts"]) -> "Parts":
        if len(several) == 1:
            return several[0]
        if not several:
            return cls._make(np.zeros(0, kind) for kind in PART_TYPES)
        return cls._make(np.concatenate(columns) for columns in zip(*several, strict=True))


PART_TYPES = np.int64, np.int32, np.int32, np.float32, np.float32, np.uint16, np.uint8, np.uint16


class SameTime(IntEnum):
    """What `input.same_time` says about different values for one lane and time."""

    NEITHER = 0
    REPLACE = 1
    MEAN = 2

    @classmethod
    def named(cls, name: str | None) -> "SameTime":
        return cls[(name or "neither").upper()]


@inner
def _differ(values: Floats, one: int, other: int) -> bool:
    return bool(abs(values[one] - values[other]) > ROUNDING)


@inner
def _resolve_group(parts: Parts, group: Ints, stored: int, rule: int, is_kept: Bools) -> int:
    """Keep one part for each value among parts of the same lane and time. Return how many values are new conflicts."""
    latest = 0
    for part in group:
        latest = max(latest, part)
    different = 0
    known = 0
    first_of_value = group[0]
    is_known = False
    for part in group:
        if part == group[0] or _differ(parts.values, part, first_of_value):
            first_of_value = part
            different += 1
            is_known = False
            is_kept[part] = rule != SameTime.REPLACE or not _differ(parts.values, part, latest)
        if part < stored and not is_known:
            known += 1
            is_known = True
    if different > 1 and rule == SameTime.NEITHER:
        for part in group:
            parts.flags[part] |= IN_CONFLICT
    return different - max(known, 1)


@light_kernel
def resolve_same_times(parts: Parts, order: Ints, joins_previous: Bools, stored: int, rule: int, is_kept: Bools) -> int:
    """Mark the parts to keep, without repeats and replaced values, and flag those in conflict.

    `order` brings the parts of one lane and time together, sorted by value. `joins_previous` tells, in that order,
    which have the lane and time of the part before. The first `stored` parts were there already, and the others are
    in order of arrival. Returns the number of new conflicts.
    """
    conflicts = 0
    first = 0
    while first < len(order):
        end = first + 1
        while end < len(order) and joins_previous[end]:
            end += 1
        if end == first + 1:
            is_kept[order[first]] = True
        else:
            conflicts += _resolve_group(parts, order[first:end], stored, rule, is_kept)
        first = end
    return conflicts
