"""What pretended gaps leave behind for one corrector: its calibration, and examples for its next training."""

import numpy as np

from stream_tatsi.model.correction import intervals
from stream_tatsi.model.correction.corrector import TARGETS, Corrector, Features, packed, rearranged
from stream_tatsi.model.correction.intervals import Cases
from stream_tatsi.numerics.arrays import Array, Floats, State, frozen, shaped
from stream_tatsi.settings import Settings

_MAX_BLOCKS = 160


def restored_examples(blocks: list[Array], stored: Features, features: Features) -> list[Array]:
    checked = (shaped("examples", block, np.int16, None, stored.width + TARGETS) for block in blocks)
    return [frozen(rearranged(block, stored, features)) for block in checked]


class Practice:
    """Estimates with a corrector, and learns from the cases whose truth is known."""

    def __init__(self, features: Features, most_examples: int, settings: Settings) -> None:
        self._features, self._most = features, most_examples
        self._ten, self._range = settings.measure.ten, intervals.Range.of(settings.measure)
        self._correct = settings.model.correction
        self._calibration = intervals.new_calibration()
        self._blocks: list[Array] = []  # never change, so that a refit and a checkpoint can share them
        self._fresh: list[Array] = []

    def predict(self, corrector: Corrector, cases: Cases, sensors: int) -> Floats:
        """[cell, (speed, lower, upper)]. Changes nothing."""
        estimates = self._estimate(cases, corrector.apply(cases.examples, self._correct), sensors)
        intervals.allow_for_staleness(cases.guesses, estimates, self._range)
        return estimates

    def learn(self, corrector: Corrector, cases: Cases, truth: Floats, sensors: int) -> Floats:
        """Calibrate on these cases and keep them for training. Returns what would have been predicted."""
        outputs = corrector.apply(cases.examples, self._correct)
        estimates = self._estimate(cases, outputs, sensors)
        if len(truth):
            intervals.calibrate(cases.guesses, outputs, estimates, truth, self._ten, self._calibration, live=True)
            self._fresh.append(packed(cases.examples))
        return estimates

    def _estimate(self, cases: Cases, outputs: Floats, sensors: int) -> Floats:
        return intervals.estimate(cases.guesses, outputs, self._calibration, self._ten, self._range, sensors)

    def examples(self) -> list[Array]:
        """The latest examples, in blocks."""
        blocks = self._blocks
        if self._fresh:
            blocks.append(frozen(np.concatenate(self._fresh)))
            self._fresh = []
        while len(blocks) > 1 and sum(map(len, blocks)) > self._most:
            del blocks[0]
        if len(blocks) > _MAX_BLOCKS:  # a small network fills its stock with many small blocks
            at = int(np.argmin(np.convolve([len(block) for block in blocks], [1, 1], "valid")))
            blocks[at : at + 2] = [frozen(np.concatenate(blocks[at : at + 2]))]
        return list(blocks)

    def state(self) -> State:
        return {
            "features": self._features._asdict(),
            "calibration": self._calibration,
            "blocks": self._blocks,
            "fresh": [np.concatenate(self._fresh)] if self._fresh else [],
        }

    def restore(self, state: State) -> None:
        stored = Features.restore(state["features"])
        self._calibration = shaped("calibration", state["calibration"], np.float64, *intervals.CALIBRATION_SHAPE)
        self._blocks = restored_examples(state["blocks"], stored, self._features)
        self._fresh = restored_examples(state["fresh"], stored, self._features)
