"""A small network, shared by all sensors, that corrects a first guess and bounds its error.

It does not output a speed. It reads the cues (gap, congestion, how noisy the sensor is) and outputs
weights for the terms, so it starts as a linear model and stays tame on inputs it has never seen.
Two more outputs are the logarithms of the distances to the 5% and 95% quantiles.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stream_tatsi.numerics.arrays import Array, Floats, Ints, State, shaped
from stream_tatsi.numerics.compiled import inner, kernel
from stream_tatsi.numerics.matmul import COLUMNS, ROWS, aligned, multiply, padded

BATCH = 256
# An example is a row of features, then these two: its first guess's error, and that error's usual size.
ERROR, USUAL_ERROR = -2, -1
TARGETS = 2
CORRECTION, DOWN, UP = range(3)  # columns of the output: the distances to the bounds are in usual errors
_WEIGHTS, _MOMENTUM, _VARIANCE, _AVERAGE = range(4)  # rows of the parameters: AdamW's, and the weights' running mean
_HIDDEN = 64, 32
_GAIN = np.float32(0.3)
_FIRST_RATE, _LAST_RATE, _FIRST_AVERAGING, _LAST_AVERAGING, _DECAY = 4e-3, 1.5e-3, 0.02, 0.005, 0.1
_HUBER, _TAIL = np.float32(4.0), np.float32(0.05)
_DRAWN = 256 * BATCH  # examples at a time
_FIXED_POINT = 1024


class Features(NamedTuple):
    """The names of a corrector's inputs, in the order of their columns."""

    terms: tuple[str, ...]
    cues: tuple[str, ...]

    @property
    def width(self) -> int:
        return len(self.terms) + len(self.cues)

    @classmethod
    def restore(cls, state: State) -> "Features":
        return cls(tuple(state["terms"]), tuple(state["cues"]))


def _matches(old: tuple[str, ...], new: tuple[str, ...]) -> tuple[list[int], list[int]]:
    """Where the names that both have stand in each."""
    common = [name for name in new if name in old]
    return [old.index(name) for name in common], [new.index(name) for name in common]


def rearranged(examples: Array, old: Features, new: Features) -> Array:
    """Examples with other columns. A feature that they never had is 0."""
    if old == new:
        return examples
    result = np.zeros((len(examples), new.width + TARGETS), examples.dtype)
    source, target = _matches(old.terms, new.terms)
    result[:, target] = examples[:, source]
    source, target = _matches(old.cues, new.cues)
    result[:, len(new.terms) :][:, target] = examples[:, len(old.terms) :][:, source]
    result[:, -TARGETS:] = examples[:, -TARGETS:]
    return result


@kernel
def _layers(weights: Floats, terms: int, width: int) -> tuple[Floats, Floats, Floats]:
    """Views of one flat vector. The last input of each layer is a constant 1: its bias."""
    inputs, outputs = padded(width - terms + 1, ROWS), padded(terms + 2, COLUMNS)
    one, two = inputs * _HIDDEN[0], inputs * _HIDDEN[0] + _HIDDEN[0] * _HIDDEN[1]
    return (
        weights[:one].reshape(inputs, _HIDDEN[0]),
        weights[one:two].reshape(_HIDDEN[0], _HIDDEN[1]),
        weights[two : two + _HIDDEN[1] * outputs].reshape(_HIDDEN[1], outputs),
    )


@inner
def _rectify(layer: Floats) -> None:
    flat = layer.reshape(-1)
    for k in range(len(flat)):
        flat[k] = max(flat[k], np.float32(0))
    layer[:, -1] = 1


@kernel
def _forward(weights: Floats, rows: Floats, terms: int, width: int, results: Floats) -> tuple[Floats, Floats, Floats]:
    """Fill results[row, (CORRECTION, DOWN, UP)]. Returns each layer's input."""
    first, second, third = _layers(weights, terms, width)
    count = padded(len(rows), ROWS)
    cues, low, high = aligned(count, len(first)), aligned(count, len(second)), aligned(count, len(third))
    out = aligned(count, third.shape[1])
    for n in range(len(rows)):
        raw, tamed = rows[n, terms:width], cues[n]
        for k in range(len(raw)):
            tamed[k] = min(max(raw[k], np.float32(-4)), np.float32(4))
        tamed[-1] = 1
    multiply(cues, first, low, False)
    _rectify(low)
    multiply(low, second, high, False)
    _rectify(high)
    multiply(high, third, out, False)
    for n in range(len(rows)):
        correction, row, weight = np.float32(0), rows[n], out[n]
        for k in range(terms):
            correction += weight[k] * row[k]
        results[n, CORRECTION] = _GAIN * correction
        for side in range(2):
            results[n, DOWN + side] = np.exp(min(max(weight[terms + side], np.float32(-5)), np.float32(3)))
    return cues, low, high


