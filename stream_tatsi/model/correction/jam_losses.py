"""Feeds that lose readings in jams.

There, silence is itself a sign of low speed, and the readings that did come are a flattering sample of those that did
not. So short pretended gaps are drawn in proportion to the odds that a reading of that speed is lost.
"""

import numpy as np

from stream_tatsi.arrays import Array, Bools, Floats, shaped

_CLASSES = np.array([0.45, 0.6, 0.75], np.float32)  # of speed, as a share of the sensor's top speed
_MEMORY_HOURS, _DOUBT = 72.0, 50.0  # the second in readings
_LEAST_ODDS = 2.0  # as a multiple of those in free flow; below it there is nothing worth allowing for
_SHORT_HOURS = 1.0


class JamLosses:
    """Running counts of how often a sensor falls silent, by the speed that it last sent."""

    def __init__(self, slot_hours: float) -> None:
        self._keep = np.exp(-slot_hours / _MEMORY_HOURS)
        self._counts = np.zeros((len(_CLASSES) + 1, 2))  # [class, (reported again, silent)]
        self._odds: Array | None = None  # [class], as a share of the highest

    def add(self, last_shares: Floats, silent: Bools) -> None:
        """One slot's sensors that had a reading in the slot before."""
        cells = 2 * _CLASSES.searchsorted(last_shares) + silent
        self._counts = self._keep * self._counts + np.bincount(cells, minlength=self._counts.size).reshape(-1, 2)
        self._weigh()

    @property
    def matter(self) -> bool:
        return self._odds is not None

    def keep(self, shares: Floats, hours: Array, other_chance: float, random: np.random.Generator) -> Bools:
        """Which pretended gaps to keep, by their true speeds and lengths. Long ones are seldom a jam's doing."""
        assert self._odds is not None
        chances = np.where(hours <= _SHORT_HOURS, self._odds[_CLASSES.searchsorted(shares)], other_chance)
        return np.asarray(random.random(len(shares)) < chances)

    def _weigh(self) -> None:
        free_flow = (self._counts[-1] + 1) / (self._counts[-1].sum() + 2)
        heard, silent = (self._counts + _DOUBT * free_flow / np.sqrt(free_flow.min())).T
        odds = np.maximum(silent / heard * free_flow[0] / free_flow[1], 1)
        self._odds = odds / odds.max() if odds.max() > _LEAST_ODDS else None

    def state(self) -> Array:
        return self._counts

    def restore(self, state: Array) -> None:
        self._counts = shaped("the losses in jams", state, np.float64, *self._counts.shape)
        self._weigh()
