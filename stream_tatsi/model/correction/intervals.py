"""Turning the corrector's output into speeds with 90% intervals, both calibrated on fresh readings."""

from typing import NamedTuple

import numpy as np

from stream_tatsi.model.correction.corrector import CORRECTION, DOWN, ERROR, TARGETS, UP, USUAL_ERROR
from stream_tatsi.model.correction.gap_ends import Scales
from stream_tatsi.model.network import context
from stream_tatsi.numerics.arrays import Array, Floats, Ints
from stream_tatsi.numerics.compiled import inner, kernel, light_kernel
from stream_tatsi.settings.measures import Measure

COVERAGE = 0.9
_BAND_HOURS = np.array([0.25, 0.75, 2, 5])  # gaps are calibrated in bands of length, and blackouts apart

SPEED, LOWER, UPPER = range(3)  # columns of an estimate
# Columns of a guess: the speed, the measure's scale there in tens, the usual error on that scale, its gap's band, and
# that gap's hours. The rest are for a gap shorter than any between readings: the plainest estimate, and the shares of
# the way and of the interval to take.
_GUESS, _SIZE, _USUAL, _BAND, _HOURS, _PLAIN, _WAY, _NARROWING = range(8)
_CHANGE_POWER = 0.7  # the squared change in a speed grows about as this power of the time that has passed
_NARROWING_POWER = 0.42  # of that square: a little under its root, since the changes have heavy tails
# In tens of km/h: a first guess's usual error in a long gap, and how much less it is just after a reading.
_LONG_GAP_ERROR, _SHORT_GAP_GAIN = 0.9, 0.55

# Columns of a band's calibration. _STRETCH is the logarithm of a factor on the interval. The last two are
# running sums of correction * needed correction, and of correction².
_STRETCH, _CHECKS, _AGREEMENT, _BOLDNESS = range(4)
_BANDS = len(_BAND_HOURS) + 2
CALIBRATION_SHAPE = 2 * _BANDS, _BOLDNESS + 1
# The least step of a band's stretch. Blackouts get fewer checks, and live ones must keep up with traffic.
_STEP, _DARK_STEP = 0.003, 0.012
_STALE_HOURS, _STALE_STRETCH = 12.0, 0.06
_TRUST_CHECKS = 20_000


class Cases(NamedTuple):
    """Cells as the corrector sees them."""

    examples: Floats  # [cell, features and TARGETS]; the error is NaN where there is no reading to compare with
    guesses: Floats  # [cell, column]


class Range(NamedTuple):
    """Where an estimate may lie."""

    lowest: float
    highest: float

    @classmethod
    def of(cls, measure: Measure) -> "Range":
        return cls(float(measure.lowest), float(measure.highest))


def new_calibration() -> Array:
    return np.zeros(CALIBRATION_SHAPE)


def new_cases(count: int, width: int) -> Cases:
    return Cases(np.empty((count, width + TARGETS), np.float32), np.empty((count, _NARROWING + 1), np.float32))


@inner
def note_guess(
    cases: Cases, n: int, guess: float, truth: np.float32, gap: int, dark: bool, scales: Scales, size: float
) -> None:
    band = int(gap > 1) + _BANDS * int(dark)
    for limit in _BAND_HOURS:
        band += gap > 1 and gap * scales.hours > limit
    cases.guesses[n, _GUESS], cases.guesses[n, _BAND] = guess, band
    cases.guesses[n, _HOURS] = (gap - 1) * scales.hours
    cases.guesses[n, _WAY], cases.guesses[n, _SIZE] = 1, size
    cases.guesses[n, _USUAL] = _LONG_GAP_ERROR - _SHORT_GAP_GAIN / (1 + gap * scales.hours)
    cases.examples[n, ERROR], cases.examples[n, USUAL_ERROR] = (
        (truth - guess) / (scales.ten * size),
        cases.guesses[n, _USUAL],
    )


@light_kernel
def note_guesses(cases: Cases, guesses: Floats, gaps: Ints, scales: Scales, sizes: Floats) -> None:
    """For cases whose truth is yet to come. Until `errors` are put in their place, they have none."""
    for n in range(len(guesses)):
        note_guess(cases, n, float(guesses[n]), guesses[n], gaps[n], False, scales, float(sizes[n]))
        cases.guesses[n, _PLAIN] = cases.guesses[n, _NARROWING] = 0


