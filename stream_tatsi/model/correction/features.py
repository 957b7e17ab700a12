"""The corrector's inputs for one cell, in tens of km/h.

A row is terms, which the corrector weighs and adds to a plain first guess, then cues, from which it
decides the weights. A live row draws on the end before the gap. A bridge row draws on both ends.

Checkpoints know features by name. Add or drop them freely, but give a new name to one whose meaning changes.
"""

from enum import IntEnum

import numpy as np

from stream_tatsi.model.correction import gap_ends as e
from stream_tatsi.model.correction.corrector import Features
from stream_tatsi.model.network import context as c
from stream_tatsi.numerics.arrays import Floats
from stream_tatsi.numerics.compiled import inner


class OwnTerm(IntEnum):
    """From the cell's own context: how far each estimate lies from the first guess or from the blend."""

    CONSTANT = 0
    BASE = 1
    TATSI = 2
    TOP = 3
    LEVEL = 4
    ANALOG = 5
    CHANGE = 6
    LEAD = 7
    SHIFT = 8
    TREND = 9
    NEIGHBOURS = 10


class OwnCue(IntEnum):
    """From the cell's own context: how variable the sensor is, and how much the other sensors say."""

    SCALE = 0
    ANALOG_SPREAD = 1
    SPREAD = 2
    STEP = 3
    LEVEL_DOUBT = 4
    CONGESTION = 5
    TOP = 6
    YOUTH = 7
    NEIGHBOURS = 8
    SHIFT = 9
    DISAGREEMENT = 10
    BLACKOUT = 11


class EndTerm(IntEnum):
    """From one end of the gap: how the sensor stood then, and how its context has changed since."""

    SPEED = 0
    MISS = 1
    LAST_STEP = 2
    SMOOTH = 3
    MISS_SHORT = 4
    MISS_HOURS = 5
    MISS_DAY = 6
    MISS_WEEK = 7
    BASE_CHANGE = 8
    DRIFT = 9
    LEVEL_CHANGE = 10
    CHANGE_CHANGE = 11
    COMPONENT_CHANGE = 12
    ANALOG_CHANGE = 13
    SHIFT = 14
    GROWTH = 15


class EndCue(IntEnum):
    """From one end of the gap: how far away it is, and how steady the sensor was."""

    INVERSE_GAP = 0
    CLOSENESS = 1
    FADE = 2
    CHOP = 3
    ROUGH = 4
    FLAT = 5
    CONGESTION = 6
    MISS = 7
    LAST_STEP = 8
    MISS_HOURS = 9
    DRIFT = 10


def _names(prefix: str, columns: type[IntEnum]) -> tuple[str, ...]:
    return tuple(f"{prefix}.{column.name.lower()}" for column in columns)


LIVE = Features(_names("own", OwnTerm) + _names("before", EndTerm), _names("own", OwnCue) + _names("before", EndCue))
BRIDGE = Features(
    (*LIVE.terms, *_names("after", EndTerm), "next.trend", "next.shift", "next.lead"),
    (*LIVE.cues, *_names("after", EndCue), "ends.apart"),
)

# As plain numbers, for the kernels.
_OWN_TERMS, _OWN_CUES, _END_CUES = len(OwnTerm), len(OwnCue), len(EndCue)
LIVE_TERMS, LIVE_WIDTH = len(LIVE.terms), LIVE.width
BRIDGE_TERMS, BRIDGE_WIDTH = len(BRIDGE.terms), BRIDGE.width
_NEXT_TREND, _NEXT_SHIFT = BRIDGE.terms.index("next.trend"), BRIDGE.terms.index("next.shift")
_NEXT_LEAD = BRIDGE.terms.index("next.lead")
_ENDS_APART = BRIDGE_TERMS + BRIDGE.cues.index("ends.apart")

FAR = 1_000_000  # the distance to an end that does not exist


@inner
def _size(value: float) -> np.float32:
    """About the logarithm, at a fraction of its cost."""
    return np.float32(4 * np.sqrt(np.sqrt(np.float32(value) + np.float32(0.02))) - 3.6)


