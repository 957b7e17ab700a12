"""Values to publish, as columns."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, ClassVar, NamedTuple

import numpy as np

from stream_tatsi.engine.output.columns import Columns
from stream_tatsi.engine.store.window import WHOLE
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.model.correction.intervals import SPEED
from stream_tatsi.numerics.arrays import Array, Floats, Ints
from stream_tatsi.settings.measures import Combining, Measure

OBSERVED, TATSI, TATSI_ONLY, RECENT, BRIDGE, HINDSIGHT, NEIGHBOURS, COMPLETED = range(8)
METHODS = (None, "tatsi", "tatsi_only", "recent", "bridge", "hindsight", "neighbours", "completed")
_WIDTH = 0.85  # of half a 90% interval, over the measure's scale, for a value that is half observed
_SOURCES = np.array(["imputed", "observed"], object)


class Estimate(NamedTuple):
    sensor_id: str
    timestamp: datetime
    speed: float
    source: str
    method: str | None
    lower: float | None
    upper: float | None
    gap_slots: int
    revision: int


@dataclass(frozen=True, eq=False)
class Estimates(Columns[Estimate]):
    """One array for each field of the output message. Iterating gives a named tuple for each value.

    `timestamp` is datetime64 in UTC. An observed value has no method, and NaN for its bounds.
    """

    row: ClassVar = Estimate

    sensor_id: Array
    timestamp: Array
    speed: Array
    source: Array
    method: Array
    lower: Array
    upper: Array
    gap_slots: Array
    revision: Array


@dataclass(frozen=True, eq=False)
class Completable(Estimates):
    """Flows or occupancies. They go by the measure's name, and have the share of each that was `observed`."""

    observed: Array
    measure: str


class Batch(NamedTuple):
    """Values as the engine makes them: compact, and by row."""

    rows: Ints
    slots: Ints
    values: Floats  # [value, (speed, lower, upper)]
    methods: Array
    gaps: Ints  # a completed value has none, and keeps its share here
    revisions: Ints

    @classmethod
    def observed(cls, rows: Ints, slots: Ints | int, speeds: Floats, revision: int = 0) -> "Batch":
        values = np.full((len(rows), 3), np.nan, np.float32)
        values[:, SPEED] = speeds
        zeros = np.zeros(len(rows), np.int64)
        return cls(rows, zeros + slots, values, zeros + OBSERVED, zeros, zeros + revision)

    def completed(self, shares: Array, measure: Measure) -> "Batch":
        """These observed values, but for those of which only a part was. That has the noise of a smaller sample."""
        if not (partial := shares < WHOLE).any():
            return self
        values, share = self.values.copy(), shares[partial] / WHOLE
        value = values[partial, SPEED]
        width = _WIDTH * measure.scale_at(value) * np.sqrt((1 - share) / share)
        values[partial, 1:] = np.column_stack(
            [np.maximum(value - width, value * share), np.minimum(value + width, measure.highest)]
        )
        return self._replace(
            values=values, methods=np.where(partial, COMPLETED, self.methods), gaps=np.where(partial, shares, self.gaps)
        )

    def provenance(self, measure: Measure) -> dict[str, Array]:
        """The output's last fields."""
        partial = self.methods == COMPLETED
        fields = {"gap_slots": self.gaps * ~partial, "revision": self.revisions}
        if measure.combining == Combining.BY_VEHICLES:
            return fields
        return fields | {"observed": np.where(partial, self.gaps / WHOLE, self.methods == OBSERVED)}

    @classmethod
    def joined(cls, batches: list["Batch"]) -> "Batch":
        if len(batches) == 1:
            return batches[0]
        batches = batches or [cls.observed(np.zeros(0, np.int64), 0, np.zeros(0, np.float32))]
        return cls(*(np.concatenate(column) for column in zip(*batches, strict=True)))

    def pick(self, which: Array) -> "Batch":
        return Batch._make(column[which] for column in self)

    def rounded(self) -> Array:
        """As published: readings to three decimals, estimates to two."""
        values = self.values.astype(np.float64)
        return np.where(self.methods[:, None] == OBSERVED, values.round(3), values.round(2))

    def named(self, ids: Array, grid: SlotGrid, measure: Measure) -> Estimates:
        speed, lower, upper = self.rounded().T
        moments = grid.moments_of(self.slots)
        sources = _SOURCES[(self.methods == OBSERVED).astype(np.intp)]
        methods = np.array(METHODS, object)[self.methods]
        columns = ids[self.rows], moments, speed, sources, methods, lower, upper
        last: dict[str, Any] = self.provenance(measure)
        return (
            Completable(*columns, **last, measure=measure.name) if "observed" in last else Estimates(*columns, **last)
        )
