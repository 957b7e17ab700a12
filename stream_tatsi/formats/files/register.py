"""The sensor list and notices, from any kind of file that has a table. A mistake is refused with its line."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from stream_tatsi.engine.register.entries import MOST_NOTICES, Action, ClashError, Notice, NoticeKey, Register, Station
from stream_tatsi.engine.time.slots import LATEST_MS
from stream_tatsi.errors import InputError
from stream_tatsi.formats import names, packed, zones
from stream_tatsi.formats.files.containers.kinds import TENSOR_KINDS, explained, kind_of, open_table, sheets_in
from stream_tatsi.formats.files.documents import is_site_table
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.formats.files.spreadsheets import from_spreadsheet
from stream_tatsi.formats.files.stamps import as_flags
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.files.table import Table, as_text, frame_table
from stream_tatsi.formats.numbers import BLANKS, number_in
from stream_tatsi.formats.times import TimeParser, TwoWayTimeError, evident_order
from stream_tatsi.formats.xml import sites
from stream_tatsi.formats.xml.parser import Document
from stream_tatsi.settings import FileSettings, Settings, changed
from stream_tatsi.settings.types import each

Source = Path | pl.DataFrame
Placed = list[tuple[str, Notice]]  # each with where it was written
Entry = TypeVar("Entry")

MOST_STATIONS, LONGEST_TEXT = 1_000_000, 500
_SHOWN = 10
_MOST_COLUMNS = 200  # This many are searched for the readings' ids.
# Our name for each column, and the others that it goes by, as `names.plain` gives them.
_STATION_COLUMNS = {
    "sensor_id": "", "name": "sensorname|stationname|description|label", "latitude": "lat", "longitude": "lon|lng|long",
    "road": "roadname|route|highway|freeway|fwy", "direction": "dir", "position": "abspm|postmile|milepost|chainage",
    "speed_limit": "limit|maxspeed",
}  # fmt: skip
_NOTICE_COLUMNS = {
    "sensor_id": "", "action": "", "from": "start|since", "until": "to|end", "new_id": "newsensorid", "note": "comment",
}  # fmt: skip


class _Kind(NamedTuple):
    """A kind of table that is not of readings."""

    columns: Mapping[str, str]
    needed: list[str]
    most_rows: int


_STATIONS = _Kind(_STATION_COLUMNS, ["sensor_id"], MOST_STATIONS)
_NOTICES = _Kind(_NOTICE_COLUMNS, ["sensor_id", "action", "from"], MOST_NOTICES)


def _id_columns(table: Table, given: list[str], heard: Collection[str]) -> list[int]:
    """Find the ids by the column that the user names, by our own name or a usual one, or by the readings' ids."""
    plain = [names.plain(name) for name in table.header]
    if len(given) == 1 and names.plain(given[0]) in plain:
        return [plain.index(names.plain(given[0]))]
    if named := [at for at in names.matches(names.SENSOR, table.header) if plain[at] != "road"]:
        return named
    known = [sum(row[at] in heard for row in table.sample) for at in range(min(len(plain), _MOST_COLUMNS))]
    return [known.index(max(known))] if any(known) else []


def _columns(table: Table, kind: _Kind, ids: list[int], source: str) -> dict[str, int]:
    plain = [names.plain(name) for name in table.header]
    found: dict[str, int] = {}
    for column, others in kind.columns.items():
        places = ids if column == "sensor_id" else [at for at, name in enumerate(plain) if name == names.plain(column)]
        places = places or [at for at, name in enumerate(plain) if name and name in others.split("|")]
        if len(places) > 1:
            both = " and ".join(repr(table.header[at]) for at in places[:2])
            raise InputError(f"{source}: {both} could both be the column {column}. Rename or remove one.")
        if places:
            found[column] = places[0]
    if missing := [column for column in kind.needed if column not in found]:
        header = ", ".join(table.header[:12])[:200]
        hint = " Name it with --sensor-column." if missing[0] == "sensor_id" else ""
        raise InputError(f"{source} has no column {missing[0]}.{hint} Its header is: {header}. See docs/daily.md.")
    return found