@inner
def _own(row: Floats, dark: bool, guess: float, ten: float, terms: Floats, cues: Floats) -> None:
    others, per = row[c.BLEND] - row[c.BASE], 1 / ten
    terms[OwnTerm.CONSTANT] = 1
    terms[OwnTerm.BASE] = (row[c.BASE] - guess) * per
    terms[OwnTerm.TATSI] = (row[c.TATSI] - row[c.BASE]) * per
    terms[OwnTerm.TOP] = (row[c.TOP] - guess) * per / 2
    terms[OwnTerm.LEVEL] = (row[c.LEVEL] - others) * per
    terms[OwnTerm.ANALOG] = (row[c.ANALOG] - others) * per
    terms[OwnTerm.CHANGE] = (row[c.CHANGE] - others) * per
    terms[OwnTerm.LEAD] = (row[c.LEAD] - others) * per / 2
    terms[OwnTerm.SHIFT] = row[c.SHIFT] * per
    terms[OwnTerm.TREND] = row[c.TREND] * per
    terms[OwnTerm.NEIGHBOURS] = others * per
    cues[OwnCue.SCALE] = _size(row[c.SCALE] * per)
    cues[OwnCue.ANALOG_SPREAD] = _size(row[c.ANALOG_SD] * per)
    cues[OwnCue.SPREAD] = _size(row[c.SPREAD] * per)
    cues[OwnCue.STEP] = _size(row[c.STEP] * per)
    cues[OwnCue.LEVEL_DOUBT] = 4 * row[c.LEVEL_SD] / row[c.SCALE] - 2
    cues[OwnCue.CONGESTION] = 3 * guess / row[c.TOP] - 2.5
    cues[OwnCue.TOP] = row[c.TOP] * per / 3 - 2
    cues[OwnCue.YOUTH] = 2 / (1 + row[c.HISTORY])
    cues[OwnCue.NEIGHBOURS] = others * per
    cues[OwnCue.SHIFT] = row[c.SHIFT] * per * 2
    cues[OwnCue.DISAGREEMENT] = (row[c.ANALOG] - row[c.LEVEL]) * per
    cues[OwnCue.BLACKOUT] = 2 * dark


@inner
def _from_end(
    row: Floats, end: Floats, gap: int, hours: float, guess: float, ten: float, terms: Floats, cues: Floats
) -> None:
    """What one end of the gap says. `gap` is negative for the later end."""
    away, per = abs(gap) * hours, 1 / ten
    near = 1 / (1 + away / 3) ** 2
    fade, speed = near * per, end[e.SPEED]
    leak = np.exp(-min(away, 48) / c.DRIFT_HOURS)
    drift = row[c.DRIFT] - leak * end[c.DRIFT] if gap > 0 else leak * row[c.DRIFT] - end[c.DRIFT]
    terms[EndTerm.SPEED] = (speed - guess) * fade
    terms[EndTerm.MISS] = (speed - end[c.BLEND]) * fade
    terms[EndTerm.LAST_STEP] = (end[e.PREVIOUS] - speed) * fade
    terms[EndTerm.SMOOTH] = (e.mean(end, e.SMOOTH, 0) - speed) * fade
    terms[EndTerm.MISS_SHORT] = e.mean(end, e.MISS_SHORT, 0) * fade
    terms[EndTerm.MISS_HOURS] = e.mean(end, e.MISS_HOURS, 1) * fade
    terms[EndTerm.MISS_DAY] = e.mean(end, e.MISS_DAY, 1 / hours) * per
    terms[EndTerm.MISS_WEEK] = e.mean(end, e.MISS_WEEK, 6 / hours) * per * 2
    terms[EndTerm.BASE_CHANGE] = (row[c.BASE] - end[c.BASE]) * fade
    terms[EndTerm.DRIFT] = drift * fade
    terms[EndTerm.LEVEL_CHANGE] = (row[c.LEVEL] - end[c.LEVEL]) * fade
    terms[EndTerm.CHANGE_CHANGE] = (row[c.CHANGE] - end[c.CHANGE]) * fade
    terms[EndTerm.COMPONENT_CHANGE] = (row[c.COMPONENT] - end[c.COMPONENT]) * fade
    terms[EndTerm.ANALOG_CHANGE] = (row[c.ANALOG] - end[c.ANALOG]) * fade
    terms[EndTerm.SHIFT] = end[c.SHIFT] * fade
    terms[EndTerm.GROWTH] = (speed - end[c.BASE]) * (e.growth(row, end) - 1) * fade
    cues[EndCue.INVERSE_GAP] = 2 / abs(gap)
    cues[EndCue.CLOSENESS] = 2 / (1 + 2 * away)
    cues[EndCue.FADE] = 2 * near - 1
    cues[EndCue.CHOP] = _size(e.mean(end, e.CHOP, 0) * per) * near
    cues[EndCue.ROUGH] = _size(e.mean(end, e.ROUGH, 0) * per)
    cues[EndCue.FLAT] = 2 * e.mean(end, e.FLAT, 0.1) * near
    cues[EndCue.CONGESTION] = (3 * speed / row[c.TOP] - 2.5) * near
    cues[EndCue.MISS] = terms[EndTerm.MISS]
    cues[EndCue.LAST_STEP] = terms[EndTerm.LAST_STEP] * 2
    cues[EndCue.MISS_HOURS] = terms[EndTerm.MISS_HOURS]
    cues[EndCue.DRIFT] = terms[EndTerm.DRIFT]


