"""Values for a finished stretch of days, using everything on both sides of each gap.

The parts are the live ones. What differs: a day's base draws on later days too, neighbours' short gaps
are bridged first, and the corrector trains on the whole stretch before it answers.
"""

from collections.abc import Callable

import numpy as np

from stream_tatsi.model.correction import features, gap_ends, intervals, pace
from stream_tatsi.model.correction.cases import Around, Pretence, bridge_case
from stream_tatsi.model.correction.corrector import Corrector, packed
from stream_tatsi.model.correction.gap_ends import Scales
from stream_tatsi.model.correction.intervals import Cases
from stream_tatsi.model.correction.pretended import chance
from stream_tatsi.model.factors import Factors, fit_factors
from stream_tatsi.model.network import context
from stream_tatsi.model.network.daily import learn_network
from stream_tatsi.model.network.slot_factor import Components
from stream_tatsi.numerics.arrays import Array, Bools, Floats, Ints
from stream_tatsi.numerics.compiled import kernel, thread_count
from stream_tatsi.settings import ModelSettings, Settings

# Neighbours are learned without the days that they are used on. A small table can afford to leave out fewer at a time.
_FEWEST_FOLDS, _CELLS_FOR_FOLDS = 5, 3_000_000
_EXAMPLES, _STEPS, _CHECK_ONE_IN = 400_000, 4000, 7
_MOST_DARK = 0.5  # of the pretended gaps, that are blackouts
_SHORT_GAP, _SHORT_HOURS = 3, 0.75
_AHEAD_HOURS = 1 / 6  # how far on to look at the neighbours: a queue may reach them later
# Columns of a cell: its slot, those of its gap's ends (-1 for none), and whether to pretend a blackout.
_SLOT, _BEFORE, _AFTER, _DARK = range(4)


@kernel
def _nearest_readings(speeds: Floats) -> tuple[Ints, Ints]:
    """For each slot, the nearest reading at or before it and at or after it; -1 for none."""
    before, after = np.full(len(speeds), -1), np.full(len(speeds), -1)
    for t in range(len(speeds)):
        before[t] = t if speeds[t] == speeds[t] else before[t - 1] if t else -1
    for t in range(len(speeds) - 1, -1, -1):
        after[t] = t if speeds[t] == speeds[t] else after[t + 1] if t + 1 < len(speeds) else -1
    return before, after


@kernel
def _patched(speeds: Floats, longest: int, lit: Bools) -> Floats:
    """[sensor, slot] to [slot, sensor], with gaps up to `longest` interpolated in the slots that are `lit`."""
    result = np.empty((speeds.shape[1], len(speeds)), np.float32)
    for i in range(len(speeds)):
        own = speeds[i]
        before, after = _nearest_readings(own)
        for t in range(len(own)):
            a, b = before[t], after[t]
            short = lit[t] and 0 <= a < t < b <= a + longest + 1
            result[t, i] = own[a] + (own[b] - own[a]) * (t - a) / (b - a) if short else own[t]
    return result


def _real_gaps(speeds: Floats) -> Ints:
    """Every missing cell."""
    before, after = _nearest_readings(speeds)
    missing = np.flatnonzero(np.isnan(speeds))
    return np.column_stack((missing, before[missing], after[missing], np.zeros_like(missing)))


@kernel
def _pretended_gaps(speeds: Floats, seen: Ints, count: int, longest: int, dark: float, seed: int, sensor: int) -> Ints:
    before, after = _nearest_readings(speeds)
    cells = np.empty((min(count, 3 * len(seen)), 4), np.int64)
    for n in range(len(cells)):
        t = seen[int(chance(seed, sensor, 0, n) * len(seen))]
        length = int(np.exp(max(1.2 * chance(seed, sensor, 1, n) - 0.2, 0) * np.log(longest)))
        first = t - int(chance(seed, sensor, 2, n) * length)
        cells[n, _SLOT], cells[n, _DARK] = t, chance(seed, sensor, 3, n) < dark
        cells[n, _BEFORE] = before[first - 1] if first > 0 else -1
        cells[n, _AFTER] = after[first + length] if first + length < len(speeds) else -1
    return cells


