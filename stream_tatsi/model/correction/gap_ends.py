"""A gap's end: the reading just before or just after a gap, with what the sensor had been doing up to it.

An end is that reading's row of context, followed by the columns below.
"""

from typing import NamedTuple

import numpy as np

from stream_tatsi.model.network import context
from stream_tatsi.numerics.arrays import Floats
from stream_tatsi.numerics.compiled import inner
from stream_tatsi.settings.measures import Measure

SPEED, PREVIOUS = context.WIDTH, context.WIDTH + 1

# Running means, each a sum followed by its weight. MISS is speed less BLEND; SMOOTH the speed itself; CHOP the size
# of its steps; ROUGH the size of its misses; FLAT how often it repeats exactly.
MISS_SHORT, MISS_HOURS, MISS_DAY, MISS_WEEK, SMOOTH, CHOP, ROUGH, FLAT = range(PREVIOUS + 1, PREVIOUS + 17, 2)
WIDTH = FLAT + 2
_HOURS = np.array([0.25, 1.5, 12, 96, 0.25, 0.5, 6, 1])  # for which each of them remembers


class Scales(NamedTuple):
    """What the feed's slot and measure mean to the kernels."""

    hours: float  # in a slot
    ten: float  # 10 km/h in the feed's unit
    keep: Floats  # [running mean]: the share that outlasts one slot
    noise: float  # see `Measure`
    swing: float

    @classmethod
    def of(cls, slots_per_day: int, measure: Measure) -> "Scales":
        hours = 24 / slots_per_day
        keep = np.asarray(np.exp(-np.minimum(hours / _HOURS, 1)), np.float32)
        return cls(hours, measure.ten, keep, measure.noise, measure.swing)


@inner
def size(scales: Scales, row: Floats, end: Floats, away: int) -> float:
    """The measure's scale at a cell, in tens. A reading `away` slots off may show that it is busier than it seems."""
    level = max(row[context.BLEND] + max(end[SPEED] - end[context.BLEND], 0.0) / (1 + away * scales.hours), 0.0)
    return float(np.sqrt(1 + (scales.noise * level + (scales.swing * level) ** 2) / scales.ten**2))


@inner
def move(end: Floats, row: Floats, speed: np.float32, elapsed: int, keep: Floats) -> None:
    """Move an end to a reading `elapsed` slots away, whose context is `row`. An end of zeros is a fresh one."""
    previous = end[SPEED] if end[SMOOTH + 1] else speed
    miss = speed - row[context.BLEND]
    flat = np.float32(speed == previous and end[SMOOTH + 1] > 0)
    values = (miss, miss, miss, miss, speed, abs(speed - previous), abs(miss), flat)
    for n in range(len(values)):
        left = keep[n] if elapsed == 1 else np.float32(keep[n] ** min(elapsed, 10_000))
        at = MISS_SHORT + 2 * n
        end[at], end[at + 1] = left * end[at] + values[n], left * end[at + 1] + 1
    for column in range(context.WIDTH):
        end[column] = row[column]
    end[SPEED], end[PREVIOUS] = speed, previous


@inner
def mean(end: Floats, column: int, prior: float) -> float:
    """A running mean, shrunk as though `prior` readings of zero had been seen as well."""
    return float(end[column] / (end[column + 1] + prior + 1e-6))


@inner
def growth(row: Floats, end: Floats) -> float:
    """The usual size of a residual at a cell, over that at an end of its gap."""
    return float(min(row[context.SCALE] / end[context.SCALE], 2.0)) if end[context.SCALE] > 0 else 1.0
