"""Which columns of a table mean what. Where that is in doubt, the user is asked."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import PurePath

from stream_tatsi.errors import AmbiguousInputError, InputError
from stream_tatsi.formats import names
from stream_tatsi.formats.conditions import OFF, Condition
from stream_tatsi.formats.files.columns.details import Details, DetailsFinder, end_column, given_lanes
from stream_tatsi.formats.files.columns.identity import IdentityFinder, check_apart, flags
from stream_tatsi.formats.files.columns.sample import Column, Sample, listed
from stream_tatsi.formats.files.columns.when import HEADER, When, WhenFinder
from stream_tatsi.formats.files.origin import Origin
from stream_tatsi.formats.files.spreadsheets import from_spreadsheet
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.source import given_columns, given_fields
from stream_tatsi.settings import Settings, changed
from stream_tatsi.settings.measures import FLOW, NAMES, PLURALS, SPEED
from stream_tatsi.settings.types import each

_ROW_NUMBERS = {"", "index", "unnamed0", "indexlevel0"}
_ENGLISH_TIMES = {"time", "timestamp", "datetime", "date", "ts", *_ROW_NUMBERS}
_CALENDAR = {"year", "month", "week", "day", "weekday", "dayofweek", "hour", "minute", "second"}
_NUMBERED = r"\D{0,5}(\d+)\D{0,3}"  # an hour or a slot in a header, such as "h07"
_FEW_COLUMNS = 50  # of a wide table, up to which each is looked at


@dataclass(frozen=True)
class Layout:
    """Several columns of values are sensors if there are `sensors`, times if there are `times`, and otherwise lanes."""

    when: When
    values: list[int]
    sensor: list[int] = field(default_factory=list)  # the parts of the id; with none, the file is one sensor's
    details: Details = field(default_factory=Details)
    lane: list[int] = field(default_factory=list)
    sensors: list[str] = field(default_factory=list)
    times: list[str] = field(default_factory=list)
    conditions: list[tuple[int, Condition]] = field(default_factory=list)
    values_are_named: bool = True  # by the user or by the header


def _ats(columns: list[Column]) -> list[int]:
    return [column.at for column in columns]


def id_in_name(source: str, settings: Settings) -> str:
    """Find the id of a file of one sensor. A pattern with a slash in it looks at the file's whole path."""
    files, name = settings.files, PurePath(source).name
    if "/" in re.sub(r"\[\^[^]]*\]", "", files.sensor_pattern or ""):
        name = PurePath(source).as_posix()
    if files.sensor_id or not files.sensor_pattern:
        return files.sensor_id or re.sub(r"(\.[A-Za-z]{2,7})?(\.(gz|bz2|xz|zst))?$", "", name, count=1)
    found = re.search(files.sensor_pattern, name)
    if not found or not (sensor := found[min(found.re.groups, 1)]):
        raise InputError(f"--sensor-pattern {files.sensor_pattern!r} finds no id in the name of {source}.")
    return sensor


def _fields_as_columns(settings: Settings, sample: Sample) -> Settings:
    """A message's fields name a table's columns too. A table that lacks them, such as a history, goes by its own."""
    columns = {
        f"{role}_column": paths
        for role, paths in given_fields(settings).items()
        if role not in given_columns(settings) and all(len(sample.with_name(path)) == 1 for path in paths)
    }
    return changed(settings, files=columns) if columns else settings


