"""Learning each sensor's covariance with its neighbours, for kriging."""

import numpy as np

from stream_tatsi.model.network.kriging import GROUP, Kriging, triangle
from stream_tatsi.model.network.residuals import decoded, slow_means
from stream_tatsi.numerics.arrays import Array, Floats, frozen
from stream_tatsi.numerics.compiled import in_threads, inner, kernel, spans
from stream_tatsi.numerics.matmul import COLUMNS, ROWS, WIDE, aligned, multiply, padded
from stream_tatsi.numerics.simd import load, splat, store, times_plus

_LEAST_EIGENVALUE = 0.02
_SIGN_STEPS, _SIGN_POLISH = 8, 5
_GROUPS_AT_ONCE = 4


@inner
def _gather(residuals: Array, slow: Array, sensor: int, earlier: bool, taken: np.float32, out: Floats) -> None:
    """One variable's series. With no `slow` table they are changes: less `taken` of the one before."""
    if sensor < 0:
        out[:] = np.nan
    elif len(slow):
        level, mean = residuals[sensor, 2:], slow[sensor, 2:]
        for k in range(len(out)):
            # Slow drifts are few and far between, so they are half removed: they overfit.
            smooth = decoded(mean[k])
            out[k] = np.float32(0.6) * smooth if earlier else decoded(level[k]) - np.float32(0.4) * smooth
    else:
        now, before = residuals[sensor, 2 - earlier :], residuals[sensor, 1 - earlier :]
        for k in range(len(out)):
            out[k] = decoded(now[k]) - taken * decoded(before[k])


@inner
def _masked(value: np.float32, keep: bool) -> np.float32:
    return value if keep else np.float32(0)


@kernel
def _correlations(
    residuals: Array, slow: Array, neighbours: Array, own: Array, taken: np.float32, out: Floats, sizes: Floats
) -> None:
    """For the sensors whose rows are `own`, each pair's correlation over the slots in which both were observed."""
    count, now, length = out.shape[1], neighbours.shape[1], max(residuals.shape[1] - 2, 0)
    series, zero = aligned(count, padded(length, 64)), np.float32(0)
    series[:] = np.nan  # whole vectors on whole cache lines
    for i in range(len(neighbours)):
        for a in range(count):
            sensor = own[i] if a == count - 1 else neighbours[i, a % now]
            x = series[a]
            _gather(residuals, slow, sensor, now <= a < count - 1, taken, x[:length])
            squares = seen = np.float32(1)
            for k in range(len(x)):
                u = _masked(x[k], x[k] == x[k])
                squares += u * u
                seen += _masked(np.float32(1), x[k] == x[k])
            sizes[i, a] = np.sqrt(squares / seen)
            out[i, a, a] = 1
            for b in range(a):
                y = series[b]
                xy = xx = yy = zero
                for k in range(len(x)):
                    both = (x[k] == x[k]) & (y[k] == y[k])
                    u, v = _masked(x[k], both), _masked(y[k], both)
                    xy += u * v
                    xx += u * u
                    yy += v * v
                # A few imagined unrelated slots keep a short overlap from looking like a match.
                spread = (xx + 5 * sizes[i, a] ** 2) * (yy + 5 * sizes[i, b] ** 2)
                out[i, a, b] = out[i, b, a] = xy / np.sqrt(spread)


@inner
def _is_definite(matrix: Floats, count: int, work: Floats) -> bool:
    """Whether elimination meets only positive pivots. The columns are a multiple of COLUMNS."""
    wide = matrix.shape[1]
    for at in range(0, count * wide, COLUMNS):
        store(work, at, load(matrix, at, WIDE))
    for p in range(count):
        if not work[p, p] > 0:
            return False
        for r in range(p + 1, count):
            ratio = splat(-work[p, r] / work[p, p], WIDE)
            for column in range(0, wide, COLUMNS):
                at = r * wide + column
                store(work, at, times_plus(ratio, load(work, p * wide + column, WIDE), load(work, at, WIDE)))
    return True


