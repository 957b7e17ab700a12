"""Dates and times as people write them. Files and messages share these rules."""

import re
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import lru_cache
from typing import Any, Literal

Order = Literal["mdy", "dmy"]

DAY_MS = 86_400_000
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]

# For lower-case text, and written so that Polars can run it too.
PARTS = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
    r"(?P<date>(?:[0-9]{1,4}|[a-z]{3,9})[-/.,\s]+(?:[0-9]{1,2}|[a-z]{3,9})[-/.,\s]+[0-9]{1,4}|[0-9]{8})?"
    r"(?:(?:^|[t_,\s]+)(?P<clock>[0-9]{1,2}(?:[:.][0-9]{2}){0,2}|[0-9]{4}(?:[0-9]{2})?)"
    r"(?:[.,](?P<fraction>[0-9]+))?\s*(?P<half>[ap]\.?m\.?)?)?"
    r"\s*(?P<zone>(?:z|utc|gmt)?\s*(?:[+-][0-9]{1,2}(?::?[0-9]{2})?)?)$"
)
COMPACT = r"^((?:19|20)[0-9]{2}[01][0-9][0-3][0-9])([012][0-9][0-5][0-9](?:[0-5][0-9])?)$"
# Times that `simplified` may change, for Polars to pick out.
ELABORATE = r"[0-9Zz]/[0-9Pp]|[0-9Mm]\s*[\x{2013}\[]|\s-\s|[0-9Mm]\s*\(?[A-Z]{3,4}\b|:[0-9]{2} [0-9]{4}$"

_INTERVAL = re.compile(r"(.*[0-9]:[0-9]{2}[^/]*?)(?:/(?=[0-9P])|\s*\u2013\s*|\s+-\s+)(?:P.*|.*[0-9]:[0-9]{2}.*)", re.I)
_ZONE_NAME = re.compile(r"(?<=[0-9Mm])\s*\(?([A-Z]{3,4})\b\)?(?![-+/])(?=(?: [0-9]{4})?$)")
_YEAR_LAST = re.compile(r"(.*[a-z] +[0-9]{1,2}) +([0-9]{1,2}:[0-9:.]+(?: ?[+-][0-9]{4})?) ([0-9]{4})", re.I)
# North America's are as in RFC 5322. Those that several countries use, such as IST, are left to `time.timezone`.
_ZONE_HOURS = {
    "UTC": 0, "GMT": 0, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
    "AKST": -9, "AKDT": -8, "HST": -10, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2,
    "EET": 2, "EEST": 3, "MSK": 3, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5,
    "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13,
}  # fmt: skip
# Directives that files may use and Python lacks.
_DIRECTIVES = {
    "F": "%Y-%m-%d", "T": "%H:%M:%S", "R": "%H:%M", "D": "%m/%d/%y", "r": "%I:%M:%S %p", "v": "%d-%b-%Y", "e": "%d",
    "k": "%H", "l": "%I", "h": "%b", "P": "%p", "Z": "%z", "+": "%Y-%m-%dT%H:%M:%S%z", "n": " ", "t": " ",
}  # fmt: skip


@lru_cache(maxsize=8)
def _offsets_by_name(zone: tzinfo) -> dict[str, timedelta | None]:
    own = [datetime(2024, month, 15, tzinfo=zone) for month in (1, 7)]
    known = {name: timedelta(hours=hours) for name, hours in _ZONE_HOURS.items()}
    return {**known, **{str(moment.tzname()): moment.utcoffset() for moment in own}}