def _table_in(source: Source, files: FileSettings, expected: list[str], summary: Summary) -> Table:
    if not isinstance(source, Path):
        return frame_table(source.lazy())
    if not source.exists():
        raise InputError(f"{source} does not exist.")
    if not source.is_file() or (kind := kind_of(source)) in TENSOR_KINDS:
        raise InputError(f"{source} is not a file with a table.")
    return open_table(source, kind, files, expected, summary)


def _rows(
    source: Source, kind: _Kind, files: FileSettings, notes: list[str], heard: Collection[str]
) -> Iterator[tuple[str, dict[str, str]]]:
    """Give where each row is, and its cells by our names. `heard` are the ids of any readings that go with it."""
    name = str(source) if isinstance(source, Path) else "the frame"
    summary = Summary()
    summary.begin(name)
    room = kind.most_rows
    with explained(Path(name)):
        table = _table_in(source, files, [*kind.columns, *each(files.sensor_column)], summary)
        columns = _columns(table, kind, _id_columns(table, each(files.sensor_column), heard), name)
        if unused := [one for at, one in enumerate(table.header) if one and at not in columns.values()]:
            notes.append(f"{name}: not using the column {', '.join(unused[:_SHOWN])[:200]}.")
        for cells, lines in table.chunks([[at] for at in columns.values()]):
            room -= len(lines)
            if room < 0:
                raise InputError(f"{name} has more rows than the limit. See docs/daily.md.")
            for line, *texts in zip(lines.tolist(), *(as_text(column).to_list() for column in cells), strict=True):
                if any(texts):
                    row = dict(zip(columns, map(from_spreadsheet, texts), strict=True))
                    yield f"{name} line {line}", dict.fromkeys(kind.columns, "") | row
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
    return None if cells[column].lower() in BLANKS else cells[column]


def _number(cells: dict[str, str], column: str, lowest: float, highest: float) -> float | None:
    if (text := _text(cells, column)) is None:
        return None
    number = number_in(text)
    if not lowest <= number <= highest:
        raise ValueError(f"{column} must be a number from {lowest:,.0f} to {highest:,.0f}, not {text[:40]!r}")
    return number


def moment_in(text: str, what: str, settings: Settings, is_unzoned: bool | None = False) -> int:
    """Read a notice's time. One without an offset is in the settings' zone.

    `is_unzoned` says whether the readings' times are on a local clock of no known zone. It is None before any came.
    """
    zone = settings.time.zone if settings.time.timezone else None
    parser = TimeParser(zone, settings.input.date_order, in_table=True)
    try:
        written = parser.parse(text)
        written = parser.with_date(written, evident_order(written.two_way_date or ""))
    except (ValueError, OverflowError) as error:
        hint = as_flags(str(error)) if isinstance(error, TwoWayTimeError) else "write it as 2024-05-06 08:00"
        raise ValueError(f"{what} is not a time, {text[:40]!r}; {hint}") from None
    if written.offset is not None and is_unzoned:
        raise ValueError(f"{what} has an offset from UTC, and the readings have none; give --timezone")
    if written.offset is None and zone is None and is_unzoned is False:
        raise ValueError(f"{what} has no offset from UTC, {text[:40]!r}; end it with one such as Z, or give --timezone")
    if not 0 <= written.ms < LATEST_MS:
        raise ValueError(f"{what} must lie between 1970 and 2199")
    if written.offset is None:
        moment = int(zones.passes_of(np.array([written.ms]), settings.time.zone).first[0])
    else:
        moment = written.ms - written.offset
    return moment - moment % 1000  # as it is shown, so that it can be found again