@kernel
def _fill_cases(
    rows: Floats, speeds: Floats, seen: Ints, cells: Ints, scales: Scales, pretence: Pretence, cases: Cases
) -> None:
    """For one sensor's `cells`, from its context rows[slot], its speeds[slot], and the slots that have one."""
    ends = np.empty((2, len(speeds), gap_ends.WIDTH), np.float32)  # reached forwards, and backwards
    for side in range(2):
        end, last = np.zeros(gap_ends.WIDTH, np.float32), 0
        for n in range(len(seen)):
            t = seen[-1 - n] if side else seen[n]
            gap_ends.move(end, rows[t], speeds[t], max(abs(t - last), 1), scales.keep)
            last = t
            for column in range(gap_ends.WIDTH):
                ends[side, t, column] = end[column]
    spare, nothing = np.empty(context.WIDTH, np.float32), np.zeros(gap_ends.WIDTH, np.float32)
    following, ahead = np.zeros(context.WIDTH, np.float32), max(round(_AHEAD_HOURS / scales.hours), 1)
    for n in range(len(cells)):
        t, a, b = cells[n, _SLOT], cells[n, _BEFORE], cells[n, _AFTER]
        since, until = t - a if a >= 0 else features.FAR, b - t if b >= 0 else features.FAR
        before, after = ends[0, a] if a >= 0 else nothing, ends[1, b] if b >= 0 else nothing
        later = rows[min(t + ahead, len(rows) - 1)]
        following[context.TREND] = later[context.BLEND] - rows[t, context.BLEND]
        following[context.SHIFT] = later[context.DRIFT] - rows[t, context.DRIFT]
        following[context.LEAD] = rows[min(t + 2 * ahead, len(rows) - 1), context.LEAD]
        cell = Around(rows[t], following, before, since, after, until)
        bridge_case(cases, n, cell, speeds[t], scales, pretence, spare)


def _factorise(tensor: Floats, days: Ints, wanted: Ints, settings: ModelSettings) -> tuple[Factors, list[Floats]]:
    """TATSI on some days, and its three factors with a row for each of the `wanted` days."""
    factors = fit_factors(tensor, days, None, settings, retune=False)
    factors = fit_factors(tensor, days, factors, settings, retune=True, iterations=60)
    return factors, [factors.sensor, factors.day_rows(wanted), factors.slot]


