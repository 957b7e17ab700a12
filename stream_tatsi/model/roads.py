"""Estimates for a station that does not report, from its neighbours on the road.

How to weigh them, and how far that can be trusted, is learned from the stations that do report, each estimated as
though it never had.
"""

from typing import NamedTuple

import numpy as np

from stream_tatsi.model.correction.intervals import Range
from stream_tatsi.numerics.arrays import Array, Bools, Floats, Ints, State, shaped
from stream_tatsi.settings import Settings

NEAREST = 6
_ROADS_APART = 1e10  # further than any two stations on one road
_PRACTISED = 200  # stations in a slot
_TERMS, _RIDGE, _MEMORY_HOURS, _LEAST_STEP = 7, 3.0, 72.0, 0.01
_TAIL = 0.04  # a little under a twentieth, since the stations that are tried have also set the weights
# Intervals are calibrated in classes: by the spread of the neighbours' speeds, in tens of km/h, and whether they are
# slower than this share of the network's.
_SPREADS, _SLOW = np.array([0.25, 0.5, 1, 2]), 0.8
_FIRST_WIDTHS = np.tile([1.2, 1.4, 1.8, 2.5, 3.5], 2)  # in tens of km/h, on each side


class Places(NamedTuple):
    """By row, with NaN for what is not known."""

    points: Array  # [sensor, (road's number, x, y)]
    limits: Array

    @classmethod
    def none(cls) -> "Places":
        return cls(np.zeros((0, 3)), np.zeros(0))

    def known(self, sensors: int) -> Bools:
        known = np.zeros(sensors, np.bool_)
        known[: len(self.points)] = ~np.isnan(self.points).any(axis=1)
        return known

    def nearest(self, rows: Ints, among: Bools) -> tuple[Ints, Array]:
        """[row, NEAREST]: the others on its road, nearest first, and their distances. -1 for no more."""
        found, distances = np.full((len(rows), NEAREST), -1), np.full((len(rows), NEAREST), np.inf)
        known = self.known(max(len(among), len(self.points), int(rows.max(initial=0)) + 1))
        sources, placed = np.flatnonzero(among & known[: len(among)]), known[rows]
        if len(sources) and placed.any():
            from scipy.spatial import KDTree

            points = self.points * [_ROADS_APART, 1, 1]
            apart, at = KDTree(points[sources]).query(points[rows[placed]], NEAREST + 1, 0, 2, _ROADS_APART / 2)
            others = np.append(sources, -1)[at]
            order = np.argsort(others == rows[placed, None], axis=1, kind="stable")[:, :NEAREST]
            found[placed], distances[placed] = np.take_along_axis(others, order, 1), np.take_along_axis(apart, order, 1)
        return found, distances


class Roads:
    def __init__(self, settings: Settings, slot_hours: float) -> None:
        self._measure, self._range, self._hours = settings.measure, Range.of(settings.measure), slot_hours
        self._products = np.zeros(
            (_TERMS + 1, _TERMS + 1)
        )  # running means, of the terms and of the first guess's error
        self._widths, self._checks = np.log(_FIRST_WIDTHS)[:, None].repeat(2, axis=1), np.zeros(len(_FIRST_WIDTHS))
        self.places = Places.none()
        self._cache: tuple[Places, bytes, Ints, Array] | None = None

    def estimate(self, rows: Ints, speeds: Floats, observed: Bools, slot: int) -> tuple[Ints, Floats]:
        """Those of these stations that have a neighbour, and their (speed, lower, upper). It learns from the slot too.

        `speeds` has every other sensor's reading, if that was `observed`, or else its estimate.
        """
        known = ~np.isnan(speeds)
        if self._cache is None or self._cache[0] is not self.places or self._cache[1] != known.tobytes():
            self._cache = self.places, known.tobytes(), *self.places.nearest(np.arange(len(known)), known)
        has_neighbour = self._cache[2][:, 0] >= 0
        if not len(rows := rows[has_neighbour[rows]]):
            return rows, np.zeros((0, 3), np.float32)
        tried = np.flatnonzero(observed & has_neighbour)
        tried = tried[slot % (stride := len(tried) // _PRACTISED + 1) :: stride]
        both = np.concatenate([rows, tried])
        guesses, terms, classes = self._cases(both, self._cache[2][both], self._cache[3][both], speeds)

        # Stations differ from their neighbours in ways that last, so a few of them say little about another.
        ridge = _RIDGE / max(int((known & has_neighbour).sum()), 1) * np.diag(self._products)[:-1] + 1e-3
        weights = np.linalg.solve(self._products[:-1, :-1] + np.diag(ridge), self._products[:-1, -1])
        values = np.clip(guesses + (terms * weights).sum(axis=1), *self._range)[:, None].repeat(3, axis=1)
        values[:, 1:] += np.outer(self._measure.scale_at(guesses), [-1, 1]) * np.exp(self._widths[classes])
        if len(tried):
            own = slice(len(rows), None)
            self._learn(
                np.column_stack([terms[own], speeds[tried] - guesses[own]]), classes[own], values[own], speeds[tried]
            )
        return rows, values[: len(rows)].clip(0, self._range.highest).astype(np.float32)

    def _cases(self, rows: Ints, others: Ints, distances: Array, speeds: Floats) -> tuple[Array, Array, Ints]:
        """First guesses, the terms that may correct them, and classes."""
        distances = np.where(others < 0, distances[:, :1], distances) + 1e-9
        others = np.where(others < 0, others[:, :1], others)
        near, network = speeds[others].astype(np.float64), float(np.nanmedian(speeds))
        guesses, closeness = near[:, :2].mean(axis=1), distances[:, :1] / distances
        limits = np.nan_to_num(self.places.limits[rows] / self.places.limits[others[:, :2]].mean(axis=1), nan=1.0)
        opinions = [
            (closeness * near).sum(axis=1) / closeness.sum(axis=1), near[:, 2:4].mean(axis=1), near[:, 4:].mean(axis=1),
            np.median(near, axis=1), near[:, :2].max(axis=1), network + 0 * guesses, guesses * limits,
        ]  # fmt: skip
        classes = _SPREADS.searchsorted(near[:, :4].std(axis=1) / self._measure.scale_at(guesses))
        classes += (len(_SPREADS) + 1) * (guesses < _SLOW * network)
        return guesses, np.column_stack(opinions) - guesses[:, None], classes

    def _learn(self, examples: Array, classes: Ints, values: Array, truth: Floats) -> None:
        self._products += (
            (np.einsum("ni,nj->ij", examples, examples) / len(truth) - self._products) * self._hours / _MEMORY_HOURS
        )
        counts = np.bincount(classes, minlength=len(self._checks))
        self._checks += counts
        for side, missed in enumerate((truth < values[:, 1], truth > values[:, 2])):
            excess = np.bincount(classes, missed - _TAIL, len(counts))
            self._widths[:, side] += (
                excess * np.maximum(0.5 / np.sqrt(self._checks + 25), _LEAST_STEP) / np.sqrt(counts + 1)
            )

    def state(self) -> State:
        return {"products": self._products, "widths": self._widths, "checks": self._checks}

    def restore(self, state: State) -> None:
        if state:
            self._products = shaped("the roads' products", state["products"], np.float64, *self._products.shape)
            self._widths = shaped("the roads' intervals", state["widths"], np.float64, *self._widths.shape)
            self._checks = shaped("the roads' checks", state["checks"], np.float64, *self._checks.shape)
