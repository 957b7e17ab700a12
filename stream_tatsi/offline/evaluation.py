"""Hide known speeds, and score the product beside simple methods on the second half of the data."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.numerics.arrays import Array, Bools, Floats
from stream_tatsi.offline import baselines
from stream_tatsi.offline.final import final_values
from stream_tatsi.offline.live import Advance, live_values
from stream_tatsi.offline.table import PATTERNS, SpeedTable
from stream_tatsi.settings import changed

PRODUCT, ALONE = "stream-tatsi", "TATSI alone"
_GAP_EDGES = [1, 2, 3, 5, 9, 17, 33, 65, 129, 2**31]
_FEWEST = 10


@dataclass(frozen=True)
class Score:
    cells: int
    rmse: dict[str, float]
    mae: dict[str, float]
    coverage: float
    width: float
    mean_error: float
    mean: float  # of the truth

    @property
    def bias(self) -> float:
        """By what share our total is too high."""
        return self.mean_error / self.mean if self.mean else float("nan")

    @property
    def ratio(self) -> float:
        """Our RMSE over the best simple method's."""
        simple = min(error for name, error in self.rmse.items() if name not in (PRODUCT, ALONE))
        return self.rmse[PRODUCT] / simple if simple else float("nan")


@dataclass(frozen=True)
class Example:
    sensor: str
    first_slot: int
    truth: Floats
    hidden: Bools
    values: Floats  # [(speed, lower, upper), slot]


@dataclass(frozen=True)
class Evaluation:
    feed: Feed
    seed: int
    final: bool
    scores: dict[str, Score]  # by pattern
    by_gap: dict[int, Score]  # by the shortest gap in each band, all patterns together
    examples: dict[str, list[Example]]
    own_gaps: dict[int, int]  # the data's own missing cells, in the same bands


def _score(errors: dict[str, Array], covered: Array, widths: Array, truth: Array, which: Array | slice) -> Score:
    picked = {name: error[which].astype(np.float64) for name, error in errors.items()}
    return Score(
        len(picked[PRODUCT]),
        {name: float(np.sqrt(np.mean(error**2))) for name, error in picked.items()},
        {name: float(np.mean(np.abs(error))) for name, error in picked.items()},
        float(covered[which].mean()),
        float(widths[which].mean()),
        float(picked[PRODUCT].mean()),
        float(truth[which].mean(dtype=np.float64)),
    )


def _examples(table: SpeedTable, hidden: Bools, scored: Bools, values: Floats, pattern: str) -> list[Example]:
    """Two stretches of a day each: the one of median error, and one at the 90th percentile."""
    length = table.feed.grid.per_day // (3 if pattern == "points" else 1)
    squared = np.where(scored, values[0] - table.speeds, 0) ** 2
    starts = np.flatnonzero((table.positions % length == 0) | (np.arange(len(table.days)) == 0))
    counts = np.add.reduceat(scored, starts, axis=1, dtype=np.int64)
    sensors, stretches = np.nonzero(counts >= max(counts.max() // 3, 1))
    order = np.argsort(np.add.reduceat(squared, starts, axis=1)[sensors, stretches] / counts[sensors, stretches])
    examples = []
    for at in order[[len(order) // 2, len(order) * 9 // 10]]:
        sensor, start = sensors[at], int(starts[stretches[at]])
        part = slice(max(start - length // 8, 0), start + length + length // 8)
        shown = table.speeds[sensor, part], hidden[sensor, part], values[:, sensor, part].copy()
        examples.append(Example(table.feed.ids[sensor], table.feed.slots.start + part.start, *shown))
    return examples


def _share(progress: Advance, runs_done: int, share: float) -> None:
    progress((runs_done + share) / (2 * len(PATTERNS)))


def evaluate(feed: Feed, seed: int = 1, final: bool = False, progress: Advance = lambda share: None) -> Evaluation:
    table = SpeedTable.of(feed)
    scores, examples, pooled = {}, {}, []
    for number, pattern in enumerate(PATTERNS):
        hidden = table.hide(pattern, seed)
        rest, shown = table.without(hidden), np.where(hidden, np.float32(np.nan), table.speeds)
        if not len(rest):
            continue
        runs: list[Floats] = []
        for correct in (True, False):
            variant = replace(rest, summary=Summary(), settings=changed(rest.settings, model={"correction": correct}))
            share = partial(_share, progress, 2 * number + len(runs))
            runs.append(table.gather((final_values if final else live_values)(variant, share)))
        guesses = {PRODUCT: runs[0][0], ALONE: runs[1][0]}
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
        if scored.sum() < _FEWEST:
            continue
        truth, lower, upper = table.speeds[scored], runs[0][1][scored], runs[0][2][scored]
        errors = {name: guess[scored] - truth for name, guess in guesses.items()}
        gaps = (np.arange(shown.shape[1], dtype=np.int32) - baselines.latest_reading(shown))[scored]
        pooled.append((errors, (lower <= truth) & (truth <= upper), upper - lower, truth, gaps))
        scores[pattern] = _score(*pooled[-1][:4], slice(None))
        examples[pattern] = _examples(table, hidden, scored, runs[0], pattern)
    if not pooled:
        raise InputError("There is too little data to score. Give at least two days of readings; a week is better.")

    errors = {name: np.concatenate([part[0][name] for part in pooled]) for name in pooled[0][0]}
    covered, widths, truth, gaps = (np.concatenate(column) for column in list(zip(*pooled, strict=True))[1:])
    bands = {low: (gaps >= low) & (gaps < high) for low, high in pairwise(_GAP_EDGES)}
    by_gap = {low: _score(errors, covered, widths, truth, band) for low, band in bands.items() if band.sum() >= _FEWEST}
    missing = table.own_gaps()
    own = {low: int(missing[low:high].sum()) for low, high in pairwise(_GAP_EDGES) if low < len(missing)}
    return Evaluation(feed, seed, final, scores, by_gap, examples, own)
