"""Running scores of estimates or forecasts, beside the last value's."""

from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from stream_tatsi.model.correction import gap_ends
from stream_tatsi.model.correction.cases import Gaps
from stream_tatsi.model.correction.intervals import LOWER, SPEED, UPPER
from stream_tatsi.numerics.arrays import Array, Bools, Floats, Ints, shaped
from stream_tatsi.numerics.compiled import light_kernel

GAPS = ("short", "long")
SHORT_HOURS = 0.5
_MEMORY_HOURS = 12.0
_WEIGHT, _ABSOLUTE, _SQUARED, _LAST_ABSOLUTE, _LAST_SQUARED, _COVERED = range(6)

Kind = TypeVar("Kind")


@light_kernel
def _add(totals: Array, kinds: Ints, estimates: Floats, last_values: Floats, truth: Floats) -> None:
    for n, kind in enumerate(kinds):
        if kind < 0:
            continue
        sums, ours, last = totals[kind], abs(estimates[n, SPEED] - truth[n]), abs(last_values[n] - truth[n])
        sums[_WEIGHT] += 1
        sums[_ABSOLUTE] += ours
        sums[_SQUARED] += ours * ours
        sums[_LAST_ABSOLUTE] += last
        sums[_LAST_SQUARED] += last * last
        sums[_COVERED] += estimates[n, LOWER] <= truth[n] <= estimates[n, UPPER]


class Scores(Generic[Kind]):
    """Errors and coverage over about the last twelve hours, for each kind of gap or each horizon."""

    def __init__(self, slot_hours: float, kinds: Sequence[Kind]) -> None:
        self._hours, self._kinds = slot_hours, kinds
        self._totals = np.zeros((len(kinds), _COVERED + 1))

    def age(self) -> None:
        """By one slot."""
        self._totals *= np.exp(-self._hours / _MEMORY_HOURS)

    def add(self, kinds: Ints, estimates: Floats, last_values: Floats, truth: Floats) -> None:
        """`kinds` are places among the kinds, or -1 to leave one out."""
        _add(self._totals, kinds, np.ascontiguousarray(estimates), np.ascontiguousarray(last_values), truth)

    def add_gaps(self, gaps: Gaps, estimates: Floats, truth: Floats, left_out: Bools) -> None:
        """If the kinds are `GAPS`."""
        is_long = gaps.lengths > max(SHORT_HOURS / self._hours + 1e-9, 1)
        self.add(np.where(left_out, -1, is_long), estimates, gaps.end_values[gaps.ends, gap_ends.SPEED], truth)

    def figures(self) -> dict[Kind, dict[str, float]]:
        """For each kind that has been tried."""
        result = {}
        for kind, sums in zip(self._kinds, self._totals, strict=True):
            if sums[_WEIGHT] >= 1:
                means = (sums / sums[_WEIGHT]).tolist()
                result[kind] = {
                    "mae": means[_ABSOLUTE],
                    "rmse": means[_SQUARED] ** 0.5,
                    "last_value_mae": means[_LAST_ABSOLUTE],
                    "last_value_rmse": means[_LAST_SQUARED] ** 0.5,
                    "coverage": means[_COVERED],
                    "samples": float(sums[_WEIGHT]),
                }
        return result

    def state(self) -> Array:
        return self._totals

    def restore(self, state: Array) -> None:
        self._totals = shaped("scores", state, np.float64, *self._totals.shape)