def errors(guesses: Floats, truth: Floats, ten: float) -> Floats:
    return np.asarray((truth - guesses[:, _GUESS]) / (ten * guesses[:, _SIZE]))


@inner
def note_nearer(cases: Cases, n: int, plain: float, nearness: float, row: Floats) -> None:
    """The cell's gap is only `nearness` times as long as its features say. `row` is its context."""
    way = nearness**_CHANGE_POWER
    noise = min(0.75 * (row[context.STEP] / row[context.SPREAD]) ** 2, 1.0)  # is as large after a minute as after ten
    cases.guesses[n, _PLAIN], cases.guesses[n, _WAY] = plain, way
    cases.guesses[n, _NARROWING] = (noise + (1 - noise) * way) ** _NARROWING_POWER


@kernel
def estimate(guesses: Floats, outputs: Floats, calibration: Array, ten: float, limits: Range, sensors: int) -> Floats:
    """[cell, (SPEED, LOWER, UPPER)], inside the plausible range."""
    result = np.empty((len(guesses), 3), np.float32)
    for n in range(len(guesses)):
        band = calibration[int(guesses[n, _BAND])]
        # A corrector that has overfitted, as it can on a handful of sensors, is believed only in part.
        trust = min(max((band[_AGREEMENT] + 0.5) / (band[_BOLDNESS] + 1), 0.0), 1.0)
        # Long gaps overlap, so with few sensors the corrector has had few independent examples of them.
        trust /= 1 + min(guesses[n, _HOURS], 12) / sensors
        scale = ten * guesses[n, _SIZE]
        speed = guesses[n, _GUESS] + scale * trust * outputs[n, CORRECTION]
        width = scale * guesses[n, _USUAL] * np.exp(band[_STRETCH])
        if guesses[n, _WAY] < 1:
            speed = guesses[n, _PLAIN] + guesses[n, _WAY] * (speed - guesses[n, _PLAIN])
            width *= guesses[n, _NARROWING]
        result[n, SPEED] = speed = min(max(speed, limits.lowest), limits.highest)
        result[n, LOWER] = max(speed - max(width * outputs[n, DOWN], 0.02), 0)
        result[n, UPPER] = min(speed + max(width * outputs[n, UP], 0.02), limits.highest)
    return result


@light_kernel
def allow_for_staleness(guesses: Floats, estimates: Floats, limits: Range) -> None:
    """Widen the intervals of real gaps of about a day or more.

    Refits go on seeing a sensor that is only pretended to be silent, so its long gaps look easier than they are.
    """
    for n in range(len(guesses)):
        if guesses[n, _HOURS] > _STALE_HOURS:
            speed, more = estimates[n, SPEED], _STALE_STRETCH * min(guesses[n, _HOURS] / _STALE_HOURS - 1, 1)
            estimates[n, LOWER] = max(estimates[n, LOWER] - more * (speed - estimates[n, LOWER]), 0)
            estimates[n, UPPER] = min(estimates[n, UPPER] + more * (estimates[n, UPPER] - speed), limits.highest)


@light_kernel
def calibrate(
    guesses: Floats, outputs: Floats, estimates: Floats, truth: Floats, ten: float, calibration: Array, live: bool
) -> None:
    """Stretch after each miss and shrink after each hit, so that misses settle at one in ten."""
    for n in range(len(truth)):
        band = calibration[int(guesses[n, _BAND])]
        missed = not estimates[n, LOWER] <= truth[n] <= estimates[n, UPPER]
        band[_CHECKS] += 1
        step = max(0.3 / np.sqrt(band[_CHECKS] + 4), _DARK_STEP if live and guesses[n, _BAND] >= _BANDS else _STEP)
        band[_STRETCH] = min(max(band[_STRETCH] + step * (missed - (1 - COVERAGE)), -3), 3)
        needed, fade = (
            (truth[n] - guesses[n, _GUESS]) / (ten * guesses[n, _SIZE]),
            1 - 1 / min(band[_CHECKS] / 2 + 200, _TRUST_CHECKS),
        )
        band[_AGREEMENT] = fade * band[_AGREEMENT] + outputs[n, CORRECTION] * needed
        band[_BOLDNESS] = fade * band[_BOLDNESS] + outputs[n, CORRECTION] ** 2
