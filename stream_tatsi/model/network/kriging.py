"""A sensor's residual from its neighbours', given exactly those that have reported.

Each sensor has a small covariance matrix: its neighbours now, the best few a little earlier, and
itself. Conditioning on it every slot shifts weight from a silent neighbour to the others, which fixed
regression weights cannot do.
"""

from typing import NamedTuple

import numpy as np

from stream_tatsi.numerics.arrays import Array, Floats, State, check_indices, frozen, shaped
from stream_tatsi.numerics.compiled import kernel, light_kernel
from stream_tatsi.numerics.matmul import aligned
from stream_tatsi.numerics.simd import load, over, splat, store, times, times_plus

SLOW_HOURS = 0.5
GROUP = 16  # sensors solved together, one in each lane
_LANES = (0,) * GROUP


class Signals(NamedTuple):
    """What sensors tell their neighbours. The first axis is: now, a little earlier."""

    values: Floats  # [2, sensor], as scaled residuals or their changes
    trust: Floats  # [2, sensor]: 1 for a reading just made, falling to 0 as it ages


class Prediction(NamedTuple):
    mean: Floats  # [sensor]
    deviation: Floats  # [sensor]

    @classmethod
    def empty(cls, sensors: int) -> "Prediction":
        return cls(np.empty(sensors, np.float32), np.empty(sensors, np.float32))


class Kriging(NamedTuple):
    """Each sensor's neighbours, and its covariance with them."""

    neighbours: Array  # [sensor, n], -1 for none
    covariance: Floats  # [group, entry of the lower triangle, lane]; the sensor itself is the last variable

    def estimate(self, signals: Signals) -> Prediction:
        result = Prediction.empty(len(self.neighbours))
        _condition(self, signals, result)
        return result

    @classmethod
    def restore(cls, state: State, sensors: int, now: int) -> "Kriging":
        neighbours = shaped("neighbours", state["neighbours"], np.int32, sensors, now)
        entries = shaped("covariance", state["covariance"], np.float32, None, None, GROUP).shape[1]
        count = min(max(int(np.sqrt(2 * entries)), now + 1), 2 * now + 1)
        check_indices("a neighbour", neighbours, -1, sensors)
        groups = -(-sensors // GROUP)
        covariance = shaped("covariance", state["covariance"], np.float32, groups, triangle(count), GROUP)
        return cls(frozen(neighbours), frozen(covariance))


@light_kernel
def triangle(size: int) -> int:
    """The entries of a lower triangle, and so where its row number `size` begins."""
    return size * (size + 1) // 2


@kernel
def _condition(kriging: Kriging, given: Signals, out: Prediction) -> None:
    """mean = c' (C + noise)^-1 z and its deviation, by the factorisation L D L', with z as one more row.

    A signal with trust q below 1 is a decayed old reading: it stands for z / q seen through noise
    that raises its variance to C / q.
    """
    (neighbours, covariance), (signals, trust), (mean, deviation) = kriging, given, out
    sensors, now = neighbours.shape
    count = int(np.sqrt(2 * covariance.shape[1]))
    own, last = count - 1, triangle(count)
    # `work` becomes L D, column by column. `ratios` is the row of -L that the column needs.
    work, ratios, pivots = aligned(last + count, GROUP), aligned(count, GROUP), aligned(count, GROUP)
    minus, zero, trusted = splat(np.float32(-1), _LANES), splat(np.float32(0), _LANES), np.empty(GROUP, np.float32)
    for group in range(len(covariance)):
        for at in range(0, last * GROUP, GROUP):
            store(work, at, load(covariance[group], at, _LANES))
        store(work, (last + own) * GROUP, zero)
        members = min(GROUP, sensors - group * GROUP)
        for a in range(own):
            when = 0 if a < now else 1
            trusted[:], work[last + a] = 1, 0
            for lane in range(members):
                other = neighbours[np.uint64(group * GROUP + lane), np.uint64(a - when * now)]
                row = np.uint64(max(other, 0))
                trusted[lane] = max(trust[when, row] if other >= 0 else np.float32(0), np.float32(1e-4))
                work[np.uint64(last + a), np.uint64(lane)] = signals[when, row] if other >= 0 else np.float32(0)
            for cell in ((triangle(a) + a) * GROUP, (last + a) * GROUP):
                store(work, cell, over(load(work, cell, _LANES), load(trusted, 0, _LANES)))
        for b in range(count):
            above = triangle(b) * GROUP
            for p in range(0, b * GROUP, GROUP):
                store(ratios, p, times(load(work, above + p, _LANES), load(pivots, p, _LANES)))
            # Two rows at a time share their loads, and keep the adder busy. An odd last row is done as both.
            for a in range(b, count + 1, 2):
                upper, lower = triangle(a) * GROUP, triangle(min(a + 1, count)) * GROUP
                one, two = load(work, upper + b * GROUP, _LANES), load(work, lower + b * GROUP, _LANES)
                for p in range(0, b * GROUP, GROUP):
                    ratio = load(ratios, p, _LANES)
                    one = times_plus(ratio, load(work, upper + p, _LANES), one)
                    two = times_plus(ratio, load(work, lower + p, _LANES), two)
                store(work, upper + b * GROUP, one)
                store(work, lower + b * GROUP, two)
            store(pivots, b * GROUP, over(minus, load(work, above + b * GROUP, _LANES)))
        for lane in range(members):
            mean[group * GROUP + lane] = -work[last + own, lane]
            deviation[group * GROUP + lane] = np.sqrt(max(work[last - 1, lane], np.float32(1e-4)))
