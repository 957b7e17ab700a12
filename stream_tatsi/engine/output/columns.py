"""What estimates and forecasts share as tables: an array for each field of their message."""

from collections import namedtuple
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import UTC
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from stream_tatsi.numerics.arrays import Array
from stream_tatsi.settings.measures import SPEED

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

Row = TypeVar("Row")


@cache
def _tuple_like(row: Any, names: tuple[str, ...]) -> Any:
    return row if names == row._fields else namedtuple(row.__name__, names)


def _listed(column: Array, is_unzoned: bool) -> list[Any]:
    if column.dtype.kind == "M":
        return [moment.replace(tzinfo=None if is_unzoned else UTC) for moment in column.tolist()]
    values: list[Any] = (
        np.where(np.isnan(column), np.array(None), column) if column.dtype == float else column
    ).tolist()
    return values


@dataclass(frozen=True, eq=False)
class Columns(Generic[Row]):
    """If there is a field `measure`, it is the name that the column `speed` goes by."""

    row: ClassVar[Any]
    is_unzoned: bool = field(default=False, kw_only=True)  # Whether its times are on a local clock, and not in UTC.

    def __len__(self) -> int:
        return len(vars(self)[SPEED])

    def __iter__(self) -> Iterator[Row]:
        columns = self.columns()
        return map(_tuple_like(self.row, tuple(columns)), *(_listed(one, self.is_unzoned) for one in columns.values()))

    def __getattr__(self, name: str) -> Array:
        if name != vars(self).get("measure"):
            raise AttributeError(name)
        return np.asarray(vars(self)[SPEED])

    def _repr_html_(self) -> str:
        """For a notebook."""
        return str(self.to_polars()._repr_html_())

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        names = [one.name for one in fields(parts[0]) if one.name not in ("measure", "is_unzoned")]
        columns: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return replace(parts[0], **columns)

    def columns(self) -> dict[str, Array]:
        """The arrays by name."""
        arrays = {one.name: getattr(self, one.name) for one in fields(self) if one.name != "is_unzoned"}
        measure = arrays.pop("measure", SPEED)
        return {measure if name == SPEED else name: array for name, array in arrays.items()}

    def to_polars(self, timezone: str | None = None) -> "pl.DataFrame":
        """Make a frame with times in this zone, or else in UTC. An observed value's method and bounds are null."""
        import polars as pl

        def series(column: Array) -> "pl.Series":
            if column.dtype.kind == "M":  # Polars has none in seconds
                moments = pl.Series(column.astype("datetime64[ms]"))
                if self.is_unzoned:
                    return moments.dt.replace_time_zone(timezone, ambiguous="earliest", non_existent="null")
                return moments.dt.replace_time_zone("UTC").dt.convert_time_zone(timezone or "UTC")
            if column.dtype != object:
                return pl.Series(column, nan_to_null=True)
            values = column.tolist()
            if set(map(type, values)) == {int}:
                return pl.Series(values)
            return pl.Series([None if value is None else str(value) for value in values], dtype=pl.String)

        return pl.DataFrame({name: series(column) for name, column in self.columns().items()})

    def to_pandas(self, timezone: str | None = None) -> "pd.DataFrame":
        """Make a frame with times in this zone, or else in UTC. This needs pandas."""
        import pandas as pd

        frame = pd.DataFrame(self.columns())
        frame["sensor_id"] = frame["sensor_id"].infer_objects()
        for name in frame.select_dtypes("datetime").columns:
            if self.is_unzoned:
                frame[name] = frame[name].dt.tz_localize(timezone, ambiguous=True, nonexistent="NaT")
            else:
                frame[name] = frame[name].dt.tz_localize("UTC").dt.tz_convert(timezone or "UTC")
        return frame
