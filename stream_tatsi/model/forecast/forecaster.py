"""Forecasts, slot by slot. Some are kept until their slots have closed, to be scored and learned from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stream_tatsi.model.correction import gap_ends, intervals
from stream_tatsi.model.correction.corrector import ERROR, TARGETS, Corrector, Features, packed, rearranged, unpacked
from stream_tatsi.model.correction.intervals import SPEED, Cases
from stream_tatsi.model.correction.practice import Practice
from stream_tatsi.model.correction.scores import Scores
from stream_tatsi.model.forecast import features, sequels
from stream_tatsi.model.forecast.features import FORECAST, Evidence
from stream_tatsi.model.forecast.foresight import Foresight
from stream_tatsi.model.forecast.trends import Trends
from stream_tatsi.model.live import LiveModel
from stream_tatsi.model.network import analogs
from stream_tatsi.model.network import context as c
from stream_tatsi.numerics.arrays import NEVER, Array, Floats, Ints, State, check_indices, shaped
from stream_tatsi.settings import Settings

_EXAMPLES_A_DAY, _EXAMPLES = 150_000, 600_000  # the second are kept for training
_AWAITED_SLOTS = 12  # for which a late reading is still taken as a forecast's truth
_AT_ONCE = 12_000  # forecasts

Place = Callable[[int], tuple[int, int]]  # a slot's day, and its position in that day


class Awaited(NamedTuple):
    """Forecasts whose truth is yet to come."""

    cells: Ints  # [forecast, (row, slot, steps)]
    values: Floats  # [forecast, (speed, lower, upper, the last reading, the level)]
    examples: Array  # packed
    guesses: Floats

    @classmethod
    def none(cls) -> "Awaited":
        examples, guesses = intervals.new_cases(0, FORECAST.width)
        return cls(np.zeros((0, 3), np.int64), np.zeros((0, 5), np.float32), packed(examples), guesses)

    def pick(self, which: Array) -> "Awaited":
        return Awaited._make(column[which] for column in self)


class Forecaster:
    """Reads the live model and never changes it. Rows are the model's."""

    def __init__(self, settings: Settings, model: LiveModel, place: Place) -> None:
        self._model, self._place, self._measure, self._seed = model, place, settings.measure, settings.model.seed
        self.steps, hours = settings.forecast.steps(settings.time.slot), model.scales.hours
        self.foresight = Foresight(Corrector.new(FORECAST, self._seed))
        self.practice, self._trends = Practice(FORECAST, _EXAMPLES, settings), Trends(hours, settings.measure.ten)
        self.scores, self._awaited = Scores(hours, self.steps), Awaited.none()
        self._quota = max(round(_EXAMPLES_A_DAY * hours / 24 / max(len(self.steps), 1)), 3)  # of sensors in a slot
        self._followed = NEVER  # the last slot

    def reset(self, rows: Ints, sensors: int) -> None:
        self._trends.reset(rows, sensors)
        self._awaited = self._awaited.pick(~np.isin(self._awaited.cells[:, 0], rows))

    def follow(self, rows: Ints) -> None:
        """Take in the slot that the model has just learned from, in which these sensors have values."""
        model, everyone = self._model, np.arange(len(self._trends.sensors))
        if (slot := model.end - 1) != self._followed + 1:
            self._trends.reset(everyone, len(everyone))
        contexts, speeds = self._contexts(everyone), np.full(len(everyone), np.nan, np.float32)
        speeds[rows] = model.recent.speeds(rows, np.full(len(rows), slot))
        silent = rows[np.isnan(speeds[rows])]
        estimates = model.predict_from(silent, slot, contexts[silent]).values[:, SPEED]
        speeds[silent] = estimates / model.levels.factors(silent, slot)
        self._trends.add(speeds, contexts)
        self._followed = slot
        self._learn(slot)

    def issue(self, rows: Ints, publishing: bool) -> Floats:
        """As `forecast`, but it keeps some to check. Unless it is `publishing`, it makes only those."""
        slot, count = self._followed, min(self._quota, len(rows))
        kept = np.sort(np.random.default_rng([self._seed, slot]).choice(len(rows), count, replace=False))
        if not count:
            return self.forecast(rows, self.steps)
        # A small network's are all kept, and need not be made twice.
        values, cases = self._corrected(some := rows[kept])
        levels, (ends, _) = self._model.levels.factors(some, slot), self._model.last_ends(some)
        cells = np.stack(np.broadcast_arrays(some[:, None], slot + np.array(self.steps), self.steps), axis=-1)
        beside = np.column_stack([ends[:, gap_ends.SPEED] * levels, levels]).repeat(len(self.steps), axis=0)
        new = Awaited(
            cells.reshape(-1, 3), np.hstack([values.reshape(-1, 3), beside]), packed(cases.examples), cases.guesses
        )
        self._awaited = Awaited._make(np.concatenate([old, new[at]]) for at, old in enumerate(self._awaited))
        return values if count == len(rows) or not publishing else self.forecast(rows, self.steps)

    def forecast(self, rows: Ints, steps: tuple[int, ...]) -> Floats:
        """[row, horizon, (speed, lower, upper)] from the model's last slot. Changes nothing.

        A horizon that it has not been trained for gets the estimate for a blackout.
        """
        values = np.empty((len(rows), len(steps), 3), np.float32)
        trained = [at for at, step in enumerate(steps) if step in self.steps and self._followed == self._model.end - 1]
        others, among = np.setdiff1d(range(len(steps)), trained), [self.steps.index(steps[at]) for at in trained]
        for part in np.array_split(np.arange(len(rows)), len(rows) * len(steps) // _AT_ONCE + 1):
            if len(part) and trained:
                values[part[:, None], trained] = self._corrected(rows[part])[0][:, among]
            if len(part) and len(others):
                values[part[:, None], others] = self._in_a_blackout(rows[part], np.array(steps)[others])[0]
        return values

    def _contexts(self, rows: Ints) -> Floats:
        return np.ascontiguousarray(
            self._model.recent.cells(rows, np.full(len(rows), self._model.end - 1))[:, : c.WIDTH]
        )

    def _in_a_blackout(self, rows: Ints, steps: Ints) -> tuple[Floats, Floats]:
        """Estimates[row, horizon] as though no sensor were to report again, and their contexts."""
        model, slots = self._model, self._model.end - 1 + steps
        now = self._contexts(rows)
        contexts = np.stack([model.context_ahead(rows, now, *self._place(slot)) for slot in slots.tolist()], axis=1)
        cells = model.predict_from(rows.repeat(len(slots)), np.tile(slots, len(rows)), contexts.reshape(-1, c.WIDTH))
        return cells.values.reshape(len(rows), len(slots), 3), contexts

    def _evidence(self, rows: Ints) -> Evidence:
        model, steps, past = self._model, np.array(self.steps), self._trends.sensors
        (first, then), now, (ends, heard) = (
            self._in_a_blackout(rows, steps),
            self._contexts(rows),
            model.last_ends(rows),
        )
        first /= model.levels.factors(rows, self._followed)[:, None, None]
        hours, unknown = steps * model.scales.hours, np.full((6, len(rows), len(steps)), np.nan, np.float32)
        found, linear, known = unknown[:4], unknown[4:], np.flatnonzero(now[:, c.HISTORY] > 0)
        if (network := model.fitted.network) is not None and len(known := known[rows[known] < len(network.summary)]):
            day, position = self._place(self._followed)
            likeness, alike = network.likeness[network.target_for(day)], network.levels.neighbours
            archive = analogs.Archive(network.archive, network.summary, likeness, alike, network.strength)
            speeds = past["now"].copy(), past["speed"].copy()
            found[:, known] = sequels.look_up(archive, position * model.scales.hours, hours, rows[known], *speeds)
            if (leaders := self.foresight.leaders) is not None and np.array_equal(leaders.steps, steps):
                known = known[rows[known] < len(leaders.rows)]
                residuals = np.nan_to_num(np.column_stack([past["scaled_now"], past["scaled"]]))
                linear[:, known] = leaders.predict(rows[known], residuals)
        ages, ahead = self._followed - heard[:, None], hours.astype(np.float32)
        return Evidence(rows, ahead, first, now[:, None], then, ends[:, None], ages, sequels.Sequels(*found), *linear)

    def _corrected(self, rows: Ints) -> tuple[Floats, Cases]:
        model, evidence = self._model, self._evidence(rows)
        guesses, cases = evidence.first[..., SPEED], intervals.new_cases(len(rows) * len(self.steps), FORECAST.width)
        tens = np.asarray(self._measure.scale_at(guesses), np.float32)
        features.fill(evidence, self._trends, tens, model.scales.hours, cases.examples.reshape(*guesses.shape, -1))
        gaps = (evidence.age + np.array(self.steps)).ravel()
        intervals.note_guesses(cases, guesses.flatten(), gaps, model.scales, (tens / model.scales.ten).ravel())
        values = self.practice.predict(self.foresight.corrector, cases, len(model.last_reading))
        values = values.reshape(evidence.first.shape)
        # What few of the examples show, the first estimate has allowed for: long gaps, new sensors, changes of level.
        doubtful = (evidence.age[:, 0] > 0) | model.is_in_doubt(rows, self._followed)
        ours, theirs = values[doubtful], evidence.first[doubtful]
        bounds = theirs - theirs[..., :1] + ours[..., :1]
        ours[..., 1], ours[..., 2] = np.minimum(ours, bounds)[..., 1], np.maximum(ours, bounds)[..., 2]
        values[doubtful] = ours
        return model.within_range(values * model.levels.factors(rows, self._followed)[:, None, None]), cases

    def _learn(self, slot: int) -> None:
        model, (rows, slots, steps) = self._model, self._awaited.cells.T
        truth = np.where(model.recent.has(rows, slots), model.recent.speeds(rows, slots), np.float32(np.nan))
        truth *= model.levels.factors(rows, slots)
        known = (truth == truth) & np.isin(steps, self.steps)
        done, truth = self._awaited.pick(known), truth[known]
        self._awaited = self._awaited.pick(~known & (slots > slot - _AWAITED_SLOTS))
        self.scores.age()
        self.scores.add(np.searchsorted(self.steps, steps[known]), done.values[:, :3], done.values[:, 3], truth)
        cases, truth = Cases(unpacked(done.examples), done.guesses), truth / done.values[:, 4]
        cases.examples[:, ERROR] = intervals.errors(cases.guesses, truth, model.scales.ten)
        self.practice.learn(self.foresight.corrector, cases, truth, len(model.last_reading))

    def state(self) -> State:
        return {
            "steps": self.steps,
            "foresight": self.foresight.state(),
            "practice": self.practice.state(),
            "trends": self._trends.state(),
            "scores": self.scores.state(),
            "awaited": self._awaited._asdict(),
            "followed": self._followed,
        }

    def restore(self, state: State, sensors: int) -> None:
        self.foresight, self._followed = Foresight.restore(state["foresight"], sensors), state["followed"]
        self.practice.restore(state["practice"])
        self._trends.restore(state["trends"], sensors)
        if tuple(state["steps"]) == self.steps:
            self.scores.restore(state["scores"])
        stored, old = Awaited(**state["awaited"]), Features.restore(state["practice"]["features"])
        count = len(shaped("awaited forecasts", stored.cells, np.int64, None, 3))
        check_indices("an awaited forecast", stored.cells[:, 0], 0, sensors)
        shaped("awaited examples", stored.examples, np.int16, count, old.width + TARGETS)
        for column, model in ((stored.values, self._awaited.values), (stored.guesses, self._awaited.guesses)):
            shaped("awaited forecasts", column, np.float32, count, model.shape[1])
        self._awaited = stored._replace(examples=rearranged(stored.examples, old, FORECAST))
