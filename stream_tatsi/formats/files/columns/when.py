"""Where a table says when each reading was made: in one column, in parts, or as numbers within a day."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_tatsi.engine.time.slots import DAY_MS, MILLISECOND
from stream_tatsi.errors import InputError
from stream_tatsi.formats import names
from stream_tatsi.formats.files.columns.sample import Column, Sample, listed
from stream_tatsi.formats.files.origin import Origin, note_time
from stream_tatsi.formats.files.stamps import LOCAL, UNREADABLE, StampReader, Stamps
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.files.table import as_text, mapped, sample_size
from stream_tatsi.formats.numbers import number_in
from stream_tatsi.formats.times import TimeParser
from stream_tatsi.settings import Settings

HEADER = -1  # stands for a column of the times that are written across the top
_MS = {"hour": 3_600_000, "minute": 60_000, "second": 1000}
_SLOTS_A_DAY = (48, 96, 144, 240, 288, 480, 720, 1440, 2880)


class Counted(NamedTuple):
    """A column of numbers that add to the time."""

    column: int
    ms: int
    first: int = 0  # the number that adds nothing
    most: int = 10**8


@dataclass(frozen=True)
class When:
    described: str
    text: int | None = None  # a column of written times, or of times of day
    dates: list[int] = field(default_factory=list)  # one column, or year, month and day
    counted: list[Counted] = field(default_factory=list)
    digits: int = 0  # of a clock that is written as a number, with its leading zeros
    start: int | None = None  # on the local clock, where there are no dates
    rolls_over: bool = False  # whether only the rows' order can show that a day has passed
    fixed: Origin | None = None  # which has the moment of every row, where the table has no times

    @property
    def columns(self) -> list[int]:
        return [*self.dates, *([] if self.text is None else [self.text]), *(part.column for part in self.counted)]

    def read(self, cells: dict[int, pl.Series], rows: int, reader: StampReader) -> Stamps:
        if self.fixed is not None:
            return Stamps.complete(np.full(rows, self.fixed.time), LOCAL if self.fixed.is_unzoned else 0)
        dates = cells[self.dates[0]] if self.dates else None
        if len(self.dates) == 3:
            year, month, day = (as_text(cells[at]).str.strip_suffix(".0") for at in self.dates)
            dates = year.str.replace(r"^(\d\d)$", "20${1}") + "-" + month + "-" + day
        if self.start is not None:
            dates = pl.repeat("1970-01-01", rows, eager=True)
        if self.text is not None:
            text = cells[self.text]
            if self.digits:
                text = as_text(text)
                text = text.str.zfill(self.digits).zip_with(text != "", text)
            codes, ms, *others = reader.read(text, dates)
        else:
            assert dates is not None
            codes, ms, *others = reader.read(dates)
        for column, step, first, most in self.counted:
            counts = mapped(as_text(cells[column]), number_in, pl.Float64).to_numpy()
            readable = (counts >= 0) & (counts <= most)
            codes = np.where(readable, codes, UNREADABLE).astype(np.int32)
            ms = ms + np.rint(np.where(readable, counts - first, 0) * step).astype(np.int64)
        return Stamps(codes, ms + self.start if self.start else ms, *others)


class WhenFinder:
    def __init__(self, sample: Sample, settings: Settings, summary: Summary, origin: Origin | None) -> None:
        self._sample, self._settings, self._files, self._summary = sample, settings, settings.files, summary
        self._origin = origin

    def find(self) -> When:
        sample, files = self._sample, self._files
        times, dates = sample.given(names.TIME, files.time_column), sample.given(names.DATE, files.date_column)
        if len(times) > 1 and not dates and times[0].is_dated:
            dates, times = times[:1], times[1:]
        if len(dates) not in (0, 1, 3) or len(times) > 3:
            raise InputError("--date-column takes one column, or year, month and day; --time-column at most three.")
        times = times or self._named_times()
        if times and (dates or len(times) > 1 or self._is_within_a_day(times[0])):
            return self.combine(times, dates or self.dates(times))
        dates = times or dates or self.dates([])
        if len(dates) == 1 and not (dates[0].is_date_only or dates[0].is_whole):
            return When(listed(dates), dates[0].at)
        times = [] if files.time_column else self._times_of_day(dates)
        # The first rows of a large network may all be of one midnight, with whole times to come.
        if times and not (dates and ":" in dates[0].values[0] and sample.distinct(dates + times) == 1):
            return self.combine(times, dates)
        if not dates and (origin := self._origin) and (origin.is_named or self._settings.input.time_from_record):
            note_time(origin, self._summary)
            return When("the file", fixed=origin)
        if len(dates) != 1 or (dates[0].is_date_only and self._has_many_rows_a_day(dates[0]) and not files.time_column):
            more = ", which may be an hour or a slot number beside the date" * bool(dates)
            bare = all(column.is_numeric for column in sample.columns[:50]) and not dates
            more += ", or give --axes, --start and --slot if the file is a bare matrix of speeds" * bare
            more += ", or give --time-from-record if it is all of one moment" * (not dates and bool(self._origin))
            raise sample.ask(names.TIME, more)
        return When(listed(dates), dates[0].at)

    def dates(self, taken: list[Column]) -> list[Column]:
        sample = self._sample
        if given := sample.given(names.DATE, self._files.date_column):
            return given
        year, month, day = (sample.called(part)[:1] for part in (names.YEAR, names.MONTH, names.DAY))
        named = [column for column in sample.called(names.DATE) if column not in taken]
        if written := [column for column in named if not column.is_whole and (column.is_dated or not column.values)]:
            return sample.only(names.DATE, written)
        if year and month and day and day[0].is_whole:
            return [*year, *month, *day]
        free = [column for column in sample.columns[:200] if column not in taken]
        first = [c for c in free if (c.at == 0 or names.is_a(names.ROW, c.name)) and self._begins_with_times(c)]
        first = [column for column in first if column.is_dated or not (column.is_clock or column.is_numeric)]
        dated = [column for column in free if column.is_dated and not names.mentions_id(column.name)]
        dated = [column for column in dated if not column.is_numeric] or dated
        dated = [column for column in dated if len(column.values) > 1] or dated
        dated = [column for column in dated if not names.is_a(names.END, column.name)] or dated
        if first and (first[0].is_dated or not dated) and (not first[0].is_numeric or dated[:1] in ([], first[:1])):
            return first[:1]
        numbered = [column for column in day if column.is_whole and column not in taken]
        return sample.only(names.DATE if taken else names.TIME, dated) or numbered or named[:1]

    def combine(self, times: list[Column], dates: list[Column]) -> When:
        when = When(listed([*dates, *times], " and "), dates=[column.at for column in dates])
        if self._settings.input.time_format:
            return replace(when, text=times[0].at)
        if len(times) > 1:
            parts = zip(times, _MS.values(), (24, 59, 60), strict=False)
            when = replace(when, counted=[Counted(c.at, ms, most=most) for c, ms, most in parts])
        elif not (times[0].is_whole or (self._files.time_unit and times[0].is_numeric)):
            when = replace(when, text=times[0].at)
        elif counted := self._counted(times[0], numbers := self._numbers(times[0]), bool(dates)):
            when = replace(when, counted=[counted])
        else:
            seconds = numbers[-1] > 2400 or max(map(len, times[0].values), default=0) > 4
            when = replace(when, text=times[0].at, digits=6 if seconds else 4)
        if len(dates) == 1 and dates[0].is_whole and dates[0].highest < 10_000:
            days = Counted(dates[0].at, DAY_MS, int(self._numbers(dates[0])[0] > 0))
            start = self._start(f"numbers its days in {dates[0].name!r}", "the date of its first day number")
            self._summary.note(f"Day {days.first} is the day of --start.")
            return replace(when, dates=[], counted=[days, *when.counted], start=start - start % DAY_MS)
        if dates:
            return when
        start = self._start(f"has no dates beside {listed(times)}", "when it begins")
        if len(times) == 1 and when.counted and not names.is_a(names.HOUR, times[0].name):
            return replace(when, start=start, rolls_over=True)
        return replace(when, start=start - start % DAY_MS, rolls_over=True)

    def _named_times(self) -> list[Column]:
        found = self._sample.only(names.TIME, self._sample.called(names.TIME))
        return self._with_minutes(found) if found and found[0].is_whole and found[0].highest <= 24 else found

    def _with_minutes(self, hours: list[Column]) -> list[Column]:
        parts = hours[:1]
        for role in (names.MINUTE, names.SECOND):
            found = [c for c in self._sample.called(role) if c.is_whole and c.highest < 60]
            if len(found) != 1:
                break
            parts += found
        return parts

    def _is_within_a_day(self, time: Column) -> bool:
        if self._files.time_unit or time.is_clock:
            return not time.is_numeric or not time.is_dated
        # Large whole numbers alone may be a spreadsheet's days.
        return time.is_whole and bool(self._files.start or np.nanmin(time.numbers) < 30_000 or self.dates([time]))

    def _times_of_day(self, dates: list[Column]) -> list[Column]:
        sample = self._sample
        free = [column for column in sample.columns[:200] if column not in dates]
        if clocks := [column for column in free if column.is_clock and not column.is_numeric]:
            return sorted(clocks, key=lambda column: names.is_a(names.END, column.name))[:1]
        for role in (names.HOUR, names.SLOT, names.MINUTE, names.SECOND, names.END):
            found = [c for c in free if names.is_a(role, c.name) and c.is_whole]
            if found := [column for column in found if len(column.values) > 1 or role == names.HOUR]:
                return self._with_minutes(found) if role == names.HOUR else sample.only(names.TIME, found)
        return []

    def _begins_with_times(self, column: Column) -> bool:
        return bool(column.values) and all(map(names.looks_like_time, column.values[:5]))

    def _has_many_rows_a_day(self, dates: Column) -> bool:
        """More than its ids account for. A file may well begin with one midnight's readings."""
        ids = self._sample.called(names.SENSOR)
        return bool(ids) and self._sample.distinct([dates, *ids]) * 12 <= self._sample.rows

    def _start(self, lack: str, meaning: str) -> int:
        text, source = self._files.start, self._sample.source
        if text is None and (found := re.search(r"(20\d\d)[-_]?([01]\d)[-_]?([0-3]\d)\D[^/]*$", source)):
            text = "-".join(found.groups())
            self._summary.note("Dates were taken from the names of the files (see --start).")
        if text is None:
            raise InputError(f"{source} {lack}. Give --start with {meaning}, such as --start 2024-05-01.")
        return parse_start(text, self._settings)

    def _numbers(self, column: Column) -> list[int]:
        """Each once, in order. They come from the whole file if the sample may not have seen a day go round."""
        table, values = self._sample.table, set(column.values)
        if column.at != HEADER and len(table.sample) >= min(sample_size(len(table.header)), 5000):
            for (cells,), _ in table.chunks([[column.at]]):
                if len(values := values | set(as_text(cells).unique())) > 2 * _SLOTS_A_DAY[-1]:
                    break
        return sorted({int(value) for value in map(number_in, values) if 0 <= value < 1e8}) or [0]

    def _counted(self, column: Column, numbers: list[int], dated: bool) -> Counted | None:
        """None for numbers that are a clock's digits."""
        time = self._settings.time
        slot_given = "slot" in time.model_fields_set
        unit = self._files.time_unit or _likely_unit(column, numbers, slot_given, dated)
        if unit is None:
            raise InputError(
                f"Cannot tell what the numbers in {column.name!r} of {self._sample.source} count. Give --time-unit "
                "hour, minute, second or slot, or clock if 805 means 8:05. For a time in parts, repeat --time-column."
            )
        if not self._files.time_unit and unit not in ("clock", "slot"):
            self._summary.note(f"The numbers in {column.name!r} were read as {unit}s (see --time-unit).")
        if unit != "slot":
            return None if unit == "clock" else Counted(column.at, _MS[unit])
        first = int(numbers[0] > 0)
        if not slot_given and not (dated and numbers[-1] + 1 - first in _SLOTS_A_DAY):
            raise InputError(
                f"{self._sample.source} numbers its slots in {column.name!r}. Give their length with --slot."
            )
        step = time.slot // MILLISECOND if slot_given else DAY_MS // (numbers[-1] + 1 - first)
        if dated and numbers[-1] + 1 - first in _SLOTS_A_DAY:  # --slot may then ask for longer slots than the file's
            whole = DAY_MS // (numbers[-1] + 1 - first)
            step = whole if step > whole else step
        if dated and (numbers[-1] - first) * step > DAY_MS:
            raise InputError(
                f"Slot {numbers[-1]} in {column.name!r} lies beyond its day. Check --slot and --time-unit."
            )
        self._summary.note(
            f"{column.name!r} numbers steps of {step / 60_000:g} minutes, from {first} (see --time-unit)."
        )
        return Counted(column.at, step, first)