@kernel
def _apply(weights: Floats, rows: Floats, terms: int, width: int, results: Floats) -> None:
    for start in range(0, len(rows), BATCH):
        _forward(weights, rows[start : start + BATCH], terms, width, results[start : start + BATCH])


@kernel
def _back(inputs: Floats, layer: Floats, slope: Floats) -> Floats:
    """The slope at a layer's rectified input, from the slope at its output."""
    turned, result = aligned(layer.shape[1], len(layer)), aligned(len(inputs), len(layer))
    for row in range(len(layer) - 1):
        for column in range(layer.shape[1]):
            turned[column, row] = layer[row, column]
    multiply(slope, turned, result, False)
    flat, active = result.reshape(-1), inputs.reshape(-1)
    for k in range(len(flat)):
        flat[k] = flat[k] if active[k] > 0 else np.float32(0)
    return result


@kernel
def gradient(weights: Floats, examples: Floats, terms: int, width: int, correct: bool, out: Floats) -> None:
    """Of the mean of: pseudo-Huber loss on the correction, and pinball loss on each bound."""
    results = np.empty((len(examples), 3), np.float32)
    cues, low, high = _forward(weights, examples, terms, width, results)
    _, second, third = _layers(weights, terms, width)
    slope = aligned(len(cues), third.shape[1])
    share = np.float32(1 / len(examples))
    for n in range(len(examples)):
        row, target, usual = examples[n], slope[n], examples[n, USUAL_ERROR]
        error = ((results[n, CORRECTION] if correct else np.float32(0)) - row[ERROR]) / usual
        if correct:
            pull = share * _GAIN * error / usual / np.sqrt(np.float32(1) + (error / _HUBER) ** 2)
            for k in range(terms):
                target[k] = pull * row[k]
        # Each bound's slope is left unscaled by its distance, so quiet sensors count as much as wild ones.
        target[terms] = share * (_TAIL - np.float32(error > results[n, DOWN]))
        target[terms + 1] = share * (_TAIL - np.float32(-error > results[n, UP]))
    to_first, to_second, to_third = _layers(out, terms, width)
    multiply(high.T, slope, to_third, False)
    slope = _back(high, third, slope)
    multiply(low.T, slope, to_second, False)
    multiply(cues.T, _back(low, second, slope), to_first, False)


@kernel
def _train(
    parameters: Floats, drawn: Array, order: Ints, terms: int, width: int, correct: bool, done: int, decay: Floats
) -> None:
    """AdamW, on whole batches of these packed examples."""
    weights, average = parameters[_WEIGHTS], parameters[_AVERAGE]
    momentum, variance = parameters[_MOMENTUM], parameters[_VARIANCE]
    slope, examples = np.zeros(len(weights), np.float32), np.empty((BATCH, width + TARGETS), np.float32)
    for start in range(0, len(order), BATCH):
        for n in range(BATCH):
            source, target = drawn[order[start + n]], examples[n]
            for k in range(len(target)):
                target[k] = np.float32(source[k]) * np.float32(1 / _FIXED_POINT)
        gradient(weights, examples, terms, width, correct, slope)
        done += 1
        # A network that has settled does better with smaller steps, and a longer mean of its weights.
        rate = np.float32(max(_FIRST_RATE / np.sqrt(1 + done / 2500), _LAST_RATE) * np.sqrt(1 - 0.99**done))
        blend = np.float32(max(min(4 / done, _FIRST_AVERAGING), _LAST_AVERAGING, 1 / done))
        for k in range(len(weights)):
            # The offsets keep idle entries out of the slow subnormal range.
            momentum[k] += np.float32(0.1) * (slope[k] - momentum[k] + np.float32(1e-18))
            variance[k] += np.float32(0.01) * (slope[k] * slope[k] - variance[k] + np.float32(1e-16))
            weights[k] -= rate * (momentum[k] / np.sqrt(variance[k]) + decay[k] * weights[k])
            average[k] += blend * (weights[k] - average[k])


def _parameter_count(features: Features) -> int:
    inputs, outputs = padded(len(features.cues) + 1, ROWS), padded(len(features.terms) + 2, COLUMNS)
    return inputs * _HIDDEN[0] + _HIDDEN[0] * _HIDDEN[1] + _HIDDEN[1] * outputs


