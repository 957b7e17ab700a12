"""Columns of written times to moments.

Dates are only numbered as they are met. Whether day or month comes first is decided at the end, on the
evidence of every file.
"""

from collections.abc import Callable
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from stream_tatsi.engine.time.times import numbers_ms
from stream_tatsi.errors import InputError
from stream_tatsi.formats import time_text
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.time_text import DAY_MS, Order
from stream_tatsi.numerics.arrays import Array, Ints
from stream_tatsi.settings import Settings

UNREADABLE = -1
_NO_DATE = 0  # the code of a time that is complete in `ms`
_SPREADSHEET_DAYS = 32_874, 73_051  # 1990 to 2100, as spreadsheets count
_SPREADSHEET_EPOCH = 25_569
_MOST_OFFSETS = 10


class Stamps(NamedTuple):
    dates: Array  # codes
    ms: Ints  # from that date's midnight
    local: Array  # whether it is on the local clock, not in UTC


def mapped(column: pl.Series, function: Callable[[str], object], dtype: type[pl.DataType]) -> pl.Series:
    """A Python function applied once to each distinct value."""
    distinct = column.drop_nulls().unique(maintain_order=True)
    values = pl.Series([function(value) for value in distinct], dtype=dtype)
    if distinct.is_empty():
        return pl.repeat(None, len(column), dtype=dtype, eager=True)
    return column.replace_strict(distinct, values, default=None, return_dtype=dtype)


class StampReader:
    def __init__(self, settings: Settings, summary: Summary) -> None:
        self._settings, self._summary, self._zone = settings.input, summary, ZoneInfo(settings.time.timezone)
        self._dates = {"1970-01-01": _NO_DATE}

    def read(self, times: pl.Series, dates: pl.Series | None) -> Stamps:
        if dates is not None:
            times = times.str.replace(r"^(1899|1900|1904)-\d\d-\d\d ", "")
            times = pl.select(pl.when(times.str.contains(r"^\d{3}$|^\d{5}$")).then("0" + times).otherwise(times))[:, 0]
            times = dates.str.replace(r"[T ]00:00(:00(\.0+)?)?$", "") + " " + times
        # Many rows share a time, so each distinct text is parsed once.
        distinct = times.unique(maintain_order=True)
        which = times.replace_strict(distinct, pl.int_range(len(distinct), eager=True)).to_numpy()
        parsed = self._formatted(distinct) if self._settings.time_format else self._recognised(distinct)
        return Stamps(*(column[which] for column in parsed))

    def _formatted(self, texts: pl.Series) -> Stamps:
        pattern = str(self._settings.time_format).replace(".%f", "%.f")
        if "%Z" in pattern:  # which Polars would pass over
            texts = mapped(texts, lambda text: time_text.with_offset(text, self._zone), pl.String)
            pattern = pattern.replace("%Z", "%z")
        try:
            moments = texts.str.to_datetime(pattern, time_unit="ms", strict=False)
            if moments.has_nulls():
                starts = mapped(texts, time_text.interval_start, pl.String)
                moments = moments.fill_null(starts.str.to_datetime(pattern, time_unit="ms", strict=False))
        except pl.exceptions.PolarsError:
            raise InputError(f"--time-format {pattern!r} is not a whole pattern, such as '%d/%m/%Y %H:%M'.") from None
        codes = np.where(moments.is_null().to_numpy(), UNREADABLE, _NO_DATE).astype(np.int32)
        local = not getattr(moments.dtype, "time_zone", None) and "%s" not in pattern
        return Stamps(codes, moments.dt.epoch("ms").fill_null(0).to_numpy(), np.full(len(texts), local))

    def _recognised(self, texts: pl.Series) -> Stamps:
        if texts.str.contains(time_text.ELABORATE).any():
            texts = mapped(texts, lambda text: time_text.simplified(text, self._zone), pl.String)
        texts = texts.str.to_lowercase().str.replace(time_text.COMPACT, "${1} ${2}")
        parts = texts.str.extract_groups(time_text.PARTS).struct.unnest()
        codes = mapped(parts["date"], lambda text: self._dates.setdefault(text, len(self._dates)), pl.Int32)
        clock = mapped(parts["clock"].fill_null("0") + parts["half"].fill_null(""), time_text.clock_ms, pl.Int64)
        offsets = mapped(parts["zone"], time_text.offset_ms, pl.Int64)
        if offsets.n_unique() > _MOST_OFFSETS:
            self._summary.warn(
                "The times have many different offsets from UTC. If 08:00-08:05 is an interval, keep only its start, "
                "or write it with spaces around the dash."
            )
        fraction = parts["fraction"].fill_null("").str.head(3).str.pad_end(3, "0").cast(pl.Int64)
        ms = (clock + fraction - offsets.fill_null(0)).fill_null(0).to_numpy(writable=True)
        dates = np.where(clock.is_null().to_numpy(), UNREADABLE, codes.fill_null(UNREADABLE).to_numpy())
        local = offsets.is_null().to_numpy(writable=True)

        numbers = texts.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).to_numpy()
        epoch = (dates == UNREADABLE) & (np.abs(numbers) >= 1e8) & (np.abs(numbers) < 1e19)
        ms[epoch], dates[epoch], local[epoch] = numbers_ms(numbers[epoch]), _NO_DATE, False
        serial = (dates == UNREADABLE) & (numbers >= _SPREADSHEET_DAYS[0]) & (numbers < _SPREADSHEET_DAYS[1])
        if serial.any():
            self._summary.note("Times such as 45000.5 were read as spreadsheet day numbers.")
            ms[serial] = np.rint((numbers[serial] - _SPREADSHEET_EPOCH) * 86_400) * 1000
            dates[serial], local[serial] = _NO_DATE, True
        return Stamps(dates.astype(np.int32), ms, local)

    def resolve(self, dates: Array, ms: Ints) -> Array:
        """Add each date to `ms`, in place. Returns which dates exist."""
        two_way = self._order()
        days = [time_text.day_number(t, two_way if time_text.is_two_way(t) else self._settings.date_order)
                for t in self._dates]  # fmt: skip
        ms += np.array([(day or 0) * DAY_MS for day in days], np.int64)[dates]
        return np.array([day is not None for day in days])[dates]

    def _order(self) -> Order | None:
        if self._settings.date_order:
            return self._settings.date_order
        if dotted := next((text for text in self._dates if text[:3].count(".")), None):
            self._summary.note(f"Dates such as {dotted} were read day first (see --date-order).")
        texts = [text for text in self._dates if time_text.is_two_way(text)]
        days = {text: (time_text.day_number(text, "mdy"), time_text.day_number(text, "dmy")) for text in texts}
        month_first = [text for text, (mdy, dmy) in days.items() if mdy is not None and dmy is None]
        day_first = [text for text, (mdy, dmy) in days.items() if mdy is None and dmy is not None]
        doubtful = [text for text, (mdy, dmy) in days.items() if mdy != dmy]
        if bool(month_first) != bool(day_first):
            first = "month" if month_first else "day"
            self._summary.note(f"Dates were read {first} first, as {(month_first or day_first)[0]} shows.")
        elif doubtful:
            raise InputError(
                f"Cannot tell whether day or month comes first in dates such as {doubtful[0]}. "
                "Give --date-order mdy or --date-order dmy."
            )
        return "mdy" if month_first else "dmy"
