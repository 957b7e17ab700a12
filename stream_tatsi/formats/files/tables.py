"""The reader for tables: a table's chunks, by its layout, to readings."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_tatsi.engine.merging.occupancies import UNIT_DOUBT
from stream_tatsi.engine.readings import FAULTY, LONGEST_DURATION, UNKNOWN_DURATION, WHOLE_STATION, lane_number
from stream_tatsi.engine.time.slots import DAY_MS, HOUR_MS
from stream_tatsi.errors import AmbiguousInputError
from stream_tatsi.formats import names, quality, zones
from stream_tatsi.formats.files.cells import CountReader, Numbers, numbers_in
from stream_tatsi.formats.files.columns.layout import Layout
from stream_tatsi.formats.files.columns.when import HEADER
from stream_tatsi.formats.files.gatherer import Gatherer
from stream_tatsi.formats.files.spreadsheets import from_spreadsheet
from stream_tatsi.formats.files.stamps import LOCAL, UNREADABLE, Stamps
from stream_tatsi.formats.files.summary import UNREADABLE_TIME, not_a_number
from stream_tatsi.formats.files.table import Table, as_text, mapped
from stream_tatsi.formats.source import Source
from stream_tatsi.formats.times import MINUTE_MS, duration_ms
from stream_tatsi.formats.validation import Reported, may_hide_standstills, validate
from stream_tatsi.numerics.arrays import Array, Bools
from stream_tatsi.settings.measures import FLOW, OCCUPANCY, SPEED
from stream_tatsi.settings.units import kmh_in

_COUNT_IS_TEXT = "with a count that is not a number"


class _Chunk(NamedTuple):
    """Some rows of a table. Where it has several columns of values, those stand end to end."""

    cells: dict[int, pl.Series]  # The columns that hold for a whole row, by position.
    values: pl.Series
    vehicles: pl.Series | None
    occupancies: pl.Series | None
    lines: Array


def source_of(table: Table, layout: Layout, source: Source) -> Source:
    """Refine the description of a source by what a table's header and first rows say."""

    def name_of(columns: list[int]) -> str:
        return table.header[columns[0]] if columns and columns[0] != HEADER else ""

    details = layout.details
    source = source.with_names(
        name_of(layout.values),
        name_of(layout.when.columns[-1:]),
        name_of(details.vehicles),
        name_of(details.occupancies),
    )
    occupancies = layout.values if source.measure.name == OCCUPANCY else details.occupancies
    if source.occupancy_unit is None and any(row[at].endswith("%") for row in table.sample for at in occupancies[:1]):
        return replace(source, occupancy_unit="percent")
    return source


