"""Pretended gaps: the source of training examples, calibration and the daemon's own score.

Beside its true gap end, each sensor keeps a few stale copies, which are brought up to date at random.
Estimating an observed cell from a stale end is exactly what a real gap of that length would ask.
"""

from typing import NamedTuple

import numpy as np

from stream_tatsi.model.correction import gap_ends
from stream_tatsi.model.correction.cases import Gaps
from stream_tatsi.model.correction.gap_ends import Scales
from stream_tatsi.numerics.arrays import NEVER, Bools, Floats, Ints, State, resized, shaped
from stream_tatsi.numerics.compiled import inner, kernel, light_kernel

_STALE_HOURS = np.array([0.15, 0.7, 2.5, 12.0])  # how long each stale copy lasts, on average
TRUE_END, COPIES = 0, 1 + len(_STALE_HOURS)


class Observations(NamedTuple):
    """Cells with a speed that passed screening."""

    rows: Ints
    slots: Ints
    speeds: Floats

    def pick(self, which: np.ndarray | slice) -> "Observations":
        return Observations(self.rows[which], self.slots[which], self.speeds[which])

    @classmethod
    def joined(cls, parts: list["Observations"]) -> "Observations":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


class Ends(NamedTuple):
    """Every sensor's true gap end, and its stale copies."""

    values: Floats  # [sensor, COPIES, gap_ends.WIDTH]
    slots: Ints  # [sensor, COPIES]; NEVER before the sensor's first reading

    @classmethod
    def none(cls) -> "Ends":
        return cls(np.zeros((0, COPIES, gap_ends.WIDTH), np.float32), np.zeros((0, COPIES), np.int64))

    @classmethod
    def restore(cls, state: State, sensors: int) -> "Ends":
        values = shaped("gap ends", state["values"], np.float32, sensors, COPIES, gap_ends.WIDTH)
        return cls(values, shaped("gap ends' slots", state["slots"], np.int64, sensors, COPIES))

    def with_rows(self, rows: Ints, sensors: int) -> "Ends":
        """With room for `sensors`, and these rows blank."""
        ends = Ends(resized(self.values, sensors, 0), resized(self.slots, sensors, NEVER))
        ends.values[rows], ends.slots[rows] = 0, NEVER
        return ends

    def gaps(self, rows: Ints, slots: Ints, copies: Ints | int = TRUE_END) -> Gaps:
        """Valid until the ends next move."""
        return Gaps(rows, slots, rows * COPIES + copies, self.values.reshape(-1, gap_ends.WIDTH), self.slots.ravel())


@inner
def chance(seed: int, slot: int, stream: int, n: int) -> float:
    """A number in [0, 1) that depends on its arguments alone, so there is no generator to save."""
    bits = np.uint64(seed)
    for part in (slot, stream, n):
        bits = (bits ^ np.uint64(part)) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
        bits ^= bits >> np.uint64(32)
    return float(bits >> np.uint64(11)) / 2.0**53


@light_kernel
def move_ends(ends: Ends, seen: Observations, contexts: Floats, scales: Scales, seed: int) -> None:
    """To these readings, each of which is its sensor's newest. `contexts` has a row for each."""
    for n, i in enumerate(seen.rows):
        slot, own, own_slots = seen.slots[n], ends.values[i], ends.slots[i]
        gap_ends.move(own[TRUE_END], contexts[n], seen.speeds[n], slot - own_slots[TRUE_END], scales.keep)
        own_slots[TRUE_END] = slot
        for copy in range(1, COPIES):
            lifetime = max(_STALE_HOURS[copy - 1] / scales.hours, 1.5 * copy)
            if own_slots[copy] == NEVER or chance(seed, slot, copy, i) * lifetime < 1:
                own_slots[copy] = slot
                for column in range(gap_ends.WIDTH):
                    own[copy, column] = own[TRUE_END, column]


@kernel
def draw(ends: Ends, seen: Observations, quota: int, share: float, seed: int, stream: int) -> tuple[Ints, Ints, Bools]:
    """Up to `quota` readings (as indices into `seen`), each with a copy of its sensor's end that lies before it.

    The third result marks about `share` of them.
    """
    ready, known = np.empty(len(seen.rows), np.int64), 0
    for n, i in enumerate(seen.rows):
        ready[known] = n
        known += ends.slots[i, TRUE_END] != NEVER
    pairs, count = known * COPIES, 0
    draws = min(quota, pairs)
    readings, copies, marked = np.empty(draws, np.int64), np.empty(draws, np.int64), np.empty(draws, np.bool_)
    for n in range(draws):
        # One from each even stretch of the list: no pair is drawn twice.
        first, last = pairs * n // draws, pairs * (n + 1) // draws
        pick = first + int(chance(seed, seen.slots[ready[first // COPIES]], stream, n) * (last - first))
        reading, copy = ready[pick // COPIES], pick % COPIES
        if ends.slots[seen.rows[reading], copy] < seen.slots[reading]:
            readings[count], copies[count] = reading, copy
            marked[count] = chance(seed, seen.slots[reading], stream + 1, n) < share
            count += 1
    return readings[:count], copies[:count], marked[:count]


@kernel
def inside(gaps: Gaps, oldest: int, seed: int) -> Ints:
    """For each gap that ends at its cell, a slot within it from `oldest` on. NEVER if it has none."""
    slots = np.empty(len(gaps.slots), np.int64)
    for n, slot in enumerate(gaps.slots):
        first = max(gaps.end_slots[gaps.ends[n]] + 1, oldest)
        slots[n] = first + int(chance(seed, slot, 99, n) * (slot - first)) if first < slot else NEVER
    return slots
