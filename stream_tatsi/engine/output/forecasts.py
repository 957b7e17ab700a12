"""Forecasts to publish, as columns."""

from dataclasses import dataclass
from datetime import datetime
from typing import ClassVar, NamedTuple

import numpy as np

from stream_tatsi.engine.output.columns import Columns
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.numerics.arrays import Array, Floats, Ints
from stream_tatsi.settings.measures import Measure


class Forecast(NamedTuple):
    sensor_id: str
    issued: datetime
    timestamp: datetime
    speed: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Forecasts(Columns[Forecast]):
    """One array for each field of the forecast message. Iterating gives a named tuple for each forecast.

    `issued` is the end of the last slot used, and `timestamp` the start of the slot that is forecast. Both are
    datetime64 in UTC. Flows and occupancies go by their measure's name.
    """

    row: ClassVar = Forecast

    sensor_id: Array
    issued: Array
    timestamp: Array
    speed: Array
    lower: Array
    upper: Array
    measure: str


class Outlook(NamedTuple):
    """Forecasts as the engine makes them: compact, and by row."""

    rows: Ints
    slots: Ints  # the last that had closed
    steps: Ints  # from there to the one that is forecast
    values: Floats  # [forecast, (speed, lower, upper)]

    @classmethod
    def of(cls, rows: Ints, slot: int, steps: tuple[int, ...], values: Floats) -> "Outlook":
        """From values[row, step, 3]."""
        ahead = np.tile(np.array(steps, np.int64), len(rows))
        return cls(rows.repeat(len(steps)), np.full(len(ahead), slot), ahead, values.reshape(-1, 3))

    @classmethod
    def joined(cls, parts: list["Outlook"]) -> "Outlook":
        none = cls.of(np.zeros(0, np.int64), 0, (), np.zeros(0, np.float32))
        return parts[0] if len(parts) == 1 else cls._make(map(np.concatenate, zip(none, *parts, strict=True)))

    def pick(self, which: Array) -> "Outlook":
        return Outlook._make(column[which] for column in self)

    def rounded(self) -> Array:
        return self.values.astype(np.float64).round(2)

    def named(self, ids: Array, grid: SlotGrid, measure: Measure) -> Forecasts:
        issued, moments = grid.moments_of(self.slots + 1), grid.moments_of(self.slots + self.steps)
        speed, lower, upper = self.rounded().T
        return Forecasts(ids[self.rows], issued, moments, speed, lower, upper, measure.name)
