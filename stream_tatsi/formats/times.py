"""Times as people and feeds write them. Every way in reads them with this one parser.

The parser works on one text at a time, and sensors share their times, so callers give it each different text once. It
is plain Python because an `Imputer` must work in a forked process, where Polars' threads are gone.
"""

import re
from datetime import UTC, date, datetime, tzinfo
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from stream_tatsi.engine.readings import LONGEST_DURATION, UNKNOWN_DURATION
from stream_tatsi.engine.time.slots import DAY_MS, HOUR_MS, MILLISECOND, to_ms
from stream_tatsi.errors import SettingsError
from stream_tatsi.formats import zones
from stream_tatsi.formats.numbers import number_in
from stream_tatsi.numerics.arrays import Array
from stream_tatsi.settings import Settings

Order = Literal["mdy", "dmy"]
DashMeaning = Literal["offset", "interval"]

MINUTE_MS = 60_000
_LONGEST_TEXT = 128
_EPOCH = datetime(1970, 1, 1)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]

# A number counts seconds below the first of these, which is the year 5138, and then milli-, micro- and nanoseconds.
_UNITS_FROM = 1e11, 1e14, 1e17, 1e19
_MS_IN_UNIT = np.array([1e3, 1.0, 1e-3, 1e-6, np.nan])
_FIRST_EPOCH_IN_TABLES = 1e8  # In a table a smaller number is no time, unless it is a spreadsheet's.
_SPREADSHEET_DAYS = range(32_874, 73_051)  # These are 1990 to 2100, as spreadsheets count.
_SPREADSHEET_EPOCH = 25_569

_RFC_3339 = re.compile(r"\d{4}-\d\d-\d\d[T ](?:[01]\d|2[0-3]):\d\d:[0-5]\d(?:\.\d{1,9})?(?:Z|[+-]\d\d:\d\d)?", re.ASCII)
_COMPACT = re.compile(r"((?:19|20)[0-9]{2}[01][0-9][0-3][0-9])([012][0-9][0-5][0-9](?:[0-5][0-9])?)")
_PARTS = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
    r"(?P<date>(?:[0-9]{1,4}|[a-z]{3,9})[-/.,\s]+(?:[0-9]{1,2}|[a-z]{3,9})[-/.,\s]+[0-9]{1,4}|[0-9]{8})?"
    r"(?:(?:^|[t_,\s]+)(?P<clock>[0-9]{1,2}(?:[:.][0-9]{2}){0,2}|[0-9]{4}(?:[0-9]{2})?)"
    r"(?:[.,](?P<fraction>[0-9]+))?\s*(?P<half>[ap]\.?m\.?)?)?"
    r"\s*(?P<zone>(?:z|utc|gmt)?\s*(?:[+-][0-9]{1,2}(?::?[0-9]{2})?)?)"
)
_TWO_WAY_DATE = re.compile(r"\d{1,2}[-/ ]\d{1,2}[-/ ]\d{2,4}")
_JAVA_ZONE = re.compile(r"(?<=[0-9]{2}:[0-9]{2})\[[\w/+-]+\]$")
_YEAR_LAST = re.compile(r"(.*[a-z] +[0-9]{1,2}) +([0-9]{1,2}:[0-9:.]+(?: ?[+-][0-9]{4})?) ([0-9]{4})", re.I)

_HAS_CLOCK = r".*[0-9]:[0-9]{2}"
_INTERVALS = (
    re.compile(rf"[\[(]({_HAS_CLOCK}[^,]*),\s*({_HAS_CLOCK}.*)[)\]]"),
    re.compile(rf"({_HAS_CLOCK}[^/]*?)(?:/(?=P?T?[0-9])|\s*\N{{EN DASH}}\s*|\s+(?:-|to)\s+)(P.*|{_HAS_CLOCK}.*)", re.I),
    re.compile(r"(.*[ T][0-9]{1,2}:[0-9]{2}:[0-9]{2})-([0-9]{1,2}:[0-9]{2}:[0-9]{2})"),
)
_DASHED = re.compile(r"(.* ([0-9]{1,2}:[0-9]{2}))-([0-9]{1,2}:[0-9]{2})")  # An interval, or a time and an offset.
_LONGEST_DASHED_MS = 6 * HOUR_MS
_ISO_DURATION = re.compile(r"P(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?)?", re.I)

