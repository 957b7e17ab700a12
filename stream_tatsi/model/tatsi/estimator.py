"""The TATSI estimator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from stream_tatsi.model.tatsi.conventions import Conventions
from stream_tatsi.model.tatsi.descent import Descent, descend, eased, fill_unseen, first_factors, first_lambda, search
from stream_tatsi.model.tatsi.holdout import Holdout
from stream_tatsi.model.tatsi.losses import LOSSES
from stream_tatsi.model.tatsi.nmu import Solver
from stream_tatsi.numerics.arrays import Bools, Floats
from stream_tatsi.numerics.compiled import thread_count
from stream_tatsi.numerics.matmul import product

_MAX_SPEED = 1e6  # beyond this, float32 sums of squares could overflow
_HOLD_ONE_IN = 10
_FEWEST_TO_HOLD_OUT = 200
# Shares of the held-out error that count as an improvement in an extrapolated fit: one of the search, and the last.
_ROUGH_GAIN, _FINE_GAIN = 0.015, 0.001
_ITERATIONS_FOR_SENSORS = 300  # with the other two factors held


class Tatsi(Conventions):
    """Completes a [sensor, day, slot] tensor as `sum_r S[i, r] D[j, r] T[k, r]`, all nonnegative.

    `regularization` is lambda, or "auto" to choose it from held-out readings. A fit stops after
    `max_iter` iterations, when the loss per observed cell changes by less than `tol`, or when held-out
    error has not improved for `patience` iterations. `threads` never changes the result.

    A zero is a missing reading, as detectors use it. If zeros are measured, as those of counts are, set
    `zero_is_standstill`.

    The search for lambda extrapolates its updates, unless `extrapolate` is False. A fit with a given lambda never does:
    where that lambda is too small, it is the slowness of the paper's own update that keeps it from overfitting.

    >>> speeds = np.full((3, 4, 6), 50.0)
    >>> speeds[0, 1, 2] = np.nan
    >>> round(float(Tatsi(rank=1, regularization=0).fit(speeds).predict()[0, 1, 2]))
    50
    """

    # A model that was pickled before there were these two choices goes on as it was fitted.
    extrapolate = True
    zero_is_standstill = True
    _seen: Sequence[Bools] = ()  # once it is fitted: the rows of each factor that have had a reading
    factors_: list[Floats]
    regularization_: float
    n_iter_: int
    loss_: float
    validation_rmse_: float

    def __init__(
        self,
        rank: int = 20,
        regularization: float | Literal["auto"] = "auto",
        max_iter: int = 1000,
        tol: float = 1e-5,
        seed: int = 0,
        *,
        loss: Literal["tatsi", "l2", "cauchy"] = "tatsi",
        patience: int = 50,
        threads: int | None = None,
        extrapolate: bool = True,
        zero_is_standstill: bool = False,
    ) -> None:
        self.rank, self.regularization, self.loss = rank, regularization, loss
        self.max_iter, self.tol, self.patience = max_iter, tol, patience
        self.seed, self.threads, self.extrapolate = seed, threads, extrapolate
        self.zero_is_standstill = zero_is_standstill
        self._check()

    def _check(self) -> None:
        counts = {"rank": self.rank, "max_iter": self.max_iter, "patience": self.patience}
        for name, value in {**counts, "threads": 1 if self.threads is None else self.threads}.items():
            if not isinstance(value, Integral) or value < 1:
                raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
        if self.regularization != "auto" and not _is_nonnegative(self.regularization):
            raise ValueError(f'regularization must be "auto" or at least 0, not {self.regularization!r}')
        if not _is_nonnegative(self.tol):
            raise ValueError(f"tol must be at least 0, not {self.tol!r}")
        if self.loss not in LOSSES:
            raise ValueError(f"loss must be one of {', '.join(LOSSES)}, not {self.loss!r}")

    def fit(self, speeds: ArrayLike, warm_start: bool = False, *, validation: ArrayLike | None = None) -> Self:
        """Fit to a tensor with NaN where speeds are missing.

        `validation` has the same shape and holds other readings, used only to stop early and to
        choose lambda. A warm start continues from the last fit and keeps its lambda; sensors and
        days added at the end start from the average of the others.
        """
        self._check()
        tensor = self._readings(speeds, "speeds")
        holdout = None
        if validation is not None:
            cells = self._readings(validation, "validation")
            if cells.shape != tensor.shape:
                raise ValueError(f"validation has shape {cells.shape}, but speeds has {tensor.shape}")
            holdout = Holdout.of(cells)
        warm = warm_start and bool(self._seen) and self.factors_[0].shape[1] == self.rank
        if warm and tensor.shape[2] != len(self.factors_[2]):
            raise ValueError(f"a warm start needs {len(self.factors_[2])} slots a day, as before")
        level = 0.0 if warm else float(np.nanmean(tensor))
        start = first_factors(tensor.shape, self.rank, level, self.seed, self.factors_ if warm else None)
        solver = self._solver(tensor)
        start = start if warm else eased(solver, start, self.max_iter // 2)

        if self.regularization != "auto" or warm:
            chosen = self.regularization_ if self.regularization == "auto" else self.regularization
            result = self._descend(solver, start, chosen, holdout)
        elif holdout is not None:
            result = self._search(solver, start, holdout)
        else:
            result = self._choose_and_fit(tensor, solver, start)

        seen = [count > 0 for count in solver.counts]
        for mode, factor in enumerate(result.factors):
            if warm:
                earlier = self._seen[mode][: len(factor)]
                seen[mode][: len(earlier)] |= earlier
            fill_unseen(factor, seen[mode])
        self._seen = seen
        self.factors_, self.regularization_ = result.factors, result.regularization
        self.n_iter_, self.validation_rmse_ = result.iterations, result.rmse
        self.loss_ = solver.loss_of(result.factors, result.regularization)
        return self

    def predict(self, speeds: ArrayLike | None = None) -> Floats:
        """The model's speed for every cell, observed ones included.

        With `speeds`, that is for their sensors, which may be others than were fitted. The days must be the same.
        """
        if not self._seen:
            raise RuntimeError("call fit() before predict()")
        sensor, day, slot = self.factors_ if speeds is None else self._with_sensors(self._readings(speeds, "speeds"))
        return np.stack([product(sensor * row, slot.T) for row in day], axis=1)

    def transform(self, speeds: ArrayLike) -> Floats:
        """These speeds with their gaps filled, as by `predict`."""
        return np.where(np.isnan(tensor := self._readings(speeds, "speeds")), self.predict(tensor), tensor)

    def fit_transform(self, speeds: ArrayLike, y: None = None) -> Floats:
        """Fit, and fill the gaps."""
        return np.where(np.isnan(tensor := self._readings(speeds, "speeds")), self.fit(tensor).predict(), tensor)

    def score(self, speeds: ArrayLike, y: None = None) -> float:
        """Minus the RMSE on a tenth of these readings, predicted from the rest. Give sensors that were not fitted."""
        rest = (tensor := self._readings(speeds, "speeds")).copy()
        Holdout.take(rest, _HOLD_ONE_IN, 0)
        if not (held := np.isnan(rest) & ~np.isnan(tensor)).any():
            raise ValueError("speeds has too few readings to score")
        return -float(np.sqrt(np.mean((self.predict(rest) - tensor)[held] ** 2, dtype=np.float64)))

    def __sklearn_is_fitted__(self) -> bool:
        return bool(self._seen)

    def _readings(self, values: ArrayLike, name: str) -> Floats:
        """Return the tensor with NaN in every cell that holds no reading."""
        tensor = _as_tensor(values, name)
        if not self.zero_is_standstill and (zeros := tensor == 0).any():
            tensor = np.where(zeros, np.float32(np.nan), tensor)
        _check_range(tensor, name)
        return tensor

    def _with_sensors(self, tensor: Floats) -> list[Floats]:
        sensor, day, slot = self.factors_
        if tensor.shape[1:] != (len(day), len(slot)):
            raise ValueError(f"speeds must have {len(day)} days of {len(slot)} slots, as those that were fitted")
        factors = [np.tile(sensor.mean(axis=0), (len(tensor), 1)), day, slot]
        solver = Solver(tensor, sensor.shape[1], LOSSES[self.loss], thread_count(self.threads))
        solver.refine(factors, 0, self.regularization_, min(self.max_iter, _ITERATIONS_FOR_SENSORS))
        return factors

    def _solver(self, tensor: Floats) -> Solver:
        return Solver(tensor, self.rank, LOSSES[self.loss], thread_count(self.threads))

    def _descend(self, solver: Solver, start: list[Floats], value: float, holdout: Holdout | None) -> Descent:
        return descend(solver, start, value, self.max_iter, self.tol, holdout, self.patience)

    def _search(self, solver: Solver, start: list[Floats], holdout: Holdout) -> Descent:
        if not self.extrapolate:
            return search(lambda value: self._descend(solver, start, value, holdout))
        quick = partial(descend, solver, tol=self.tol, holdout=holdout, patience=self.patience, extrapolate=True)
        # Rough fits are enough to tell lambdas apart, so only the best is finished.
        best = search(lambda value: quick(start, value, self.max_iter, least_gain=_ROUGH_GAIN))
        more = quick(best.factors, best.regularization, self.max_iter - best.iterations, least_gain=_FINE_GAIN)
        return replace(more, iterations=best.iterations + more.iterations) if more.rmse < best.rmse else best

    def _choose_and_fit(self, tensor: Floats, solver: Solver, start: list[Floats]) -> Descent:
        """Search on nine tenths of the readings, then fit to all of them."""
        if solver.observed < _FEWEST_TO_HOLD_OUT:
            return self._descend(solver, start, first_lambda(solver), None)
        rest = tensor.copy()
        holdout = Holdout.take(rest, _HOLD_ONE_IN, self.seed)
        trial = self._solver(rest)
        if not len(holdout.speeds) or not trial.observed:
            return self._descend(solver, start, first_lambda(solver), None)
        best = self._search(trial, start, holdout)
        if self.extrapolate:  # started afresh it would take another path, and nothing would say where to stop on it
            final = descend(solver, best.factors, best.regularization, min(self.patience, self.max_iter), self.tol)
            return replace(best, factors=final.factors)
        final = descend(solver, start, best.regularization, best.iterations, self.tol)
        return replace(final, rmse=best.rmse)


def _is_nonnegative(value: object) -> bool:
    return isinstance(value, Real) and 0 <= float(value) < np.inf


def _as_tensor(values: ArrayLike, name: str) -> Floats:
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(values.mask, np.nan, values.data)
    tensor = np.require(values, np.float32, ["C", "W"])
    if tensor.ndim != 3:
        raise ValueError(f"{name} must have three axes, [sensor, day, slot], not {tensor.ndim}")
    return tensor


def _check_range(tensor: Floats, name: str) -> None:
    if not tensor.size or np.isnan(highest := np.fmax.reduce(tensor, axis=None)):
        raise ValueError(f"{name} holds no readings")
    if highest > _MAX_SPEED or np.fmin.reduce(tensor, axis=None) < 0:
        raise ValueError(f"{name} must lie between 0 and {_MAX_SPEED:.0f}; mark missing cells with NaN")
