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

LEADERS, _CANDIDATES = 15, 64
MEAN_HOURS = 0.3  # each sensor is heard as it is now, and as its running mean over about this long
_OWN, _INPUTS = 2, 2 * (1 + LEADERS)
_RIDGE_DAYS, _LEAST_RIDGE = 1.4, 1e-3  # the leaders' weights shrink by the first, over the days that were learned from
_QUIET = 0.05  # added to a variance, so that a sensor that hardly moves does not seem to lead
_AT_ONCE = 2048  # sensors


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
def _decode(codes: Array, out: Floats) -> None:
    for k in range(len(out)):
        out[k] = np.float32(0 if codes[k] == MISSING else codes[k]) * np.float32(1 / STEPS)


@inner
def _running_mean(series: Floats, keep: np.float32, out: Floats) -> None:
    mean = np.float32(0)
    for k in range(len(out)):
        out[k] = mean = keep * mean + (np.float32(1) - keep) * series[k] + np.float32(1e-9)  # so never subnormal


@inner
def _mean_product(one: Floats, other: Floats) -> float:
    total = np.float32(0)
    for k in range(len(other)):
        total += one[k] * other[k]
    return float(total / len(one))


@kernel
def _moments(
    residuals: Array, candidates: Array, ahead: Ints, keep: np.float32, rows: Array, products: Array, targets: Array
) -> None:
    """Choose the leaders of the sensors in rows[:, 0]. Then fill in their inputs' products, and those with `ahead`."""
    length = residuals.shape[1]
    inputs, scores = np.empty((_INPUTS, length), np.float32), np.empty(candidates.shape[1])
    surprise, other = np.empty(length, np.float32), np.empty(length, np.float32)
    for n in range(len(rows)):
        now = inputs[0]
        _decode(residuals[rows[n, 0]], now)
        surprise[:] = 0  # what its own present does not foretell, over all the horizons
        for step in ahead:
            later = now[step:]
            lasting = np.float32(_mean_product(now, later) / (_mean_product(now, now) + _LEAST_RIDGE))
            for k in range(len(later)):
                surprise[k] += later[k] - lasting * now[k]
        for at in range(len(scores)):
            scores[at] = -np.inf
            if candidates[n, at] >= 0:
                _decode(residuals[candidates[n, at]], other)
                scores[at] = _mean_product(other, surprise) / np.sqrt(_mean_product(other, other) + _QUIET)
        for place in range(1 + LEADERS):
            if place:
                best = scores.argmax()
                rows[n, place] = candidates[n, best] if scores[best] > -np.inf else -1
                scores[best] = -np.inf
                inputs[2 * place] = 0
                if rows[n, place] >= 0:
                    _decode(residuals[rows[n, place]], inputs[2 * place])
            _running_mean(inputs[2 * place], keep, inputs[2 * place + 1])
        for a in range(_INPUTS):
            for b in range(a + 1):
                products[n, a, b] = products[n, b, a] = _mean_product(inputs[a], inputs[b])
            for at in range(len(ahead)):
                targets[n, a, at] = _mean_product(inputs[a], now[ahead[at] :])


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
        products, targets = np.empty((len(own), _INPUTS, _INPUTS)), np.empty((len(own), _INPUTS, len(steps)))
        _moments(series, _candidates(network, own), ahead, keep, rows, products, targets)
        products += np.diag(ridge)
        alone = np.linalg.solve(products[:, :_OWN, :_OWN], targets[:, :_OWN])
        return rows, alone.astype(np.float32), np.linalg.solve(products, targets).astype(np.float32)

    parts = in_threads(learn, spans(sensors, max(threads, sensors // _AT_ONCE)), threads)
    return Leaders(
        frozen(np.array(steps, np.int64)), *(frozen(np.concatenate(one)) for one in zip(*parts, strict=True))
    )
