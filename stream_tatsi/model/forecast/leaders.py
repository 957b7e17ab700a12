"""A sensor's coming residuals, as a linear function of its own and of the sensors that it follows.

A queue reaches a sensor after it has reached the next one downstream. So the sensors that say most about the next hour
are not those that move in step with it, but they are found among those and their neighbours.
"""

from typing import NamedTuple

import numpy as np

from stream_tatsi.model.network.daily import Network
from stream_tatsi.model.network.residuals import MISSING, STEPS
from stream_tatsi.numerics.arrays import Array, Floats, Ints, State, check_indices, frozen, shaped
from stream_tatsi.numerics.compiled import in_threads, inner, kernel, spans
from stream_tatsi.numerics.matmul import ROWS, aligned, multiply, padded

LEADERS, _CANDIDATES = 15, 64
MEAN_HOURS = 0.3  # each sensor is heard as it is now, and as its running mean over about this long
_OWN, _INPUTS = 2, 2 * (1 + LEADERS)  # as many as `multiply` wants in a row
_RIDGE_DAYS, _LEAST_RIDGE = 1.4, 1e-3  # the leaders' weights shrink by the first, over the days that were learned from
_QUIET = 0.05  # added to a variance, so that a sensor that hardly moves does not seem to lead
_AT_ONCE, _STRETCH = 1024, 144  # sensors, and slots


class Leaders(NamedTuple):
    steps: Ints  # the horizons that it is for
    rows: Array  # [sensor, 1 + LEADERS]: itself and then its leaders, with -1 for no more
    alone: Floats  # [sensor, _OWN, horizon]: weights, if it has only itself to go by
    weights: Floats  # [sensor, _INPUTS, horizon]

    def predict(self, rows: Ints, residuals: Floats) -> tuple[Floats, Floats]:
        """[row, horizon] from its own past, and what its leaders add. `residuals` is [sensor, (now, running mean)]."""
        heard = self.rows[rows]
        inputs = (residuals[heard] * (heard >= 0)[:, :, None]).reshape(len(rows), _INPUTS)
        own = np.einsum("ni,nih->nh", inputs[:, :_OWN], self.alone[rows])
        return own, np.einsum("ni,nih->nh", inputs, self.weights[rows]) - own

    @classmethod
    def restore(cls, state: State, sensors: int) -> "Leaders":
        steps = shaped("the leaders' horizons", state["steps"], np.int64, None)
        rows = shaped("the leaders", state["rows"], np.int32, None, 1 + LEADERS)
        check_indices("a leader", rows, -1, sensors)
        alone = shaped("the leaders' weights", state["alone"], np.float32, len(rows), _OWN, len(steps))
        weights = shaped("the leaders' weights", state["weights"], np.float32, len(rows), _INPUTS, len(steps))
        return cls(*map(frozen, (steps, rows, alone, weights)))


def _candidates(network: Network, rows: Ints) -> Array:
    """Each one's neighbours, and then theirs, the best first. -1 for no more."""
    neighbours = network.levels.neighbours
    near = np.hstack([neighbours[rows], network.changes.neighbours[rows]])
    further = np.where(near[:, None, :] >= 0, neighbours[near].transpose(0, 2, 1), -1).reshape(len(rows), -1)
    found = np.full((len(rows), _CANDIDATES), -1, np.int32)
    for at, (row, others) in enumerate(zip(rows.tolist(), np.hstack([near, further]).tolist(), strict=True)):
        own = [other for other in dict.fromkeys(others) if other not in (row, -1)][:_CANDIDATES]
        found[at, : len(own)] = own
    return found


@inner
def _value(code: np.int8) -> np.float32:
    return np.float32(0 if code == MISSING else code) * np.float32(1 / STEPS)


@inner
def _mean_product(one: Floats, other: Floats) -> float:
    total = np.float32(0)
    for k in range(len(other)):
        total += one[k] * other[k]
    return float(total / len(one))


@inner
def _lead(codes: Array, surprise: Floats) -> float:
    """How much of `surprise` these residuals foretell."""
    product = square = np.float32(0)
    for k in range(len(codes)):
        value = _value(codes[k])
        product, square = product + value * surprise[k], square + value * value
    return float(product / len(codes) / np.sqrt(square / len(codes) + _QUIET))


