"""What can become of a reading, and the rules for values that files and messages share."""

from enum import IntEnum

import numpy as np

from stream_tatsi.engine.readings import are_rates
from stream_tatsi.numerics.arrays import Array
from stream_tatsi.settings.measures import Measure


class Outcome(IntEnum):
    ACCEPTED = 0
    LATE = 1  # accepted after its slot closed
    NO_READING = 2  # zero, negative, without vehicles, or ruled out by `valid_when`
    IMPLAUSIBLE = 3
    TOO_OLD = 4
    FUTURE = 5
    TOO_MANY_SENSORS = 6
    INVALID = 7

    @property
    def label(self) -> str:
        return self.name.lower()


def judge(values: Array, counts: Array | None, measure: Measure) -> Array:
    """ACCEPTED, NO_READING or IMPLAUSIBLE for each."""
    outcomes, highest = np.zeros(len(values), np.uint8), np.asarray(measure.highest)
    if counts is not None and measure.highest_rate != measure.highest:
        highest = np.where(are_rates(counts), measure.highest_rate, highest)
    outcomes[~(values > 0 if measure.lowest else values >= 0)] = Outcome.NO_READING
    outcomes[values > highest.astype(values.dtype)] = Outcome.IMPLAUSIBLE
    return outcomes