def _contexts(
    speeds: Floats, tensor: Floats, days: Ints, places: Ints, settings: Settings, step: Callable[[], None]
) -> Array:
    """[sensor, slot, column], at half precision because this is the largest array there is."""
    model, ten, per_day = settings.model, settings.measure.ten, tensor.shape[2]
    # A blackout is left as it is, so that the corrector knows it for one.
    heard, threads = np.count_nonzero(speeds == speeds, axis=0), thread_count(model.threads)
    patched = _patched(speeds, min(_SHORT_GAP, int(_SHORT_HOURS * per_day / 24)), heard > 0.05 * heard.max())
    result = np.empty((*speeds.shape, context.WIDTH), np.float16)
    wanted = np.unique(places[:, 0])
    folds = min(max(_FEWEST_FOLDS, _CELLS_FOR_FOLDS // tensor.size), len(wanted))
    for fold in range(folds):
        targets = wanted[fold::folds]
        unseen = np.isin(days, targets)
        if unseen.all() or not model.correction:
            factors, matrices = _factorise(tensor, days, days, model)
        else:  # or TATSI would have seen the very cells that the corrector practises on
            factors, matrices = _factorise(np.ascontiguousarray(tensor[:, ~unseen]), days[~unseen], days, model)
        left_out = unseen & (len(days) > 2)
        network = learn_network(tensor, days, matrices, targets, settings.measure, model.seed, threads, left_out)
        for target, day in enumerate(targets):
            slots = np.flatnonzero(places[:, 0] == day)
            tatsi = Components.of(factors.sensor, factors.day_rows(np.array([day]))[0], factors.slot)
            memory = context.with_rows(None, np.arange(len(speeds)), len(speeds))
            rows = np.empty((len(slots), len(speeds), context.WIDTH), np.float32)
            # Running in from the evening before gives the day's first slots their recent past.
            for t in range(max(slots[0] - per_day // 8, 0), slots[-1] + 1):
                position = int(places[t, 1])
                moment = context.Moment(network, target, position, tatsi)
                rows[max(t - slots[0], 0)], memory = context.describe(patched[t], moment, 24 / per_day, ten, memory)
            result[:, slots[0] : slots[-1] + 1] = rows.transpose(1, 0, 2)
            step()
    return result


def complete(
    speeds: Floats, tensor: Floats, days: Ints, places: Ints, settings: Settings,
    step: Callable[[], None] = lambda: None,
) -> Floats:  # fmt: skip
    """[sensor, slot, (speed, lower, upper)] for the missing cells of speeds[sensor, slot].

    Every sensor has a reading. `tensor` and `days` are the same readings by day and position, and
    places[slot] is (day, position). `step` is called once for each day.
    """
    contexts = _contexts(speeds, tensor, days, places, settings, step)
    per_day, ten, seed = tensor.shape[2], settings.measure.ten, settings.model.seed
    correct, scales = settings.model.correction, Scales.of(per_day, settings.measure)

    def cases_of(i: int, seen: Ints, cells: Ints, shortest: int = 1) -> Cases:
        pretence = Pretence(cells[:, _DARK] > 0, shortest, not correct)
        cases = intervals.new_cases(len(cells), features.BRIDGE_WIDTH)
        _fill_cases(contexts[i].astype(np.float32), speeds[i], seen, cells, scales, pretence, cases)
        return cases

    # Blackouts are practised only as far as there are any to fill.
    unheard = (contexts[:, :, context.NEWS_AGE] > 0)[np.isnan(speeds)]
    dark = min(2 * np.count_nonzero(unheard) / max(len(unheard), 1), _MOST_DARK)
    training, checks, steps = [], [], pace.Pace(scales.hours)
    for i, own in enumerate(speeds):
        steps.add(np.diff(seen := np.flatnonzero(own == own)))
        cells = _pretended_gaps(own, seen, -(-_EXAMPLES // len(speeds)), 3 * per_day // 2, dark, seed, i)
        examples, guesses = cases_of(i, seen, cells)
        # Whole stretches are kept for calibration: cells next to a trained one would flatter it.
        check = (cells[:, _SLOT] // max(per_day // 4, 1) + i) % _CHECK_ONE_IN == 0
        training.append(packed(examples[~check]))
        checks.append((examples[check], guesses[check], own[cells[check, _SLOT]]))
    corrector = Corrector.new(features.BRIDGE, seed).trained([np.concatenate(training)], _STEPS, [seed], correct)
    calibration, limits = intervals.new_calibration(), intervals.Range.of(settings.measure)

    examples, guesses, truth = (np.concatenate(column) for column in zip(*checks, strict=True))
    outputs, order = corrector.apply(examples, correct), np.random.default_rng(seed).permutation(len(truth))
    for part in np.array_split(order, len(order) // 32 + 1):
        estimates = intervals.estimate(guesses[part], outputs[part], calibration, ten, limits, len(speeds))
        intervals.calibrate(guesses[part], outputs[part], estimates, truth[part], ten, calibration, live=False)

    steps.age()
    result, shortest = np.full((*speeds.shape, 3), np.nan, np.float32), steps.shortest if correct else 1
    for i, own in enumerate(speeds):
        cells = _real_gaps(own)
        examples, guesses = cases_of(i, np.flatnonzero(own == own), cells, shortest)
        outputs = corrector.apply(examples, correct)
        result[i, cells[:, _SLOT]] = intervals.estimate(guesses, outputs, calibration, ten, limits, len(speeds))
    return result