@dataclass(frozen=True)
class Corrector:
    """The network's weights, and what training needs to carry on. It never changes: training gives a new one."""

    features: Features
    parameters: Floats  # [(_WEIGHTS, _MOMENTUM, _VARIANCE, _AVERAGE), weight]
    steps: int = 0

    @cached_property
    def _sizes(self) -> tuple[int, int]:
        return len(self.features.terms), self.features.width

    @classmethod
    def new(cls, features: Features, seed: int) -> "Corrector":
        """One that corrects nothing, with bounds at 1.6 usual errors."""
        parameters, terms = np.zeros((4, _parameter_count(features)), np.float32), len(features.terms)
        random = np.random.default_rng(seed)
        first, second, third = _layers(parameters[_WEIGHTS], terms, features.width)
        for layer in (first, second):
            layer[:] = random.normal(0, len(layer) ** -0.5, layer.shape)
        third[-1, terms : terms + 2] = np.log(1.6)
        parameters[_AVERAGE] = parameters[_WEIGHTS]
        return cls(features, parameters)

    def apply(self, rows: Floats, correct: bool = True) -> Floats:
        """[row, (CORRECTION, DOWN, UP)]."""
        results = np.empty((len(rows), 3), np.float32)
        _apply(self.parameters[_AVERAGE], rows, *self._sizes, results)
        if not correct:
            results[:, CORRECTION] = 0
        return results

    def reading(self, features: Features) -> "Corrector":
        """The same network for other inputs. Each weight follows its feature's name, and new features get none."""
        if features == self.features:
            return self
        result = Corrector(features, np.zeros((4, _parameter_count(features)), np.float32), self.steps)
        bounds = ("bound.down", "bound.up")
        old_cues, new_cues = _matches(self.features.cues, features.cues)
        old_outputs, new_outputs = _matches(self.features.terms + bounds, features.terms + bounds)
        for old, new in zip(self.parameters, result.parameters, strict=True):
            old_first, old_second, old_third = _layers(old, *self._sizes)
            first, second, third = _layers(new, *result._sizes)
            first[[*new_cues, -1]] = old_first[[*old_cues, -1]]
            second[:] = old_second
            third[:, new_outputs] = old_third[:, old_outputs]
        return result

    def state(self) -> State:
        return {"features": self.features._asdict(), "parameters": self.parameters, "steps": self.steps}

    @classmethod
    def restore(cls, state: State, features: Features) -> "Corrector":
        stored = Features.restore(state["features"])
        parameters = shaped("a corrector", state["parameters"], np.float32, 4, _parameter_count(stored))
        return cls(stored, parameters, state["steps"]).reading(features)

    def trained(self, blocks: list[Array], steps: int, seed: list[int], correct: bool = True) -> "Corrector":
        """A copy that has taken more steps on examples drawn from `blocks`, but at most a few passes."""
        starts = np.cumsum([0, *map(len, blocks)])
        count = int(starts[-1])
        steps = min(steps, 3 * count // BATCH)
        if not steps:
            return self
        parameters, random = self.parameters.copy(), np.random.default_rng(seed)
        # Few examples can only support the linear model, which lives in the undecayed biases.
        decay = np.full(parameters.shape[1], _DECAY * max(1, (30_000 / count) ** 0.5), np.float32)
        for layer in _layers(decay, *self._sizes):
            layer[-1] = 0.02
        blocks = [shaped("examples", block, np.int16, None, self.features.width + TARGETS) for block in blocks]
        for start in range(0, steps * BATCH, _DRAWN):
            draws = np.sort(random.integers(count, size=min(_DRAWN, steps * BATCH - start)))
            shares = zip(blocks, np.split(draws, draws.searchsorted(starts[1:-1])), starts, strict=False)
            drawn = np.concatenate([block.take(own - first, axis=0) for block, own, first in shares])
            done = self.steps + start // BATCH
            _train(parameters, drawn, random.permutation(len(draws)), *self._sizes, correct, done, decay)
        return Corrector(self.features, parameters, self.steps + steps)


def packed(examples: Floats) -> Array:
    """Examples at half the size, as fixed-point numbers up to 32."""
    return np.asarray(np.rint(examples * _FIXED_POINT).clip(-32767, 32767), np.int16)


def unpacked(examples: Array) -> Floats:
    return np.asarray(examples * np.float32(1 / _FIXED_POINT), np.float32)
