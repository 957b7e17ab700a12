"""Gathers rows from every file into compact columns, skipping those that hold no reading."""

from dataclasses import dataclass, fields

import numpy as np
import polars as pl

from stream_tatsi.arrays import Array, Floats, Ints
from stream_tatsi.engine.outcomes import Outcome, judge_speeds
from stream_tatsi.engine.readings import as_speeds
from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.layout import MISSING, Layout
from stream_tatsi.formats.files.stamps import UNREADABLE, StampReader, Stamps, mapped
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.files.table import Table
from stream_tatsi.settings import Settings

MAX_SENSORS = 1_000_000


@dataclass
class Rows:
    sensors: Array  # codes
    dates: Array
    times: Ints
    local: Array
    speeds: Floats
    lines: Array

    def keep(self, which: Array) -> None:
        """One column at a time, to keep the peak of memory low."""
        for field in fields(self):
            setattr(self, field.name, getattr(self, field.name)[which])


class Gatherer:
    def __init__(self, settings: Settings, summary: Summary) -> None:
        self.settings, self._summary = settings, summary
        self.stamps = StampReader(settings.input, summary)
        self.codes: dict[str, int] = {}
        self.groups: dict[int, str] = {}  # each sensor's first value in the column to partition by
        self._parts: dict[str, list[Array]] = {field.name: [] for field in fields(Rows)}

    def code(self, sensor: str) -> int:
        if not 0 < len(sensor) <= self.settings.input.max_id_length:
            return -1
        if len(self.codes) >= MAX_SENSORS and sensor not in self.codes:
            raise InputError(f"There are over {MAX_SENSORS:,} different ids. Is --sensor-column right?")
        return self.codes.setdefault(sensor, len(self.codes))

    def add_table(self, table: Table, layout: Layout, group: int | None) -> None:
        extra = [layout.date, layout.sensor, group, *(at for at, _ in [*layout.speeds, *layout.conditions])]
        wanted = list(dict.fromkeys([layout.time, *(at for at in extra if at is not None)]))
        for columns, lines in table.chunks(wanted):
            cells = {
                at: column.str.strip_chars().str.strip_chars("\0") for at, column in zip(wanted, columns, strict=True)
            }
            filled = np.logical_or.reduce([(column != "").to_numpy() for column in cells.values()])
            if filled.any():
                cells = {at: column.filter(filled) for at, column in cells.items()}
                self._add_chunk(cells, self._summary.numbered(lines[filled]), layout, group)

    def _add_chunk(self, cells: dict[int, pl.Series], lines: Array, layout: Layout, group: int | None) -> None:
        stamps = self.stamps.read(cells[layout.time], None if layout.date is None else cells[layout.date])
        ruled_out = np.zeros(len(lines), np.bool_)
        for at, condition in layout.conditions:
            ruled_out |= ~mapped(cells[at], condition.holds, pl.Boolean).to_numpy()
        if layout.sensor is None:
            sensors = np.repeat(np.array([self.code(name) for _, name in layout.speeds], np.int32), len(lines))
        else:
            sensors = mapped(cells[layout.sensor], self.code, pl.Int32).to_numpy()
        if group is not None:
            for code, at in zip(*np.unique(sensors[: len(lines)], return_index=True), strict=True):
                self.groups.setdefault(int(code), cells[group][int(at)])
        if (copies := len(layout.speeds)) > 1:
            stamps = Stamps(*(np.tile(column, copies) for column in stamps))
            lines, ruled_out = np.tile(lines, copies), np.tile(ruled_out, copies)
        text = pl.concat([cells[at] for at, _ in layout.speeds])
        # No speed reaches a thousand, so a comma can only be a decimal mark.
        speeds = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).to_numpy()
        blank = text.str.to_lowercase().is_in(MISSING).to_numpy()
        problems = {
            "ruled out by --valid-when": ruled_out,
            "without a speed": blank,
            "with a speed that is not a number": np.isnan(speeds),
            "with a time that cannot be read (see --time-format)": stamps.dates == UNREADABLE,
        }
        self.add(Rows(sensors, *stamps, as_speeds(speeds), lines), problems)

    def add(self, rows: Rows, problems: dict[str, Array]) -> None:
        """Keep the rows that have none of the problems. A row is counted under its first."""
        rules = self.settings.input
        outcomes = judge_speeds(rows.speeds, rules)
        none = "a negative speed" if rules.zero_is_standstill else "a speed of zero or less"
        problems = {
            **problems,
            f"without an id of 1 to {rules.max_id_length} characters": rows.sensors < 0,
            f"with {none}, which means no reading": outcomes == Outcome.NO_READING,
            f"faster than {rules.top_speed:g} {rules.unit}": outcomes == Outcome.IMPLAUSIBLE,
        }
        self._summary.read += len(rows.lines)
        good = np.ones(len(rows.lines), np.bool_)
        for reason, found in problems.items():
            self._summary.skip(reason, rows.lines[found & good])
            good &= ~found
        rows.lines = rows.lines.astype(np.uint32)
        rows.keep(good)
        for name, parts in self._parts.items():
            parts.append(getattr(rows, name))

    def finish(self) -> Rows | None:
        if not sum(map(len, self._parts["lines"])):
            return None
        return Rows(**{name: np.concatenate(self._parts.pop(name)) for name in list(self._parts)})
