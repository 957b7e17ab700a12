"""A sensor's residual from its neighbours', given exactly those that have reported.

Each sensor has a small covariance matrix: its neighbours now, the best few a little earlier, and
itself. Conditioning on it every slot shifts weight from a silent neighbour to the others, which fixed
regression weights cannot do.
"""

from typing import NamedTuple

import numpy as np

from stream_tatsi.arrays import Array, Floats, State, check_indices, frozen, shaped
from stream_tatsi.model.numerics.compiled import in_threads, inner, kernel, light_kernel, spans
from stream_tatsi.model.numerics.matmul import aligned, padded
from stream_tatsi.model.numerics.simd import load, over, splat, store, times, times_plus

SLOW_HOURS = 0.5
_GROUP = 16  # sensors solved together, one in each lane
_LANES = (0,) * _GROUP
_LEAST_EIGENVALUE = 0.02


class Signals(NamedTuple):
    """What sensors tell their neighbours. The first axis is: now, a little earlier."""

    values: Floats  # [2, sensor], as scaled residuals or their changes
    trust: Floats  # [2, sensor]: 1 for a reading just made, falling to 0 as it ages


class Estimate(NamedTuple):
    mean: Floats  # [sensor]
    deviation: Floats  # [sensor]

    @classmethod
    def empty(cls, sensors: int) -> "Estimate":
        return cls(np.empty(sensors, np.float32), np.empty(sensors, np.float32))


