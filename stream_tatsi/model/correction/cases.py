"""Gaps as the corrector's inputs. Real gaps and pretended ones go through the same two kernels."""

from typing import NamedTuple

import numpy as np

from stream_tatsi.model.correction import features, gap_ends
from stream_tatsi.model.correction.blackouts import in_the_dark, is_blackout
from stream_tatsi.model.correction.gap_ends import Scales
from stream_tatsi.model.correction.intervals import Cases, new_cases, note_guess, note_nearer
from stream_tatsi.model.network import context
from stream_tatsi.numerics.arrays import Bools, Floats, Ints
from stream_tatsi.numerics.compiled import inner, light_kernel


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

    def pick(self, which: Bools | slice) -> "Gaps":
        return self._replace(rows=self.rows[which], slots=self.slots[which], ends=self.ends[which])


class Pretence(NamedTuple):
    """How cases differ from what their gaps and contexts say."""

    dark: Bools  # [cell]: taken as in a blackout
    shortest: int  # no gap counts as less; see pace.py
    tatsi_only: bool


class Around(NamedTuple):
    """A cell in a gap that has ended."""

    row: Floats  # its context
    following: Floats  # that of the next slot
    before: Floats  # the gap's ends, and how many slots away they are
    since: int
    after: Floats
    until: int


def live_cases(gaps: Gaps, contexts: Floats, truth: Floats, scales: Scales, pretence: Pretence) -> Cases:
    """`contexts` and `truth` have an entry for each cell."""
    cases = new_cases(len(gaps.rows), features.LIVE_WIDTH)
    _live_cases(gaps, contexts, truth, scales, pretence, np.empty(context.WIDTH, np.float32), cases)
    return cases


@light_kernel
def _live_cases(
    gaps: Gaps, contexts: Floats, truth: Floats, scales: Scales, pretence: Pretence, spare: Floats, cases: Cases
) -> None:
    for n, end in enumerate(gaps.ends):
        since, row, before = gaps.slots[n] - gaps.end_slots[end], contexts[n], gaps.end_values[end]
        dark, gap = pretence.dark[n] or is_blackout(row, since, scales.hours), max(since, pretence.shortest)
        if dark:
            in_the_dark(row, before, gap, before, features.FAR, scales.hours, spare)
            row = spare
        size = gap_ends.size(scales, row, before, gap)
        guess = features.live_row(row, before, gap, dark, scales.hours, scales.ten * size, cases.examples[n])
        guess = contexts[n, context.TATSI] if pretence.tatsi_only else guess
        note_guess(cases, n, guess, truth[n], gap, dark, scales, size)
        if since < gap:
            note_nearer(cases, n, row[context.BASE] + _residual(before), since / gap, row)


@inner
def _residual(end: Floats) -> float:
    return float(end[gap_ends.SPEED] - end[context.BASE])


@inner
def bridge_case(
    cases: Cases, n: int, cell: Around, truth: np.float32, scales: Scales, pretence: Pretence, spare: Floats
) -> None:
    """`spare` is room for a row of context."""
    row, following, before, since, after, until = cell
    dark = pretence.dark[n] or is_blackout(row, since, scales.hours)
    left, right, hours = max(since, pretence.shortest), max(until, pretence.shortest), scales.hours
    if dark:
        in_the_dark(row, before, left, after, right, hours, spare)
        row = spare
    size = max(gap_ends.size(scales, row, before, left), gap_ends.size(scales, row, after, right))
    ten = scales.ten * size
    guess = features.bridge_row(row, following, before, left, after, right, dark, hours, ten, cases.examples[n])
    guess = cell.row[context.TATSI] if pretence.tatsi_only else guess
    note_guess(cases, n, guess, truth, min(left, right), dark, scales, size)
    if since < left or until < right:
        residual = (until * _residual(before) + since * _residual(after)) / (since + until)
        note_nearer(cases, n, row[context.BASE] + residual, (1 / left + 1 / right) / (1 / since + 1 / until), row)


def bridge_cases(gaps: Gaps, returns: Ints, ring: Floats, scales: Scales, pretence: Pretence) -> Cases:
    """For gaps that end with a reading in the slot `returns[cell]`. `ring` is that of `RecentSlots`."""
    cases = new_cases(len(gaps.rows), features.BRIDGE_WIDTH)
    _bridge_cases(gaps, returns, ring, scales, pretence, np.empty((2, gap_ends.WIDTH), np.float32), cases)
    return cases


@light_kernel
def _bridge_cases(
    gaps: Gaps, returns: Ints, ring: Floats, scales: Scales, pretence: Pretence, spare: Floats, cases: Cases
) -> None:
    after, size = spare[0], len(ring)
    for n, end in enumerate(gaps.ends):
        i, slot = gaps.rows[n], gaps.slots[n]
        last, row, following = ring[returns[n] % size, i], ring[slot % size, i], ring[(slot + 1) % size, i]
        after[:] = 0
        gap_ends.move(after, last, last[gap_ends.SPEED], 1, scales.keep)
        cell = Around(row, following, gaps.end_values[end], slot - gaps.end_slots[end], after, returns[n] - slot)
        bridge_case(cases, n, cell, row[gap_ends.SPEED], scales, pretence, spare[1])
