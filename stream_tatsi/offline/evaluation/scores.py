"""Errors beside the simple methods', and how far their ratio can be trusted."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.numerics.arrays import Array, Bools, Floats

PRODUCT, ALONE = "stream-tatsi", "TATSI alone"
FEWEST_CELLS, FEWEST_DAYS = 10, 3  # for a score, and for a range
_RESAMPLES, _RANGE = 2000, (5, 95)


class Ratio(NamedTuple):
    """Our RMSE over the best simple method's."""

    value: float
    low: float  # these two are NaN with too few days
    high: float


@dataclass(frozen=True)
class Score:
    cells: int
    rmse: dict[str, float]
    mae: dict[str, float]
    coverage: float
    width: float
    mean_error: float
    mean: float  # of the truth
    by_day: Array  # [day of the scored period, (ours, each simple method's)]: sums of squared errors

    @property
    def bias(self) -> float:
        """By what share our total is too high."""
        return self.mean_error / self.mean if self.mean else float("nan")

    @property
    def best_simple(self) -> str:
        return min((name for name in self.rmse if name not in (PRODUCT, ALONE)), key=self.rmse.__getitem__)

    @property
    def ratio(self) -> float:
        simple = self.rmse[self.best_simple]
        return self.rmse[PRODUCT] / simple if simple else float("nan")

    @property
    def days(self) -> int:
        return int(np.count_nonzero(self.by_day.any(axis=1)))


def ratio_of(scores: Iterable[Score]) -> Ratio:
    """The geometric mean. Its range comes from drawing whole days again, since the errors of a day go together."""
    days = len((scores := list(scores))[0].by_day)
    draws = np.random.default_rng(0).multinomial(days, np.full(days, 1 / days), _RESAMPLES)
    with np.errstate(divide="ignore", invalid="ignore"):
        sums = [draws @ score.by_day for score in scores]
        drawn = np.exp(np.mean([np.log(one[:, 0] / one[:, 1:].min(axis=1)) for one in sums], axis=0) / 2)
        value = float(np.exp(np.mean(np.log([score.ratio for score in scores]))))
    if max(score.days for score in scores) < FEWEST_DAYS or not np.isfinite(drawn).any():
        return Ratio(value, np.nan, np.nan)
    low, high = np.percentile(drawn[np.isfinite(drawn)], _RANGE).tolist()
    return Ratio(value, min(low, value), max(high, value))


class Trial(NamedTuple):
    """Cells whose truth is known, and what each method made of them."""

    errors: dict[str, Array]
    covered: Bools
    widths: Array
    truth: Array
    days: Array  # from 0, in the scored period

    @classmethod
    def of(cls, truth: Floats, guesses: dict[str, Floats], bounds: Floats, days: Array, scored: Bools) -> "Trial":
        """From tables [sensor, slot], bounds[2, sensor, slot], and each slot's day."""
        truth, (lower, upper) = truth[scored], bounds[:, scored]
        errors = {name: guess[scored] - truth for name, guess in guesses.items()}
        own = np.broadcast_to((days - days[len(days) // 2]).astype(np.int32), scored.shape)[scored]
        return cls(errors, (lower <= truth) & (truth <= upper), upper - lower, truth, own)

    @classmethod
    def joined(cls, parts: "list[Trial]") -> "Trial":
        errors = {name: np.concatenate([part.errors[name] for part in parts]) for name in parts[0].errors}
        return cls(errors, *map(np.concatenate, zip(*(part[1:] for part in parts), strict=True)))

    def score(self, days: int, which: Bools | slice = slice(None)) -> Score:
        """`days` is the length of the scored period."""
        picked = {name: error[which].astype(np.float64) for name, error in self.errors.items()}
        rivals = [error for name, error in picked.items() if name != ALONE]
        return Score(
            len(picked[PRODUCT]),
            {name: float(np.sqrt(np.mean(error**2))) for name, error in picked.items()},
            {name: float(np.mean(np.abs(error))) for name, error in picked.items()},
            float(self.covered[which].mean()),
            float(self.widths[which].mean()),
            float(picked[PRODUCT].mean()),
            float(self.truth[which].mean(dtype=np.float64)),
            np.column_stack([np.bincount(self.days[which], error**2, days) for error in rivals]),
        )


@dataclass(frozen=True)
class Example:
    sensor: str
    first_slot: int
    truth: Floats
    hidden: Bools
    values: Floats  # [(speed, lower, upper), slot]


class Turn(NamedTuple):
    """The forecasts for which a jam began or ended on the way."""

    score: Score
    foreseen: float  # the share that were on the right side of the line between jam and free flow


@dataclass(frozen=True)
class Evaluation:
    feed: Feed
    kind: str  # "live", "final" or "forecast"
    scores: dict[str, Score]  # by pattern, or by horizon
    titles: dict[str, str]  # for those
    examples: dict[str, list[Example]]
    seed: int = 0
    by_gap: dict[int, Score] = field(default_factory=dict)  # by the shortest gap in each band, all patterns together
    own_gaps: dict[int, int] = field(default_factory=dict)  # the data's own missing cells, in the same bands
    turns: dict[tuple[str, str], Turn] = field(default_factory=dict)  # by horizon, and whether it begins or ends

    @property
    def methods(self) -> list[str]:
        return list(next(iter(self.scores.values())).rmse)
