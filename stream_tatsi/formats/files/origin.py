"""Where a file's contents came from, and when: the time of readings that have none of their own."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from stream_tatsi.engine.time.slots import to_ms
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
    is_unzoned: bool = False  # whether the name's time is on a local clock whose zone is not known


def origin_of(path: Path, settings: Settings) -> Origin:
    if found := _NAMED_TIME.search(path.name):
        year, month, day, hour, minute, second = (int(part or 0) for part in found.groups()[:6])
        zone = UTC if found[7] else settings.time.zone
        with suppress(ValueError):
            time = to_ms(datetime(year, month, day, hour, minute, second, tzinfo=zone))
            return Origin(str(path), time, is_named=True, is_unzoned=not found[7] and not settings.time.timezone)
    return Origin(str(path), path.stat().st_mtime_ns // 10**6)


def note_time(origin: Origin, summary: Summary) -> None:
    """For a file whose readings have no other."""
    if origin.is_named:
        summary.note("Times were taken from the names of the files.")
    elif not origin.is_fresh:
        summary.note(
            "Files with no time in their names, as speeds_20240506-0800.xml has, were dated by when they were last "
            "changed. Copying may alter that."
        )
