"""The sensor list and notices, from any kind of file that has a table. A mistake is refused with its line."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import UTC
from pathlib import Path
from typing import TypeVar
from zoneinfo import ZoneInfo

import polars as pl

from stream_tatsi.engine.register.entries import MOST_NOTICES, Action, ClashError, Notice, NoticeKey, Register, Station
from stream_tatsi.engine.time.slots import LATEST_MS, to_ms
from stream_tatsi.engine.time.times import epoch_ms
from stream_tatsi.errors import InputError
from stream_tatsi.formats import packed
from stream_tatsi.formats.files import names
from stream_tatsi.formats.files.containers.kinds import TENSOR_KINDS, explained, kind_of, open_table
from stream_tatsi.formats.files.documents import is_site_table
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.files.table import Table, frame_table
from stream_tatsi.formats.files.writer import from_spreadsheet
from stream_tatsi.formats.time_text import COMPACT, Order, parse_text
from stream_tatsi.formats.xml import sites
from stream_tatsi.formats.xml.parser import Document
from stream_tatsi.settings import FileSettings, Settings

Source = Path | pl.DataFrame
Placed = list[tuple[str, Notice]]  # each with where it was written
Entry = TypeVar("Entry")

MOST_STATIONS, LONGEST_TEXT = 1_000_000, 500
_SHOWN = 10
_BLANK = {"", "na", "n/a", "nan", "null", "none", "-", "#n/a"}
# Our name for each column, and the others that it goes by, as `names.plain` gives them.
_STATION_COLUMNS = {
    "sensor_id": "", "name": "sensorname|stationname|description|label", "latitude": "lat", "longitude": "lon|lng|long",
    "road": "roadname|route|highway|freeway|fwy", "direction": "dir", "position": "abspm|postmile|milepost|chainage",
    "speed_limit": "limit|maxspeed",
}  # fmt: skip
_NOTICE_COLUMNS = {
    "sensor_id": "", "action": "", "from": "start|since", "until": "to|end", "new_id": "newsensorid", "note": "comment",
}  # fmt: skip


def _columns(table: Table, known: Mapping[str, str], needed: list[str], source: str) -> dict[str, int]:
    plain, found = [names.plain(name) for name in table.header], dict[str, int]()
    for column, others in known.items():
        places = [at for at, name in enumerate(plain) if name == names.plain(column)]
        if column == "sensor_id":
            places = places or [at for at in names.matches(names.SENSOR, table.header) if plain[at] != "road"]
        places = places or [at for at, name in enumerate(plain) if name and name in others.split("|")]
        if len(places) > 1:
            both = " and ".join(repr(table.header[at]) for at in places[:2])
            raise InputError(f"{source}: {both} could both be the column {column}. Rename or remove one.")
        if places:
            found[column] = places[0]
    if missing := [column for column in needed if column not in found]:
        header = ", ".join(table.header[:12])[:200]
        raise InputError(f"{source} has no column {missing[0]}. Its header is: {header}. See docs/daily.md.")
    return found


def _rows(
    source: Source, known: Mapping[str, str], needed: list[str], most: int, notes: list[str], files: FileSettings | None
) -> Iterator[tuple[str, dict[str, str]]]:
    """Where each row is, and its cells by our names."""
    summary, name = Summary(), str(source) if isinstance(source, Path) else "the frame"
    summary.begin(name)
    with explained(Path(name)):
        if not isinstance(source, Path):
            table = frame_table(source.lazy())
        elif not source.is_file() or (kind := kind_of(source)) in TENSOR_KINDS:
            raise InputError(
                f"{source} is not a file with a table." if source.exists() else f"{source} does not exist."
            )
        else:
            table = open_table(source, kind, files or FileSettings(), list(known), summary)
        columns = _columns(table, known, needed, name)
        if unused := [one for at, one in enumerate(table.header) if one and at not in columns.values()]:
            notes.append(f"{name}: not using the column {', '.join(unused[:_SHOWN])[:200]}.")
        for cells, lines in table.chunks([[at] for at in columns.values()]):
            if (most := most - len(lines)) < 0:
                raise InputError(f"{name} has more rows than the limit. See docs/daily.md.")
            for line, *row in zip(lines.tolist(), *(column.to_list() for column in cells), strict=True):
                if any(row := [from_spreadsheet(cell.strip().strip("\0")) for cell in row]):
                    yield f"{name} line {line}", dict.fromkeys(known, "") | dict(zip(columns, row, strict=True))
    for reason, places in summary.examples.items():
        raise InputError(f"{name} has a row {reason.replace('not valid', 'that is not valid')}: {', '.join(places)}.")


def _site_rows(path: Path, settings: Settings) -> Iterator[tuple[str, dict[str, str]]]:
    with packed.limited(path, settings.files.max_document_bytes, path) as read:
        for count, (line, cells) in enumerate(sites.stations(Document(read), settings.input.wanted)):
            if count >= MOST_STATIONS:
                raise InputError(f"has over {MOST_STATIONS:,} sites, which is the limit")
            yield f"{path} line {line}", dict.fromkeys(_STATION_COLUMNS, "") | cells


def _refuse(mistakes: list[str]) -> None:
    if mistakes:
        more = [f"... and {len(mistakes) - _SHOWN:,} more mistakes."] * (len(mistakes) > _SHOWN)
        raise InputError("\n".join([*mistakes[:_SHOWN], *more, "Nothing was changed."]))


def _parsed(
    rows: Iterable[tuple[str, dict[str, str]]], parse: Callable[[dict[str, str]], Entry], key: Callable[[Entry], object]
) -> list[tuple[str, Entry]]:
    """A row that is there twice counts once."""
    found, mistakes = dict[object, tuple[str, Entry]](), []
    for where, cells in rows:
        try:
            entry = parse(cells)
        except ValueError as error:
            mistakes.append(f"{where}: {error}.")
            continue
        if (first := found.setdefault(key(entry), (where, entry)))[1] != entry:
            mistakes.append(f"{where}: it says something else about {cells['sensor_id']!r} than {first[0]} does.")
    _refuse(mistakes)
    return list(found.values())


def _id(cells: dict[str, str], column: str, settings: Settings) -> str:
    if not 0 < len(cells[column]) <= settings.input.max_id_length:
        raise ValueError(f"{column} must have 1 to {settings.input.max_id_length} characters")
    return cells[column]


def _text(cells: dict[str, str], column: str) -> str | None:
    if len(cells[column]) > LONGEST_TEXT:
        raise ValueError(f"{column} has over {LONGEST_TEXT} characters")
    return None if cells[column].lower() in _BLANK else cells[column]


def _number(cells: dict[str, str], column: str, lowest: float, highest: float) -> float | None:
    if (text := _text(cells, column)) is None:
        return None
    try:
        number = float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        number = math.nan
    if not lowest <= number <= highest:
        raise ValueError(f"{column} must be a number from {lowest:,.0f} to {highest:,.0f}, not {text[:40]!r}")
    return number


def _evident_order(text: str) -> Order | None:
    """As in 23/04/2024."""
    found = re.match(r"([0-9]{1,2})[-/ ]([0-9]{1,2})[-/ ]", text)
    return None if not found else "dmy" if int(found[1]) > 12 else "mdy" if int(found[2]) > 12 else None


def moment_in(text: str, what: str, settings: Settings) -> int:
    """One without an offset is in the settings' zone."""
    try:
        if re.fullmatch(r"[0-9]{9,19}(\.[0-9]+)?", text) and not re.match(COMPACT, text):
            moment = epoch_ms(float(text))
        else:
            written, offset = parse_text(text[:64], settings.input.date_order or _evident_order(text))
            zone = ZoneInfo(settings.time.timezone) if offset is None else UTC
            moment = to_ms(written.replace(tzinfo=zone)) - (offset or 0)
    except (ValueError, OverflowError) as error:
        hint = "give --date-order mdy or dmy" if "date_order" in str(error) else "write it as 2024-05-06 08:00"
        raise ValueError(f"{what} is not a time, {text[:40]!r}; {hint}") from None
    if not 0 <= moment < LATEST_MS:
        raise ValueError(f"{what} must lie between 1970 and 2199")
    return moment - moment % 1000  # as it is shown, so that it can be found again


