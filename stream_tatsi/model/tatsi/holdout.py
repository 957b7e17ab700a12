"""Cells kept out of training, to judge a fit by."""

from dataclasses import dataclass

import numpy as np

from stream_tatsi.arrays import Array, Floats, Ints, scrambled
from stream_tatsi.model.numerics.compiled import kernel


@kernel
def _squared_error(cells: Array, speeds: Floats, sensor: Floats, day: Floats, slot: Floats) -> float:
    result = 0.0
    for n in range(len(speeds)):
        i, j, k = cells[n, 0], cells[n, 1], cells[n, 2]
        guess = np.float32(0)
        for r in range(sensor.shape[1]):
            guess += sensor[i, r] * day[j, r] * slot[k, r]
        result += (speeds[n] - guess) ** 2
    return result


@kernel
def _whose_turn(speeds: Floats, turns: Ints, days: Ints) -> Array:
    """The observed cells at which turns[sensor, slot] equals days[day]."""
    cells, count = np.empty((np.bincount(turns.ravel(), minlength=days.max() + 1)[days].sum(), 3), np.uint32), 0
    for i in range(len(speeds)):
        for j in range(len(days)):
            turn, fibre, today = turns[i], speeds[i, j], days[j]
            for k in range(len(fibre)):
                if turn[k] == today and fibre[k] == fibre[k]:
                    cells[count, 0], cells[count, 1], cells[count, 2] = i, j, k
                    count += 1
    return cells[:count]


@dataclass(frozen=True)
class Holdout:
    """Validation cells and their readings."""

    cells: Array  # [n, 3] sensor, day, slot
    speeds: Floats

    @classmethod
    def of(cls, speeds: Floats) -> "Holdout":
        """Every observed cell of a tensor."""
        seen = ~np.isnan(speeds)
        return cls(np.ascontiguousarray(np.argwhere(seen), np.uint32), speeds[seen])

    @classmethod
    def take(cls, speeds: Floats, one_in: int, seed: int, days: Array | None = None) -> "Holdout":
        """Remove a sample from `speeds`.

        The choice depends on a cell's place alone, so a warm start is never judged on cells that an
        earlier fit trained on.
        """
        sensors, count, slots = speeds.shape
        place = (np.arange(sensors)[:, None] << 20) + np.arange(slots)
        turns = (scrambled(place + (seed % 2**20 << 42)) % np.uint64(one_in)).astype(np.int64)
        chosen = _whose_turn(speeds, turns, (np.arange(count) if days is None else days) % one_in)
        holdout = cls(chosen, speeds[tuple(chosen.T)])
        speeds[tuple(chosen.T)] = np.nan
        return holdout

    def put_back(self, speeds: Floats) -> None:
        speeds[tuple(self.cells.T)] = self.speeds

    def rmse(self, factors: list[Floats]) -> float:
        return float(np.sqrt(_squared_error(self.cells, self.speeds, *factors) / len(self.speeds)))
