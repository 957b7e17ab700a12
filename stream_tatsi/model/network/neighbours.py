"""Finding each sensor's neighbours from the data alone.

All pairs are compared on a short random sketch of each series; only the best candidates are then
compared in full.
"""

import numpy as np

from stream_tatsi.model.network.residuals import decoded
from stream_tatsi.numerics.arrays import Array, Floats
from stream_tatsi.numerics.compiled import in_threads, inner, light_kernel, spans
from stream_tatsi.numerics.matmul import COLUMNS, aligned, multiply, padded

_SKETCH = 256  # for levels, and as much again for changes
_CANDIDATES = 64
_BLOCK = 2 * COLUMNS  # sensors that are compared with all others in one pass
_RANKED = 16  # of those at a time


@inner
def _zeroed(value: np.float32) -> np.float32:
    return value if value == value else np.float32(0)


@light_kernel
def _sketch(residuals: Array, signs: Floats, first: int, last: int, norms: Floats, out: Floats) -> None:
    """Fold time into a few sums with random signs, which keeps dot products on average."""
    length, width = residuals.shape[1], out.shape[1] // 2
    for i in range(first, last):
        levels, changes = out[i, :width], out[i, width:]
        level_norm = change_norm = np.float32(1)
        for start in range(1, length, width):
            now, before = residuals[i, start : start + width], residuals[i, start - 1 :]
            sign = signs[start:]
            for k in range(len(now)):
                level, change = _zeroed(decoded(now[k])), _zeroed(decoded(now[k]) - decoded(before[k]))
                levels[k] += sign[k] * level
                changes[k] += sign[k] * change
                level_norm += level * level
                change_norm += change * change
        norms[i, 0], norms[i, 1] = np.sqrt(level_norm), np.sqrt(change_norm)
        for k in range(width):
            levels[k] /= norms[i, 0]
            changes[k] /= norms[i, 1]


def _shortlist(sketches: Floats, blocks: range, best: Array) -> None:
    """The most alike sensors, for these blocks. Large arrays are made once, as fresh memory costs page faults."""
    turned, alike = aligned(sketches.shape[1], _BLOCK), aligned(len(sketches), _BLOCK)
    unlike, wanted = np.empty((_RANKED, len(best)), np.float32), min(_CANDIDATES, len(best) - 1)
    for block in blocks:
        turned[:] = sketches[(start := block * _BLOCK) : start + _BLOCK].T
        multiply(sketches, turned, alike, False)
        for first in range(start, min(start + _BLOCK, len(best)), _RANKED):
            some = unlike[: len(best) - first]
            np.negative(alike[: len(best), first - start : first - start + len(some)].T, out=some)
            np.fill_diagonal(some[:, first:], np.inf)
            best[first : first + _RANKED, :wanted] = np.sort(some.argpartition(wanted)[:, :wanted])


@light_kernel
def _correlate(residuals: Array, norms: Floats, best: Array, first: int, last: int, room: Floats, out: Floats) -> None:
    levels, changes = room[0], room[1]
    for i in range(first, last):
        now, before = residuals[i, 1:], residuals[i]
        for k in range(len(now)):
            levels[k], changes[k] = _zeroed(decoded(now[k])), _zeroed(decoded(now[k]) - decoded(before[k]))
        for n in range(best.shape[1]):
            j = best[i, n]
            if j < 0:
                continue
            other, other_before = residuals[j, 1:], residuals[j]
            level = change = np.float32(0)
            for k in range(len(now)):
                level += levels[k] * _zeroed(decoded(other[k]))
                change += changes[k] * _zeroed(decoded(other[k]) - decoded(other_before[k]))
            out[0, i, n] = level / (norms[i, 0] * norms[j, 0])
            out[1, i, n] = change / (norms[i, 1] * norms[j, 1])


def candidates(residuals: Array, seed: int, threads: int, heard: int = _SKETCH) -> tuple[Array, Floats]:
    """Likely neighbours [sensor, n] (-1 for none), and correlations [levels or changes, sensor, n].

    A young model has `heard` few slots, from the first to the last, so it needs fewer sums.
    """
    count, length = residuals.shape
    signs = np.random.default_rng(seed).choice(np.array([-1, 1], np.float32), length)
    width = min(_SKETCH, padded(heard, 8))
    sketches, norms = aligned(padded(count, _BLOCK), 2 * width), np.empty((count, 2), np.float32)
    rows = spans(count, threads)
    in_threads(lambda s: _sketch(residuals, signs, *s, norms, sketches), rows, threads)
    best = np.full((count, _CANDIDATES), -1, np.int32)
    in_threads(lambda s: _shortlist(sketches, range(*s), best), spans(len(sketches) // _BLOCK, 4 * threads), threads)
    correlations = np.full((2, *best.shape), -1, np.float32)
    in_threads(lambda s: _correlate(residuals, norms, best, *s, aligned(2, length), correlations), rows, threads)
    return best, correlations


def strongest(names: Array, scores: Floats, count: int) -> tuple[Array, Floats]:
    """The best `count` candidates; -1 where fewer are related at all."""
    order = np.argsort(-scores, axis=1, kind="stable")[:, :count]
    kept = np.take_along_axis(scores, order, axis=1)
    return np.where(kept > 0, np.take_along_axis(names, order, axis=1), -1), np.maximum(kept, 0)
