"""The fields of many readings, as they were parsed, to `Readings`. This works on a column at a time."""

from collections.abc import Callable, Sequence
from datetime import timedelta, timezone, tzinfo
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stream_tatsi.engine.readings import CORRECTION, INCONSISTENT, RATE, STANDSTILL, UNKNOWN_DURATION, Readings
from stream_tatsi.engine.time.slots import MILLISECOND
from stream_tatsi.formats import names, quality, zones
from stream_tatsi.formats.conditions import is_yes
from stream_tatsi.formats.messages.fields import AllowedBlank, Fields, Role, Verdict
from stream_tatsi.formats.messages.paths import ABSENT
from stream_tatsi.formats.source import Source
from stream_tatsi.formats.times import TimeParser
from stream_tatsi.formats.validation import Reported, periods_of, validate
from stream_tatsi.formats.values import Ids, Moments, Times, by_text, durations_of, lanes_of, numbers_of, text_of
from stream_tatsi.numerics.arrays import Array, Bools, Ints
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import FLOW, SPEED
from stream_tatsi.settings.units import KMH_IN, kmh_in

NEEDS_ZONE = "the time has no offset from UTC, so the feed needs time.timezone"

Columns = dict[Any, Sequence[Any]]  # By role, with ABSENT where a reading lacks that field.
Problem = tuple[str, str]  # A dead letter's reason and detail.


class Converted(NamedTuple):
    """A reading for each row, even for those that have a problem."""

    readings: Readings
    problems: dict[int, Problem]  # By row.
    reasons: dict[str, Bools]  # Why some rows are no reading: see `validate`.
    moments: Moments
    units: set[str]  # Those that the speeds state.


