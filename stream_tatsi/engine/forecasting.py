"""Which sensors get forecasts, and when they are made."""

import numpy as np

from stream_tatsi.engine.output.forecasts import Outlook
from stream_tatsi.engine.register.registrar import Registrar
from stream_tatsi.model.correction.intervals import LOWER, SPEED, UPPER
from stream_tatsi.model.forecast.forecaster import Forecaster
from stream_tatsi.model.live import LiveModel
from stream_tatsi.numerics.arrays import Bools, Floats, Ints


class Forecasting:
    """A slot's forecasts are put off until they are asked for, or the next slot begins, so that its estimates go first.

    Whoever closes slots must therefore call `drain` before anything else is done to the engine.
    """

    def __init__(self, forecaster: Forecaster, model: LiveModel, registrar: Registrar) -> None:
        self._forecaster, self._model, self._registrar = forecaster, model, registrar
        self.publishing = True  # if not, it only learns
        self._is_due, self._made = False, list[Outlook]()

    def put_off(self) -> None:
        """A slot has just closed."""
        self._is_due = bool(self._forecaster.steps)

    def catch_up(self) -> None:
        if self._is_due:
            self._is_due, (rows, learners, by_road) = False, self._sensors()
            self._forecaster.follow(learners)
            values = self._forecaster.issue(learners, self.publishing)
            if self.publishing:
                self._made.append(self._outlook(rows, by_road, self._forecaster.steps, values))

    def drain(self) -> Outlook:
        self.catch_up()
        made, self._made = Outlook.joined(self._made), []
        return made

    def outlook(self, steps: tuple[int, ...]) -> Outlook:
        """From the last slot that closed. Changes nothing."""
        if not steps or not self._model.end:
            return Outlook.joined([])
        rows, learners, by_road = self._sensors()
        return self._outlook(rows, by_road, steps, self._forecaster.forecast(learners, steps))

    def _sensors(self) -> tuple[Ints, Ints, Bools]:
        """The rows that the model estimates for, their learners, and which rows are left to their neighbours."""
        slot = self._model.end - 1
        by_model, by_road = self._registrar.estimated(slot)
        rows = np.flatnonzero(by_model)
        learners = self._registrar.effects.learners(rows, slot)
        known = self._model.recent.has(learners, np.full(len(rows), slot))
        return rows[known], learners[known], by_road

    def _outlook(self, rows: Ints, by_road: Bools, steps: tuple[int, ...], values: Floats) -> Outlook:
        if by_road.any():
            table = np.full((len(by_road), len(steps), 3), np.nan, np.float32)
            table[rows] = values
            for at in range(len(steps)):
                self._from_neighbours(np.flatnonzero(by_road), table[:, at])
            values = table[rows := np.flatnonzero(~np.isnan(table[:, 0, SPEED]))]
        made = Outlook.of(rows, self._model.end - 1, steps, values)
        if not self._registrar.register.notices:
            return made
        return made.pick(~self._registrar.effects.stopped(made.rows, made.slots + made.steps))

    def _from_neighbours(self, rows: Ints, table: Floats) -> None:
        """Fill in table[row, 3]. The neighbours' forecasts are in doubt, and so is the way from them to the station."""
        roads, unobserved = self._model.roads, np.zeros(len(table), np.bool_)
        (rows, values), *bounds = [roads.estimate(rows, table[:, at], unobserved, 0) for at in (SPEED, LOWER, UPPER)]
        for side, sign, (_, carried) in zip((LOWER, UPPER), (-1, 1), bounds, strict=True):
            distances = (one - values[:, SPEED] for one in (values[:, side], carried[:, SPEED]))
            values[:, side] = values[:, SPEED] + sign * np.hypot(*distances)
        table[rows] = self._model.within_range(values)
