"""Values to publish, as columns."""

from collections import namedtuple
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stream_tatsi.engine.store.window import WHOLE
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.model.correction.intervals import SPEED
from stream_tatsi.numerics.arrays import Array, Floats, Ints
from stream_tatsi.settings.measures import Combining, Measure

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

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


@cache
def _tuple_of(names: tuple[str, ...]) -> Any:
    return Estimate if names == Estimate._fields else namedtuple("Estimate", names)


@dataclass(frozen=True, eq=False)
class Estimates:
    """One array for each field of the output message. Iterating gives a named tuple for each value.

    `timestamp` is datetime64 in UTC. An observed value has no method, and NaN for its bounds.
    """

    sensor_id: Array
    timestamp: Array
    speed: Array
    source: Array
    method: Array
    lower: Array
    upper: Array
    gap_slots: Array
    revision: Array

    def __len__(self) -> int:
        return len(self.speed)

    def __iter__(self) -> Iterator[Estimate]:
        columns = [column.tolist() for column in self.columns().values()]
        kind = _tuple_of(tuple(self.columns()))
        for sensor, moment, value, source, method, lower, upper, *rest in zip(*columns, strict=True):
            lower, upper = (lower, upper) if method else (None, None)
            yield kind(sensor, moment.replace(tzinfo=UTC), value, source, method, lower, upper, *rest)

    @staticmethod
    def joined(parts: "list[Estimates]") -> "Estimates":
        names = [field.name for field in fields(parts[0]) if field.type is not str]
        return replace(parts[0], **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})

    def columns(self) -> dict[str, Array]:
        """The arrays by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def to_polars(self, timezone: str = "UTC") -> "pl.DataFrame":
        """With times in this zone, and null for an observed value's method and bounds."""
        import polars as pl

        columns = {
            name: pl.Series(column.tolist(), dtype=pl.String) if column.dtype == object else column
            for name, column in self.columns().items()
        }
        columns["timestamp"] = self.timestamp.astype("datetime64[ms]")  # Polars has none in seconds
        moments = pl.col("timestamp").dt.replace_time_zone("UTC").dt.convert_time_zone(timezone)
        return pl.DataFrame(columns, nan_to_null=True).with_columns(moments)

    def to_pandas(self, timezone: str = "UTC") -> "pd.DataFrame":
        """With times in this zone. Needs pandas."""
        import pandas as pd

        frame = pd.DataFrame(self.columns())
        return frame.assign(timestamp=frame["timestamp"].dt.tz_localize("UTC").dt.tz_convert(timezone))


@dataclass(frozen=True, eq=False)
class Completable(Estimates):
    """Flows or occupancies. They go by the measure's name, and have the share of each that was `observed`."""

    observed: Array
    measure: str

    def columns(self) -> dict[str, Array]:
        return {
            self.measure if name == "speed" else name: one
            for name, one in super().columns().items()
            if name != "measure"
        }

    def __getattr__(self, name: str) -> Array:
        if name != vars(self).get("measure"):
            raise AttributeError(name)
        return self.speed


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
        if measure.combining == Combining.BY_VEHICLES:
            return {"gap_slots": self.gaps, "revision": self.revisions}
        partial = self.methods == COMPLETED
        shares = np.where(partial, self.gaps / WHOLE, self.methods == OBSERVED)
        return {"gap_slots": self.gaps * ~partial, "revision": self.revisions, "observed": shares}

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
        moments = (grid.starts_of(self.slots) // 1000).astype("datetime64[s]")
        sources = _SOURCES[(self.methods == OBSERVED).astype(np.intp)]
        methods = np.array(METHODS, object)[self.methods]
        columns, last = (ids[self.rows], moments, speed, sources, methods, lower, upper), self.provenance(measure)
        return (
            Completable(*columns, **last, measure=measure.name) if "observed" in last else Estimates(*columns, **last)
        )
