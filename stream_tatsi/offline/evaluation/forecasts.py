"""Score the forecasts that the daemon would have made, beside simple methods, on the second half of the data."""

import warnings

import numpy as np

from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.numerics.arrays import Bools, Floats
from stream_tatsi.offline import baselines
from stream_tatsi.offline.evaluation.gaps import TOO_LITTLE, examples_of
from stream_tatsi.offline.evaluation.scores import FEWEST_CELLS, PRODUCT, Evaluation, Trial, Turn
from stream_tatsi.offline.live import Advance, live_forecasts
from stream_tatsi.offline.table import MAX_CELLS, SpeedTable
from stream_tatsi.settings.types import show_duration

# A sensor's free flow is the speed that this per cent of its readings are under. A jam is under the first share of
# that, and free flow over the second, so that a speed which hovers on one line is neither.
FREE_FLOW, JAM, CLEAR = 85, 0.6, 0.75
BEGINS, ENDS = "a jam begins", "a jam ends"


def _gathered(table: SpeedTable, steps: tuple[int, ...], progress: Advance) -> Floats:
    """[horizon, (speed, lower, upper), sensor, the slot that is forecast]."""
    feed, (sensors, slots) = table.feed, table.speeds.shape
    if len(steps) * table.speeds.size > MAX_CELLS:
        raise InputError(f"That is over {MAX_CELLS:,} forecasts to score. Give fewer horizons, or a shorter period.")
    result = np.full((len(steps), 3, sensors, slots), np.nan, np.float32)
    for part in live_forecasts(feed, progress):
        target, issued = (feed.grid.slots_of(1000 * one.astype(np.int64)) for one in (part.timestamp, part.issued))
        rows = feed.ids.searchsorted(part.sensor_id).clip(max=sensors - 1)
        kept = (feed.ids[rows] == part.sensor_id) & (target < feed.slots.stop)  # listed stations have no truth
        horizons, values = (
            np.searchsorted(steps, target + 1 - issued),
            np.column_stack([part.speed, part.lower, part.upper]),
        )
        result[horizons[kept], :, rows[kept], target[kept] - feed.slots.start] = values[kept]
    return result


def _turns(table: SpeedTable, now: Floats, ours: Floats) -> dict[str, tuple[Bools, Bools]]:
    """The cells in which a jam has begun or ended since `now`, and those in which we foresaw that."""
    with warnings.catch_warnings(action="ignore"):  # of sensors without any speed
        free = np.nanpercentile(table.speeds, FREE_FLOW, axis=1, keepdims=True)
    is_slow = ours < (JAM + CLEAR) / 2 * free
    return {
        BEGINS: ((now > CLEAR * free) & (table.speeds < JAM * free), is_slow),
        ENDS: ((now < JAM * free) & (table.speeds > CLEAR * free), ~is_slow),
    }


def evaluate_forecasts(feed: Feed, progress: Advance = lambda share: None) -> Evaluation:
    table, slot = SpeedTable.of(feed), feed.settings.time.slot
    steps, truth, days = feed.settings.forecast.steps(slot), table.speeds, table.scored_days
    typical, last = baselines.typical_day(truth, table.days, table.positions), baselines.last_value(truth)
    scores, examples, turns = {}, {}, {}
    for step, values in zip(steps, _gathered(table, steps, progress), strict=True):
        name, fading = show_duration(step * slot), baselines.fading(truth, typical, feed.grid.per_day, step)
        guesses = {
            PRODUCT: values[0],
            "last value": baselines.delayed(last, step),
            "typical day": typical,
            "fading": fading,
        }
        scored = ~np.isnan(truth + sum(guesses.values()))
        scored[:, : scored.shape[1] // 2] = False
        if scored.sum() < FEWEST_CELLS:
            continue
        scores[name] = (trial := Trial.of(truth, guesses, values[1:], table.days, scored)).score(days)
        examples[name] = examples_of(table, ~np.isnan(values[0]), scored, values, feed.grid.per_day)
        cases = {} if feed.settings.measure.is_demand else _turns(table, baselines.delayed(truth, step), values[0])
        for case, (cells, foreseen) in cases.items():
            if (which := cells[scored]).sum() >= FEWEST_CELLS:
                turns[name, case] = Turn(trial.score(days, which), float(foreseen[scored][which].mean()))
    if not scores:
        raise InputError(TOO_LITTLE)
    return Evaluation(feed, "forecast", scores, {name: f"{name} ahead" for name in scores}, examples, turns=turns)
