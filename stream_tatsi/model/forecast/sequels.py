"""What came next on other days, near this hour, when a sensor and its neighbours looked as they do now."""

from typing import NamedTuple

import numpy as np

from stream_tatsi.model.network.analogs import NEIGHBOURS, Archive
from stream_tatsi.model.network.profiles import TOP
from stream_tatsi.numerics.arrays import Array, Floats, Ints
from stream_tatsi.numerics.compiled import inner, kernel

_RADIUS_HOURS, _EARLIER_HOURS = 2.5, 0.25
_EARLIER_WEIGHT = 0.3  # of the sensor's own speed a little earlier, where its speed now has 1
_PRIOR = np.float32(0.02)  # the weight of no change, which settles the case of no analogs at all


class Sequels(NamedTuple):
    """Each is [row, horizon]."""

    speed: Floats  # the analogs' mean
    change: Floats  # their mean change
    deviation: Floats
    weight: Floats  # how many there are, counted by how alike they are


def look_up(past: Archive, hour: float, hours_ahead: Array, rows: Ints, now: Floats, earlier: Floats) -> Sequels:
    """`now` and `earlier` are every sensor's speeds, read or estimated, with NaN where there are none."""
    _, places, _ = past.speeds.shape
    here, radius = hour / 24 * places, max(_RADIUS_HOURS / 24 * places, 1.0)
    back = max(round(_EARLIER_HOURS / 24 * places), 1)
    near = np.arange(max(int(here - radius), back), min(int(here + radius) + 1, places))
    closeness = np.outer(np.exp(-2 * ((near - here) / radius) ** 2), past.likeness).astype(np.float32).ravel()
    ahead = np.maximum(np.rint(hours_ahead / 24 * places), 1).astype(np.int64)
    found = Sequels(*np.empty((len(Sequels._fields), len(rows), len(ahead)), np.float32))
    _look_up(past, closeness, int(near[0]), back, ahead, rows, now, earlier, found)
    return found


@inner
def _add_distance(codes: Array, speed: float, unit: float, weight: float, distance: Floats) -> None:
    code, factor = np.float32(speed / unit), np.float32(weight * unit * unit)
    for k in range(len(distance) if speed == speed else 0):
        off = np.float32(np.int32(codes[k] & 127)) - code
        distance[k] += factor * off * off


@inner
def _add_moments(weights: Floats, then: Array, later: Array, code: np.float32, sums: Floats) -> None:
    total = after = before = squares = np.float32(0)
    for k in range(min(len(weights), len(later))):
        weight = weights[k] if later[k] < 128 else np.float32(0)
        off = np.float32(np.int32(later[k])) - code
        total, after, squares = total + weight, after + weight * off, squares + weight * off * off
        before += weight * (np.float32(np.int32(then[k])) - code)
    sums[0], sums[1], sums[2], sums[3] = sums[0] + total, sums[1] + after, sums[2] + before, sums[3] + squares


@kernel
def _look_up(
    past: Archive, closeness: Floats, first: int, back: int, ahead: Ints, rows: Ints, now: Floats, earlier: Floats,
    out: Sequels,
) -> None:  # fmt: skip
    archive, summary, _, neighbours, strength = past
    sensors, places, days = archive.shape
    cells, start, total = archive.reshape(sensors, places * days), first * days, closeness.sum() + 1e-6
    distance, weights, sums = np.empty_like(closeness), np.empty_like(closeness), np.empty(4, np.float32)
    for n, i in enumerate(rows):
        own, unit = cells[i, start:], summary[i, TOP] / 64
        distance[:] = 0
        _add_distance(own, now[i], unit, 1.0, distance)
        _add_distance(cells[i, start - back * days :], earlier[i], unit, _EARLIER_WEIGHT, distance)
        for rank in range(NEIGHBOURS):
            j = neighbours[i, rank]
            if j >= 0:
                _add_distance(cells[j, start:], now[j], summary[j, TOP] / 64, strength[i, rank] ** 2, distance)
        # Weights fall with distance as they do for the analogs of a gap.
        floor, inverse = np.float32(9 * unit * unit), np.float32(1e-6)
        for k in range(len(distance)):
            inverse += closeness[k] / (distance[k] + floor)
        typical, code = np.float32(total / inverse), np.float32(now[i] / unit)
        for k in range(len(distance)):
            fit = typical / (typical + distance[k])
            weights[k] = (closeness[k] if own[k] < 128 else np.float32(0)) * (fit * fit) * (fit * fit)
        for at in range(len(ahead)):
            sums[:] = 0
            today = max((places - first - ahead[at]) * days, 0)  # cells whose sequel comes before midnight
            _add_moments(weights[:today], own, own[ahead[at] * days :], code, sums)
            tomorrow = cells[i, max(first + ahead[at] - places, 0) * days + 1 :]
            _add_moments(weights[today:], own[today:], tomorrow, code, sums)
            weight = sums[0] + _PRIOR
            after = sums[1] / weight
            out.speed[n, at], out.change[n, at] = (code + after) * unit, (after - sums[2] / weight) * unit
            out.deviation[n, at] = np.sqrt(max(sums[3] / weight - after * after, 0.0)) * unit
            out.weight[n, at] = weight
