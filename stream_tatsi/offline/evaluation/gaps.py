"""Hide known speeds, and score the product beside simple methods on the second half of the data."""

import operator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from stream_tatsi.engine.refits import in_thread
from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.numerics.arrays import Array, Bools, Floats
from stream_tatsi.numerics.compiled import thread_count
from stream_tatsi.offline import baselines
from stream_tatsi.offline.evaluation.alone import PairedEngine
from stream_tatsi.offline.evaluation.scores import ALONE, FEWEST_CELLS, PRODUCT, Evaluation, Example, Trial
from stream_tatsi.offline.final import final_values
from stream_tatsi.offline.live import Advance, for_back_test, live_values
from stream_tatsi.offline.table import PATTERNS, SpeedTable
from stream_tatsi.settings import changed

TOO_LITTLE = "There is too little data to score. Give at least two days of readings; two weeks are better."
_GAP_EDGES = [1, 2, 3, 5, 9, 17, 33, 65, 129, 2**31]
# Passes run side by side on a table of this many cells. A smaller one is done before another process has started,
# and a larger one would need too much memory.
_SIDE_BY_SIDE = range(50_000, 25_000_000)


class _Pass(NamedTuple):
    trial: Trial
    gaps: Array  # each cell's slots since a reading
    examples: list[Example]


def examples_of(table: SpeedTable, hidden: Bools, scored: Bools, values: Floats, length: int) -> list[Example]:
    """Two stretches of `length` slots: the one of median error, and one at the 90th percentile."""
    squared = np.where(scored, values[0] - table.speeds, 0) ** 2
    starts = np.flatnonzero((table.positions % length == 0) | (np.arange(len(table.days)) == 0))
    counts = np.add.reduceat(scored, starts, axis=1, dtype=np.int64)
    sensors, stretches = np.nonzero(counts >= max(counts.max() // 3, 1))
    order = np.argsort(np.add.reduceat(squared, starts, axis=1)[sensors, stretches] / counts[sensors, stretches])
    examples = []
    for at in order[[len(order) // 2, len(order) * 9 // 10]]:
        sensor, start = sensors[at], int(starts[stretches[at]])
        part = slice(max(start - length // 8, 0), start + length + length // 8)
        shown = table.speeds[sensor, part].copy(), hidden[sensor, part].copy(), values[:, sensor, part].copy()
        examples.append(Example(table.feed.ids[sensor], table.feed.slots.start + part.start, *shown))
    return examples


def _ours(table: SpeedTable, rest: Feed, final: bool) -> tuple[Floats, Floats]:
    """The product's values with their bounds, and TATSI's alone."""
    rest = replace(rest, settings=changed(rest.settings, model={"correction": True}))
    if final:
        plain = replace(rest, summary=Summary(), settings=changed(rest.settings, model={"correction": False}))
        return table.gather(final_values(rest)), table.gather(final_values(plain))[0]
    # An example may begin more than a day before the scored half.
    unwanted = table.speeds.shape[1] // 2 - 2 * rest.grid.per_day
    # On one core, a refit's own thread would only be in the way.
    launch = in_thread if thread_count(rest.settings.model.threads) > 1 else operator.call
    engine = PairedEngine(for_back_test(rest.settings, readings=True), table, unwanted, launch)
    values = table.gather(live_values(rest, engine=engine))
    return values, np.where(np.isnan(engine.alone), values[0], engine.alone)


def _one_pass(table: SpeedTable, pattern: str, seed: int, final: bool) -> _Pass | None:
    hidden, feed = table.hide(pattern, seed), table.feed
    rest, shown = replace(table.without(hidden), summary=Summary()), np.where(hidden, np.float32(np.nan), table.speeds)
    if not len(rest):
        return None
    values, alone = _ours(table, rest, final)
    guesses = {PRODUCT: values[0], ALONE: alone}
    if final:
        guesses["interpolation"] = baselines.interpolation(shown)
    else:
        guesses["last value"] = baselines.last_value(shown)
    guesses["typical day"] = baselines.typical_day(shown, table.days, table.positions, final)
    if not final:
        guesses["fading"] = baselines.fading(shown, guesses["typical day"], feed.grid.per_day)
    if feed.settings.measure.is_demand:
        guesses["regression"] = baselines.regression(shown, guesses["typical day"])
    scored = hidden & ~np.isnan(table.speeds + sum(guesses.values()))
    scored[:, : scored.shape[1] // 2] = False
    if scored.sum() < FEWEST_CELLS:
        return None
    gaps = (np.arange(shown.shape[1], dtype=np.int32) - baselines.latest_reading(shown))[scored]
    examples = examples_of(table, hidden, scored, values, feed.grid.per_day // (3 if pattern == "points" else 1))
    return _Pass(Trial.of(table.speeds, guesses, values[1:], table.days, scored), gaps, examples)


def evaluate(feed: Feed, seed: int = 1, final: bool = False, progress: Advance = lambda share: None) -> Evaluation:
    table, threads = SpeedTable.of(feed), thread_count(feed.settings.model.threads)
    jobs = min(threads, len(PATTERNS)) if table.speeds.size in _SIDE_BY_SIDE else 1
    each = replace(table, feed=replace(feed, settings=changed(feed.settings, model={"threads": threads // jobs})))
    run, passes = Parallel(jobs, return_as="generator", max_nbytes=None), dict[str, _Pass]()
    done = run(delayed(_one_pass)(each, pattern, seed, final) for pattern in PATTERNS)
    for count, (pattern, found) in enumerate(zip(PATTERNS, done, strict=True), 1):
        passes |= {pattern: found} if found else {}
        progress(count / len(PATTERNS))
    if not passes:
        raise InputError(TOO_LITTLE)
    days, pooled = table.scored_days, Trial.joined([one.trial for one in passes.values()])
    gaps, missing = np.concatenate([one.gaps for one in passes.values()]), table.own_gaps()
    bands = {low: (gaps >= low) & (gaps < high) for low, high in pairwise(_GAP_EDGES)}
    return Evaluation(
        feed,
        "final" if final else "live",
        {pattern: one.trial.score(days) for pattern, one in passes.items()},
        PATTERNS,
        {pattern: one.examples for pattern, one in passes.items()},
        seed,
        {low: pooled.score(days, band) for low, band in bands.items() if band.sum() >= FEWEST_CELLS},
        {low: int(missing[low:high].sum()) for low, high in pairwise(_GAP_EDGES) if low < len(missing)},
    )