class TableReader:
    """Reads one table into a gatherer."""

    def __init__(self, table: Table, layout: Layout, source: Source, gatherer: Gatherer) -> None:
        self._table = table
        self._layout = layout
        self._source = source
        self._gatherer = gatherer
        self._copies = len(layout.values)  # Each row has this many values.
        self._are_lanes = self._copies > 1 and not layout.sensors and not layout.times
        counts = layout.values if source.measure.name == FLOW else layout.details.vehicles
        self._counts = CountReader(table, table.header[counts[0]] if counts else "", source.decimal_mark)

    def read(self, own_id: str | None, group: int | None) -> None:
        """`own_id` is for a file of one sensor, and `group` is the column to partition by."""
        layout = self._layout
        gatherer = self._gatherer
        ids = layout.sensors or ([] if own_id is None else [own_id] * self._copies)
        codes = np.array([gatherer.code(sensor) for sensor in ids], np.int32)
        gatherer.summary.counts_cells |= self._copies > 1
        first_part = gatherer.parts

        conditions = [at for at, _ in layout.conditions]
        named = [*layout.when.columns, *layout.sensor, *layout.lane, group, *conditions, *layout.details.singles]
        singles = list(dict.fromkeys(at for at in named if at is not None and at != HEADER))
        measures = [layout.values, layout.details.vehicles, layout.details.occupancies]
        for columns, lines in self._table.chunks([*([at] for at in singles), *filter(None, measures)]):
            columns, lines = _without_empty_rows(columns, lines)
            if len(lines):
                rest = iter(columns[len(singles) :])
                values, vehicles, occupancies = (_numeric_or_text(next(rest)) if own else None for own in measures)
                assert values is not None
                cells = dict(zip(singles, columns, strict=False))
                self._add(_Chunk(cells, values, vehicles, occupancies, gatherer.summary.numbered(lines)), codes, group)
        if layout.when.rolls_over:
            gatherer.roll_over(first_part)

    def _spread(self, column: Array) -> Array:
        """Repeat what holds for a whole row, for each of its values."""
        return column if self._copies == 1 else np.tile(column, self._copies)

    def _by_text(self, chunk: _Chunk, at: int, function: Callable[[str], object], kind: type[pl.DataType]) -> Array:
        return self._spread(mapped(as_text(chunk.cells[at]), function, kind).to_numpy())

    def _add(self, chunk: _Chunk, codes: Array, group: int | None) -> None:
        places = np.repeat(np.arange(self._copies), len(chunk.lines))  # Which column each value is from.
        sensors = self._sensors(chunk, codes, places)
        if group is not None:
            groups = as_text(chunk.cells[group])
            for code, row in zip(*np.unique(sensors, return_index=True), strict=True):
                self._gatherer.groups.setdefault(int(code), groups[int(row) % len(chunk.lines)])

        stamps = self._stamps(chunk, places)
        reported, unreadable = self._reported(chunk)
        validated = validate(reported, self._source)
        *marked, blank = validated.reasons.items()
        reasons = dict(marked) | unreadable | dict([blank])
        columns = validated.columns() | {
            "sensors": sensors,
            "lines": self._spread(chunk.lines),
            "dates": stamps.dates,
            "times": stamps.ms,
            "offsets": stamps.offsets,
            "durations": self._durations(chunk, stamps),
            "mark_ends": (stamps.durations == UNKNOWN_DURATION) & (self._source.time_marks == "end"),
            "lanes": self._lanes(chunk, places),
        }
        misplaced = {UNREADABLE_TIME: stamps.dates == UNREADABLE}
        if self._are_lanes:
            is_there = self._lanes_there(reported, unreadable, places)
            columns, reasons, misplaced = (
                {name: column[is_there] for name, column in part.items()} for part in (columns, reasons, misplaced)
            )
        self._gatherer.add(columns, reasons, misplaced)

    def _sensors(self, chunk: _Chunk, codes: Array, places: Array) -> Array:
        if not self._layout.sensor:
            return np.asarray(codes[places])
        ids = _joined([chunk.cells[at] for at in self._layout.sensor])
        return self._spread(mapped(ids, lambda text: self._gatherer.code(from_spreadsheet(text)), pl.Int32).to_numpy())

    def _stamps(self, chunk: _Chunk, places: Array) -> Stamps:
        when = self._layout.when
        reader = self._gatherer.stamps
        if self._layout.times:
            rows = self._spread(np.arange(len(chunk.lines)))
            cells = {at: chunk.cells[at].gather(rows) for at in when.columns if at != HEADER}
            return when.read(cells | {HEADER: pl.Series(self._layout.times).gather(places)}, len(places), reader)
        stamps = Stamps._make(map(self._spread, when.read(chunk.cells, len(chunk.lines), reader)))
        time = self._gatherer.settings.time
        for at in when.columns:
            offset = zones.offset_named(names.zone_in(self._table.header[at]), time.zone if time.timezone else None)
            if offset is not None:
                stamps = stamps._replace(offsets=np.where(stamps.offsets == LOCAL, offset // MINUTE_MS, stamps.offsets))
        return stamps

    def _reported(self, chunk: _Chunk) -> tuple[Reported, dict[str, Bools]]:
        """Also tell which rows have text in place of a number."""
        source = self._source
        measure = source.measure.name
        values = self._counts.read(chunk.values) if measure == FLOW else numbers_in(chunk.values)
        reported = Reported(values.values, is_marked_missing=self._are_marked_missing(chunk.values, values))
        reported.is_listed_lane = bool(self._layout.lane)
        unreadable = {not_a_number(measure): values.is_text}
        if chunk.vehicles is not None:
            counts = self._counts.read(chunk.vehicles)
            reported.vehicles = counts.values
            if measure == SPEED and source.names_counts:
                is_marked = self._are_marked_missing(chunk.vehicles, counts)
                unreadable[_COUNT_IS_TEXT] = counts.is_text if is_marked is None else counts.is_text & ~is_marked
        if chunk.occupancies is not None:
            reported.occupancies = numbers_in(chunk.occupancies).values
            if may_hide_standstills(reported, source):
                raise AmbiguousInputError(UNIT_DOUBT)
        if (unit := self._layout.details.unit) is not None:
            reported.kmh_in_unit = self._by_text(chunk, unit, kmh_in, pl.Float64)
        self._add_marks(chunk, reported, values.is_text)
        return reported, unreadable

    def _are_marked_missing(self, cells: pl.Series, numbers: Numbers) -> Bools | None:
        if not numbers.is_text.any() or not self._source.missing_words:
            return None
        return np.asarray(numbers.is_text & cells.str.to_lowercase().is_in(list(self._source.missing_words)).to_numpy())

    def _add_marks(self, chunk: _Chunk, reported: Reported, is_text: Bools) -> None:
        marks = [
            (mark, self._by_text(chunk, at, partial(quality.measured_share, mark), pl.Float64))
            for at, mark in self._layout.details.marks
        ]
        reported.measured = quality.combined(marks)
        for at, condition in self._layout.conditions:
            fails = ~self._by_text(chunk, at, condition.holds, pl.Boolean)
            if condition.name == self._gatherer.settings.input.error_field or quality.is_about_quality(condition):
                reported.measured = np.where(fails, 0.0, 1.0 if reported.measured is None else reported.measured)
            else:
                reported.is_ruled_out = fails if reported.is_ruled_out is None else fails | reported.is_ruled_out
        if is_text.any():  # A word in place of a value says that its lane is there, but faulty.
            reported.flags = is_text * np.uint8(FAULTY)

    def _durations(self, chunk: _Chunk, stamps: Stamps) -> Array:
        details = self._layout.details
        if self._source.measure.name == SPEED and self._source.time_marks != "end":
            return np.full(len(stamps.ms), UNKNOWN_DURATION, np.int32)  # A speed belongs to the slot of its start.
        if details.end is not None and self._source.time_marks != "end":
            stated = self._until_end(chunk.cells[details.end], stamps)
        elif details.duration is not None:
            stated = self._by_text(
                chunk, details.duration, partial(_duration_in, self._table.header[details.duration]), pl.Float64
            )
        else:
            return stamps.durations
        return np.where((stated >= 0) & (stated <= LONGEST_DURATION), stated, stamps.durations).astype(np.int32)

    def _until_end(self, ends: pl.Series, starts: Stamps) -> Array:
        """No period is over a day, so the two clocks say how long it is, whatever their dates."""
        texts = as_text(ends)
        dated = texts.zip_with(texts.str.contains(r"\d[-/.]\w+[-/.]\d|^\d{8}"), "1970-01-01 " + texts)
        stamps = Stamps._make(map(self._spread, self._gatherer.stamps.read(dated)))
        durations = (stamps.ms - starts.ms - 1) % DAY_MS + 1
        durations = np.where(durations % MINUTE_MS == MINUTE_MS - 1000, durations + 1000, durations)
        # Where the clock changed in between, the lane's spacing knows better.
        spans_change = np.isin((durations - np.median(durations)) % DAY_MS, (HOUR_MS, DAY_MS - HOUR_MS))
        return np.where((stamps.dates == UNREADABLE) | spans_change, np.nan, durations)

    def _lanes(self, chunk: _Chunk, places: Array) -> Array:
        lanes = np.full(len(places), WHOLE_STATION, np.int64)
        if self._layout.lane:
            labels = _joined([chunk.cells[at] for at in self._layout.lane])
            lanes = self._spread(mapped(labels, lane_number, pl.Int64).to_numpy())
        return np.asarray((lanes * self._copies + places) % (2**16 - 1) + 1 if self._are_lanes else lanes, np.uint16)

    @staticmethod
    def _lanes_there(reported: Reported, unreadable: dict[str, Bools], places: Array) -> Bools:
        """Most stations lack some of the lanes that a table has columns for, and have a blank or a filler there."""
        is_there = np.logical_or.reduce([reported.values >= 0, places == 0, *unreadable.values()])
        return np.asarray(is_there if reported.vehicles is None else is_there | (reported.vehicles >= 0))


def _numeric_or_text(cells: pl.Series) -> pl.Series:
    return cells if cells.dtype.is_numeric() or cells.dtype == pl.String else as_text(cells)


def _without_empty_rows(columns: list[pl.Series], lines: Array) -> tuple[list[pl.Series], Array]:
    """Also take away the spaces around text."""
    columns = [as_text(column) if column.dtype == pl.String else column for column in columns]
    filled = [column != "" if column.dtype == pl.String else column.is_not_null() for column in columns]
    is_filled = np.logical_or.reduce([column.to_numpy().reshape(-1, len(lines)).any(axis=0) for column in filled])
    if is_filled.all():
        return columns, lines
    return [column.filter(np.tile(is_filled, len(column) // len(lines))) for column in columns], lines[is_filled]


def _joined(parts: list[pl.Series]) -> pl.Series:
    """Join the parts of an id or a label."""
    texts = [part if part.dtype == pl.String else as_text(part) for part in parts]
    if len(texts) == 1:
        return texts[0]
    return reduce(lambda left, right: left + "/" + right, texts).str.replace(r"^/+$", "")


def _duration_in(column: str, text: str) -> float:
    is_bare_number = not any(mark in text.upper() for mark in ":P")
    return duration_ms(text) * ((names.seconds_in_unit(column) or 1) if is_bare_number else 1)
