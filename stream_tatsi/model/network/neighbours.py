"""Finding each sensor's neighbours from the data alone.

All pairs are compared on a short random sketch of each series; only the best candidates are then
compared in full.
"""

import numpy as np

from stream_tatsi.arrays import Array, Floats
from stream_tatsi.model.numerics.compiled import in_threads, inner, kernel, light_kernel, spans
from stream_tatsi.model.numerics.matmul import COLUMNS, aligned, multiply, padded

_SKETCH = 256  # for levels, and as much again for changes
_CANDIDATES = 64
_BLOCK = 128


@inner
def _zeroed(value: np.float32) -> np.float32:
    return value if value == value else np.float32(0)


@light_kernel
def _sketch(residuals: Floats, signs: Floats, first: int, last: int, norms: Floats, out: Floats) -> None:
    """Fold time into _SKETCH sums with random signs, which keeps dot products on average."""
    length = residuals.shape[1]
    for i in range(first, last):
        levels, changes = out[i, :_SKETCH], out[i, _SKETCH:]
        level_norm = change_norm = np.float32(1)
        for start in range(1, length, _SKETCH):
            now, before = residuals[i, start : start + _SKETCH], residuals[i, start - 1 :]
            sign = signs[start:]
            for k in range(len(now)):
                level, change = _zeroed(now[k]), _zeroed(now[k] - before[k])
                levels[k] += sign[k] * level
                changes[k] += sign[k] * change
                level_norm += level * level
                change_norm += change * change
        norms[i, 0], norms[i, 1] = np.sqrt(level_norm), np.sqrt(change_norm)
        for k in range(_SKETCH):
            levels[k] /= norms[i, 0]
            changes[k] /= norms[i, 1]


@kernel
def _shortlist(sketches: Floats, panels: Floats, count: int, first: int, last: int, best: Array) -> None:
    """The most alike sensors for blocks first..last. `panels` is `sketches` transposed in strips."""
    alike, scores = aligned(_BLOCK, COLUMNS), aligned(_BLOCK, _CANDIDATES)
    for block in range(first, last):
        start = block * _BLOCK
        scores[:] = -np.inf
        for panel in range(len(panels)):
            multiply(sketches[start : start + _BLOCK], panels[panel], alike, False)
            for row in range(min(_BLOCK, count - start)):
                kept, names = scores[row], best[start + row]
                for column in range(min(COLUMNS, count - panel * COLUMNS)):
                    score, other = alike[row, column], panel * COLUMNS + column
                    if score > kept[_CANDIDATES - 1] and other != start + row:
                        at = _CANDIDATES - 1
                        while at and kept[at - 1] < score:
                            kept[at], names[at] = kept[at - 1], names[at - 1]
                            at -= 1
                        kept[at], names[at] = score, other


@light_kernel
def _correlate(residuals: Floats, norms: Floats, best: Array, first: int, last: int, out: Floats) -> None:
    for i in range(first, last):
        now, before = residuals[i, 1:], residuals[i]
        for n in range(best.shape[1]):
            j = best[i, n]
            if j < 0:
                continue
            other, other_before = residuals[j, 1:], residuals[j]
            level = change = np.float32(0)
            for k in range(len(now)):
                level += _zeroed(now[k] * other[k])
                change += _zeroed((now[k] - before[k]) * (other[k] - other_before[k]))
            out[0, i, n] = level / (norms[i, 0] * norms[j, 0])
            out[1, i, n] = change / (norms[i, 1] * norms[j, 1])


def candidates(residuals: Floats, seed: int, threads: int) -> tuple[Array, Floats]:
    """Likely neighbours [sensor, n] (-1 for none), and correlations [levels or changes, sensor, n]."""
    count, length = residuals.shape
    signs = np.random.default_rng(seed).choice(np.array([-1, 1], np.float32), length)
    sketches, norms = aligned(padded(count, _BLOCK), 2 * _SKETCH), np.empty((count, 2), np.float32)
    rows = spans(count, threads)
    in_threads(lambda s: _sketch(residuals, signs, s[0], s[1], norms, sketches), rows, threads)
    strips = sketches[: padded(count, COLUMNS)].reshape(-1, COLUMNS, 2 * _SKETCH)
    panels = np.ascontiguousarray(strips.transpose(0, 2, 1))
    best = np.full((count, _CANDIDATES), -1, np.int32)
    blocks = spans(len(sketches) // _BLOCK, threads)
    in_threads(lambda s: _shortlist(sketches, panels, count, s[0], s[1], best), blocks, threads)
    correlations = np.full((2, *best.shape), -1, np.float32)
    in_threads(lambda s: _correlate(residuals, norms, best, s[0], s[1], correlations), rows, threads)
    return best, correlations


def strongest(names: Array, scores: Floats, count: int) -> tuple[Array, Floats]:
    """The best `count` candidates; -1 where fewer are related at all."""
    order = np.argsort(-scores, axis=1, kind="stable")[:, :count]
    kept = np.take_along_axis(scores, order, axis=1)
    return np.where(kept > 0, np.take_along_axis(names, order, axis=1), -1), np.maximum(kept, 0)