def read_stations(
    source: Source, settings: Settings, notes: list[str], heard: Collection[str] = ()
) -> dict[str, Station]:
    """`heard` are the ids of any readings that go with the list."""
    roads: dict[str, str] = {}  # A road is written as it first was, whatever its letter case in later rows.

    def parse(cells: dict[str, str]) -> Station:
        if cells["sensor_id"] and not any(map(str.isalnum, cells["sensor_id"])):
            raise ValueError(f"{cells['sensor_id'][:40]!r} is no sensor_id")
        latitude, longitude = _number(cells, "latitude", -90, 90), _number(cells, "longitude", -180, 180)
        if (latitude is None) != (longitude is None):
            raise ValueError("it has a latitude or a longitude, but not both")
        place = (None, None) if latitude == longitude == 0 else (latitude, longitude)  # as databases say "unknown"
        road = _text(cells, "road") and " ".join(f"{cells['road']} {_text(cells, 'direction') or ''}".split())
        road = road and roads.setdefault(road.casefold(), road)
        numbers = _number(cells, "position", -1e8, 1e8), _number(cells, "speed_limit", 0, 1000) or None
        return Station(_id(cells, "sensor_id", settings), _text(cells, "name"), *place, road, *numbers)

    if isinstance(source, Path) and is_site_table(source):
        rows = _site_rows(source, settings)
    else:
        rows = _rows(source, _STATIONS, settings.files, notes, heard)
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


def _notice(cells: dict[str, str], settings: Settings, is_unzoned: bool | None) -> Notice:
    sensor = _id(cells, "sensor_id", settings)
    if (action := cells["action"].lower()) not in list(Action):
        raise ValueError(f"the action must be {', '.join(list(Action)[:-1])} or rename, not {action[:40]!r}")
    start, until = moment_in(cells["from"], "from", settings, is_unzoned), None
    if _text(cells, "until") and (until := moment_in(cells["until"], "until", settings, is_unzoned)) <= start:
        raise ValueError(f"it ends at {cells['until']}, which is not after its start at {cells['from']}")
    new_id = _id(cells, "new_id", settings) if action == Action.RENAME else None
    if new_id is None and _text(cells, "new_id"):
        raise ValueError("only a rename has a new_id")
    if new_id is not None and until is not None:
        raise ValueError("a rename has no until")
    return Notice(sensor, Action(action), start, until, new_id, _text(cells, "note"))


def notices_in(
    rows: Iterable[tuple[str, dict[str, str]]], settings: Settings, is_unzoned: bool | None = False
) -> Placed:
    """For `is_unzoned`, see `moment_in`."""
    return _parsed(rows, lambda cells: _notice(cells, settings, is_unzoned), lambda notice: notice.key)


def read_notices(
    source: Source, settings: Settings, notes: list[str], heard: Collection[str] = (), is_unzoned: bool | None = False
) -> Placed:
    return notices_in(_rows(source, _NOTICES, settings.files, notes, heard), settings, is_unzoned)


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


def _beside_readings(settings: Settings, source: Source) -> Settings:
    """The flags for sheet, encoding and ids hold for a list too, where it has that sheet. Its separator is its own."""
    sheet = settings.files.sheet
    has_sheet = sheet is not None and isinstance(source, Path) and sheet in sheets_in(source)
    return changed(settings, files={"sheet": sheet if has_sheet else None, "delimiter": None})


def registered(feed: Feed, sensors: Source | None, notices: Source | None, allow_unknown: bool = False) -> Feed:
    """Return the feed with this list and these notices."""
    notes = feed.summary.notes
    heard = {*feed.ids, *feed.summary.unread}
    register = Register()
    if sensors is not None:
        register = Register(read_stations(sensors, _beside_readings(feed.settings, sensors), notes, heard))
    if register.stations and not register.stations.keys() & heard:
        notes.append(f"None of the listed sensors has a reading. The readings' ids are such as {feed.ids[0]!r}.")
    placed = []
    if notices is not None:
        placed = read_notices(notices, _beside_readings(feed.settings, notices), notes, heard, feed.is_unzoned)
    unknown = [] if allow_unknown else unknown_in(register, placed, heard)
    return replace(feed, register=with_notices(register, placed, unknown))