def with_offset(text: str, zone: tzinfo) -> str:
    """In place of a zone's name. What the name means in `zone` comes first."""

    def written(found: re.Match[str]) -> str:
        if (offset := _offsets_by_name(zone).get(found[1])) is None:
            return found[0]
        hours, minutes = divmod(abs(offset) // timedelta(minutes=1), 60)
        return f"{' ' * found[0][0].isspace()}{'-' if offset < timedelta() else '+'}{hours:02}{minutes:02}"

    return _ZONE_NAME.sub(written, text)


def interval_start(text: str) -> str:
    return found[1] if (found := _INTERVAL.fullmatch(text)) else text


def simplified(text: str, zone: tzinfo) -> str:
    """The same time in a form that PARTS knows.

    >>> simplified("Thu May 16 03:00:29 CDT 2024", UTC), simplified("2024-05-06T08:00Z/PT5M", UTC)
    ('Thu May 16 2024 03:00:29 -0500', '2024-05-06T08:00Z')
    """
    text = re.sub(r"(?<=[0-9]{2}:[0-9]{2})\[[\w/+-]+\]$", "", text.strip()[:128])  # as Java adds the zone
    text = with_offset(interval_start(text), zone)
    return f"{found[1]} {found[3]} {found[2]}" if (found := _YEAR_LAST.fullmatch(text)) else text


def python_pattern(pattern: str) -> str:
    """`input.time_format` for `strptime`. Raises ValueError if it could never give a time."""

    def plain(found: re.Match[str]) -> str:
        return "." * found[1].startswith(".") + _DIRECTIVES.get(found[2], f"%{found[2]}")

    pattern, moment = re.sub(r"%([-_0#:.369]*)(.)", plain, pattern), datetime(2024, 11, 23, 15, tzinfo=UTC)
    try:
        found = datetime.strptime(moment.strftime(pattern), pattern)
    except re.error:
        raise ValueError("it has the same part twice; %m is the month, and %M the minute") from None
    if found.date() != moment.date():
        raise ValueError("it lacks the year, the month or the day")
    if found.hour != moment.hour and re.search("%[IM]", pattern):
        raise ValueError("it needs the hour as %H, or as %I with %p")
    return pattern


def is_second_pass(second: Any, made_at: int) -> Any:
    """Whether a time in the repeated autumn hour means this, its second pass, by when its record was made."""
    return (second - 600_000 <= made_at) & (made_at <= second + 7_200_000)


def is_two_way(text: str) -> bool:
    """Whether a date is written so that day and month can be mistaken for each other."""
    return bool(re.fullmatch(r"\d{1,2}[-/ ]\d{1,2}[-/ ]\d{2,4}", text))


def day_number(text: str, order: Order | None) -> int | None:
    """Days since 1970, or None for no such date. With dots the day comes first unless told otherwise.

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
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        return date(century + int(year), number, int(day)).toordinal() - _EPOCH_DAY
    except ValueError:
        return None


def clock_ms(text: str) -> int | None:
    """Milliseconds since midnight for "13:05", "1:05:30pm" or "130530"; 24:00 is the day's end."""
    digits = text.rstrip("apm.")
    half = text[len(digits) :][:1]
    fields = re.findall(r"\d{1,2}", digits)
    hour, minute, second = (int(field) for field in [*fields, "0", "0", "0"][:3])
    if minute > 59 or second > 60 or (half and hour > 12):
        return None
    hour = hour % 12 + 12 * (half == "p") if half else hour
    ms = ((hour * 60 + minute) * 60 + second) * 1000
    return ms if ms <= DAY_MS else None


def offset_ms(text: str) -> int | None:
    """None when the text names no zone."""
    found = re.search(r"([+-])(\d{1,2}?):?(\d{2})?$", text)
    if not found:
        return 0 if text else None
    return (-1 if found[1] == "-" else 1) * (int(found[2]) * 60 + int(found[3] or 0)) * 60_000


def parse_text(text: str, order: Order | None, zone: tzinfo = UTC) -> tuple[datetime, int | None]:
    """A time as written, and its offset from UTC if it gives one."""
    found = re.match(PARTS, re.sub(COMPACT, r"\1 \2", simplified(text, zone).lower()))
    if not found or not found["date"]:
        raise ValueError("the time is not recognised; input.time_format can describe it")
    if order is None and is_two_way(found["date"]):
        raise ValueError('the date needs input.date_order, "mdy" or "dmy"')
    day = day_number(found["date"], order)
    ms = clock_ms((found["clock"] or "0") + (found["half"] or ""))
    if day is None or ms is None:
        raise ValueError("there is no such date or time")
    ms += int((found["fraction"] or "0")[:3].ljust(3, "0"))
    return datetime(1970, 1, 1) + timedelta(days=day, milliseconds=ms), offset_ms(found["zone"])
