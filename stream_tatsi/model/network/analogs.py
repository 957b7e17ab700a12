"""What a sensor read on other days, near this hour, when its neighbours looked as they do now.

Jams are not linear: a queue reaches a sensor or it does not. Looking the situation up catches that.
"""

from typing import NamedTuple

import numpy as np

from stream_tatsi.arrays import Array, Floats
from stream_tatsi.model.network.kriging import Estimate
from stream_tatsi.model.network.profiles import TOP
from stream_tatsi.model.numerics.compiled import light_kernel

NEIGHBOURS = 6
_REACH_HOURS = 2.5
_TELLING = 1.5  # a neighbour with a correlation of 1 / this is enough to tell the hour by


class Archive(NamedTuple):
    """The days to look in, and whose speeds to compare."""

    speeds: Array  # [sensor, place in the day, day], coded as `Profiles.archive`
    summary: Floats  # [sensor, SUMMARY_WIDTH]
    likeness: Floats  # [day]: how like today each is
    neighbours: Array  # [sensor, n], best first; -1 for none
    strength: Floats  # [sensor, n]: their correlations


def look_up(past: Archive, hour: float, speeds: Floats, trust: Floats, base: Floats, out: Estimate) -> None:
    """Weighted mean (less `base`) and deviation of each sensor's archived speeds.

    A cell's weight is that of its day and hour, times (1 + distance / typical distance)^-4.
    """
    _look_up(past, hour, speeds, trust, base, np.empty((2, past.speeds[:1].size), np.float32), out)


@light_kernel
def _look_up(
    past: Archive, hour: float, speeds: Floats, trust: Floats, base: Floats, room: Floats, out: Estimate
) -> None:
    archive, summary, likeness, neighbours, strength = past
    mean, deviation = out
    sensors, places, days = archive.shape
    here, reach = hour / 24 * places, _REACH_HOURS / 24 * places
    first, last = max(int(here - reach), 0), min(int(here + reach) + 1, places)
    near, distance = room[0, : (last - first) * days], room[1, : (last - first) * days]
    for place in range(first, last):
        closeness = np.exp(-2 * ((place - here) / reach) ** 2)
        for day in range(days):
            near[(place - first) * days + day] = closeness * likeness[day]
    cells = archive.reshape(sensors, places * days)
    zero, one = np.float32(0), np.float32(1)
    for i in range(sensors):
        distance[:], told = 0, 0.0
        for n in range(NEIGHBOURS):
            j = neighbours[i, n]
            if j < 0:
                break
            unit = summary[j, TOP] / np.float32(64)
            weight = trust[j] * (strength[i, n] / strength[i, 0] * unit) ** 2
            told = max(told, float(trust[j] * strength[i, n]))
            now, theirs = speeds[j] / unit, cells[j, first * days : last * days]
            for k in range(len(distance)):
                off = np.float32(np.int32(theirs[k] & 127)) - now
                distance[k] += weight * off * off
        own, unit = cells[i, first * days : last * days], summary[i, TOP] / np.float32(64)
        floor = np.float32(9) * unit * unit
        total = inverse = np.float32(1e-6)
        for k in range(len(distance)):
            total += near[k]
            inverse += near[k] / (distance[k] + floor)
        typical, centre = total / inverse, base[i] / unit
        # A little weight on the base itself settles the case of no analogs at all.
        weights, first_moment, second_moment = np.float32(0.02), zero, one
        plain_weights, plain_moment = np.float32(0.02), zero
        for k in range(len(distance)):
            plain = near[k] if own[k] < 128 else zero
            fit = typical / (typical + distance[k])
            weight = plain * (fit * fit) * (fit * fit)
            off = np.float32(np.int32(own[k])) - centre
            plain_weights += plain
            plain_moment += plain * off
            weights += weight
            first_moment += weight * off
            second_moment += weight * off * off
        shift = first_moment / weights
        # Neighbours that say nothing leave only a blur of the hours around, which flattens every rush hour.
        mean[i] = (shift - max(1 - _TELLING * told, 0.0) * plain_moment / plain_weights) * unit
        deviation[i] = np.sqrt(max(second_moment / weights - shift * shift, zero)) * unit
