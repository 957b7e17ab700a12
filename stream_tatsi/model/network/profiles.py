"""The base that live values start from: TATSI's forecast for a day, blended with like days' readings.

A day's own readings never enter its profile, so residuals in history look like residuals live.
"""

from typing import Any, NamedTuple

import numpy as np

from stream_tatsi.model.network.residuals import coded, softened
from stream_tatsi.numerics.arrays import Array, Floats, Ints
from stream_tatsi.numerics.compiled import inner, kernel, light_kernel
from stream_tatsi.numerics.matmul import COLUMNS, ROWS, WIDE, aligned, multiply, padded
from stream_tatsi.numerics.simd import load, splat, store, times, times_plus
from stream_tatsi.settings.measures import Relations

_OTHER_KIND, _SAME_WEEKDAY, _FADE_DAYS = 0.04, 1.7, 14.0
_PROFILE_HOURS, _SPREAD_HOURS = 0.3, 0.6
# By the slots between two readings: the weight of their squared difference, taken back to one slot, and of the pair.
_STEP_WEIGHTS = (np.maximum(np.arange(61.0), 1)[:, None] ** [-2.2, -1.5]).astype(np.float32)

# Columns of a sensor's summary: its mean speed, the mean of its speeds above that, the usual size of its residual,
# the usual size of its change from one slot to the next, and how many days' worth of readings it has.
MEAN, TOP, SPREAD, STEP, HISTORY = range(5)
SUMMARY_WIDTH = HISTORY + 1


class Sources(NamedTuple):
    """What profiles are made from. A "day or target" is each day of the speeds, then each day to be described."""

    weights: Floats  # [day or target, day], from `like_days`
    sensor_factor: Floats  # [sensor, component]
    day_factor: Floats  # [day or target, component], forecast from like days
    slot_factor: Floats  # [slot, component]
    counted: Floats  # [day]: 1 if its residuals count towards their usual size, else 0


class Profiles(NamedTuple):
    """Each sensor's typical day."""

    base: Floats  # [target, slot, sensor]
    scale: Floats  # [slot, sensor]: the usual size of a residual
    summary: Floats  # [sensor, SUMMARY_WIDTH]
    archive: Array  # [sensor, slot / stride, day]: speed in 64ths of TOP, plus 128 where it was not observed


def is_weekend(days: Any) -> Any:
    """For a date ordinal, or an array of them."""
    return (days - 1) % 7 >= 5


def like_days(targets: Ints, days: Ints) -> Floats:
    """How much each of `days` says about each target, [target, day]. Days are date ordinals."""
    target, day = targets[:, None], days[None, :]
    same_kind = is_weekend(target) == is_weekend(day)
    weights = np.where(same_kind, 1, _OTHER_KIND) * np.where((target - day) % 7, 1, _SAME_WEEKDAY)
    weights *= np.exp(-np.minimum(np.abs(target - day), 60) / _FADE_DAYS) * (target != day)
    return np.asarray(weights, np.float32)


def forecast_rows(day_factor: Floats, weights: Floats) -> Floats:
    """Day factors as the weighted mean of like days; a lone day stands for itself."""
    share = weights.astype(np.float64) + 1e-9
    share /= share.sum(axis=1, keepdims=True)
    return np.asarray((share[:, :, None] * day_factor).sum(axis=1), np.float32)


