"""Where a file's contents came from, and when: the time of readings that have none of their own."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

from stream_tatsi.engine.time.slots import show_ms, to_ms
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.settings import Settings

_NAMED_TIME = re.compile(
    r"(?<!\d)(20\d\d)[-_.]?([01]\d)[-_.]?([0-3]\d)[-_T .]?([0-2]\d)[-_:.h]?([0-5]\d)(?:[-_:.]?([0-5]\d))?(Z)?(?!\d)"
)


class Origin(NamedTuple):
    name: str
    time: int  # when they were made
    is_named: bool = False  # whether the file's name says so
    is_fresh: bool = False  # whether they have only just been polled


def origin_of(path: Path, settings: Settings) -> Origin:
    if found := _NAMED_TIME.search(path.name):
        year, month, day, hour, minute, second = (int(part or 0) for part in found.groups()[:6])
        zone = UTC if found[7] else ZoneInfo(settings.time.timezone)
        with suppress(ValueError):
            return Origin(
                str(path), to_ms(datetime(year, month, day, hour, minute, second, tzinfo=zone)), is_named=True
            )
    return Origin(str(path), path.stat().st_mtime_ns // 10**6)


def note_time(origin: Origin, summary: Summary) -> None:
    """For a file whose readings have no other."""
    if origin.is_named:
        summary.note("Times were taken from the names of the files.")
    elif not origin.is_fresh:
        summary.warn(
            f"{origin.name} is dated by when it was last changed, {show_ms(origin.time)}, which copying may alter. Put "
            "the time in each file's name, as in speeds_20240506-0800.xml.",
            "file times",
        )
