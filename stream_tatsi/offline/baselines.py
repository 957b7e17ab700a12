"""The simple methods that an imputer has to beat. Tables are [sensor, slot], NaN where missing."""

import numpy as np
from scipy.ndimage import convolve1d

from stream_tatsi.model.network.profiles import is_weekend
from stream_tatsi.numerics.arrays import Floats, Ints

_KEPT, _FADE_HOURS = 0.92, 1.2
_NEIGHBOURS, _AT_ONCE = 4, 256


def latest_reading(speeds: Floats) -> Ints:
    """The index of each cell's last reading, its own included; -1 before the first."""
    indices = np.where(np.isnan(speeds), -1, np.arange(speeds.shape[1], dtype=np.int32))
    return np.asarray(np.maximum.accumulate(indices, axis=1))


def last_value(speeds: Floats) -> Floats:
    return np.take_along_axis(speeds, np.maximum(latest_reading(speeds), 0), axis=1)


def interpolation(speeds: Floats) -> Floats:
    result = speeds.copy()
    for own in result:
        missing = np.isnan(own)
        if not missing.all():
            own[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), own[~missing])
    return result


def typical_day(speeds: Floats, days: Ints, positions: Ints, hindsight: bool = False) -> Floats:
    """The mean at that time on earlier days (or all), those of the other kind counting a tenth.

    `days` and `positions` place each slot. Where no day has a reading at that time, the sensor's mean.
    """
    sums = np.zeros((2, 2, len(speeds), positions.max() + 1))  # [weekend, total or count, ...]
    result = np.empty_like(speeds)
    slots_of = {day: np.flatnonzero(days == day) for day in np.unique(days).tolist()}

    def add(day: int) -> None:
        own = speeds[:, slots_of[day]]
        sums[int(is_weekend(day))][:, :, positions[slots_of[day]]] += np.nan_to_num(own), ~np.isnan(own)

    for day in slots_of if hindsight else ():
        add(day)
    for day, slots in slots_of.items():
        kind = int(is_weekend(day))
        total, count = sums[kind] + 0.1 * sums[1 - kind]
        with np.errstate(invalid="ignore"):
            overall = total.sum(axis=1, keepdims=True) / count.sum(axis=1, keepdims=True)
            result[:, slots] = np.where(count > 0, total / count, overall)[:, positions[slots]]
        if not hindsight:
            add(day)
    return result


def delayed(table: Floats, slots: int) -> Floats:
    """Each cell as it was so many slots before."""
    return np.pad(table, ((0, 0), (slots, 0)), constant_values=np.nan)[:, : table.shape[1]]


def fading(speeds: Floats, typical: Floats, per_day: int, ahead: int = 0) -> Floats:
    """The typical day, smoothed over half an hour, plus the last reading's residual from it, which fades.

    As a forecast, it knows no reading of the last `ahead` slots.
    """
    radius, known = max(per_day // 96, 1), ~np.isnan(typical)
    weights = radius + 1.0 - np.abs(np.arange(-radius, radius + 1))
    total, count = (
        convolve1d(part, weights, mode="nearest") for part in (np.nan_to_num(typical), known * np.float32(1))
    )
    smooth = np.where(known, total / np.maximum(count, 1), np.float32(np.nan))
    residuals = delayed(speeds - smooth, ahead)
    hours = (np.arange(speeds.shape[1], dtype=np.int32) - latest_reading(residuals) + ahead) * np.float32(24 / per_day)
    return np.asarray(smooth + np.nan_to_num(last_value(residuals)) * _KEPT * np.exp(-hours / _FADE_HOURS), np.float32)


def regression(values: Floats, otherwise: Floats) -> Floats:
    """Caltrans's method: the median of what a straight line on each of the most alike sensors gives.

    The lines are fitted on the first half of the slots.
    """
    early, result = values[:, : values.shape[1] // 2].astype(np.float64), otherwise.copy()
    has, known = (~np.isnan(early)).astype(np.float64), np.nan_to_num(early)
    for first in range(0, len(values), _AT_ONCE):
        rows = slice(first, first + _AT_ONCE)
        # Each is [sensor, neighbour], over the slots in which both have a value.
        count = np.maximum(has[rows] @ has.T, 1)
        y, x = known[rows] @ has.T / count, has[rows] @ known.T / count
        yy, xx = known[rows] ** 2 @ has.T / count - y**2, has[rows] @ (known**2).T / count - x**2
        xy = known[rows] @ known.T / count - x * y
        likeness = np.where((xx > 1e-9) & (yy > 1e-9), xy / np.sqrt(np.maximum(xx * yy, 1e-18)), 0)
        for at, row in enumerate(range(len(values))[rows]):
            likeness[at, row] = 0
            if len(best := [n for n in np.argsort(-likeness[at])[:_NEIGHBOURS] if likeness[at, n] > 0]):
                lines = y[at, best, None] + (xy[at, best] / xx[at, best])[:, None] * (values[best] - x[at, best, None])
                some = ~np.isnan(lines).all(axis=0)
                result[row, some] = np.maximum(np.nanmedian(lines[:, some], axis=0), 0)
    return result
