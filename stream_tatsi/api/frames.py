"""`stream_tatsi.impute`: a data frame in, and the same kind of frame out."""

import warnings
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import polars as pl

from stream_tatsi.formats.files.columns.layout import Layout
from stream_tatsi.formats.files.reader import read_frame
from stream_tatsi.formats.files.register import Source, registered
from stream_tatsi.formats.files.writer import as_frame
from stream_tatsi.formats.settings_file import over
from stream_tatsi.offline.final import final_values
from stream_tatsi.offline.live import live_values
from stream_tatsi.settings import Settings

Frame = TypeVar("Frame")

_INDEX = "timestamp"  # for an index of times that has no name


def impute(
    frame: Frame,
    *,
    live: bool = False,
    settings: Settings | None = None,
    sensors: Any = None,
    notices: Any = None,
    **options: Any,
) -> Frame:
    """Fill the gaps in a pandas or Polars frame. `options` are the flags of `stream-tatsi impute`.

    A long frame gives a row for each sensor and slot, with the output message's fields. A wide one gives a column
    of speeds for each sensor. Doubts about the frame are Python warnings. `sensors` and `notices` are frames or paths.

    >>> speeds = pl.DataFrame({"time": ["2024-05-06 08:00", "2024-05-06 08:05"], "a": [52, 50], "b": [30, None]})
    >>> impute(speeds, live=True)["b"].to_list()
    [30.0, 30.0]
    """
    table, is_pandas, allow_unknown = _as_polars(frame), _is_pandas(frame), options.pop("allow_unknown", False)
    feed, layout = read_frame(table, over(settings, options))
    feed = registered(feed, source_of(sensors), source_of(notices), allow_unknown)
    for warning in feed.summary.warnings:
        warnings.warn(warning, stacklevel=2)
    if feed.summary.vanished:
        warnings.warn(feed.summary.vanished, stacklevel=2)
    parts, measure = (live_values if live else final_values)(feed), feed.settings.measure
    filled = pl.concat(as_frame(batch, ids, feed.grid, measure) for batch, ids in parts)
    filled = filled.with_columns(pl.col("timestamp").dt.convert_time_zone(feed.settings.time.timezone))
    result: Any = _widened(filled, table, layout, measure.name) if layout.sensors else filled
    if is_pandas:
        result = _to_pandas(result, frame if layout.sensors else None)
    return cast(Frame, result.lazy() if isinstance(frame, pl.LazyFrame) else result)


def _is_pandas(frame: Any) -> bool:
    return any(kind.__module__.startswith("pandas") and kind.__name__ == "DataFrame" for kind in type(frame).mro())


def _as_polars(frame: Any) -> pl.DataFrame:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy().collect()
    if not _is_pandas(frame):
        raise TypeError(f"This takes a pandas or Polars DataFrame, not a {type(frame).__name__}")
    return _from_pandas(frame)


def source_of(table: Any) -> Source | None:
    """From a frame or a path."""
    return None if table is None else Path(table) if isinstance(table, str | PathLike) else _as_polars(table)


def _widened(filled: pl.DataFrame, given: pl.DataFrame, layout: Layout, measure: str) -> pl.DataFrame:
    """With the given frame's columns in their order, and its times with a zone or without."""
    wide = filled.select("timestamp", pl.format("={}", "sensor_id").alias("key"), measure).pivot(
        "key", index="timestamp"
    )
    times, source = wide["timestamp"], given[:, layout.when.columns[0]]
    if isinstance(kind := source.dtype, pl.Datetime):
        times = times.dt.convert_time_zone(kind.time_zone) if kind.time_zone else times.dt.replace_time_zone(None)
        times = times.dt.cast_time_unit(kind.time_unit)
    empty = pl.repeat(None, len(wide), dtype=pl.Float64, eager=True)
    speeds = [
        wide.get_column(f"={sensor}", default=empty).alias(given.columns[at])
        for at, sensor in zip(layout.speeds, layout.sensors, strict=True)
    ]
    listed = [name for name in wide.columns[1:] if name[1:] not in layout.sensors]  # or new ids
    speeds += [wide[name].alias(name[1:]) for name in listed if name[1:] not in given.columns]
    return pl.DataFrame([times.alias(source.name if len(layout.when.columns) == 1 else _INDEX), *speeds])


def _label(name: Any) -> str:
    return "/".join(map(str, name)) if isinstance(name, tuple) else str(name)


def _from_pandas(frame: Any) -> pl.DataFrame:
    """Column by column, because Polars' own conversion needs PyArrow. An index that means something is a column."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    named = [
        (_label(index.name if index.name is not None else _INDEX if index.dtype.kind == "M" else f"level_{n}"), index)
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
    cells = zip(values.tolist(), np.asarray(values.isna()).tolist(), strict=True)
    texts = [None if null else str(v).removesuffix(".0" if isinstance(v, float) else "") for v, null in cells]
    return pl.Series(name, texts, dtype=pl.String)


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