# These directives of other strftimes are written out for Python's.
_DIRECTIVES = {
    "F": "%Y-%m-%d",
    "T": "%H:%M:%S",
    "R": "%H:%M",
    "D": "%m/%d/%y",
    "r": "%I:%M:%S %p",
    "v": "%d-%b-%Y",
    "+": "%Y-%m-%dT%H:%M:%S%z",
    "e": "%d",
    "k": "%H",
    "l": "%I",
    "h": "%b",
    "P": "%p",
    "Z": "%z",
    "n": " ",
    "t": " ",
}


class TwoWayTimeError(ValueError):
    """A time can mean two things. The message names the setting that settles it."""


class Written(NamedTuple):
    """A time as it was written."""

    ms: int  # Since 1970 on the clock that it was written by, or since the midnight of its `two_way_date`.
    offset: int | None = None  # Of that clock from UTC, if the text says.
    duration: int = UNKNOWN_DURATION  # If the text is an interval.
    two_way_date: str | None = None  # A date in which day and month could be mistaken for each other.


def epochs_ms(numbers: Array) -> Array:
    """Turn seconds, milli-, micro- or nanoseconds since 1970 into milliseconds. What is no time becomes NaN."""
    return np.asarray(np.rint(numbers * _MS_IN_UNIT[np.searchsorted(_UNITS_FROM, np.abs(numbers), "right")]))


def are_plain_epochs(numbers: Array) -> bool:
    """Tell whether `epochs_ms` gives for all of these what the parser would, as it does for 1973 to 2286."""
    seconds = (numbers >= _FIRST_EPOCH_IN_TABLES) & (numbers < 1e10)
    return bool((seconds | ((numbers >= 1e12) & (numbers < 1e13)) | ((numbers >= 1e15) & (numbers < 1e19))).all())


@lru_cache(maxsize=4096)
def day_number(text: str, order: Order | None) -> int | None:
    """Count the days since 1970, or return None for no such date. With dots the day comes first unless told otherwise.

    >>> day_number("02/01/1970", "mdy"), day_number("02.01.1970", None), day_number("jan 3, 1970", None)
    (31, 1, 2)
    """
    parts = [text[:4], text[4:6], text[6:]] if text.isdigit() else re.split(r"[-/.,\s]+", text)
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif parts[0].isalpha() or (order == "mdy" and parts[1].isdigit()):
        month, day, year = parts
    else:
        day, month, year = parts
    try:
        century = 0 if len(year) > 2 else 2000 if int(year) < 70 else 1900
        month_number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        return (date(century + int(year), month_number, int(day)) - _EPOCH.date()).days
    except ValueError:
        return None


def evident_order(text: str) -> Order | None:
    """Tell whether day or month comes first in a date that exists only one way, as 23/04/2024 does."""
    exists_as = [order for order in ("mdy", "dmy") if day_number(text, order) is not None]
    return None if len(exists_as) != 1 else "mdy" if exists_as == ["mdy"] else "dmy"


def _clock_ms(digits: str, half: str) -> int:
    """Count the milliseconds since midnight for 13:05, 1:05:30 pm or 130530. The day's end is 24:00."""
    hour, minute, second = (int(field) for field in [*re.findall(r"\d{1,2}", digits), "0", "0", "0"][:3])
    is_sound = minute < 60 and second <= 60 and not (half and hour > 12)
    if half:
        hour = hour % 12 + (12 if half[0] == "p" else 0)
    ms = ((hour * 60 + minute) * 60 + second) * 1000
    if not is_sound or ms > DAY_MS:
        raise ValueError("there is no such date or time")
    return ms


def dash_meaning(text: str) -> DashMeaning | None:
    """Tell what follows the dash in a time such as 2024-05-06 08:00-08:05, if this text alone shows it."""
    if not (found := _DASHED.fullmatch(text)):
        return None
    start, end = (int(clock[:-3]) * HOUR_MS + int(clock[-2:]) * MINUTE_MS for clock in found.groups()[1:])
    may_be_offset = end <= 12 * HOUR_MS and end % (30 * MINUTE_MS) == 0 and end > 0
    may_be_interval = 0 < (end - start) % DAY_MS <= _LONGEST_DASHED_MS
    if not may_be_offset:
        return "interval"
    return None if may_be_interval else "offset"


