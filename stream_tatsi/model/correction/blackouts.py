"""Gaps in which the neighbours are silent too.

Other sensors then have nothing new to say, so the cell's context is made from what they said at the gap's end. Any
pretended gap can be treated in the same way, which lets the corrector practise on blackouts before it has met one.
"""

import numpy as np

from stream_tatsi.model.network import context as c
from stream_tatsi.numerics.arrays import Floats
from stream_tatsi.numerics.compiled import inner

PRACTISED, BRIDGED = 0.4, 0.1  # the shares of pretended gaps, and of pretended bridges, that are made blackouts
_FADE_HOURS, _STALE_NEWS_HOURS = 1.5, 0.75
_OPINIONS = c.LEVEL, c.CHANGE, c.COMPONENT, c.ANALOG, c.LEAD


@inner
def is_blackout(row: Floats, gap: int, hours: float) -> bool:
    """Whether next to none of the neighbours has reported for half of the gap, or for so long that it hardly matters.

    A sensor may have fallen silent before they did. It knows no more for that than the others in the blackout.
    """
    return bool(2 * row[c.NEWS_AGE] >= gap or row[c.NEWS_AGE] * hours >= _STALE_NEWS_HOURS)


@inner
def in_the_dark(row: Floats, before: Floats, since: int, after: Floats, until: int, hours: float, out: Floats) -> None:
    """Fill `out` with a cell's context, its neighbours silent from `since` slots before it to `until` after."""
    left, right = np.exp(-min(since * hours / _FADE_HOURS, 30)), np.exp(-min(until * hours / _FADE_HOURS, 30))
    apart = 1 - (left * right) ** 2
    left, right = left * (1 - right * right) / apart, right * (1 - left * left) / apart
    for column in range(c.WIDTH):
        out[column] = row[column]
    for column in _OPINIONS:
        out[column] = left * before[column] + right * after[column]
    for column in (c.BLEND, c.TATSI):
        out[column] = row[c.BASE] + left * (before[column] - before[c.BASE]) + right * (after[column] - after[c.BASE])
    out[c.SHIFT] = out[c.TREND] = 0
    out[c.DRIFT] = before[c.DRIFT] * np.exp(-min(since * hours, 48) / c.DRIFT_HOURS)
    out[c.LEVEL_SD] = out[c.ANALOG_SD] = row[c.SCALE]
