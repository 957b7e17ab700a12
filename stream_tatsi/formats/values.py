"""Columns of Python values, as parsed messages and programs give them, to columns of numbers, ids and times.

Each function has a quick way for a column of one usual type, and goes value by value through any other.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import datetime, tzinfo
from functools import lru_cache
from itertools import count
from operator import countOf
from typing import Any, NamedTuple

import numpy as np

from stream_tatsi.engine.readings import LONGEST_DURATION, UNKNOWN_DURATION, lane_number
from stream_tatsi.formats import zones
from stream_tatsi.formats.decimals import variable_scale
from stream_tatsi.formats.numbers import DecimalMark, number_in
from stream_tatsi.formats.times import TimeParser, Written, are_plain_epochs, duration_ms, epochs_ms, written_datetime
from stream_tatsi.numerics.arrays import Array, Bools, Ints

SKIPPED = "the clock skipped that time"

_NUMBER_TYPES = {int, float}
_LARGEST = 1e300  # A whole number beyond this is not taken for a number.
_FURTHEST_MS = 2**52  # A time beyond this is cut to fit. It is refused later all the same.
_TEXTS_REMEMBERED = 4096


def _are_all(values: Sequence[Any], kind: type) -> bool:
    return countOf(map(type, values), kind) == len(values)


def _as_number(value: Any, read: Callable[[str], float]) -> float:
    if isinstance(value, dict):
        value = variable_scale(value)
    if isinstance(value, str):
        return read(value)
    return float(value) if type(value) in _NUMBER_TYPES and abs(value) < _LARGEST else math.nan


def numbers_of(values: Sequence[Any], decimal_mark: DecimalMark | None = None) -> Array:
    """Return NaN for whatever is not a finite number."""
    if _are_all(values, float):
        numbers = np.fromiter(values, np.float64, len(values))
        return np.where(np.isinf(numbers), np.nan, numbers)
    read = lru_cache(maxsize=None)(lambda text: number_in(text, decimal_mark))
    return np.array(
        [value if type(value) is int and -1e15 < value < 1e15 else _as_number(value, read) for value in values],
        np.float64,
    )


def durations_of(values: Sequence[Any]) -> Array:
    """Read periods that are given in seconds, into milliseconds. Return NaN for what is none, or is over a day."""
    durations = np.array([_as_number(value, lambda text: duration_ms(text) / 1000) for value in values]) * 1000
    return np.where((durations >= 0) & (durations <= LONGEST_DURATION), np.rint(durations), np.nan)


def text_of(value: Any) -> str:
    """Write a label or a mark as a table would have it. What is neither text nor a number has no useful text."""
    if value is None:
        return ""
    if type(value) is int and value.bit_length() > 1000:
        return "?"
    return str(value) if isinstance(value, str | int | float) else "?"


def by_text(values: Sequence[Any], function: Callable[[str], Any], kind: type) -> Array:
    """Apply a function to the text of each value, once for each different text."""
    texts = values if _are_all(values, str) else list(map(text_of, values))
    results = {text: function(text) for text in set(texts)}
    return np.fromiter(map(results.__getitem__, texts), kind, len(texts))


def lanes_of(labels: Sequence[Any]) -> Array:
    return by_text(labels, lane_number, np.uint16)


class Ids:
    """Reads sensors' ids. Each is remembered, so that all its readings share one str object."""

    def __init__(self, longest: int, most_remembered: int) -> None:
        self.longest = longest
        self._most_remembered = most_remembered
        self._known = _Remembering(self._read)

    def of(self, values: Sequence[Any]) -> Array:
        """Return None for what is neither text nor a whole number, or is empty or too long."""
        if len(self._known) > self._most_remembered:
            self._known.clear()
        if not _are_all(values, str):
            values = [value if type(value) in (str, int) else "" for value in values]
        return np.fromiter(map(self._known.__getitem__, values), object, len(values))

    def _read(self, value: str | int) -> str | None:
        if isinstance(value, int) and value.bit_length() > 3 * self.longest:
            return None
        sensor = str(value).strip()
        return sensor if 0 < len(sensor) <= self.longest else None


class _Remembering(dict[Any, Any]):
    """A dictionary that works out what it lacks. It does not keep what could not be read, which may be very long."""

    def __init__(self, work_out: Callable[[Any], Any]) -> None:
        self._work_out = work_out

    def __missing__(self, key: Any) -> Any:
        result = self._work_out(key)
        if result is not None:
            self[key] = result
        return result


