"""Results in the shape of the frame that was given."""

import warnings
from dataclasses import replace

import numpy as np
import polars as pl

from stream_tatsi.api.conversion import INDEX
from stream_tatsi.formats.files.columns.layout import Layout
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.formats.files.reader import read_frame
from stream_tatsi.formats.files.table import as_text

_TIME_TEXTS = [
    f"%Y-%m-%d{between}%H:%M{seconds}{zone}" for between in "T " for seconds in (":%S", "") for zone in ("", "Z", "%:z")
]


def with_empty_rows(feed: Feed, given: pl.DataFrame, layout: Layout) -> Feed:
    """A wide frame's period takes in its first and last rows, even if they have no reading."""
    speeds = given[:, layout.values]
    if not layout.sensors or not speeds.select(pl.all_horizontal(pl.all().is_null()).any()).item():
        return feed
    # The reader is asked for the rows' times by giving each a reading.
    stand_in = pl.Series(speeds.columns[0], np.full(len(given), np.median(feed.values) or 1))
    times = read_frame(given.with_columns(stand_in), feed.settings)[0].times
    return replace(feed, period=(min(int(times[0]), int(feed.times[0])), max(int(times[-1]), int(feed.times[-1]))))


def _as_given(times: pl.Series, source: pl.Series) -> pl.Series:
    if isinstance(kind := source.dtype, pl.Datetime):
        times = times.dt.convert_time_zone(kind.time_zone) if kind.time_zone else times.dt.replace_time_zone(None)
        return times.dt.cast_time_unit(kind.time_unit)
    return times


def _as_written(times: pl.Series, source: pl.Series) -> pl.Series:
    """Also as text or as numbers, if some way of writing them gives most of the source's."""
    if isinstance(source.dtype, pl.Datetime):
        return _as_given(times, source)
    if source.dtype.is_numeric():
        ways = [pl.first().dt.epoch(unit) for unit in ("s", "ms", "us", "ns")]
    else:
        has_zone = getattr(times.dtype, "time_zone", None)
        clocks = [pl.first(), pl.first().dt.convert_time_zone("UTC")] if has_zone else [pl.first()]
        patterns = [pattern for pattern in _TIME_TEXTS if has_zone or pattern[-1] not in "Zz"]
        ways = [clock.dt.strftime(pattern) for pattern in patterns for clock in clocks]
    distinct, given = times.unique().to_frame(), source.drop_nulls().unique()
    given = given.cast(pl.Int64 if source.dtype.is_numeric() else pl.String)
    shares = [int(given.is_in(distinct.select(way).to_series().implode()).sum()) / len(given) for way in ways]
    if max(shares) > 0.5:
        return times.to_frame().select(ways[int(np.argmax(shares))]).to_series()
    message = f"The times in {source.name!r} come back as datetimes. To merge on them, give datetimes at slots' starts."
    warnings.warn(message, stacklevel=4)
    return times


def widened(filled: pl.DataFrame, feed: Feed, given: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """With the given frame's columns in their order, and its times with a zone or without."""
    keyed = filled.select("timestamp", pl.format("={}", "sensor_id").alias("key"), feed.settings.measure.name)
    wide, source = keyed.pivot("key", index="timestamp"), given[:, layout.when.columns[0]]
    if feed.period is not None:  # nothing can be said live of the time before the first reading
        starts = pl.Series("timestamp", feed.grid.starts_of(np.arange(feed.slots.start, feed.slots.stop)))
        wide = starts.cast(wide["timestamp"].dtype).to_frame().join(wide, "timestamp", "left", maintain_order="left")
    empty = pl.repeat(None, len(wide), dtype=pl.Float64, eager=True)
    speeds = [
        wide.get_column(f"={sensor}", default=empty).alias(given.columns[at])
        for at, sensor in zip(layout.values, layout.sensors, strict=True)
    ]
    listed = [name for name in wide.columns[1:] if name[1:] not in layout.sensors]  # or new ids
    speeds += [wide[name].alias(name[1:]) for name in listed if name[1:] not in given.columns]
    times = _as_given(wide["timestamp"], source).alias(source.name if len(layout.when.columns) == 1 else INDEX)
    return pl.DataFrame([times, *speeds])


def _own_ids(ids: pl.Series, parts: pl.DataFrame) -> pl.DataFrame:
    """The given columns of ids, for each of ours. A station that is only listed gets its id's own parts."""
    known = parts.drop_nulls().unique(maintain_order=True)
    texts = pl.select(pl.concat_str(list(map(as_text, known)), separator="/")).to_series()
    others = ids.filter(~ids.is_in(texts.implode())).unique()
    split = others.str.splitn("/", parts.width).struct.rename_fields(parts.columns).struct.unnest()
    every = pl.concat([known, split.cast(known.schema, strict=False)])
    at = {text: row for row, text in enumerate([*texts, *others])}
    return every[ids.replace_strict(at, return_dtype=pl.Int64)]


def with_own_ids(result: pl.DataFrame, given: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """Give a long result's ids the type that they were given in, if they all fit it."""
    if len(layout.sensor) != 1 or given.dtypes[layout.sensor[0]] == pl.String or result.is_empty():
        return result
    ids = _own_ids(result["sensor_id"], given[:, layout.sensor]).to_series()
    return result if ids.has_nulls() else result.with_columns(sensor_id=ids)


def with_own_columns(result: pl.DataFrame, feed: Feed, given: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """A long result with the given frame's names and types for ids, times and values, so that the two can be merged."""
    own, measure = dict[str, list[pl.Series]](), feed.settings.measure.name
    if layout.sensor and len(result):
        own["sensor_id"] = _own_ids(result["sensor_id"], given[:, layout.sensor]).get_columns()
    if "timestamp" in result.columns and len(layout.when.columns) == 1 and not layout.times:
        source = given[:, layout.when.columns[0]]
        own["timestamp"] = [_as_written(result["timestamp"], source).alias(source.name)]
    if measure in result.columns and len(layout.values) == 1 and not layout.sensors:
        own[measure] = [result[measure].alias(given.columns[layout.values[0]])]
    taken = {series.name for columns in own.values() for series in columns}
    # One of ours that has the name of one of theirs makes way.
    ours = {
        column.name: [column.alias(f"{column.name}_" if column.name in taken else column.name)] for column in result
    }
    return pl.DataFrame([series for columns in (ours | own).values() for series in columns])
