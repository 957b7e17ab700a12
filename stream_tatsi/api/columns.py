"""Columns as programs give them: lists, arrays and series, each with its own way of saying "missing"."""

import warnings
from datetime import datetime, tzinfo
from typing import Any

import numpy as np

from stream_tatsi.engine.time.times import column_ms
from stream_tatsi.numerics.arrays import Array, Bools, Ints


def _is_null(value: Any) -> bool:
    if value is None or value is np.ma.masked:
        return True
    unequal = value != value  # true of NaN and NaT; for pandas' NA it is NA itself
    return bool(unequal) if isinstance(unequal, bool | np.bool_) else unequal is value


def _nulls(values: Any) -> Bools:
    return np.fromiter(map(_is_null, values), np.bool_, len(values))


def label_of(value: Any) -> str:
    """One null makes pandas hold whole numbers as floats, and the id 401 is not to become "401.0"."""
    return str(int(value) if isinstance(value, float | np.floating) and float(value).is_integer() else value)


def labels(values: Any) -> tuple[Array, Bools]:
    """As text, and which are missing. Those are empty."""
    values = list(values)
    are_plain = set(map(type, values)) <= {str, int}
    texts = np.array(list(map(str if are_plain else label_of, values)), object)
    nulls = np.zeros(len(values), np.bool_) if are_plain else _nulls(values)
    texts[nulls] = ""
    return texts, nulls


def numbers(values: Any) -> Array:
    """With NaN where one is missing."""
    if isinstance(values, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(values.astype(np.float64), np.nan))
    try:
        return np.asarray(values, np.float64)
    except TypeError:
        return np.array([np.nan if _is_null(value) else value for value in values], np.float64)


def moments(values: Any, zone: tzinfo) -> tuple[Ints, Bools]:
    """As milliseconds since the epoch, and which are missing."""
    column, masked = np.asarray(values), np.ma.getmask(values) if isinstance(values, np.ma.MaskedArray) else False
    if column.ndim != 1:
        raise ValueError("timestamps must be one-dimensional")
    if column.dtype.kind in "Miuf":
        nulls = np.isnan(column) | masked
        if column.dtype.kind == "M" and _is_naive(values) and _differs_from_utc(column[~nulls], zone):
            warnings.warn(
                f"These times have no zone, so they are taken as UTC, not as {zone}. If they are local, "
                "give the column its zone first.",
                stacklevel=3,
            )
        present: Any = column[~nulls]
    else:
        nulls = _nulls(listed := list(values))
        present = [value for value, null in zip(listed, nulls, strict=True) if not null]
    times = np.zeros(len(column), np.int64)
    times[~nulls] = column_ms(present, zone)
    return times, nulls


def _is_naive(values: Any) -> bool:
    """A Polars series with a zone also turns into bare datetime64."""
    kind = getattr(values, "dtype", None)
    return not (getattr(kind, "time_zone", None) or getattr(kind, "tz", None))


def _differs_from_utc(column: Array, zone: tzinfo) -> bool:
    ends = column[[0, -1]].astype("datetime64[s]").tolist() if len(column) else []
    return any(isinstance(moment, datetime) and zone.utcoffset(moment) for moment in ends)
