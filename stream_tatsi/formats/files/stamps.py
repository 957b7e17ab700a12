"""A table's columns of times, through the parser in `formats/times.py`.

Dates that can be read two ways are only numbered as they are met. Whether day or month comes first is decided at the
end, on the evidence of every file.
"""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_tatsi.engine.readings import UNKNOWN_DURATION
from stream_tatsi.engine.time.slots import DAY_MS
from stream_tatsi.errors import AmbiguousInputError
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.files.table import as_text
from stream_tatsi.formats.times import (
    MINUTE_MS,
    Order,
    TimeParser,
    TwoWayTimeError,
    Written,
    are_plain_epochs,
    dash_meaning,
    day_number,
    epochs_ms,
    evident_order,
)
from stream_tatsi.numerics.arrays import Array, Bools, Ints
from stream_tatsi.settings import Settings

UNREADABLE = -1  # This is the code of a date that could not be read.
COMPLETE = 0  # And this is that of a time that is complete in `ms`.
LOCAL = -(2**15)  # This stands in place of an offset, for a time that has none.
_FURTHEST_MS = 2**52


class Stamps(NamedTuple):
    """Times as they were written."""

    dates: Array  # Codes.
    ms: Ints  # On the clock that each was written by, from its date's midnight if that has a code of its own.
    offsets: Array  # From UTC in minutes, or LOCAL.
    durations: Array  # Of those that are intervals.

    @classmethod
    def complete(cls, ms: Ints, offsets: Array | int) -> "Stamps":
        size = len(ms)
        all_offsets = np.full(size, offsets, np.int16)
        return cls(np.zeros(size, np.int32), ms, all_offsets, np.full(size, UNKNOWN_DURATION, np.int32))


class StampReader:
    """Reads the times of all the tables that make up one feed."""

    def __init__(self, settings: Settings, summary: Summary) -> None:
        self._parser = TimeParser.of(settings, in_table=True)
        self._has_order = settings.input.date_order is not None
        self._summary = summary
        self._dates: dict[str | None, int] = {None: COMPLETE}

    def read(self, times: pl.Series, dates: pl.Series | None = None) -> Stamps:
        """With `dates`, the times are times of day."""
        if dates is None and (typed := _typed(times)):
            return typed
        texts = as_text(times) if dates is None else _with_dates(as_text(times), as_text(dates))
        distinct = texts.unique(maintain_order=True)
        places = texts.replace_strict(distinct, pl.int_range(len(distinct), eager=True)).to_numpy()
        return Stamps._make(column[places] for column in self._parsed(distinct.to_list()))

    def _parsed(self, texts: list[str]) -> Stamps:
        self._note_guesses(texts)
        rows = []
        for text in texts:
            try:
                written = self._parser.parse(text)
                code = self._dates.setdefault(written.two_way_date, len(self._dates))
            except TwoWayTimeError as error:
                raise AmbiguousInputError(f"{as_flags(str(error))}.") from None
            except (ValueError, OverflowError):
                written, code = Written(0), UNREADABLE
            offset = LOCAL if written.offset is None else written.offset // MINUTE_MS
            rows.append((code, min(max(written.ms, -_FURTHEST_MS), _FURTHEST_MS), offset, written.duration))
        codes, ms, offsets, durations = np.array(rows, np.int64).reshape(-1, 4).T
        return Stamps(codes.astype(np.int32), ms, offsets.astype(np.int16), durations.astype(np.int32))

    def _note_guesses(self, texts: list[str]) -> None:
        """Learn from some times what one alone cannot show, and say what is taken on trust."""
        if self._parser.has_pattern or not texts:
            return
        if self._parser.dash is None and texts[0].count(":") == 2:
            self._parser.dash = next(filter(None, map(dash_meaning, texts)), None)
        if re.fullmatch(r"[3-7]\d{4}(?:[.,]\d+)?", texts[0]):
            self._summary.note("Times such as 45000.5 were read as spreadsheet day numbers.")
        elif not self._has_order and re.match(r"\d\d?\.\d\d?\.\d", texts[0]):
            self._summary.note("Dates with dots were read day first (see --date-order).")

    def resolve(self, dates: Array, ms: Ints) -> Bools:
        """Add each date to `ms`, in place. Return which dates exist."""
        order = self._order()
        days = [0 if text is None else day_number(text, order) for text in self._dates]
        if len(days) > 1:
            ms += np.array([(day or 0) * DAY_MS for day in days], np.int64)[dates]
        return np.array([day is not None for day in days])[dates]

    def _order(self) -> Order:
        texts = [text for text in self._dates if text is not None]
        evidence = {order: text for text in reversed(texts) if (order := evident_order(text))}
        if len(evidence) == 1:
            order, text = evidence.popitem()
            self._summary.note(f"Dates were read {'month' if order == 'mdy' else 'day'} first, as {text} shows.")
            return order
        if doubtful := [text for text in texts if day_number(text, "mdy") != day_number(text, "dmy")]:
            raise AmbiguousInputError(
                f"Cannot tell whether day or month comes first in dates such as {doubtful[0]}. "
                "Give --date-order mdy or --date-order dmy."
            )
        return "dmy"


def as_flags(reason: str) -> str:
    """Name the flags in one of the parser's reasons, which names settings."""
    for key in ("input.time_format =", "input.time_format", "input.date_order", "time.timezone"):
        reason = reason.replace(key, "--" + key.partition(".")[2].removesuffix(" =").replace("_", "-"))
    return reason


def _typed(times: pl.Series) -> Stamps | None:
    """Read a column whose type says what its times are, without turning it into text."""
    if isinstance(times.dtype, pl.Datetime):
        stamps = Stamps.complete(times.dt.epoch("ms").fill_null(0).to_numpy(), 0 if times.dtype.time_zone else LOCAL)
        stamps.dates[times.is_null().to_numpy()] = UNREADABLE
        return stamps
    numbers = times.cast(pl.Float64, strict=False) if times.dtype.is_numeric() or times.dtype == pl.String else None
    if numbers is not None and not numbers.has_nulls() and are_plain_epochs(numbers.to_numpy()):
        return Stamps.complete(epochs_ms(numbers.to_numpy()).astype(np.int64), 0)
    return None


def _with_dates(times: pl.Series, dates: pl.Series) -> pl.Series:
    times = times.str.replace(r"^(1899|1900|1904)-\d\d-\d\d ", "")  # Spreadsheets keep a time of day on such a day.
    lacks_zero = times.str.contains(r"^\d{3}$|^\d{5}$")
    times = pl.select(pl.when(lacks_zero).then("0" + times).otherwise(times)).to_series()
    return dates.str.replace(r"[T ]00:00(:00(\.0+)?)?$", "") + " " + times
