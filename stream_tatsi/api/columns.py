"""Columns as programs give them: lists, arrays and series, each with its own way of saying "missing"."""

from collections.abc import Collection
from typing import Any

import numpy as np

from stream_tatsi.formats.numbers import BLANKS, DecimalMark
from stream_tatsi.formats.values import Moments, Times, numbers_of
from stream_tatsi.numerics.arrays import Array, Bools


def _is_null(value: Any) -> bool:
    if value is None or value is np.ma.masked:
        return True
    unequal = value != value  # This is true of NaN and NaT. For pandas' NA it is NA itself.
    return bool(unequal) if isinstance(unequal, bool | np.bool_) else unequal is value


def _plain(value: Any) -> Any:
    """Return None for a null, and Python's own text or number for one of numpy's."""
    if _is_null(value):
        return None
    return value.item() if isinstance(value, np.number | np.str_) else value


def label_of(value: Any) -> str | int | None:
    """One null makes pandas hold whole numbers as floats, and the id 401 is not to become "401.0"."""
    value = _plain(value)
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if value is None or type(value) in (str, int) else str(value)


def labels(values: Collection[Any]) -> list[Any]:
    """Return ids or lanes as text or whole numbers, with None where one is missing."""
    listed = values.tolist() if isinstance(values, np.ndarray) else list(values)
    return listed if set(map(type, listed)) <= {str, int} else list(map(label_of, listed))


def numbers(name: str, values: Collection[Any], decimal_mark: DecimalMark | None = None) -> Array:
    """Return NaN where a number is missing. Raises ValueError for anything else that is no number."""
    if np.ndim(np.asarray(values)) != 1:
        raise ValueError(f"{name} must be one-dimensional")
    if np.asarray(values).dtype.kind in "fiub":
        return np.asarray(np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan))
    given = [_plain(value) for value in values]
    given = [value if value is None or isinstance(value, str) else float(value) for value in given]
    found = numbers_of(given, decimal_mark)
    for at in np.flatnonzero(np.isnan(found)).tolist():
        if isinstance(given[at], str) and given[at].strip().lower() not in BLANKS:
            raise ValueError(f"{name} must be numbers, and {given[at][:40]!r} is none")
    return found


def moments(values: Collection[Any], times: Times, has_zone: bool) -> tuple[Moments, Bools]:
    """Read the times that are there, and tell which those are.

    A `datetime64` without a zone is in the feed's zone if the feed `has_zone`, and otherwise in UTC.
    """
    kind = getattr(values, "dtype", None)
    is_aware = bool(getattr(kind, "time_zone", None) or getattr(kind, "tz", None))
    column = np.asarray(values, "datetime64[ms]" if is_aware else None)
    if column.ndim != 1:
        raise ValueError("timestamps must be one-dimensional")
    if column.dtype.kind in "Miuf":
        are_there = ~np.isnan(column) & ~np.ma.getmaskarray(values if np.ma.isMaskedArray(values) else column)
        if column.dtype.kind == "M" and (is_aware or not has_zone):
            return Times.of_utc(column[are_there].astype("datetime64[ms]").astype(np.int64)), are_there
        return times.of(column[are_there]), are_there
    listed = [_plain(value) for value in values]
    are_there = np.array([value is not None for value in listed], np.bool_)
    return times.of([value for value in listed if value is not None]), are_there