@light_kernel
def _smooth(table: Floats, hours: float) -> None:
    """A two-sided exponential mean down the rows, which are one day's slots and wrap at midnight.

    The columns are a multiple of COLUMNS.
    """
    slots, width = table.shape
    share = np.float32(np.exp(-24 / (slots * hours)))
    keep, take, run_in = splat(share, WIDE), splat(np.float32(1) - share, WIDE), max(slots // 8, 2)
    for column in range(0, width, len(WIDE)):
        for direction in (1, -1):
            carry, row = splat(np.float32(0), WIDE), (-run_in if direction == 1 else run_in - 1) % slots
            for step in range(-run_in, slots):
                carry = times_plus(keep, carry, times(take, load(table, row * width + column, WIDE)))
                if step >= 0:
                    store(table, row * width + column, carry)
                row += direction
                row = 0 if row == slots else slots - 1 if row < 0 else row


@inner
def _sum_from(speeds: Floats, least: np.float32) -> tuple[float, int]:
    """The sum and the number of the speeds that are at least so high."""
    total, count = 0.0, 0
    for k in range(len(speeds)):
        total += speeds[k] if speeds[k] >= least else 0.0
        count += speeds[k] >= least
    return total, count


@inner
def _summarise(speeds: Floats, ten: float, summary: Floats) -> None:
    flat = speeds.reshape(-1)
    total, seen = _sum_from(flat, np.float32(-1))
    summary[MEAN] = total / seen if seen else 5 * ten
    total, fast = _sum_from(flat, summary[MEAN])
    summary[TOP] = max(total / fast if fast else summary[MEAN], 0.1 * ten)
    squares, steps = np.float32(0.25 * ten * ten), np.float32(1)
    last = -1
    for at in range(len(flat)):
        if flat[at] == flat[at]:
            # Readings further apart count for little, but a slow sensor has no others.
            if last >= 0 and at - last < len(_STEP_WEIGHTS):
                squares += _STEP_WEIGHTS[at - last, 0] * (flat[at] - flat[last]) ** 2
                steps += _STEP_WEIGHTS[at - last, 1]
            last = at
    summary[STEP] = np.sqrt(squares / steps)
    summary[HISTORY] = seen / speeds.shape[1]


@inner
def _has_any(present: Floats) -> bool:
    day = 0
    while day < len(present) and not present[day]:
        day += 1
    return day < len(present)


@inner
def _bridge_unreported(profile: Floats, present: Floats) -> None:
    """Straight lines over the slots in which a slow sensor never reports, where smoothing would leave steps."""
    slots, last = len(profile), -1
    for k in range(slots + slots // 6):
        if _has_any(present[k if k < slots else k - slots]):
            if last >= 0 and k - last <= slots // 6:
                for between in range(last + 1, k):
                    share = np.float32((between - last) / (k - last))
                    for target in range(profile.shape[1]):
                        start = profile[last % slots, target]
                        profile[between % slots, target] = start + share * (profile[k % slots, target] - start)
            last = k


@kernel
def _profile(
    filled: Floats, present: Floats, mixer: Floats, slots: int, mean: np.float32, weight: Floats, profile: Floats
) -> None:
    """[slot, day or target]: like days' smoothed mean, sharpened or softened as far as predicts a left-out day."""
    days, wide = mixer.shape
    multiply(filled, mixer, profile, False)
    multiply(present, mixer, weight, False)
    _smooth(profile[:slots], _PROFILE_HOURS)
    _smooth(weight[:slots], _PROFILE_HOURS)
    prior = np.float32(1e-3)
    blur = weight  # whose room is free once it has been divided by
    sharp, soft = profile.reshape(-1), blur.reshape(-1)  # rows this short would not be vectorised
    for n in range(slots * wide):
        sharp[n] = (sharp[n] + prior * mean) / (soft[n] + prior)
    _bridge_unreported(profile[:slots], present)
    for n in range(slots * wide):
        soft[n] = sharp[n]
    _smooth(blur[:slots], _PROFILE_HOURS)
    agreement = size = np.float32(0)
    for k in range(slots):
        for day in range(days):
            detail = present[k, day] * (profile[k, day] - blur[k, day])
            agreement += detail * (filled[k, day] - profile[k, day])
            size += detail * detail
    # A prior of two days' worth keeps a short history from deciding much.
    sharpen = np.float32(min(max(float(agreement / (size + 1)) * days / (days + 2), -1.0), 1.5))
    for n in range(slots * wide):
        sharp[n] = max(sharp[n] + sharpen * (sharp[n] - soft[n]), np.float32(0))


@kernel
def typical_days(
    speeds: Floats, first: int, sources: Sources, ten: float, stride: int, relations: Relations, out: Profiles,
    residuals: Array,
) -> None:  # fmt: skip
    """Describe the sensors from `first` on, which have these speeds[sensor, day, slot].

    The archive, base and scale are left out if the archive has no rows, and so are residuals[sensor, day, slot].
    """
    weights, sensor, rows, slot, counted = sources
    base, scale, summary, archive = out
    _, days, slots = speeds.shape
    rank, tall, wide = sensor.shape[1], padded(slots, ROWS), padded(len(weights), COLUMNS)
    mixer, loadings, shapes = aligned(days, wide), aligned(rank, wide), aligned(tall, rank)
    for day in range(days):
        for target in range(len(weights)):
            mixer[day, target] = weights[target, day]
    for k in range(slots):
        for r in range(rank):
            shapes[k, r] = slot[k, r]
    filled, present = aligned(tall, days), aligned(tall, days)
    usual, profile, spare = aligned(tall, wide), aligned(tall, wide), aligned(tall, wide)
    blended, typical = usual.reshape(-1), profile.reshape(-1)
    errors, line, shrink = aligned(slots, COLUMNS), np.empty(slots, np.float32), np.empty(slots, np.float32)
    share, softening = np.float32(relations.tatsi_share), np.float32(relations.softening)
    for i in range(first, first + len(speeds)):
        own = speeds[i - first]
        _summarise(own, ten, summary[i])
        for day in range(days):
            for k in range(slots):
                seen = own[day, k] == own[day, k]
                filled[k, day], present[k, day] = own[day, k] if seen else np.float32(0), np.float32(seen)
        _profile(filled, present, mixer, slots, summary[i, MEAN], spare, profile)
        for r in range(rank):
            for target in range(len(weights)):
                loadings[r, target] = sensor[i, r] * rows[target, r]
        multiply(shapes, loadings, usual, False)
        ceiling, all_squares, readings = np.float32(2) * summary[i, TOP], 0.5 * ten * ten, 1.0
        for n in range(slots * wide):
            blended[n] = typical[n] + share * (min(blended[n], ceiling) - typical[n])
        for k in range(slots):
            for target in range(len(base) if len(archive) else 0):
                base[target, k, i] = usual[k, days + target]
            squares = count = np.float32(0)
            for day in range(days):
                squares += counted[day] * present[k, day] * (filled[k, day] - usual[k, day]) ** 2
                count += counted[day] * present[k, day]
            errors[k, 0], errors[k, 1] = squares, count
            all_squares, readings = all_squares + float(squares), readings + float(count)
        overall = all_squares / readings
        summary[i, SPREAD] = np.sqrt(overall)
        _smooth(errors, _SPREAD_HOURS)
        level = overall**0.2
        for k in range(slots):
            # Only part of the way to this hour's own variance, which rests on few days.
            size = level * np.float32((errors[k, 0] + overall) / (errors[k, 1] + 1)) ** np.float32(0.3)
            shrink[k] = 1 / size
            if len(archive):
                scale[k, i] = size
        to_code = np.float32(64) / summary[i, TOP]
        for k in range(0, slots if len(archive) else 0, stride):
            for day in range(days):
                value = filled[k, day] if present[k, day] else usual[k, day]
                if not present[k, day] and k and present[k - 1, day]:
                    value = filled[k - 1, day]
                code = min(int(value * to_code + np.float32(0.5)), 127)
                archive[i, k // stride, day] = code if present[k, day] else code + 128
        for day in range(days if len(residuals) else 0):
            for k in range(slots):
                line[k] = usual[k, day]
            readings_then, codes = own[day], residuals[i, day]
            for k in range(slots):
                codes[k] = coded(softened((readings_then[k] - line[k]) * shrink[k], softening))