class Kriging(NamedTuple):
    """Each sensor's neighbours, and its covariance with them."""

    neighbours: Array  # [sensor, n], -1 for none
    covariance: Floats  # [group, variable, variable, lane], the sensor itself last

    def estimate(self, signals: Signals) -> Estimate:
        result = Estimate.empty(len(self.neighbours))
        _condition(self, signals, result)
        return result

    @classmethod
    def restore(cls, state: State, sensors: int, now: int, earlier: int) -> "Kriging":
        neighbours, count = shaped("neighbours", state["neighbours"], np.int32, sensors, now), now + earlier + 1
        check_indices("a neighbour", neighbours, -1, sensors)
        groups = -(-sensors // _GROUP)
        covariance = shaped("covariance", state["covariance"], np.float32, groups, count, count, _GROUP)
        return cls(frozen(neighbours), frozen(covariance))


@light_kernel
def slow_mean(residuals: Floats, keep: np.float32, first: int, last: int, out: Array) -> None:
    """Exponential means of rows, as 32nds in a byte: a second float tensor would be the memory peak."""
    for i in range(first, last):
        series, mean = residuals[i], np.float32(0)
        for k in range(len(series)):
            value = series[k] if series[k] == series[k] else mean * keep
            mean = keep * mean + (np.float32(1) - keep) * value
            out[i, k] = np.int8(np.rint(min(max(32 * float(mean), -127.0), 127.0)))


@inner
def _gather(residuals: Floats, slow: Array, sensor: int, earlier: bool, out: Floats) -> None:
    """One variable's series. With no `slow` table the variables are changes, not levels."""
    if sensor < 0:
        out[:] = np.nan
    elif len(slow):
        level, mean = residuals[sensor, 2:], slow[sensor, 2:]
        for k in range(len(out)):
            smooth = np.float32(mean[k]) * np.float32(1 / 32)
            # Slow drifts are few and far between, so they are half removed: they overfit.
            out[k] = np.float32(0.6) * smooth if earlier else level[k] - np.float32(0.4) * smooth
    else:
        now, before = residuals[sensor, 2 - earlier :], residuals[sensor, 1 - earlier :]
        for k in range(len(out)):
            out[k] = now[k] - before[k]


@inner
def _masked(value: np.float32, keep: bool) -> np.float32:
    return value if keep else np.float32(0)


@kernel
def _correlations(
    residuals: Floats, slow: Array, neighbours: Array, first: int, last: int, out: Floats, sizes: Floats
) -> None:
    """Each pair's correlation over the slots in which both were observed."""
    count, now = out.shape[1], neighbours.shape[1]
    series = np.empty((count, max(residuals.shape[1] - 2, 0)), np.float32)
    zero = np.float32(0)
    for i in range(first, last):
        for a in range(count):
            sensor = i if a == count - 1 else neighbours[i, a % now]
            _gather(residuals, slow, sensor, now <= a < count - 1, series[a])
            x = series[a]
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


def learn(
    residuals: Floats, slow: Array, neighbours: Array, strength: Floats, earlier: int, ridge: Array,
    threads: int,
) -> Kriging:  # fmt: skip
    """Covariances for every sensor. Weaker neighbours get more ridge, as likelier to be chance."""
    sensors, now = neighbours.shape
    count = now + earlier + 1
    table = np.zeros((padded(sensors, _GROUP), count, count), np.float32)
    table[:] = np.eye(count)
    sizes = np.ones((sensors, count), np.float32)
    doubt = (np.maximum(strength[:, :1], 0.02) / np.maximum(strength, 0.02)) ** 2 * ridge[:, None]
    doubt = np.hstack([doubt, doubt[:, :earlier], np.zeros((sensors, 1))])

    def work(span: tuple[int, int]) -> None:
        _correlations(residuals, slow, neighbours, span[0], span[1], table, sizes)
        part = slice(*span)
        # Pairs seen at different times need not add up to a valid covariance matrix.
        values, vectors = np.linalg.eigh(table[part])
        valid = (vectors * np.maximum(values, _LEAST_EIGENVALUE)[:, None]) @ vectors.transpose(0, 2, 1)
        valid += doubt[part, None] * np.eye(count)
        table[part] = valid * sizes[part, None] * sizes[part, :, None]

    in_threads(work, spans(sensors, max(threads, sensors // 256)), threads)
    lanes = table.reshape(-1, _GROUP, count, count).transpose(0, 2, 3, 1)
    return Kriging(frozen(np.ascontiguousarray(neighbours, np.int32)), frozen(np.ascontiguousarray(lanes)))


@kernel
def _condition(kriging: Kriging, given: Signals, out: Estimate) -> None:
    """mean = c' (C + noise)^-1 z and its deviation, by Gaussian elimination.

    A signal with trust q below 1 is a decayed old reading: it stands for z / q seen through noise
    that raises its variance to C / q.
    """
    (neighbours, covariance), (signals, trust), (mean, deviation) = kriging, given, out
    sensors, now = neighbours.shape
    count = covariance.shape[1]
    own = count - 1
    flat = aligned((count + 1) * count, _GROUP)
    work = flat.reshape(count + 1, count, _GROUP)
    minus, trusted = splat(np.float32(-1), _LANES), np.empty(_GROUP, np.float32)
    for group in range(len(covariance)):
        for a in range(count):
            for at in range(a * count * _GROUP, (a * count + a + 1) * _GROUP, _GROUP):
                store(flat, at, load(covariance[group], at, _LANES))
        work[count] = 0
        members = min(_GROUP, sensors - group * _GROUP)
        for a in range(own):
            when = 0 if a < now else 1
            trusted[:] = 1
            for lane in range(members):
                other = neighbours[np.uint64(group * _GROUP + lane), np.uint64(a - when * now)]
                row = np.uint64(max(other, 0))
                trusted[lane] = max(trust[when, row] if other >= 0 else np.float32(0), np.float32(1e-4))
                work[count, a, lane] = signals[when, row] if other >= 0 else np.float32(0)
            for cell in ((a * count + a) * _GROUP, (count * count + a) * _GROUP):
                store(flat, cell, over(load(flat, cell, _LANES), load(trusted, 0, _LANES)))
        for p in range(own):
            pivot = over(minus, load(flat, (p * count + p) * _GROUP, _LANES))
            for a in range(p + 1, count + 1):
                ratio = times(pivot, load(flat, (a * count + p) * _GROUP, _LANES))
                for b in range(p + 1, min(a, own) + 1):
                    at, above = (a * count + b) * _GROUP, load(flat, (b * count + p) * _GROUP, _LANES)
                    store(flat, at, times_plus(ratio, above, load(flat, at, _LANES)))
        for lane in range(members):
            mean[group * _GROUP + lane] = -work[count, own, lane]
            deviation[group * _GROUP + lane] = np.sqrt(max(work[own, own, lane], np.float32(1e-4)))