def duration_ms(text: str) -> float:
    """Read a number of seconds, an ISO 8601 duration or a time such as 00:15:00. Return NaN for anything else."""
    text = text.strip()[:_LONGEST_TEXT]
    if (found := _ISO_DURATION.fullmatch(text)) and any(found.groups()):
        units = DAY_MS, HOUR_MS, MINUTE_MS, 1000
        return sum(float(amount or 0) * ms for amount, ms in zip(found.groups(), units, strict=True))
    if found := re.fullmatch(r"(\d\d?):(\d\d)(?::(\d\d))?", text, re.ASCII):
        return int(found[1]) * HOUR_MS + int(found[2]) * MINUTE_MS + int(found[3] or 0) * 1000
    return 1000 * number_in(text)


def _python_pattern(pattern: str) -> str:
    """Rewrite `input.time_format` for `strptime`. Raises ValueError if it could never give a time."""

    def plain(found: re.Match[str]) -> str:
        point = "." if found[1].startswith(".") else ""
        return point + _DIRECTIVES.get(found[2], f"%{found[2]}")

    pattern = re.sub(r"%([-_0#:.369]*)(.)", plain, pattern)
    moment = datetime(2024, 11, 23, 15, tzinfo=UTC)
    try:
        found = datetime.strptime(moment.strftime(pattern), pattern)
    except re.error:
        raise ValueError(
            "it has the same part twice. %m is the month and %M the minute, and an interval needs no pattern"
        ) from None
    if found.date() != moment.date():
        raise ValueError("it lacks the year, the month or the day")
    if found.hour != moment.hour and re.search("%[IM]", pattern):
        raise ValueError("it needs the hour as %H, or as %I with %p")
    return pattern


def _refuse_two_way_zone(text: str) -> None:
    if name := zones.two_way_name_in(text):
        raise TwoWayTimeError(f"{name} is the name of several zones, so it needs time.timezone")