@inner
def lasting(row: Floats, gap: int, hours: float) -> float:
    """The share of a miss that is still there `gap` slots on, before any training."""
    noise = min((row[c.STEP] / row[c.SPREAD]) ** 2 / 2, 0.6)
    return float((1 - noise) * np.exp(-min((gap - 1) * hours / 0.9, 30)))


@inner
def _bias(end: Floats, gap: int, hours: float) -> float:
    """What is left of the last day's mean miss. It says little about the next day."""
    return 0.4 * e.mean(end, e.MISS_DAY, 1 / hours) / (1 + ((gap - 1) * hours / 3) ** 2)


@inner
def live_row(row: Floats, end: Floats, gap: int, dark: bool, hours: float, ten: float, out: Floats) -> float:
    """Fill `out`, and return the first guess."""
    share = lasting(row, gap, hours)
    guess = row[c.BLEND] + share * (end[e.SPEED] - end[c.BLEND]) + (1 - share) * _bias(end, gap, hours)
    cues = out[LIVE_TERMS:]
    _own(row, dark, guess, ten, out, cues)
    _from_end(row, end, gap, hours, guess, ten, out[_OWN_TERMS:], cues[_OWN_CUES:])
    return float(guess)


@inner
def bridge_row(
    row: Floats, following: Floats, before: Floats, since: int, after: Floats, until: int, dark: bool,
    hours: float, ten: float, out: Floats,
) -> float:  # fmt: skip
    """As `live_row`, for a cell `since` slots after one reading and `until` slots before the next."""
    left, right = lasting(row, since, hours), lasting(row, until, hours)
    apart = 1 - (left * right) ** 2  # weights of an Ornstein-Uhlenbeck bridge
    left, right = left * (1 - right * right) / apart, right * (1 - left * left) / apart
    guess = row[c.BLEND] + (1 - left - right) * _bias(before, since, hours)
    guess += left * (before[e.SPEED] - before[c.BLEND]) + right * (after[e.SPEED] - after[c.BLEND])
    cues = out[BRIDGE_TERMS:]
    _own(row, dark, guess, ten, out, cues)
    _from_end(row, before, since, hours, guess, ten, out[_OWN_TERMS:], cues[_OWN_CUES:])
    _from_end(row, after, -until, hours, guess, ten, out[LIVE_TERMS:], cues[_OWN_CUES + _END_CUES :])
    out[_NEXT_TREND] = 0 if dark else following[c.TREND] / ten
    out[_NEXT_SHIFT] = 0 if dark else following[c.SHIFT] / ten
    out[_NEXT_LEAD] = 0 if dark else (following[c.LEAD] - row[c.LEAD]) / ten
    out[_ENDS_APART] = abs(after[e.SPEED] - before[e.SPEED]) / ten / (1 + (since + until) * hours)
    return float(guess)
