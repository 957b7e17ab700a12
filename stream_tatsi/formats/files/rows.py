"""Gathers rows from every file into compact columns, skipping those that hold no reading."""

from dataclasses import dataclass, fields
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from stream_tatsi.engine.readings import Deliveries, as_counts, as_speeds, lane_number, unweighted
from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.columns.layout import Layout
from stream_tatsi.formats.files.columns.when import HEADER
from stream_tatsi.formats.files.stamps import UNREADABLE, StampReader, Stamps, mapped
from stream_tatsi.formats.files.summary import NO_VEHICLES, NOT_A_NUMBER, UNREADABLE_TIME, Summary, value_problems
from stream_tatsi.formats.files.table import MISSING, Table
from stream_tatsi.formats.measures import PARTNERS, Converter, one_of
from stream_tatsi.formats.numbers import GROUP_MARKS, grouped, number_in
from stream_tatsi.formats.time_text import DAY_MS
from stream_tatsi.numerics.arrays import Array, Floats, Ints
from stream_tatsi.numerics.memory import give_back
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import FLOW, SPEED

MAX_SENSORS = 1_000_000
_HOUR_MS = 3_600_000


@dataclass
class Rows:
    sensors: Array  # codes
    dates: Array
    times: Ints
    local: Array
    speeds: Floats
    lines: Array
    counts: Floats | None = None
    lanes: Array | None = None

    def keep(self, which: Array) -> None:
        """One column at a time, to keep the peak of memory low."""
        for field in fields(self):
            if (column := getattr(self, field.name)) is not None:
                setattr(self, field.name, column[which])


class _Chunk(NamedTuple):
    cells: dict[int, pl.Series]  # by column
    values: list[pl.Series]  # the columns of speeds end to end, and those of counts if there are any
    lines: Array


def _numbers(text: pl.Series) -> Array:
    # No speed reaches a thousand, so a comma can only be a decimal mark.
    return text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).to_numpy()


def _counts(text: pl.Series) -> Array:
    """A mark is one between thousands if that fits every count that has it."""
    for mark in GROUP_MARKS:
        if (
            len(marked := text.filter(text.str.contains(mark, literal=True)))
            and marked.str.contains(grouped(mark)).all()
            and not (len(marked) == (text != "").sum() and marked.str.ends_with(".000").all())
        ):
            text = text.str.replace_all(mark, "", literal=True)
    return _numbers(text.str.replace_all(r",([0-9]{3}[,.])", "${1}"))  # as in 1,200.5


def _values(text: pl.Series, measure: str) -> Array:
    return (
        _counts(text)
        if measure == FLOW
        else _numbers(text if measure == SPEED else text.str.strip_suffix("%").str.strip_chars())
    )


def _joined(parts: list[pl.Series]) -> pl.Series:
    if len(parts) == 1:
        return parts[0]
    return reduce(lambda left, right: left + "/" + right, parts).str.replace(r"^/+$", "")