def written_datetime(moment: datetime) -> Written:
    offset = moment.utcoffset()
    return Written(to_ms(moment.replace(tzinfo=UTC)), None if offset is None else offset // MILLISECOND)


class TimeParser:
    """Reads the times of one source."""

    def __init__(
        self, zone: tzinfo | None = None, order: Order | None = None, pattern: str | None = None, in_table: bool = False
    ) -> None:
        """`zone` says what a zone's name means. Only `in_table` can a number be a spreadsheet's day."""
        self._zone = zone
        self._order = order
        self._in_table = in_table
        self._names_zone = "%Z" in (pattern or "")
        try:
            self._pattern = None if pattern in (None, "", "%s") else _python_pattern(pattern or "")
        except ValueError as error:
            raise SettingsError(f"input.time_format = {pattern!r} cannot work: {error}.") from None
        self.dash: DashMeaning | None = None  # What a table's other times have shown a dash to mean.

    @classmethod
    def of(cls, settings: Settings, in_table: bool = False) -> "TimeParser":
        zone = settings.time.zone if settings.time.timezone else None
        return cls(zone, settings.input.date_order, settings.input.time_format, in_table)

    @property
    def has_pattern(self) -> bool:
        return self._pattern is not None

    def parse(self, text: str) -> Written:
        """Read a time or an interval. Raises ValueError, with the reason, for a text that is neither.

        >>> TimeParser().parse("Thu Jan 1 03:00:29 CDT 1970"), TimeParser().parse("1970-01-01T00:01Z/PT5M").duration
        (Written(ms=10829000, offset=-18000000, duration=-1, two_way_date=None), 300000)
        """
        if len(text) > _LONGEST_TEXT:
            raise ValueError("the time is too long")
        text = text.strip()
        if self._pattern is None and _RFC_3339.fullmatch(text):
            try:
                return written_datetime(datetime.fromisoformat(text))
            except ValueError:
                raise ValueError("there is no such date or time") from None
        if interval := self._interval_in(text):
            start = self._moment(interval[0])
            return start._replace(duration=self._duration(start, interval[1]))
        return self._moment(text)

    def parse_number(self, number: float) -> Written:
        """Read a time that came as a number, just as though its digits had been written."""
        if self._in_table and int(number) in _SPREADSHEET_DAYS:
            return Written(round((number - _SPREADSHEET_EPOCH) * 86_400) * 1000)
        if number % 1 == 0 and _COMPACT.fullmatch(digits := f"{number:.0f}"):
            return self._by_parts(digits)
        if self._in_table and number < _FIRST_EPOCH_IN_TABLES:
            return self._by_parts(f"{number:.0f}" if number % 1 == 0 else "?")
        ms = float(epochs_ms(np.float64(number)))  # type: ignore[arg-type]
        if ms != ms:
            raise ValueError("the time is not a finite epoch time")
        return Written(int(ms), 0)

    def with_date(self, written: Written, order: Order | None = None) -> Written:
        """Add a two-way date to its time, where there are no other dates to learn the order from."""
        if written.two_way_date is None:
            return written
        if order is None:
            raise TwoWayTimeError('the date needs input.date_order, "mdy" or "dmy"')
        return self._on_day(written, day_number(written.two_way_date, order))

    def _interval_in(self, text: str) -> tuple[str, str] | None:
        for pattern in _INTERVALS:
            if found := pattern.fullmatch(text):
                return found[1], found[2]
        if (found := _DASHED.fullmatch(text)) and "%z" not in (self._pattern or ""):
            meaning = "interval" if self._pattern else dash_meaning(text) or self.dash
            if meaning is None:
                raise TwoWayTimeError(
                    f"{text} may be an interval, or a time and an offset. Give input.time_format = "
                    '"%Y-%m-%d %H:%M" or the like for an interval, and end it with %z for an offset'
                )
            return (found[1], found[3]) if meaning == "interval" else None
        return None

    def _duration(self, start: Written, end: str) -> int:
        """No period is over a day, so the two clocks say how long it is, whatever their dates."""
        if end[0] in "Pp":
            ms = duration_ms(end)
            return int(ms) if 0 < ms <= LONGEST_DURATION else UNKNOWN_DURATION
        try:
            other = self._moment(end) if re.search(r"\d[-/.]\w+[-/.]\d|\d{8}|[A-Za-z]{3} \d", end) else None
            other = other or self._by_parts(f"1970-01-01 {end}")
        except ValueError:
            return UNKNOWN_DURATION
        change_of_clock = other.offset - start.offset if other.offset is not None and start.offset is not None else 0
        ms = other.ms - start.ms - change_of_clock
        if ms % MINUTE_MS == MINUTE_MS - 1000:  # It is written as 08:00:00 to 08:14:59.
            ms += 1000
        return ms % DAY_MS or DAY_MS

    def _moment(self, text: str) -> Written:
        if self._pattern is not None:
            named = zones.with_offset(text, self._zone) if self._names_zone else text
            if self._names_zone:
                _refuse_two_way_zone(named)
            return written_datetime(datetime.strptime(named, self._pattern))
        number = number_in(text)
        return self._by_parts(text) if number != number else self.parse_number(number)

    def _by_parts(self, text: str) -> Written:
        if compact := _COMPACT.fullmatch(text):
            text = " ".join(compact.groups())
        text = zones.with_offset(_JAVA_ZONE.sub("", text), self._zone)
        if year_last := _YEAR_LAST.fullmatch(text):
            text = f"{year_last[1]} {year_last[3]} {year_last[2]}"
        found = _PARTS.fullmatch(text.lower())
        if not found or not found["date"]:
            _refuse_two_way_zone(text)
            raise ValueError("the time is not recognised; input.time_format can describe it")
        ms = _clock_ms(found["clock"] or "0", found["half"] or "")
        ms += int((found["fraction"] or "0")[:3].ljust(3, "0"))
        written = Written(ms, zones.offset_in(found["zone"]))
        if self._order is None and _TWO_WAY_DATE.fullmatch(found["date"]):
            return written._replace(two_way_date=found["date"])
        return self._on_day(written, day_number(found["date"], self._order))

    @staticmethod
    def _on_day(written: Written, day: int | None) -> Written:
        if day is None:
            raise ValueError("there is no such date or time")
        return written._replace(ms=written.ms + day * DAY_MS, two_way_date=None)
