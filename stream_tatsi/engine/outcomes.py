"""What can become of a reading when it arrives."""

from enum import IntEnum

import numpy as np

from stream_tatsi.engine.readings import FAULTY, LONGEST_DURATION, RATE, STANDSTILL, WHOLE_STATION, Readings
from stream_tatsi.engine.time.slots import HOUR_MS
from stream_tatsi.numerics.arrays import Array, Bools
from stream_tatsi.settings.measures import Combining, Measure

SPARE_VEHICLES = 5  # A count may be this far over any limit, since vehicles come in bunches.


class Outcome(IntEnum):
    ACCEPTED = 0
    LATE = 1  # It was accepted after its slot had closed.
    NO_READING = 2  # It was zero, negative, without vehicles, marked as faulty or ruled out by `valid_when`.
    IMPLAUSIBLE = 3
    TOO_OLD = 4
    FUTURE = 5
    TOO_MANY_SENSORS = 6
    INVALID = 7

    @property
    def label(self) -> str:
        return self.name.lower()


def judge(readings: Readings, measure: Measure) -> Array:
    """Return ACCEPTED, NO_READING or IMPLAUSIBLE for each reading."""
    values = readings.values
    has_value = (values > 0) | readings.are(STANDSTILL) if measure.lowest else values >= 0
    outcomes = np.where(has_value, np.uint8(Outcome.ACCEPTED), np.uint8(Outcome.NO_READING))
    outcomes[values > _highest(readings, measure)] = Outcome.IMPLAUSIBLE
    return outcomes


def _highest(readings: Readings, measure: Measure) -> Array:
    """A count's limit depends on its period. One whose period is not known yet is judged again when it is."""
    if measure.combining != Combining.SUM:
        return np.asarray(measure.highest, np.float32)
    hours = np.where(readings.durations > 0, readings.durations, LONGEST_DURATION) / HOUR_MS
    return np.where(readings.are(RATE), measure.highest_rate, measure.highest_rate * hours + SPARE_VEHICLES)


def show_faulty_lanes(readings: Readings, outcomes: Array, measure: Measure) -> Bools:
    """Tell which readings have no usable value, but show that a lane exists whose traffic the station's total lacks."""
    if measure.combining == Combining.BY_VEHICLES:
        return np.zeros(len(readings), np.bool_)
    is_faulty = (outcomes == Outcome.IMPLAUSIBLE) | ((outcomes == Outcome.NO_READING) & readings.are(FAULTY))
    return np.asarray(is_faulty & (readings.lanes != WHOLE_STATION))