@kernel
def _choose(residuals: Array, candidates: Array, ahead: Ints, rows: Array) -> None:
    """Fill in the leaders of the sensors in rows[:, 0]."""
    now, surprise = np.empty(residuals.shape[1], np.float32), np.empty(residuals.shape[1], np.float32)
    scores = np.empty(candidates.shape[1])
    for n in range(len(rows)):
        for k, code in enumerate(residuals[rows[n, 0]]):
            now[k], surprise[k] = _value(code), 0
        for step in ahead:  # the surprise is what its own present does not foretell, over all the horizons
            later = now[step:]
            lasting = np.float32(_mean_product(now, later) / (_mean_product(now, now) + _LEAST_RIDGE))
            for k in range(len(later)):
                surprise[k] += later[k] - lasting * now[k]
        for at, other in enumerate(candidates[n]):
            scores[at] = _lead(residuals[other], surprise) if other >= 0 else -np.inf
        for place in range(1, 1 + LEADERS):
            best = scores.argmax()
            rows[n, place] = candidates[n, best] if scores[best] > -np.inf else -1
            scores[best] = -np.inf


@kernel
def _moments(residuals: Array, rows: Array, ahead: Ints, keep: np.float32, out: Array) -> None:
    """Fill in out[sensor]: the mean products of its inputs with each other, and then with its own coming residuals."""
    length, width = residuals.shape[1], padded(_INPUTS + len(ahead), ROWS)
    # A stretch of time stays in cache. An input that is a present value is a running mean that keeps nothing.
    inputs, both, sums = aligned(_STRETCH, _INPUTS), aligned(width, _STRETCH), aligned(width, _INPUTS)
    keeps, last = np.zeros(_INPUTS, np.float32), np.empty(_INPUTS, np.float32)
    keeps[1::2] = keep
    for n in range(len(rows)):
        sums[:], last[:] = 0, 0
        for start in range(0, length, _STRETCH):
            count = min(_STRETCH, length - start)
            both[:] = 0
            for place, row in enumerate(rows[n]):
                for k, code in enumerate(residuals[row, start : start + count * (row >= 0)]):
                    both[2 * place, k] = both[2 * place + 1, k] = _value(code)
            for at, step in enumerate(ahead):
                for k, code in enumerate(residuals[rows[n, 0], start + step : start + step + count]):
                    both[_INPUTS + at, k] = _value(code)
            for k in range(count):
                for a in range(_INPUTS):  # the last term keeps a mean from being subnormal
                    last[a] = keeps[a] * last[a] + (np.float32(1) - keeps[a]) * both[a, k] + np.float32(1e-9)
                    inputs[k, a] = last[a]
            multiply(inputs[:count].T, inputs, sums, True)
            multiply(both[_INPUTS:, :count], inputs, sums[_INPUTS:], True)
        out[n] = sums[: out.shape[1]] / length


def learn_leaders(network: Network, residuals: Array, steps: tuple[int, ...], threads: int) -> Leaders:
    """From the window's coded residuals[sensor, day, slot]."""
    sensors, days, slots = residuals.shape
    stride = slots // network.archive.shape[1]  # finer slots than the archive's have little more to teach
    series = np.ascontiguousarray(residuals.reshape(sensors, -1)[:, ::stride])
    ahead = np.maximum(np.rint(np.array(steps) / stride), 1).astype(np.int64)
    keep, ridge = np.float32(np.exp(-24 * stride / slots / MEAN_HOURS)), np.full(_INPUTS, _RIDGE_DAYS / days)
    ridge[:_OWN] = _LEAST_RIDGE

    def learn(span: tuple[int, int]) -> tuple[Array, Array, Array]:
        own = np.arange(*span)
        rows = own.astype(np.int32)[:, None].repeat(1 + LEADERS, axis=1)
        _choose(series, _candidates(network, own), ahead, rows)
        _moments(series, rows, ahead, keep, moments := np.empty((len(own), _INPUTS + len(steps), _INPUTS)))
        products, targets = moments[:, :_INPUTS] + np.diag(ridge), moments[:, _INPUTS:].transpose(0, 2, 1)
        alone = np.linalg.solve(products[:, :_OWN, :_OWN], targets[:, :_OWN])
        return rows, alone.astype(np.float32), np.linalg.solve(products, targets).astype(np.float32)

    parts = in_threads(learn, spans(sensors, max(threads, sensors // _AT_ONCE)), threads)
    return Leaders(
        frozen(np.array(steps, np.int64)), *(frozen(np.concatenate(one)) for one in zip(*parts, strict=True))
    )
