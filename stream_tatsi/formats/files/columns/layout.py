"""Which columns of a table mean what. Where that is in doubt, the user is warned or asked."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import PurePath

import numpy as np

from stream_tatsi.errors import InputError
from stream_tatsi.formats.conditions import OFF, Condition
from stream_tatsi.formats.files import names
from stream_tatsi.formats.files.columns.identity import IdentityFinder, check_apart, flags
from stream_tatsi.formats.files.columns.sample import Column, Sample, listed
from stream_tatsi.formats.files.columns.when import HEADER, When, WhenFinder
from stream_tatsi.formats.files.origin import Origin
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.measures import PARTNERS, PLURALS
from stream_tatsi.formats.source import fields_as_columns
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import FLOW, NAMES, SPEED
from stream_tatsi.settings.types import each

_ROW_NUMBERS = {"", "index", "unnamed0", "indexlevel0"}
_ENGLISH_TIMES = {"time", "timestamp", "datetime", "date", "ts", *_ROW_NUMBERS}
_CALENDAR = {"year", "month", "week", "day", "weekday", "dayofweek", "hour", "minute", "second"}
_NUMBERED = r"\D{0,5}(\d+)\D{0,3}"  # an hour or a slot in a header, such as "h07"
_FEW_COLUMNS = 50  # of a wide table, up to which each is looked at


@dataclass(frozen=True)
class Layout:
    """Several columns of speeds are sensors if there are `sensors`, times if there are `times`, and otherwise lanes."""

    when: When
    speeds: list[int]
    sensor: list[int] = field(default_factory=list)  # the parts of the id; with none, the file is one sensor's
    counts: list[int] = field(default_factory=list)  # one for each column of speeds, or none; or a measure's partner
    lane: list[int] = field(default_factory=list)
    sensors: list[str] = field(default_factory=list)
    times: list[str] = field(default_factory=list)
    conditions: list[tuple[int, Condition]] = field(default_factory=list)
    speeds_are_named: bool = True  # by the user or by the header
    are_rates: bool | None = None  # whether flows are for an hour, if the header and not the settings say


def _ats(columns: list[Column]) -> list[int]:
    return [column.at for column in columns]


def id_in_name(source: str, settings: Settings) -> str:
    """For a file of one sensor."""
    files, name = settings.files, PurePath(source).name
    if files.sensor_id or not files.sensor_pattern:
        return files.sensor_id or re.sub(r"(\.[A-Za-z]{2,7})?(\.gz)?$", "", name, count=1)
    found = re.search(files.sensor_pattern, name)
    if not found or not (sensor := found[min(found.re.groups, 1)]):
        raise InputError(f"--sensor-pattern {files.sensor_pattern!r} finds no id in the name of {source}.")
    return sensor


class LayoutFinder:
    def __init__(self, sample: Sample, settings: Settings, summary: Summary, origin: Origin | None) -> None:
        settings = fields_as_columns(settings, lambda name: len(sample.with_name(name)) == 1)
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
        layout = replace(self._find(), conditions=self._checks)
        flows = [self._sample.columns[at] for at in (layout.speeds if self._role == FLOW else layout.counts)[:1]]
        if self._role == SPEED or not flows or not names.is_hourly(flows[0].name):
            return layout
        if "flow_unit" in self._settings.input.model_fields_set:
            return layout
        self._summary.note(f"Flows are vehicles an hour, as the header {flows[0].name!r} says (see --flow-unit).")
        return replace(layout, are_rates=True)

    def _find(self) -> Layout:
        sample, files = self._sample, self._files
        if across := self._times_across():
            return self._across(across)
        when = self._when.find()
        times, taken = [sample.columns[at] for at in when.columns], {*when.columns, *(at for at, _ in self._checks)}
        free = [column for column in sample.columns if column.at not in taken]
        if files.layout == "wide":
            return self._wide(when, free)
        if len(sample.columns) > self._settings.sensors.max_count + 10 and not self._given:
            raise self._too_wide(len(free))
        speeds = self._given_lanes(self._role, self._given) or self._named_speeds(times)
        finder = IdentityFinder(sample, times, speeds, self._summary)
        long = files.layout or self._given or files.sensor_column or finder.times_repeat or finder.named()
        if not long and (columns := self._wide_columns(free, speeds, finder)):
            return self._wide(when, columns)
        return self._long(when, times, speeds)

    def _given_lanes(self, role: str, wanted: str | list[str] | None) -> list[Column]:
        """A preset lists the most lanes that there can be, so positions beyond the last column are no error."""
        width, (first, *others) = len(self._sample.columns), each(wanted) or [""]
        there = [name for name in others if self._sample.table.has_header or not name.isdecimal() or int(name) <= width]
        return self._sample.given(role, [first, *there]) if wanted else []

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
                self._summary.warn(
                    f"Each column was read as a sensor, but {doubt}. If the file is one sensor's, give "
                    f"--{self._role}-column. --layout wide says that all is well."
                )
        one = len(columns) == 1 and (self._files.sensor_id or self._files.sensor_pattern)
        ids = [id_in_name(sample.source, self._settings)] if one else [column.name for column in columns]
        self._summary.note(f"A wide table: times from {when.described}, and a sensor in each of {len(ids):,} columns.")
        return Layout(when, _ats(columns), sensors=ids, speeds_are_named=named or bool(self._files.layout))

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
        return Layout(when, _ats(columns), _ats(sensor), lane=_ats(lane), times=times, speeds_are_named=False)

    def _long(self, when: When, times: list[Column], speeds: list[Column]) -> Layout:
        sample, files, named = self._sample, self._files, bool(speeds)
        if len(speeds) > 1 and not self._given and not self._are_lanes(speeds):
            sample.only(self._role, speeds)
        if not speeds:
            sensor, lane = IdentityFinder(sample, times, [], self._summary).find(files)
            speeds = [self._likely_speeds([*times, *sensor, *lane, *sample.given("count", files.count_column)])]
        sensor, lane = IdentityFinder(sample, times, speeds, self._summary).find(files)
        if partner := PARTNERS.get(self._role):
            check_apart(times, speeds, sensor, lane, [])
            counts = self._partners(partner, speeds)
        else:
            counts = self._given_lanes("count", files.count_column)[: len(speeds) if self._given else None]
            if counts and len(counts) != len(speeds):
                raise InputError(
                    f"There are {len(speeds)} columns of speeds, so give --count-column for each, in order."
                )
            check_apart(times, speeds, sensor, lane, counts)
            counts = counts or self._likely_counts(speeds, bool(lane))
        self._warn_of_filled_rows()
        who = f"ids from {listed(sensor, ' and ')}" if sensor else "one sensor a file"
        who += "" if sensor or files.sensor_id or files.sensor_pattern else " (named after it; see --sensor-id)"
        parts = [who, f"times from {when.described}", f"{self._plural} from {listed(speeds)}"]
        others = ("lanes", lane), (f"{PLURALS[partner]} to check them by" if partner else "counts", counts)
        parts += [f"{what} from {listed(found)}" for what, found in others if found]
        self._summary.note(f"Columns: {', '.join(parts)}.")
        return Layout(when, _ats(speeds), _ats(sensor), _ats(counts), _ats(lane), speeds_are_named=named)

    def _likely_speeds(self, taken: list[Column]) -> Column:
        sample = self._sample
        free = [c for c in sample.columns[:200] if c not in taken and c.is_numeric and not names.mentions_id(c.name)]
        others = [column for column in free if names.is_another_measure(column.name, self._role)]
        if others and others == free:
            raise self._no_speeds(others)
        likely = [
            c for c in free if c not in others and c.could_be(self._measure) and len(c.values) > min(3, sample.rows - 1)
        ]
        if len(likely) != 1:
            hint = f" (perhaps one of {listed(likely)})" if likely else ""
            raise sample.ask(
                self._role, f"{hint}, or give --layout wide if each column is a sensor, or across if a time"
            )
        self._summary.warn(
            f"No column is called {self._role}. {listed(likely)} was read as the {self._role}, being the only one that "
            f"could be. Confirm it with {flags(self._role, likely)}."
        )
        return likely[0]

    def _beside(self, measure: str, speeds: list[Column]) -> list[Column]:
        """For each of these, the one column that has that measure for its lane. None if there is any doubt."""
        found = [
            c for c in self._sample.columns if c not in speeds and names.mentions(measure, c.name) and c.is_numeric
        ]
        lanes = [names.lane_in(column.name) if len(speeds) > 1 else None for column in speeds]
        pairs = [[c for c in found if (names.lane_in(c.name) or (None,))[0] == (lane and lane[0])] for lane in lanes]
        is_clear = all(len(pair) == 1 for pair in pairs) and len({pair[0] for pair in pairs}) == len(pairs)
        return [pair[0] for pair in pairs] if is_clear else []

    def _partners(self, measure: str, speeds: list[Column]) -> list[Column]:
        """They serve only as a check, so a table may lack them."""
        try:
            found = self._given_lanes(measure, self._columns_given(measure)) or self._beside(measure, speeds)
        except InputError:
            return []
        return found if len(found) == len(speeds) else []

    def _likely_counts(self, speeds: list[Column], has_lanes: bool) -> list[Column]:
        """Lanes that the user did not point out are weighted unasked. Otherwise counts are only suggested."""
        files = self._files
        if not (counts := self._beside(FLOW, speeds)):
            return []
        several = has_lanes or len(speeds) > 1
        if several and not files.lane_column and not (len(speeds) > 1 and self._given):
            return counts
        unseen = np.mean((counts[0].numbers == 0) & (speeds[0].numbers > 0)) if self._sample.rows else 0
        if several or unseen > 0.01:
            why = "Lanes count equally" if several else f"{unseen:.0%} of the first rows have a speed but no vehicles"
            self._summary.warn(f"{why}. To weigh speeds by vehicles, give {flags('count', counts)}.", "counts")
        return []

    def _warn_of_filled_rows(self) -> None:
        for column in [] if self._settings.input.valid_when else self._sample.called(names.OBSERVED):
            if (column.numbers == 0).any():
                self._summary.warn(
                    f"Where {column.name!r} is 0, the {self._role} is likely the publisher's own estimate. To leave "
                    f"those rows out, give --valid-when '{column.name}>0'."
                )