@kernel
def make_valid(tables: Floats) -> None:
    """Raise the low eigenvalues of these correlation matrices, as pairs seen at different times may not add up.

    With M = C - least I, that is C + (M sign(M) - M) / 2. Newton-Schulz steps find the sign by matrix products alone,
    several times as fast as a decomposition. The first are stretched, to lift small eigenvalues sooner.
    """
    count = tables.shape[1]
    tall, wide = padded(count, ROWS), padded(count, COLUMNS)
    shifted, sign, square, cube = aligned(tall, wide), aligned(tall, wide), aligned(tall, wide), aligned(tall, wide)
    signs, cubes = sign.reshape(-1), cube.reshape(-1)
    for table in tables:
        norm = np.float32(0)
        for a in range(count):
            for b in range(count):
                shifted[a, b] = table[a, b] - np.float32(_LEAST_EIGENVALUE * (a == b))
                norm += shifted[a, b] * shifted[a, b]
        if _is_definite(shifted, count, square):
            continue
        for a in range(count):
            for b in range(count):
                sign[a, b] = shifted[a, b] / np.sqrt(norm)
        for step in range(_SIGN_STEPS + _SIGN_POLISH):
            stretch = 1.6 if step < _SIGN_STEPS else 1.0
            linear, cubic = np.float32(1.5 * stretch), np.float32(0.5 * stretch**3)
            multiply(sign[:, :count], sign, square, False)
            multiply(sign[:, :count], square, cube, False)
            for k in range(len(signs)):
                signs[k] = linear * signs[k] - cubic * cubes[k]
        multiply(shifted[:, :count], sign, square, False)
        for a in range(count):
            for b in range(count):
                table[a, b] += (square[a, b] + square[b, a]) / 4 - shifted[a, b] / 2


def _series(residuals: Array, keep: float | None, neighbours: Array, own: Array) -> tuple[Array, Array, Array, Array]:
    """Residuals, their slow means, and these sensors' rows in both. The means of all sensors would be too large."""
    if keep is None:
        return residuals, np.empty((0, 0), np.int8), neighbours, own
    rows = np.union1d(neighbours[neighbours >= 0], own)
    slow_means(some := residuals[rows], np.float32(keep), slow := np.empty_like(some))
    places = np.where(neighbours < 0, -1, rows.searchsorted(neighbours))
    return some, slow, places.astype(np.int32), rows.searchsorted(own).astype(np.int32)


def learn(
    residuals: Array,
    keep: float | None,
    neighbours: Array,
    strength: Floats,
    earlier: int,
    ridge: Array,
    threads: int,
    differencing: float = 1.0,
) -> Kriging:
    """Covariances for every sensor. Weaker neighbours get more ridge, as likelier to be chance.

    They are of levels and their slow means, which `keep` this share from slot to slot. With None they are of changes.
    """
    (sensors, now), neighbours = neighbours.shape, np.ascontiguousarray(neighbours, np.int32)
    count, groups = now + earlier + 1, -(-sensors // GROUP)
    result, (rows, columns) = np.empty((groups, triangle(count), GROUP), np.float32), np.tril_indices(count)

    def work(span: tuple[int, int]) -> None:
        part = slice(span[0] * GROUP, span[1] * GROUP)
        members = len(strong := np.maximum(strength[part], 0.02))
        table = np.tile(np.eye(count, dtype=np.float32), (part.stop - part.start, 1, 1))
        sizes = np.ones((len(table), count), np.float32)
        own = np.arange(part.start, part.start + members, dtype=np.int32)
        _correlations(*_series(residuals, keep, neighbours[part], own), np.float32(differencing), table, sizes)
        make_valid(table[:members])
        shrinkage = (strong[:, :1] / strong) ** 2 * ridge[part, None]
        table[:members, range(count - 1), range(count - 1)] += np.hstack([shrinkage, shrinkage[:, :earlier]])
        lower = table[:, rows, columns] * sizes[:, rows] * sizes[:, columns]
        result[slice(*span)] = lower.reshape(-1, GROUP, len(rows)).transpose(0, 2, 1)

    in_threads(work, spans(groups, max(threads, groups // _GROUPS_AT_ONCE)), threads)
    return Kriging(frozen(neighbours), frozen(result))
