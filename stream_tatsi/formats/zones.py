"""Zones and offsets: what their names mean, and when a local clock showed a time."""

import re
from collections.abc import Collection
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from stream_tatsi.engine.time.slots import EPOCH, HOUR_MS, LATEST_MS, MILLISECOND
from stream_tatsi.numerics.arrays import Bools, Ints

_QUARTER_HOUR_MS = HOUR_MS // 4  # Clocks change only at multiples of this.
_ZONE_NAME = re.compile(r"(?<=[0-9Mm])\s*\(?([A-Z]{3,4})\b\)?(?![-+/])(?=(?: [0-9]{4})?$)")

# These are hours from UTC. North America's are as in RFC 5322.
_USUAL_MEANINGS = {
    "UTC": 0,
    "GMT": 0,
    "EST": -5,
    "EDT": -4,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "AKST": -9,
    "AKDT": -8,
    "HST": -10,
    "WET": 0,
    "WEST": 1,
    "BST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "MSK": 3,
    "HKT": 8,
    "SGT": 8,
    "JST": 9,
    "KST": 9,
    "AWST": 8,
    "ACST": 9.5,
    "ACDT": 10.5,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
}
_AMERICAN_MEANINGS = {"CST": -6, "AST": -4}
_TWO_WAY_NAMES = {*_AMERICAN_MEANINGS, "IST"}  # Several countries use each of these.

# Of the zones that fit some offsets, a well-known one is chosen if there is one.
_WELL_KNOWN = [
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "America/Chicago",
    "America/Denver",
    "America/Los_Angeles",
    "Australia/Sydney",
    "Australia/Adelaide",
    "Pacific/Auckland",
    "Asia/Kolkata",
]

# A record is taken to be of the second pass of a repeated hour if it was made this near to that.
_MADE_BEFORE_MS = 10 * 60_000
_MADE_AFTER_MS = 2 * HOUR_MS


@lru_cache(maxsize=8)
def _offsets_by_name(zone: tzinfo | None) -> dict[str, timedelta | None]:
    is_american = str(zone).startswith(("America/", "US/", "Canada/"))
    hours = _USUAL_MEANINGS | (_AMERICAN_MEANINGS if is_american else {})
    offsets: dict[str, timedelta | None] = {name: timedelta(hours=amount) for name, amount in hours.items()}
    for month in (1, 7):
        moment = datetime(2024, month, 15, tzinfo=zone or UTC)
        offsets[str(moment.tzname())] = moment.utcoffset()
    return offsets


def with_offset(text: str, zone: tzinfo | None) -> str:
    """Write a zone's name in a time as its offset. What the name means in `zone` comes first."""

    def written(found: re.Match[str]) -> str:
        offset = _offsets_by_name(zone).get(found[1])
        if offset is None:
            return found[0]
        space = " " if found[0][0].isspace() else ""
        sign = "-" if offset < timedelta() else "+"
        hours, minutes = divmod(abs(offset) // timedelta(minutes=1), 60)
        return f"{space}{sign}{hours:02}{minutes:02}"

    return _ZONE_NAME.sub(written, text)


def two_way_name_in(text: str) -> str | None:
    found = _ZONE_NAME.search(text)
    return found[1] if found and found[1] in _TWO_WAY_NAMES else None


def offset_in(text: str) -> int | None:
    """Read an offset such as z, +0530 or utc-5, in milliseconds. Return None for an empty text."""
    found = re.search(r"([+-])(\d{1,2}?):?(\d{2})?$", text)
    if not found:
        return 0 if text else None
    minutes = int(found[2]) * 60 + int(found[3] or 0)
    return (-minutes if found[1] == "-" else minutes) * 60_000


def offset_named(name: str | None, zone: tzinfo | None) -> int | None:
    """Return the offset, in milliseconds, that a name such as UTC+01:00 or CET stands for."""
    if name is None:
        return None
    if name.lower().startswith(("utc", "gmt")):
        return offset_in(name)
    offset = _offsets_by_name(zone).get(name)
    # A header that says CET mostly stands above summer times too, so a zone that knows that name is trusted instead.
    is_zones_own = zone is not None and name in {datetime(2024, month, 15, tzinfo=zone).tzname() for month in (1, 7)}
    return None if offset is None or is_zones_own else offset // MILLISECOND


class Passes(NamedTuple):
    """When a zone's clock showed some times. The two passes differ only in an hour that the clock repeated."""

    first: Ints
    second: Ints
    are_skipped: Bools  # Whether the clock leapt over each.


@lru_cache(maxsize=4096)
def _offsets_at(quarter_hour: int, zone: tzinfo) -> tuple[int, ...]:
    shown = (EPOCH + quarter_hour * _QUARTER_HOUR_MS * MILLISECOND).replace(tzinfo=zone)
    return tuple((shown.replace(fold=fold).utcoffset() or timedelta()) // MILLISECOND for fold in (0, 1))


def passes_of(local: Ints, zone: tzinfo) -> Passes:
    """Turn times on a zone's clock into UTC."""
    quarter_hours = local.clip(0, LATEST_MS) // _QUARTER_HOUR_MS
    distinct = np.unique(quarter_hours)
    offsets = np.array([_offsets_at(one, zone) for one in distinct.tolist()], np.int64).reshape(-1, 2)
    before, after = offsets[distinct.searchsorted(quarter_hours)].T
    return Passes(local - before, local - np.minimum(before, after), after > before)


def is_second_pass(second: Any, made_at: Any) -> Any:
    """Tell whether a time in the repeated hour means its second pass, by when its record or document was made."""
    return (second - _MADE_BEFORE_MS <= made_at) & (made_at <= second + _MADE_AFTER_MS)


def zone_with(offsets: Collection[tuple[int, int]]) -> str | None:
    """Find a zone that had these offsets at these times, both in milliseconds."""
    first_offset = next(iter(offsets))[1]
    fixed = [f"Etc/GMT{-first_offset // HOUR_MS:+}"] if first_offset and not first_offset % HOUR_MS else []
    known = available_timezones()
    for name in [*fixed, *_WELL_KNOWN, *sorted(name for name in known if "/" in name)]:
        if name in known and all(_offset_of(ZoneInfo(name), time) == offset for time, offset in offsets):
            return name
    return None


def _offset_of(zone: tzinfo, time: int) -> int:
    return ((EPOCH + time * MILLISECOND).astimezone(zone).utcoffset() or timedelta()) // MILLISECOND
