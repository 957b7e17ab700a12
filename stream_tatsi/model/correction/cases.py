"""Gaps as the corrector's inputs. Real gaps and pretended ones go through the same two kernels."""

from typing import NamedTuple

import numpy as np

from stream_tatsi.arrays import Floats, Ints
from stream_tatsi.model.correction import features, gap_ends
from stream_tatsi.model.correction.gap_ends import Scales
from stream_tatsi.model.correction.intervals import Cases, new_cases, note_guess
from stream_tatsi.model.network import context
from stream_tatsi.model.numerics.compiled import kernel


class Gaps(NamedTuple):
    """Cells to estimate, each with the end from which its gap runs."""

    rows: Ints  # [cell]
    slots: Ints  # [cell]
    ends: Ints  # [cell]: an index into the next two
    end_values: Floats  # [end, gap_ends.WIDTH]
    end_slots: Ints  # [end]

    @property
    def lengths(self) -> Ints:
        """Slots from each cell's end to the cell."""
        return self.slots - self.end_slots[self.ends]


@kernel
def live_cases(gaps: Gaps, contexts: Floats, truth: Floats, scales: Scales, tatsi_only: bool) -> Cases:
    """`contexts` and `truth` have an entry for each cell."""
    cases = new_cases(len(gaps.rows), features.LIVE_WIDTH)
    for n, end in enumerate(gaps.ends):
        gap, row = gaps.slots[n] - gaps.end_slots[end], contexts[n]
        guess = features.live_row(row, gaps.end_values[end], gap, scales.hours, scales.ten, cases.examples[n])
        note_guess(cases, n, row[context.TATSI] if tatsi_only else guess, truth[n], gap, scales)
    return cases


@kernel
def bridge_cases(gaps: Gaps, returns: Ints, ring: Floats, scales: Scales) -> Cases:
    """For gaps that end with a reading in the slot `returns[cell]`. `ring` is that of `RecentSlots`."""
    cases = new_cases(len(gaps.rows), features.BRIDGE_WIDTH)
    after, size = np.empty(gap_ends.WIDTH, np.float32), len(ring)
    for n, end in enumerate(gaps.ends):
        i, slot = gaps.rows[n], gaps.slots[n]
        last, row, following = ring[returns[n] % size, i], ring[slot % size, i], ring[(slot + 1) % size, i]
        after[:] = 0
        gap_ends.move(after, last, last[gap_ends.SPEED], 1, scales.keep)
        before, since, until = gaps.end_values[end], slot - gaps.end_slots[end], returns[n] - slot
        out = cases.examples[n]
        guess = features.bridge_row(row, following, before, since, after, until, scales.hours, scales.ten, out)
        note_guess(cases, n, guess, row[gap_ends.SPEED], min(since, until), scales)
    return cases