class Gatherer:
    def __init__(self, settings: Settings, summary: Summary) -> None:
        self.settings, self._summary = settings, summary
        self.stamps = StampReader(settings, summary)
        self.codes: dict[str, int] = {}
        self.groups: dict[int, str] = {}  # each sensor's first value in the column to partition by
        self._parts: dict[str, list[Any]] = {field.name: [] for field in fields(Rows)}
        self._sizes: list[int] = []

    def code(self, sensor: str) -> int:
        if not 0 < len(sensor) <= self.settings.input.max_id_length:
            return -1
        if len(self.codes) >= MAX_SENSORS and sensor not in self.codes:
            raise InputError(f"There are over {MAX_SENSORS:,} different ids. Is --sensor-column right?")
        return self.codes.setdefault(sensor, len(self.codes))

    def add_table(self, table: Table, layout: Layout, own_id: str | None, group: int | None) -> None:
        """`own_id` is for a file of one sensor."""
        named = [*layout.when.columns, *layout.sensor, *layout.lane, group, *(at for at, _ in layout.conditions)]
        singles = list(dict.fromkeys(at for at in named if at is not None and at != HEADER))
        groups, first = (
            [*([at] for at in singles), layout.speeds, *[layout.counts] * bool(layout.counts)],
            len(self._sizes),
        )
        ids = layout.sensors or ([] if own_id is None else [own_id] * len(layout.speeds))
        codes = np.array([self.code(sensor) for sensor in ids], np.int32)
        self._summary.counts_cells |= len(layout.speeds) > 1
        for columns, lines in table.chunks(groups):
            columns = [column.str.strip_chars().str.strip_chars("\0") for column in columns]
            filled = np.logical_or.reduce([(c != "").to_numpy().reshape(-1, len(lines)).any(axis=0) for c in columns])
            if not filled.all():
                columns = [column.filter(np.tile(filled, len(column) // len(lines))) for column in columns]
            if filled.any():
                cells, lines = dict(zip(singles, columns, strict=False)), self._summary.numbered(lines[filled])
                self._add_chunk(_Chunk(cells, columns[len(singles) :], lines), layout, codes, group)
        if layout.when.rolls_over:
            self._roll_over(first)

    def _add_chunk(self, chunk: _Chunk, layout: Layout, codes: Array, group: int | None) -> None:
        (cells, (text, *counted), lines), copies = chunk, len(layout.speeds)

        def spread(column: Array) -> Array:
            return column if copies == 1 else np.tile(column, copies)

        places = np.repeat(np.arange(copies), len(lines))  # each speed's column
        if layout.times:
            wide = {at: cells[at].gather(spread(np.arange(len(lines)))) for at in layout.when.columns if at != HEADER}
            stamps = layout.when.read(wide | {HEADER: pl.Series(layout.times).gather(places)}, len(places), self.stamps)
        else:
            stamps = Stamps(*map(spread, layout.when.read(cells, len(lines), self.stamps)))
        problems: dict[str, Array] = {}
        for at, condition in layout.conditions:
            is_flag = condition.name == self.settings.input.error_field
            reason = f"flagged in {condition.name!r}" if is_flag else "ruled out by --valid-when"
            fails = spread(~mapped(cells[at], condition.holds, pl.Boolean).to_numpy())
            problems[reason] = problems.get(reason, False) | fails
        ids = _joined([cells[at] for at in layout.sensor]) if layout.sensor else None
        sensors = codes[places] if ids is None else spread(mapped(ids, self.code, pl.Int32).to_numpy())
        if group is not None:
            for code, at in zip(*np.unique(sensors, return_index=True), strict=True):
                self.groups.setdefault(int(code), cells[group][int(at) % len(lines)])
        measure = self.settings.input.chosen
        speeds, blank = _values(text, measure), self._are_missing(text)
        rows = Rows(sensors, *stamps, as_speeds(speeds), spread(lines))
        unknown = self._are_missing(counted[0]) if counted else blank
        if partner := PARTNERS.get(measure):
            self.convert(rows, speeds, _values(counted[0], partner) if counted else None, layout.are_rates)
        elif counted:
            rows.counts = as_counts(counts := _counts(counted[0]))
            problems[NO_VEHICLES] = rows.counts == 0
            problems["with a count that is not a number"] = np.isnan(counts) & ~unknown
        problems |= {f"without {one_of(measure)}": blank, NOT_A_NUMBER.format(one_of(measure)): np.isnan(speeds)}
        problems[UNREADABLE_TIME] = stamps.dates == UNREADABLE
        if layout.lane:
            rows.lanes = spread(mapped(_joined([cells[at] for at in layout.lane]), lane_number, pl.UInt16).to_numpy())
        if copies > 1 and not layout.sensors and not layout.times:
            rows.lanes = ((0 if rows.lanes is None else rows.lanes * copies) + places + 1).astype(np.uint16)
            there = ~(blank & unknown) | (places == 0)  # most stations lack some lanes
            rows.keep(there)
            problems = {reason: found[there] for reason, found in problems.items()}
        self.add(rows, problems)

    def convert(self, rows: Rows, values: Array, partners: Array | None = None, are_rates: bool | None = None) -> None:
        """Give the rows these flows or occupancies, in our units and with their notes."""
        if self.settings.input.chosen in PARTNERS:
            partners = np.full(len(values), np.nan) if partners is None else partners
            values, notes = Converter(self.settings).convert(values, partners, are_rates)
            rows.speeds, rows.counts = as_speeds(values), as_counts(notes) if (notes != 1).any() else None

    def _are_missing(self, text: pl.Series) -> Array:
        words = [word.lower() for word in self.settings.input.missing_values if number_in(word) is None]
        return text.str.to_lowercase().is_in(MISSING + words).to_numpy()

    def add_readings(self, readings: Deliveries) -> None:
        """Of a document."""
        codes = np.array([self.code(sensor) for sensor in readings.ids.tolist()], np.int32)
        lines = np.where(readings.offsets, self._summary.numbered(readings.offsets), 0)
        rows = Rows(codes, np.zeros_like(codes), readings.times, np.zeros(len(codes), np.bool_), readings.speeds, lines)
        if readings.lanes.any() or (readings.counts != 1).any():
            rows.counts, rows.lanes = readings.counts, readings.lanes
        self.add(rows, {NO_VEHICLES: readings.counts == 0})

    def _roll_over(self, first: int) -> None:
        """In a file with no dates, a new day begins where a sensor's clock goes back."""
        if not (times := self._parts["times"][first:]):
            return
        lanes = self._parts["lanes"][first:]
        lanes = [unweighted(sum(self._sizes[first:]))[1]] if lanes[0] is None else lanes
        columns = {"sensor": self._parts["sensors"][first:], "lane": lanes, "time": times}
        frame = pl.DataFrame({name: np.concatenate(parts) for name, parts in columns.items()})
        back = (pl.col("time").diff() < -_HOUR_MS).fill_null(False)
        found = frame.select(back=back.over("sensor", "lane"), days=back.cum_sum().over("sensor", "lane"))
        if 0 < found["back"].sum() < 0.2 * len(found):  # with more, the rows are simply not in order
            self._summary.note("The file has no dates, so a new day begins wherever a sensor's clock goes back.")
            days = np.split(found["days"].to_numpy().astype(np.int64), np.cumsum(self._sizes[first:-1], dtype=np.int64))
            self._parts["times"][first:] = [part + DAY_MS * own for part, own in zip(times, days, strict=True)]

    def add(self, rows: Rows, problems: dict[str, Array]) -> None:
        """Keep the rows that have none of the problems. A row is counted under its first."""
        rules = self.settings.input
        no_id = {f"without an id of 1 to {rules.max_id_length} characters": rows.sensors < 0}
        good = self._summary.sift(
            rows.lines, problems | no_id | value_problems(rows.speeds, rows.counts, self.settings)
        )
        rows.lines = rows.lines.astype(np.uint32)
        rows.keep(good)
        for name, parts in self._parts.items():
            parts.append(getattr(rows, name))
        self._sizes.append(len(rows.lines))

    def finish(self) -> Rows | None:
        if not sum(self._sizes):
            return None
        for at, name in enumerate(("counts", "lanes")):
            if all(part is None for part in self._parts[name]):
                del self._parts[name]
            else:
                sized = zip(self._parts[name], self._sizes, strict=True)
                self._parts[name] = [unweighted(size)[at] if part is None else part for part, size in sized]
        columns = {}
        for name in list(self._parts):
            columns[name] = np.concatenate(self._parts.pop(name))
            give_back()
        return Rows(**columns)