class Moments(NamedTuple):
    """A column of times."""

    times: Ints  # In UTC; or if there is no zone to convert them from, on the local clock.
    durations: Array  # Of those that are intervals.
    is_unzoned: Bools  # Whether each is on a local clock whose zone is not known.
    problems: dict[int, str]  # Why some could not be read, by their places.
    offsets: set[tuple[int, int]]  # The different times that were written with an offset, and those offsets.


class Times:
    """Reads times: texts, numbers since 1970, datetimes and datetime64."""

    def __init__(self, parser: TimeParser, zone: tzinfo | None) -> None:
        self._parser = parser
        self._zone = zone
        self._read = lru_cache(maxsize=_TEXTS_REMEMBERED, typed=True)(self._written)

    def of(self, values: Sequence[Any] | Array, made_at: Ints | None = None) -> Moments:
        """`made_at` says when each one's record was made, which tells the two passes of a repeated hour apart."""
        if isinstance(values, np.ndarray) and values.dtype.kind == "M":
            local = values.astype("datetime64[ms]").astype(np.int64)
            return self._placed(local, np.full(len(local), UNKNOWN_DURATION), np.ones(len(local), np.bool_), made_at)
        values = values.tolist() if isinstance(values, np.ndarray) else values
        types = {str} if _are_all(values, str) else set(map(type, values))
        if types <= _NUMBER_TYPES and are_plain_epochs(numbers := numbers_of(values)):
            return self.of_utc(epochs_ms(numbers).astype(np.int64))
        if types != {str}:
            values = list(map(_comparable, values))

        different, codes = _coded(values)
        found = list(map(self._read, different))
        distinct = [one if isinstance(one, Written) else Written(0, 0) for one in found]
        unbounded = np.array([one.ms - (one.offset or 0) for one in distinct], np.float64)
        times = unbounded.clip(-_FURTHEST_MS, _FURTHEST_MS).astype(np.int64)
        durations = np.array([one.duration for one in distinct], np.int32)
        is_local = np.array([one.offset is None for one in distinct], np.bool_)

        moments = self._placed(times[codes], durations[codes], is_local[codes], made_at)
        moments.offsets.update((one.ms - one.offset, one.offset) for one in distinct if one.offset)
        if unreadable := [place for place, one in enumerate(found) if isinstance(one, str)]:
            for row in np.flatnonzero(np.isin(codes, unreadable)).tolist():
                moments.problems[row] = str(found[codes[row]])
        return moments

    @staticmethod
    def of_utc(times: Ints) -> Moments:
        size = len(times)
        return Moments(times, np.full(size, UNKNOWN_DURATION, np.int32), np.zeros(size, np.bool_), {}, set())

    def _written(self, value: Any) -> Written | str:
        """Return the time, or why it is none."""
        try:
            if isinstance(value, Written):
                return value
            if value is None:
                return "the time must be text or a finite number"
            parser = self._parser
            return parser.with_date(parser.parse(value) if isinstance(value, str) else parser.parse_number(value))
        except (ValueError, OverflowError) as error:
            return str(error)

    def _placed(self, times: Ints, durations: Array, is_local: Bools, made_at: Ints | None) -> Moments:
        if self._zone is None or not is_local.any():
            return Moments(times, durations, is_local, {}, set())
        local = np.flatnonzero(is_local)
        passes = zones.passes_of(times[local], self._zone)
        is_second = False if made_at is None else zones.is_second_pass(passes.second, made_at[local])
        times[local] = np.where(is_second, passes.second, passes.first)
        skipped = dict.fromkeys(local[passes.are_skipped].tolist(), SKIPPED)
        return Moments(times, durations, np.zeros(len(times), np.bool_), skipped, set())


def _coded(values: Sequence[Any]) -> tuple[list[Any], Ints]:
    """Return the different values, and each value's place among them."""
    places: defaultdict[Any, int] = defaultdict(count().__next__)
    codes = np.fromiter(map(places.__getitem__, values), np.int64, len(values))
    return list(places), codes


def _comparable(value: Any) -> Any:
    """Return something that equals another only where the two are the same time, or None for what is no time."""
    if isinstance(value, str):
        return value
    if isinstance(value, np.datetime64):
        return Written(int(value.astype("datetime64[ms]").astype(np.int64)))
    if isinstance(value, datetime):
        return written_datetime(value)
    is_number = type(value) in _NUMBER_TYPES or isinstance(value, np.integer | np.floating)
    return float(value) if is_number and abs(value) < _LARGEST else None
