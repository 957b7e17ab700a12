"""What moves many sensors at once (rain, a holiday): TATSI's slot factor, solved for the slot that is closing.

With the sensor and day factors fixed, a slot's speeds are linear in its own row of the slot factor. So the change in
that row which explains the sensors' residuals is a small ridge regression.
"""

from typing import NamedTuple

import numpy as np

from stream_tatsi.numerics.arrays import Floats, Ints
from stream_tatsi.numerics.compiled import inner, kernel
from stream_tatsi.numerics.matmul import COLUMNS, ROWS, WIDE, aligned, multiply, padded
from stream_tatsi.numerics.simd import load, splat, store, times, times_plus

COUNT = COLUMNS  # components that are solved for: the strongest, if the rank is higher
_FREEDOM = 0.4  # the usual change in a component, as a share of its size


class Components(NamedTuple):
    """TATSI on one day."""

    by_component: Floats  # [component, sensor]: the sensor factor, turned
    today: Floats  # [slot, component]: the day's row times each slot's
    sensor: Floats  # [sensor, up to COUNT]
    freedom: Floats  # [slot, up to COUNT]: how far each entry of the day's row times the slot's may move

    @classmethod
    def of(cls, sensor: Floats, day_row: Floats, slot: Floats) -> "Components":
        today = slot * day_row
        strongest = np.argsort(-today.mean(axis=0) * sensor.mean(axis=0), kind="stable")[:COUNT]
        freedom = np.float32(_FREEDOM / 2) * (today + today.mean(axis=0))
        kept = (np.ascontiguousarray(factor[:, strongest]) for factor in (sensor, freedom))
        return cls(sensor.T.copy(), np.ascontiguousarray(today), *kept)

    def speeds(self, position: int, rows: Ints | slice = slice(None)) -> Floats:
        """[sensor], as fitted. A whole day's would take much memory on a large network."""
        return np.asarray(
            (np.ascontiguousarray(self.by_component[:, rows]) * self.today[position, :, None]).sum(axis=0)
        )


@inner
def _invert(matrix: Floats, size: int) -> None:
    """Gauss-Jordan in place, on the first rows and columns. It is positive definite, so it needs no pivoting."""
    for p in range(size):
        scale = np.float32(1) / matrix[p, p]
        pivot_row = times(load(matrix, p * COUNT, WIDE), splat(scale, WIDE))
        for r in range(size):
            ratio = -matrix[r, p]
            store(matrix, r * COUNT, times_plus(splat(ratio, WIDE), pivot_row, load(matrix, r * COUNT, WIDE)))
            matrix[r, p] = ratio * scale
        store(matrix, p * COUNT, pivot_row)
        matrix[p, p] = scale


@kernel
def solve(
    sensor: Floats, freedom: Floats, scale: Floats, noise: float, signal: Floats, trust: Floats, out: Floats
) -> None:
    """Each sensor's scaled residual, from the slot factor as all the *other* sensors show it.

    With P = (I + sum q l l' / noise)^-1 and h = l' P l / noise, leaving a sensor out turns its fitted
    value f into (f - h z) / (1 - h q).
    """
    loadings = aligned(padded(len(out), ROWS), COUNT)
    for i in range(len(out)):
        per = np.float32(1) / scale[i]
        for r in range(len(freedom)):
            loadings[i, r] = sensor[i, r] * freedom[r] * per
    weighted, spread = aligned(len(loadings), COUNT), aligned(len(loadings), COUNT)
    pull, inverse = np.zeros(COUNT, np.float32), aligned(COUNT, COUNT)
    weight = np.float32(1 / noise)
    for i in range(len(out)):
        q, z = trust[i] * weight, signal[i] * weight
        for w in range(COUNT):
            weighted[i, w] = loadings[i, w] * q
            pull[w] += loadings[i, w] * z
    multiply(loadings.T, weighted, inverse, False)
    for w in range(COUNT):
        inverse[w, w] += 1
    _invert(inverse, len(freedom))
    multiply(loadings, inverse, spread, False)
    for i in range(len(out)):
        fitted = leverage = np.float32(0)
        for w in range(COUNT):
            fitted += spread[i, w] * pull[w]
            leverage += spread[i, w] * loadings[i, w] * weight
        out[i] = (fitted - leverage * signal[i]) / max(1 - leverage * trust[i], 0.05)
