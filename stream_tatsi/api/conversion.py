"""From pandas frames to Polars and back, without PyArrow."""

from typing import Any

import numpy as np
import polars as pl

from stream_tatsi.api.columns import label_of

INDEX = "timestamp"  # for an index of times that has no name


def is_pandas(frame: Any) -> bool:
    return any(kind.__module__.startswith("pandas") and kind.__name__ == "DataFrame" for kind in type(frame).mro())


def as_polars(frame: Any) -> pl.DataFrame:
    if not is_pandas(frame) and not isinstance(frame, pl.DataFrame | pl.LazyFrame):
        raise TypeError(f"This takes a pandas or Polars DataFrame, not a {type(frame).__name__}")
    table = _from_pandas(frame) if is_pandas(frame) else frame.lazy().collect()
    return table.with_columns(pl.selectors.float().fill_nan(None))


def like(given: Any, table: pl.DataFrame, wide: bool = False) -> Any:
    """The table as the kind of frame that was given. A `wide` one also gets that frame's labels and index."""
    if is_pandas(given):
        return _to_pandas(table, given if wide else None)
    return table.lazy() if isinstance(given, pl.LazyFrame) else table


def _label(name: Any) -> str:
    return "/".join(map(str, name)) if isinstance(name, tuple) else str(name)


def _from_pandas(frame: Any) -> pl.DataFrame:
    """Column by column, because Polars' own conversion needs PyArrow. An index that means something is a column."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    named = [
        (_label(index.name if index.name is not None else INDEX if index.dtype.kind == "M" else f"level_{n}"), index)
        for n, index in enumerate(levels)
        if index.name is not None or index.dtype.kind not in "iu" or len(levels) > 1
    ]
    own = [(_label(name), frame.iloc[:, at]) for at, name in enumerate(frame.columns)]
    if len(taken := {name for name, _ in own}) < len(own):
        raise ValueError("the frame has several columns of one name")
    return pl.DataFrame([_series(name, values) for name, values in [*(n for n in named if n[0] not in taken), *own]])


def _series(name: str, values: Any) -> pl.Series:
    kind = values.dtype
    if kind.kind == "M":
        series = pl.Series(name, values.to_numpy(dtype="datetime64[us]"))
        if (zone := getattr(kind, "tz", None)) is None:
            return series
        return series.dt.replace_time_zone("UTC").dt.convert_time_zone(_zone_name(zone))
    if isinstance(kind, np.dtype) and kind.kind in "fiub":
        return pl.Series(name, values.to_numpy(), nan_to_null=True)
    if kind.kind == "m":
        return pl.Series(name, values.to_numpy(dtype="timedelta64[us]"))
    nulls = np.asarray(values.isna()).tolist()
    cells = [None if null else value for value, null in zip(values.tolist(), nulls, strict=True)]
    types = {type(cell) for cell in cells if cell is not None}
    if types and types <= {int, float} and all(cell is None or abs(cell) < 2**63 for cell in cells):
        return pl.Series(name, cells, dtype=pl.Float64 if float in types else pl.Int64, strict=False)
    return pl.Series(name, [None if cell is None else str(label_of(cell)) for cell in cells], dtype=pl.String)


def _zone_name(zone: Any) -> str:
    """A fixed offset has none."""
    return str(getattr(zone, "key", None) or getattr(zone, "zone", None) or "UTC")


def _to_pandas(table: pl.DataFrame, wide: Any) -> Any:
    """`wide` is the given frame, if the result is to have its labels and its index."""
    import pandas as pd

    def converted(series: pl.Series) -> Any:
        values, zone = pd.Series(series.to_numpy()), getattr(series.dtype, "time_zone", None)
        return values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values

    result = pd.DataFrame({series.name: converted(series) for series in table})
    if wide is None:
        return result
    labels = {_label(name): name for name in wide.columns}
    if table.columns[0] not in labels and not isinstance(wide.index, pd.RangeIndex):
        result = result.set_index(table.columns[0]).rename_axis(wide.index.name)
    result.columns = pd.Index([labels.get(name, name) for name in result.columns])
    return result.rename_axis(columns=wide.columns.names) if result.columns.nlevels == wide.columns.nlevels else result