def _likely_unit(column: Column, numbers: list[int], slot_given: bool, dated: bool) -> str | None:
    top, step = numbers[-1], math.gcd(*(value - numbers[0] for value in numbers))
    for unit in (names.MINUTE, names.SECOND):
        if names.is_a(unit, column.name):
            return unit if column.highest >= 60 or not dated else None  # or they go with an hour that we have not found
    numbered = names.is_a(names.SLOT, column.name) and not names.is_a(names.TIME, column.name)
    if names.is_a(names.HOUR, column.name) and column.highest <= 24:
        return "hour"
    if top <= 24 and dated and not (numbered and slot_given):
        return "hour"
    is_clock = top <= 240_000 and all(value % 100 < 60 and value // 100 % 100 < 60 for value in numbers)
    is_clock &= top <= 2400 or top >= 10_000
    if is_clock and (
        any(re.match(r"0\d", cell) for cell in column.values) or (top >= 100 and not (numbered and step == 1))
    ):
        return "clock"
    if (
        step == 1
        and (top <= _SLOTS_A_DAY[-1] or len(numbers) > 0.9 * (top - numbers[0]))
        and not (dated and top > 3000)
    ):
        return "slot"
    if not dated:
        return None
    if top > 1440:
        return "second" if top <= 86_400 else None
    return "minute" if step in (2, 3, 5, 6, 10, 15, 20, 30, 60) else None


def parse_start(text: str, settings: Settings) -> int:
    """Read `files.start`, as milliseconds on the local clock."""
    parser = TimeParser(order=settings.input.date_order, in_table=True)
    try:
        return parser.with_date(parser.parse(text)).ms
    except ValueError:
        raise InputError(f"The start {text!r} is not a date. Write it as --start 2016-08-01.") from None