def read_stations(
    source: Source, settings: Settings, notes: list[str], files: FileSettings | None = None
) -> dict[str, Station]:
    def parse(cells: dict[str, str]) -> Station:
        if cells["sensor_id"] and not any(map(str.isalnum, cells["sensor_id"])):
            raise ValueError(f"{cells['sensor_id'][:40]!r} is no sensor_id")
        latitude, longitude = _number(cells, "latitude", -90, 90), _number(cells, "longitude", -180, 180)
        if (latitude is None) != (longitude is None):
            raise ValueError("it has a latitude or a longitude, but not both")
        place = (None, None) if latitude == longitude == 0 else (latitude, longitude)  # as databases say "unknown"
        road = _text(cells, "road") and " ".join(f"{cells['road']} {_text(cells, 'direction') or ''}".split())
        numbers = _number(cells, "position", -1e8, 1e8), _number(cells, "speed_limit", 0, 1000) or None
        return Station(_id(cells, "sensor_id", settings), _text(cells, "name"), *place, road, *numbers)

    if isinstance(source, Path) and is_site_table(source):
        rows = _site_rows(source, settings)
    else:
        rows = _rows(source, _STATION_COLUMNS, ["sensor_id"], MOST_STATIONS, notes, files)
    stations = {one.sensor_id: one for _, one in _parsed(rows, parse, lambda one: one.sensor_id)}
    if len(stations) > settings.sensors.max_count and settings.kafka.scope == "topic":
        limit = settings.sensors.max_count
        raise InputError(f"The list has {len(stations):,} sensors, and sensors.max_count is {limit:,}. Raise it.")
    if unplaced := sum(one.road is None or one.position is one.latitude is None for one in stations.values()):
        notes.append(
            f"{unplaced:,} of the {len(stations):,} listed sensors lack a road, or both position and coordinates, so "
            "they have no neighbours on the road."
        )
    return stations


