"""TATSI on the rolling window, each fit starting from the last."""

from dataclasses import dataclass, replace

import numpy as np

from stream_tatsi.arrays import Array, Bools, Floats, Ints, State, shaped
from stream_tatsi.model.network import profiles
from stream_tatsi.model.numerics.compiled import thread_count
from stream_tatsi.model.tatsi.descent import (
    HIGHEST_POWER,
    LOWEST_POWER,
    Descent,
    descend,
    eased,
    fill_unseen,
    first_factors,
    first_lambda,
)
from stream_tatsi.model.tatsi.holdout import Holdout
from stream_tatsi.model.tatsi.losses import LOSSES
from stream_tatsi.model.tatsi.nmu import Solver, observed_counts
from stream_tatsi.settings import ModelSettings

COLD_ITERATIONS, WARM_ITERATIONS, _TRIAL_ITERATIONS = 60, 2, 4
_EFFORT_ALONE = 3  # times as many warm iterations where TATSI's values are published as they are
_HOLD_ONE_IN = 25
_FEWEST_HELD_OUT = 30
_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Factors:
    """TATSI's factors, and how the fit went."""

    sensor: Floats
    day: Floats
    slot: Floats
    days: Ints  # the date ordinal of each row of `day`
    observed: Array  # sensors that had readings
    regularization: float
    iterations: int
    loss: float

    def day_rows(self, days: Ints, own_share: float = 1.0) -> Floats:
        """The mean of like days, moved by `own_share` to a day's own row if it was fitted."""
        rows = profiles.forecast_rows(self.day, profiles.like_days(days, self.days))
        fitted = np.isin(days, self.days)
        own = self.day[np.searchsorted(self.days, days[fitted])]
        rows[fitted] = own_share * own + (1 - own_share) * rows[fitted]
        return rows

    @classmethod
    def restore(cls, state: State, slots: int) -> "Factors":
        sensors, rank = shaped("the sensor factor", state["sensor"], np.float32, None, None).shape
        days = shaped("the factors' days", state["days"], np.int64, None)
        shaped("the day factor", state["day"], np.float32, len(days), rank)
        shaped("the slot factor", state["slot"], np.float32, slots, rank)
        shaped("the factors' sensors", state["observed"], np.bool_, sensors)
        return cls(**state)


def fit_factors(
    speeds: Floats,
    days: Ints,
    earlier: Factors | None,
    settings: ModelSettings,
    retune: bool,
    iterations: int = WARM_ITERATIONS,
) -> Factors:
    """TATSI on the window, from where the last fit ended. With `retune`, lambda may move one step."""
    warm = earlier is not None and earlier.sensor.shape[1] == settings.rank
    if earlier is not None and warm:
        before = [earlier.sensor, earlier.day_rows(days), earlier.slot]
        start = first_factors(speeds.shape, settings.rank, 0, settings.seed, before)
        newcomers = observed_counts(speeds)[0] > 0
        newcomers[: len(earlier.observed)] &= ~earlier.observed
    else:
        start = first_factors(speeds.shape, settings.rank, float(np.nanmean(speeds[:, -1])), settings.seed)
    # A young model is still far from settled, and its small tensor makes iterations cheap.
    least = max(WARM_ITERATIONS, 16 // len(days)) * (1 if settings.correction else _EFFORT_ALONE)
    iterations = max(iterations, least) if warm else COLD_ITERATIONS
    if warm and newcomers.any():
        iterations = max(iterations, 10)

    holdout = None
    if settings.regularization == "auto":
        holdout = Holdout.take(speeds, _HOLD_ONE_IN, settings.seed, days)
        if len(holdout.speeds) < _FEWEST_HELD_OUT:
            holdout.put_back(speeds)
            holdout = None
    solver = Solver(speeds, settings.rank, LOSSES[settings.loss], thread_count(settings.threads))
    chosen = (earlier.regularization if earlier else 0) or first_lambda(solver)
    value = chosen if settings.regularization == "auto" else settings.regularization
    start = eased(solver, start, iterations)  # each refit has new slots to reach
    if holdout is not None and retune:
        result = _retuned(solver, start, value, iterations, holdout, upward=bool(days[-1] % 2))
    else:
        result = descend(solver, start, value, iterations, _TOLERANCE, holdout, extrapolate=True)
    if holdout is not None:
        holdout.put_back(speeds)
    sensor, day, slot = result.factors
    fill_unseen(sensor, solver.counts[0] > 0)
    fill_unseen(day, solver.counts[1] > 0)
    _fill_between(slot, solver.counts[2] > 0)
    observed = solver.counts[0] > 0
    return Factors(sensor, day, slot, days, observed, result.regularization, result.iterations, result.loss)


def _fill_between(slot_factor: Floats, seen: Bools) -> None:
    """Slots in which no sensor ever reports lie between those in which some do."""
    if seen.any() and not seen.all():
        known, wanted = np.flatnonzero(seen), np.flatnonzero(~seen)
        for component in slot_factor.T:
            component[wanted] = np.interp(wanted, known, component[known], period=len(seen))


def _retuned(
    solver: Solver, start: list[Floats], value: float, iterations: int, holdout: Holdout, upward: bool
) -> Descent:
    """Try twice or half the lambda, on alternate days, and keep the one with the lower held-out error."""
    shared = 0
    if iterations > _TRIAL_ITERATIONS:
        fit = descend(solver, start, value, iterations - _TRIAL_ITERATIONS, _TOLERANCE, holdout, extrapolate=True)
        start, shared = fit.factors, fit.iterations
    rival = float(np.clip(value * (2 if upward else 0.5), 2.0**LOWEST_POWER, 2.0**HIGHEST_POWER))
    trials = [descend(solver, start, one, _TRIAL_ITERATIONS, 0, holdout, extrapolate=True) for one in (value, rival)]
    best = min(trials, key=lambda trial: trial.rmse)
    return replace(best, iterations=shared + best.iterations)
