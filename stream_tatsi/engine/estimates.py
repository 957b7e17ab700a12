"""Values to publish, as columns."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.model.correction.intervals import SPEED
from stream_tatsi.numerics.arrays import Array, Floats, Ints

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

OBSERVED, TATSI, TATSI_ONLY, RECENT, BRIDGE, HINDSIGHT, NEIGHBOURS = range(7)
METHODS = (None, "tatsi", "tatsi_only", "recent", "bridge", "hindsight", "neighbours")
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
        for sensor, moment, speed, source, method, lower, upper, gap, revision in zip(*columns, strict=True):
            lower, upper = (lower, upper) if method else (None, None)
            yield Estimate(sensor, moment.replace(tzinfo=UTC), speed, source, method, lower, upper, gap, revision)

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


class Batch(NamedTuple):
    """Values as the engine makes them: compact, and by row."""

    rows: Ints
    slots: Ints
    values: Floats  # [value, (speed, lower, upper)]
    methods: Array
    gaps: Ints
    revisions: Ints

    @classmethod
    def observed(cls, rows: Ints, slots: Ints | int, speeds: Floats, revision: int = 0) -> "Batch":
        values = np.full((len(rows), 3), np.nan, np.float32)
        values[:, SPEED] = speeds
        zeros = np.zeros(len(rows), np.int64)
        return cls(rows, zeros + slots, values, zeros + OBSERVED, zeros, zeros + revision)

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

    def named(self, ids: Array, grid: SlotGrid) -> Estimates:
        speed, lower, upper = self.rounded().T
        moments = (grid.starts_of(self.slots) // 1000).astype("datetime64[s]")
        sources = _SOURCES[(self.methods == OBSERVED).astype(np.intp)]
        methods = np.array(METHODS, object)[self.methods]
        return Estimates(ids[self.rows], moments, speed, sources, methods, lower, upper, self.gaps, self.revisions)