def _notice(cells: dict[str, str], settings: Settings) -> Notice:
    sensor = _id(cells, "sensor_id", settings)
    if (action := cells["action"].lower()) not in list(Action):
        raise ValueError(f"the action must be {', '.join(list(Action)[:-1])} or rename, not {action[:40]!r}")
    start, until = moment_in(cells["from"], "from", settings), None
    if _text(cells, "until") and (until := moment_in(cells["until"], "until", settings)) <= start:
        raise ValueError(f"it ends at {cells['until']}, which is not after its start at {cells['from']}")
    new_id = _id(cells, "new_id", settings) if action == Action.RENAME else None
    if new_id is None and _text(cells, "new_id"):
        raise ValueError("only a rename has a new_id")
    if new_id is not None and until is not None:
        raise ValueError("a rename has no until")
    return Notice(sensor, Action(action), start, until, new_id, _text(cells, "note"))


def notices_in(rows: Iterable[tuple[str, dict[str, str]]], settings: Settings) -> Placed:
    return _parsed(rows, lambda cells: _notice(cells, settings), lambda notice: notice.key)


def read_notices(source: Source, settings: Settings, notes: list[str], files: FileSettings | None = None) -> Placed:
    return notices_in(
        _rows(source, _NOTICE_COLUMNS, ["sensor_id", "action", "from"], MOST_NOTICES, notes, files), settings
    )


def unknown_in(register: Register, placed: Placed, heard: Collection[str]) -> Placed:
    """Those whose sensor has not been heard of, under this id or another that it is renamed from or to."""
    renames = {one.sensor_id: one.new_id for one in [*register.renames, *(one for _, one in placed)] if one.new_id}
    known = {*register.stations, *heard}
    for links in ({new: old for old, new in renames.items()}, renames):
        for sensor in [sensor for sensor in links if sensor in known]:
            while sensor in links:
                known.add(sensor := links.pop(sensor))
    return [(where, notice) for where, notice in placed if notice.sensor_id not in known]


def with_notices(register: Register, placed: Placed, unknown: Placed) -> Register:
    """Refuses `unknown` sensors, and notices that clash."""
    hint = "Check the id, list the sensor, or give --allow-unknown"
    _refuse([f"{where}: no sensor {notice.sensor_id!r} is known. {hint}." for where, notice in unknown])
    register = replace(register, notices=register.notices | {notice.key: notice for _, notice in placed})
    try:
        register.check()
    except ClashError as error:
        places: dict[NoticeKey, str] = {notice.key: where for where, notice in placed}
        lines = [where for key, where in places.items() if key in {notice.key for notice in error.notices}]
        _refuse([f"{' and '.join(lines[-2:])}: {error}."])
    return register


def registered(feed: Feed, sensors: Source | None, notices: Source | None, allow_unknown: bool = False) -> Feed:
    """The feed with this list and these notices."""
    settings, notes = feed.settings, feed.summary.notes
    register = Register({} if sensors is None else read_stations(sensors, settings, notes))
    if register.stations and not register.stations.keys() & set(feed.ids):
        feed.summary.warn(f"None of the listed sensors has a reading. The readings' ids are such as {feed.ids[0]!r}.")
    placed = [] if notices is None else read_notices(notices, settings, notes)
    unknown = [] if allow_unknown else unknown_in(register, placed, [*feed.ids, *feed.summary.unread])
    return replace(feed, register=with_notices(register, placed, unknown))
