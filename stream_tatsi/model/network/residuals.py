"""The window's scaled residuals, from which neighbours are learned. They are 32nds in a byte, to save memory."""

import numpy as np

from stream_tatsi.numerics.arrays import Array
from stream_tatsi.numerics.compiled import inner, light_kernel

MISSING, STEPS = -128, 32


@inner
def coded(residual: np.float32) -> np.int8:
    steps = np.rint(min(max(np.float32(STEPS) * residual, np.float32(-127)), np.float32(127)))
    return np.int8(steps if residual == residual else np.float32(MISSING))


@inner
def decoded(code: np.int8) -> np.float32:
    return np.float32(np.nan) if code == MISSING else np.float32(np.int32(code)) * np.float32(1 / STEPS)


@inner
def softened(residual: np.float32, softening: np.float32) -> np.float32:
    """Tames large residuals, so that one crash does not make two roads look related."""
    return np.float32(residual / np.sqrt(np.sqrt(np.float32(1) + softening * residual * residual)))


@light_kernel
def slow_means(residuals: Array, keep: np.float32, out: Array) -> None:
    """Exponential means along the rows, coded like the residuals. A missing one is taken to fade as the mean does."""
    fade, take = keep + (np.float32(1) - keep) * keep, np.float32(1) - keep
    for row in range(len(residuals)):
        mean = np.float32(0)
        for k, code in enumerate(residuals[row]):
            news = take * np.float32(0 if code == MISSING else code) + np.float32(1e-9)  # so never subnormal
            mean = (fade if code == MISSING else keep) * mean + news
            out[row, k] = np.int8(np.rint(mean))
