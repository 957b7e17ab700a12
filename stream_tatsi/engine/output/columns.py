"""What estimates and forecasts share as tables: an array for each field of their message."""

from collections import namedtuple
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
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


def _listed(column: Array) -> list[Any]:
    if column.dtype.kind == "M":
        return [moment.replace(tzinfo=UTC) for moment in column.tolist()]
    values: list[Any] = (
        np.where(np.isnan(column), np.array(None), column) if column.dtype == float else column
    ).tolist()
    return values


@dataclass(frozen=True, eq=False)
class Columns(Generic[Row]):
    """If there is a field `measure`, it is the name that the column `speed` goes by."""

    row: ClassVar[Any]

    def __len__(self) -> int:
        return len(vars(self)[SPEED])

    def __iter__(self) -> Iterator[Row]:
        columns = self.columns()
        return map(_tuple_like(self.row, tuple(columns)), *map(_listed, columns.values()))

    def __getattr__(self, name: str) -> Array:
        if name != vars(self).get("measure"):
            raise AttributeError(name)
        return np.asarray(vars(self)[SPEED])

    def _repr_html_(self) -> str:
        """For a notebook."""
        return str(self.to_polars()._repr_html_())

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        names = [field.name for field in fields(parts[0]) if field.name != "measure"]
        return replace(parts[0], **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})

    def columns(self) -> dict[str, Array]:
        """The arrays by name."""
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        measure = arrays.pop("measure", SPEED)
        return {measure if name == SPEED else name: array for name, array in arrays.items()}

    def to_polars(self, timezone: str = "UTC") -> "pl.DataFrame":
        """With times in this zone, and null for an observed value's method and bounds."""
        import polars as pl

        def series(column: Array) -> "pl.Series":
            if column.dtype.kind == "M":  # Polars has none in seconds
                moments = pl.Series(column.astype("datetime64[ms]"))
                return moments.dt.replace_time_zone("UTC").dt.convert_time_zone(timezone)
            is_text = column.dtype == object
            return pl.Series(column.tolist(), dtype=pl.String) if is_text else pl.Series(column, nan_to_null=True)

        return pl.DataFrame({name: series(column) for name, column in self.columns().items()})

    def to_pandas(self, timezone: str = "UTC") -> "pd.DataFrame":
        """With times in this zone. Needs pandas."""
        import pandas as pd

        frame = pd.DataFrame(self.columns())
        times = [name for name, kind in frame.dtypes.items() if kind.kind == "M"]
        return frame.assign(**{name: frame[name].dt.tz_localize("UTC").dt.tz_convert(timezone) for name in times})