class LayoutFinder:
    def __init__(self, sample: Sample, settings: Settings, summary: Summary, origin: Origin | None) -> None:
        settings = _fields_as_columns(settings, sample)
        conditions = [Condition.parse(text) for text in settings.input.valid_when]
        self._checks = [(sample.named(condition.name, "--valid-when").at, condition) for condition in conditions]
        for flag in each(settings.input.error_field):
            self._checks += [(column.at, Condition.among(flag, OFF)) for column in sample.with_name(flag)]
            if not sample.with_name(flag):
                summary.note(f"There is no column {flag!r}, so no row counts as faulty (see input.error_field).")
        self._sample, self._settings, self._files = sample.where(self._checks), settings, settings.files
        self._summary, self._when = summary, WhenFinder(self._sample, settings, summary, origin)
        self._measure, self._role = settings.measure, settings.input.chosen
        self._given, self._plural = self._columns_given(self._role), PLURALS[self._role]

    def _columns_given(self, role: str) -> str | list[str] | None:
        found: str | list[str] | None = getattr(self._files, f"{role}_column")
        return found or (self._files.count_column if role == FLOW else None)

    def find(self) -> Layout:
        return replace(self._find(), conditions=self._checks)

    def _find(self) -> Layout:
        sample, files = self._sample, self._files
        if across := self._times_across():
            return self._across(across)
        when = self._when.find()
        times, taken = [sample.columns[at] for at in when.columns], {*when.columns, *(at for at, _ in self._checks)}
        end = end_column(sample, times)
        free = [column for column in sample.columns if column.at not in taken and column is not end]
        if files.layout == "wide":
            return self._wide(when, free)
        if len(sample.columns) > self._settings.sensors.max_count + 10 and not self._given:
            raise self._too_wide(len(free))
        speeds = given_lanes(sample, self._role, self._given) or self._named_speeds(times)
        finder = IdentityFinder(sample, times, speeds)
        long = files.layout or self._given or files.sensor_column or finder.times_repeat or finder.named()
        if not long and (columns := self._wide_columns(free, speeds, finder)):
            return self._wide(when, columns)
        return self._long(when, times, speeds)

    def _named_speeds(self, times: list[Column]) -> list[Column]:
        sample = self._sample
        if found := [column for column in sample.called(self._role) if column not in times]:
            return sample.only(self._role, found)
        found = [c for c in sample.columns if c not in times and names.mentions(self._role, c.name) and c.is_numeric]
        whole = [column for column in found if not names.lane_in(column.name)]
        return whole if len(whole) == 1 else found

    def _are_lanes(self, speeds: list[Column]) -> bool:
        lanes = [names.lane_in(column.name) for column in speeds]
        return len(set(lanes)) == len(lanes) and len({lane and lane[1] for lane in lanes}) == 1 and all(lanes)

    def _wide_columns(self, free: list[Column], speeds: list[Column], finder: IdentityFinder) -> list[Column]:
        """Those that are sensors, if the table is wide. Its times are known not to repeat."""
        if speeds and (names.is_a(self._role, speeds[0].name) or self._are_lanes(speeds)):
            return []
        if len(free) == 1 and names.is_a(names.VALUE, free[0].name):  # That is no sensor's name.
            return []
        free = [c for c in free if names.plain(c.name) not in _ROW_NUMBERS | _CALENDAR and not finder.numbers_rows(c)]
        sensors = [column for column in free if not names.is_another_measure(column.name, self._role)]
        if speeds and len(sensors) < 3 * len(speeds) + 1:  # otherwise it is a road with "Speed" in its name
            return speeds if len(speeds) > 1 else []
        if speeds and not all(column.is_numeric for column in sensors):
            return speeds if len(speeds) > 1 else []
        if free and 2 * len(sensors) <= len(free):
            raise self._no_speeds([column for column in free if column not in sensors])
        return free if all(column.is_numeric for column in free) else []

    def _no_speeds(self, others: list[Column]) -> InputError:
        return InputError(
            f"{self._sample.source} seems to hold no {self._plural}: {listed(others)} measure something else. If "
            f"there are {self._plural}, name their column with --{self._role}-column, or give --layout wide if each "
            "column is a sensor's."
            + "".join(
                f" To fill {PLURALS[name]}, give --measure {name}."
                for name in NAMES
                if any(names.mentions(name, column.name) for column in others)
            )
        )

    def _too_wide(self, columns: int) -> InputError:
        return InputError(
            f"{self._sample.source} has {columns:,} columns, and sensors.max_count is "
            f"{self._settings.sensors.max_count:,}. If each is a time, give --layout across, or --axes sensor,time for "
            "a bare matrix. Otherwise raise the limit."
        )

    def _wide(self, when: When, columns: list[Column]) -> Layout:
        sample = self._sample
        if not (columns := [column for column in columns if names.plain(column.name) not in _ROW_NUMBERS]):
            raise sample.ask(self._role)
        if len(columns) > self._settings.sensors.max_count:
            raise self._too_wide(len(columns))
        if repeated := [name for name, count in Counter(column.name for column in columns).items() if count > 1]:
            raise InputError(f"{sample.source} has several columns called {repeated[0]!r}. Rename or remove one.")
        named = all(names.mentions(self._role, column.name) for column in columns)
        if not self._files.layout and not named:
            odd = [column for column in columns if names.is_another_measure(column.name, self._role)]
            if len(columns) <= _FEW_COLUMNS:
                odd += [c for c in columns if c not in odd and (c.numbers > 0).any() and not c.could_be(self._measure)]
            words = len(columns) <= 4 and not any(re.search(r"\d", c.name) or len(c.name) < 3 for c in columns)
            # In English we would have known the words for other measures.
            english = any(names.plain(sample.columns[at].name) in _ENGLISH_TIMES for at in when.columns[:1])
            if odd or (words and len(columns) > 1 and not english) or not sample.table.has_header:
                doubt = (
                    f"{listed(odd)} may not be {self._plural}"
                    if odd
                    else f"{listed(columns)} may not all be {self._plural}"
                )
                raise AmbiguousInputError(
                    f"Each column of {sample.source} could be a sensor, but {doubt}. If the file is one sensor's, give "
                    f"--{self._role}-column. If each column is a sensor's, give --layout wide."
                )
        one = len(columns) == 1 and (self._files.sensor_id or self._files.sensor_pattern)
        ids = [id_in_name(sample.source, self._settings)] if one else [from_spreadsheet(c.name) for c in columns]
        self._summary.note(f"A wide table: times from {when.described}, and a sensor in each of {len(ids):,} columns.")
        return Layout(when, _ats(columns), sensors=ids, values_are_named=named or bool(self._files.layout))

    def _times_across(self) -> list[Column]:
        sample, files = self._sample, self._files
        if (
            files.layout not in (None, "across")
            or not sample.table.has_header
            or (files.time_column and not files.layout)
        ):
            return []
        pattern = r"\d" if files.layout else r"\d:\d\d|\d[-/.]\w+[-/.]\d|^\d{10}(\d{3})?$"
        found = [column for column in sample.columns if re.search(pattern, column.name[:64])]
        header = Column(HEADER, "the header", [column.name for column in found])
        if files.layout:
            times = [c for c in found if names.looks_like_time(c.name) or re.fullmatch(_NUMBERED, c.name)]
            if not times:
                raise InputError(f"--layout across needs times in the header of {sample.source}. {sample.shown}")
            return times
        are_days = len(found) == len(sample.columns) - 1 and header.is_date_only and sample.columns[0].is_clock
        if (
            (len(found) < 3 and not are_days)
            or 2 * len(found) < len(sample.columns)
            or not (header.is_dated or header.is_clock)
        ):
            return []
        others = [column for column in sample.columns if not re.search(pattern, column.name[:64])]
        return [] if any(c.is_dated and not c.is_date_only and not c.is_numeric for c in others[:3]) else found

    def _across(self, columns: list[Column]) -> Layout:
        sample, files, speeds = self._sample, self._files, set(columns)
        header = Column(HEADER, "the header", [re.sub(f"^{_NUMBERED}$", r"\1", column.name) for column in columns])
        dates = [] if header.is_dated else self._when.dates(columns[:200])
        when = When("the header", HEADER) if header.is_dated else self._when.combine([header], dates)
        if header.is_date_only and (dates := [c for c in sample.columns if c not in speeds and c.is_clock][:1]):
            when = self._when.combine(dates, [header])  # a column for each day, and a row for each time of day
        free = [column for column in sample.columns if column not in speeds and column not in dates]
        lane, sensor = sample.given("lane", files.lane_column), sample.given(names.SENSOR, files.sensor_column)
        if not sensor and not (files.sensor_id or files.sensor_pattern):
            named = [column for column in free if names.is_a(names.SENSOR, column.name)]
            keys = [c for c in named + free if c not in lane and sample.distinct([c, *dates, *lane]) == sample.rows]
            keys.sort(key=lambda column: (column not in named, names.plain(column.name) in _ROW_NUMBERS))
            sensor = keys[:1] or named[:1]
            if not sensor and sample.distinct(dates + lane) < sample.rows:
                raise sample.ask(names.SENSOR)
        who = f"ids from {listed(sensor, ' and ')}" if sensor else "one sensor a file"
        self._summary.note(f"Times across the top: {who}, times from {when.described}.")
        times = list(header.cells)
        return Layout(when, _ats(columns), _ats(sensor), lane=_ats(lane), times=times, values_are_named=False)

    def _long(self, when: When, times: list[Column], speeds: list[Column]) -> Layout:
        sample, files, named = self._sample, self._files, bool(speeds)
        if len(speeds) > 1 and not self._given and not self._are_lanes(speeds):
            sample.only(self._role, speeds)
        if not speeds:
            sensor, lane = IdentityFinder(sample, times, []).find(self._settings)
            speeds = [self._likely_speeds([*times, *sensor, *lane, *sample.given("count", files.count_column)])]
        sensor, lane = IdentityFinder(sample, times, speeds).find(self._settings)
        checked = [sample.columns[at] for at, _ in self._checks]
        details = DetailsFinder(sample, self._settings, speeds, [*times, *sensor, *lane, *checked]).find(times)
        counts = [sample.columns[at] for at in details.vehicles]
        check_apart(times, speeds, sensor, lane, counts if self._role == SPEED else [])
        who = f"ids from {listed(sensor, ' and ')}" if sensor else "one sensor a file"
        who += "" if sensor or files.sensor_id or files.sensor_pattern else " (named after it; see --sensor-id)"
        parts = [who, f"times from {when.described}", f"{self._plural} from {listed(speeds)}"]
        marks = [sample.columns[at] for at, _ in details.marks]
        others = ("lanes", lane), ("counts", counts), ("quality", marks)
        parts += [f"{what} from {listed(found)}" for what, found in others if found]
        self._summary.note(f"Columns: {', '.join(parts)}.")
        return Layout(when, _ats(speeds), _ats(sensor), details, _ats(lane), values_are_named=named)

    def _likely_speeds(self, taken: list[Column]) -> Column:
        sample = self._sample
        free = [c for c in sample.columns[:200] if c not in taken and c.is_numeric and not names.mentions_id(c.name)]
        others = [column for column in free if names.is_another_measure(column.name, self._role)]
        if others and others == free:
            raise self._no_speeds(others)
        likely = [column for column in free if names.is_a(names.VALUE, column.name)] or [
            c for c in free if c not in others and c.could_be(self._measure) and len(c.values) > min(3, sample.rows - 1)
        ]
        if len(likely) != 1:
            hint = f" (perhaps one of {listed(likely)})" if likely else ""
            raise sample.ask(
                self._role, f"{hint}, or give --layout wide if each column is a sensor, or across if a time"
            )
        self._summary.note(
            f"No column is called {self._role}. {listed(likely)} was read as the {self._role}, being the only one that "
            f"could be (see {flags(self._role, likely)})."
        )
        return likely[0]