class Form:
    """One way in which readings are written: where their fields are, and what those mean."""

    def __init__(self, fields: Fields, settings: Settings, ids: Ids, is_live: bool) -> None:
        """Only a feed that `is_live` must have a zone for times without an offset."""
        self.fields = fields
        self._ids = ids
        self._is_live = is_live
        self._slot_ms = settings.time.slot // MILLISECOND
        paths = fields.paths
        source = Source.of(settings)
        zone: tzinfo | None = settings.time.zone if settings.time.timezone else None
        if fields.is_own:
            self._source = source.in_own_form()
            self._times = Times(TimeParser(zone), zone)
            return
        self._source = source.with_names(
            paths[Role.VALUE], paths[Role.TIME].rpartition(".")[2], paths[Role.VEHICLES], paths[Role.OCCUPANCY]
        )
        offset = zones.offset_named(names.zone_in(paths[Role.TIME]), zone)
        self._times = Times(
            TimeParser.of(settings), zone if offset is None else timezone(timedelta(milliseconds=offset))
        )

    def convert(self, columns: Columns, made_at: Ints) -> Converted:
        """`made_at` says when each row's record or document was made."""
        size = len(made_at)
        absent = [ABSENT] * size
        problems = _Problems(self.fields)
        verdicts = _codes(columns.get(Role.VERDICT), size)
        problems.add(verdicts == Verdict.NO_OBJECT, "not_an_object", "a reading must be a JSON object")
        problems.add(verdicts == Verdict.KEY_NOT_TEXT, "bad_sensor_id", "the key is not UTF-8")

        raw_ids = columns.get(Role.SENSOR, absent)
        ids = self._ids.of(raw_ids)
        for row in np.flatnonzero(np.equal(ids, np.array(None))).tolist():
            is_text = type(raw_ids[row]) in (str, int)
            detail = f"an id has 1 to {self._ids.longest} characters" if is_text else None
            problems.add_field(row, Role.SENSOR, raw_ids[row], "bad_sensor_id", detail, "text or a whole number")

        raw_times = columns.get(Role.TIME, absent)
        moments = self._times.of(raw_times, made_at)
        for row, why in moments.problems.items():
            detail = why if type(raw_times[row]) in (str, int, float) else None
            problems.add_field(row, Role.TIME, raw_times[row], "bad_timestamp", detail, "text or a finite number")
        if self._is_live:
            problems.add(moments.is_unzoned, "bad_timestamp", NEEDS_ZONE)

        reported = self._reported(columns, verdicts, absent)
        units = self._units(columns, reported)
        validated = validate(reported, self._source)
        self._check_numbers(columns, reported, validated.reasons, problems)
        times, durations = self._periods(columns, moments, validated.flags, problems)
        lanes = lanes_of(_present(columns[Role.LANE])) if Role.LANE in columns else 0
        readings = Readings.of(ids, times, **validated.columns(), lanes=lanes, durations=durations)
        return Converted(readings, problems.found, validated.reasons, moments, units)

    def _reported(self, columns: Columns, verdicts: Array, absent: list[Any]) -> Reported:
        source = self._source
        count_mark = source.decimal_mark or "."
        raw_values = columns.get(Role.VALUE, absent)
        flags = np.zeros(len(absent), np.uint8)
        reported = Reported(numbers_of(raw_values, count_mark if source.measure.name == FLOW else None), flags=flags)
        if Role.LANE in columns and source.measure.name != SPEED and self.fields.lists_lanes_in_use:
            reported.is_listed_lane = np.array([value is not ABSENT for value in raw_values], np.bool_)
        if Role.VEHICLES in columns:
            reported.vehicles = numbers_of(columns[Role.VEHICLES], count_mark)
        if Role.OCCUPANCY in columns:
            reported.occupancies = numbers_of(columns[Role.OCCUPANCY])
        if Role.RATE in columns:
            self._add_rates(reported, numbers_of(columns[Role.RATE]), flags)
        for role, flag in (
            (Role.REPLACE, CORRECTION),
            (Role.STANDSTILL, STANDSTILL),
            (Role.INCONSISTENT, INCONSISTENT),
        ):
            if role in columns:
                flags[by_text(columns[role], is_yes, np.bool_)] |= flag

        marks = [
            (role[0], by_text(column, partial(quality.measured_share, role[0]), np.float64))
            for role, column in columns.items()
            if isinstance(role, tuple)
        ]
        reported.measured = quality.combined(marks)
        if verdicts.any():
            reported.is_ruled_out = verdicts == Verdict.RULED_OUT
            measured = np.ones(len(absent)) if reported.measured is None else reported.measured
            reported.measured = np.where(verdicts == Verdict.FAULTY, 0.0, measured)
        if source.missing_words:
            is_word: Callable[[str], bool] = lambda text: text != "" and text.strip().lower() in source.missing_words  # noqa: E731
            reported.is_marked_missing = by_text(_present(raw_values), is_word, np.bool_)
        return reported

    def _add_rates(self, reported: Reported, rates: Array, flags: Array) -> None:
        """Our own form has a flow either as a count or as a rate."""
        is_flow = self._source.measure.name == FLOW
        counts = reported.values if is_flow else reported.vehicles
        is_rate = ~np.isnan(rates) if counts is None else ~np.isnan(rates) & np.isnan(counts)
        either = rates if counts is None else np.where(is_rate, rates, counts)
        if is_flow:
            reported.values = either
        elif self._source.measure.name != SPEED:
            reported.vehicles = either
        if self._source.measure.name != SPEED:
            flags[is_rate] |= RATE

    def _units(self, columns: Columns, reported: Reported) -> set[str]:
        """Give each speed the unit that it states, and return the units that there are."""
        if self._source.measure.name != SPEED:
            return set()
        units = {self._source.speed_unit or ""}
        if Role.UNIT in columns:
            reported.kmh_in_unit = by_text(columns[Role.UNIT], kmh_in, np.float64)
            stated = {unit for unit, kmh in KMH_IN.items() if (reported.kmh_in_unit == kmh).any()}
            units = stated | units if np.isnan(reported.kmh_in_unit).any() else stated
        return units

    def _check_numbers(
        self, columns: Columns, reported: Reported, reasons: dict[str, Bools], problems: "_Problems"
    ) -> None:
        """A value or a count that is no number is a fault, unless its row is no reading for another reason."""
        source = self._source
        measure = source.measure.name
        *others, lacks_value = reasons.values()
        is_needed = ~np.logical_or.reduce(others) if others else True
        for row in np.flatnonzero(lacks_value & is_needed).tolist():
            value = columns[Role.VALUE][row] if Role.VALUE in columns else ABSENT
            allowed = columns[Role.ALLOWED_BLANK][row]
            is_blank = value is ABSENT or value is None or value == ""
            if is_blank and (allowed == AllowedBlank.ANY or "" in source.missing_words):
                continue
            is_of_lane = measure != SPEED and Role.LANE in columns
            if value is None and (allowed == AllowedBlank.NULL or is_of_lane):
                continue
            wanted = "a finite number"
            if isinstance(value, str) and value.endswith("="):
                wanted += "; for a decimal in base64, set input.decimal_scale"
            problems.add_field(row, Role.VALUE, value, f"bad_{measure}", None, wanted)

        if measure == SPEED and reported.vehicles is not None and not source.ignores_counts:
            for row in np.flatnonzero(np.isnan(reported.vehicles) & ~lacks_value & is_needed).tolist():
                count = columns[Role.VEHICLES][row]
                is_blank = count is ABSENT or text_of(count).strip().lower() in {"", *source.missing_words}
                is_in_lane = columns[Role.ALLOWED_BLANK][row] != AllowedBlank.NONE and Role.LANE in columns
                if not is_blank and (source.names_counts or is_in_lane):
                    problems.add_field(row, Role.VEHICLES, count, "bad_count", None, "a finite number")

    def _periods(self, columns: Columns, moments: Moments, flags: Array, problems: "_Problems") -> tuple[Ints, Array]:
        source = self._source
        durations = moments.durations
        mark_ends: Bools = np.full(len(durations), source.time_marks == "end")
        if Role.TIME_MARKS in columns:
            said = by_text(columns[Role.TIME_MARKS], lambda text: text.strip().lower(), object)
            mark_ends = (mark_ends | (said == "end")) & (said != "start")
        mark_ends &= durations == UNKNOWN_DURATION  # An interval is read as its start.
        if Role.DURATION in columns:
            raw = _present(columns[Role.DURATION])
            stated = durations_of(raw)
            durations = np.where(np.isnan(stated), durations, stated)
            # A speed's duration matters only where its time is an end, and may otherwise be a travel time.
            is_wrong = np.isnan(stated) & by_text(raw, bool, np.bool_) & (mark_ends | (source.measure.name != SPEED))
            problems.add(is_wrong, "bad_duration", "duration must be a number of seconds, up to a day")
        corrections = flags & CORRECTION != 0
        return periods_of(moments.times, durations, mark_ends, source.interval, self._slot_ms, corrections)


class _Problems:
    """The first thing that is wrong with each row."""

    def __init__(self, fields: Fields) -> None:
        self._paths = fields.paths
        self.found: dict[int, Problem] = {}

    def add(self, rows: Bools, reason: str, detail: str) -> None:
        for row in np.flatnonzero(rows).tolist():
            self.found.setdefault(row, (reason, detail))

    def add_field(self, row: int, role: Role, value: Any, reason: str, detail: str | None, wanted: str) -> None:
        """Without a `detail` of its own, the letter says what the field is `wanted` to be."""
        if value is ABSENT:
            self.found.setdefault(row, ("missing_field", f"there is no {self._paths[role]}"))
        else:
            self.found.setdefault(row, (reason, detail or f"{self._paths[role]} must be {wanted}"))


def _codes(column: Sequence[Any] | None, size: int) -> Array:
    return np.zeros(size, np.uint8) if column is None else np.array(column, np.uint8)


def _present(column: Sequence[Any]) -> list[Any]:
    return [None if value is ABSENT else value for value in column]
