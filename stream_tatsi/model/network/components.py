"""What moves many sensors at once (rain, a holiday): principal components of the residuals."""

import numpy as np

from stream_tatsi.arrays import Floats
from stream_tatsi.model.numerics.compiled import kernel
from stream_tatsi.model.numerics.matmul import COLUMNS, ROWS, aligned, multiply, padded, product

COUNT = COLUMNS
_LONGEST = 1024  # slots sampled


def learn_loadings(residuals: Floats, seed: int) -> Floats:
    """Loadings [sensor, component] whose outer product is the leading part of the residuals' covariance."""
    sensors, length = residuals.shape
    sample = residuals[:, :: -(-length // _LONGEST)]
    seen = np.count_nonzero(~np.isnan(sample), axis=1)
    # A series with holes would otherwise seem to vary less than it does.
    fullness = np.maximum(seen / max(seen.max(), 1), 0.25)
    sample = np.nan_to_num(sample) / (fullness[:, None] * np.sqrt(max(seen.max(), 1))).astype(np.float32)
    over_time = np.random.default_rng(seed).standard_normal((sample.shape[1], COUNT), np.float32)
    for _ in range(3):
        over_time = product(sample.T, product(sample, over_time))
        values, vectors = np.linalg.eigh(product(over_time.T, over_time).astype(np.float64))
        real = values > max(values[-1] * 1e-6, 1e-12)
        over_time = product(over_time, (vectors * real / np.sqrt(np.abs(values) + 1e-12)).astype(np.float32))
    loadings = np.zeros((padded(sensors, ROWS), COUNT), np.float32)
    loadings[:sensors] = product(sample, over_time)
    return loadings


@kernel
def _invert(matrix: Floats) -> None:
    """Gauss-Jordan in place; the matrix is positive definite, so it needs no pivoting."""
    pivot_row = np.empty(COUNT, np.float32)
    for p in range(COUNT):
        scale = np.float32(1) / matrix[p, p]
        matrix[p, p] = 1
        for c in range(COUNT):
            pivot_row[c] = matrix[p, c] * scale
        for r in range(COUNT):
            row = matrix[r]
            ratio, row[p] = row[p], 0
            for c in range(COUNT):
                row[c] = pivot_row[c] if r == p else row[c] - ratio * pivot_row[c]


@kernel
def project(loadings: Floats, noise: float, signal: Floats, trust: Floats, out: Floats) -> None:
    """Each sensor's residual from the components as all the *other* sensors show them.

    With P = (I + sum q l l' / noise)^-1 and h = l' P l / noise, leaving a sensor out turns its fitted
    value f into (f - h z) / (1 - h q).
    """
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
    _invert(inverse)
    multiply(loadings, inverse, spread, False)
    for i in range(len(out)):
        fitted = leverage = np.float32(0)
        for w in range(COUNT):
            fitted += spread[i, w] * pull[w]
            leverage += spread[i, w] * loadings[i, w] * weight
        out[i] = (fitted - leverage * signal[i]) / max(1 - leverage * trust[i], 0.05)
