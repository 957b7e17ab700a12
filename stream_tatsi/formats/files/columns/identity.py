"""Which columns say whose reading a row is. A sensor comes back time after time, and has one reading at each."""

import re
import shlex
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from stream_tatsi.errors import AmbiguousInputError, InputError
from stream_tatsi.formats import names
from stream_tatsi.formats.files.columns.details import end_column
from stream_tatsi.formats.files.columns.sample import Column, Sample, listed
from stream_tatsi.formats.quality import is_mark
from stream_tatsi.numerics.arrays import Array
from stream_tatsi.settings import FileSettings, Settings

_MANY, _FEW = 0.1, 0.02  # shares of rows that clash with another
_MOST_COLUMNS = 40  # that are tried


class Identity(NamedTuple):
    sensor: list[Column]  # empty for a file of one sensor
    lane: list[Column]


def flags(role: str, columns: list[Column]) -> str:
    return " ".join(f"--{role}-column {shlex.quote(column.name or str(column.at + 1))}" for column in columns)


class IdentityFinder:
    """`speeds` is empty while they have not been found."""

    def __init__(self, sample: Sample, times: list[Column], speeds: list[Column]) -> None:
        self._sample, self._times, self._speeds = sample, times, speeds
        taken = [*times, *speeds, end_column(sample, times)]
        free = [
            column for column in sample.columns[:200] if column not in taken and not is_mark(column.name, column.values)
        ]
        self._free = [c for c in free if c.values and not names.is_another_measure(c.name, but_place=True)][
            :_MOST_COLUMNS
        ]
        self._moments = sample.distinct(times)

    @property
    def times_repeat(self) -> bool:
        """As they do in a table with a row for each sensor."""
        return self._moments < 0.6 * self._sample.rows

    def named(self) -> list[Column]:
        """Columns whose names say "sensor", but for those that only number the rows."""
        found = [column for column in self._sample.called(names.SENSOR) if column not in self._times]
        return [column for column in found if not self.numbers_rows(column)]

    def numbers_rows(self, column: Column) -> bool:
        """In a snapshot every id is new too, but there the times do not run on from row to row."""
        rows = self._sample.rows
        if not names.is_a(names.ROW, column.name) or len(column.values) < rows or rows < 4:
            return False
        if self._moments == rows:
            steps = np.diff(column.numbers)
            return self._times_run_on() and bool(rows >= 20 or (steps > 0).all())
        return any(3 * len(other.values) <= rows for other in self._keys([]))

    def find(self, settings: Settings) -> Identity:
        sample, files = self._sample, settings.files
        lane, sensor = sample.given("lane", files.lane_column), sample.given(names.SENSOR, files.sensor_column)
        if files.sensor_id or (files.sensor_pattern and not sensor):
            sensor = []
        elif not sensor:
            sensor = self._guess(lane or self._called(names.LANE))
        if sensor and not files.sensor_column:
            sensor = self._refined(sensor, lane)
        if not lane:
            called = [column for column in self._called(names.LANE) if column not in sensor]
            # A column that is plainly the lane counts even where no two lanes share a time, as in a snapshot.
            plainly = [column for column in called if names.plain(column.name) == names.LANE]
            lane = (self._clash(sensor) > 0 and self._helping(sensor, called)) or plainly
        if not self._speeds:
            return Identity(sensor, lane)
        if self._clash(sensor + lane) > _MANY:
            telling = self._telling(sensor, lane, files)
        elif files.sensor_column or files.sensor_id or files.sensor_pattern:
            telling = []
        else:
            telling = self._splitting(sensor + lane) or self._smoothing(sensor + lane)
        if telling and settings.input.same_time is None:
            raise _ask_about(telling, sensor)
        return Identity(sensor, lane)

    def _called(self, role: str) -> list[Column]:
        return [column for column in self._free if names.is_a(role, column.name)]

    def _clash(self, columns: list[Column]) -> float:
        """The share of readings that have the time and these columns of another. A row sent twice is one reading."""
        key, sample = [*self._times, *columns], self._sample
        return 1 - sample.distinct(key) / sample.distinct(key + (self._speeds or self._free)) if sample.rows else 0

    def _fill(self, columns: list[Column]) -> float:
        return self._sample.rows / (self._sample.distinct(columns) * self._moments)

    def _keys(self, beside: list[Column]) -> list[Column]:
        """Columns that leave one reading at each time, best first."""
        found = [c for c in self._free if c not in beside and len(c.values) > 1 and self._clash([*beside, c]) < _FEW]
        found = [c for c in found if names.mentions_id(c.name) or self._fill([*beside, c]) > 0.25]
        return sorted(found, key=lambda c: (len(c.values), not names.mentions_id(c.name), "." in c.values[0], c.at))

    def _times_run_on(self) -> bool:
        rising = [np.mean([a <= b for a, b in pairwise(column.cells)]) for column in self._times]
        return any(not 0.2 < share < 0.8 for share in rising)

    def _guess(self, lane: list[Column]) -> list[Column]:
        if len(named := self.named()) > 1:
            clashes = [round(self._clash([column, *lane]), 1) for column in named]
            named = [column for column, clash in zip(named, clashes, strict=True) if clash == min(clashes)]
        if named:
            return self._sample.only(names.SENSOR, named)
        if self._clash(lane) > _MANY or (self.times_repeat and not lane):
            keys = self._keys(lane)
            return [key for key in keys if not self.numbers_rows(key)][:1]
        # Each row has a time of its own, so only names and speeds can show that there are several sensors.
        recurring = [c for c in self._free if c not in lane and 1 < len(c.values) <= self._sample.rows / 4]
        recurring.sort(key=lambda column: not names.mentions_id(column.name))
        return [column for column in recurring if self._is_in_blocks(column)][:1] or self._smoothing(lane)

    def _is_in_blocks(self, column: Column) -> bool:
        """Whether its values come one after another, and each goes through the same hours again."""
        if sum(a != b for a, b in pairwise(column.cells)) >= 2 * len(column.values):
            return False
        texts = (" ".join(parts) for parts in zip(*(time.cells for time in self._times), strict=True))
        hours = [re.sub(r"(?<=\d):\d\d[\d:.]*|(?<=^\d{6})[\d.]{4,}$", "", text) for text in texts]
        return len(set(zip(hours, column.cells, strict=True))) > 1.5 * len(set(hours))

    def _order(self, key: list[Column], rows: Array) -> Array:
        """These rows, with those of each key together and otherwise as they were."""
        return rows[np.lexsort([column.codes[rows] for column in key])] if key else rows

    def _smoothing(self, key: list[Column]) -> list[Column]:
        """One or two columns whose values take turns within the key, and each have speeds of their own."""
        if len(self._speeds) != 1 or len(rows := np.flatnonzero(self._speeds[0].numbers > 0)) < 20:
            return []
        if key and self.times_repeat and not self._clash(key) and self._fill(key) > 0.7:
            return []  # each has one reading at each of the same times, which leaves no turns to take
        speeds, before = self._speeds[0].numbers, self._order(key, rows)

        def takes_turns(column: Column) -> bool:
            # Sensors report about equally often. The values of a measurement do not occur equally often.
            counts = np.bincount(column.codes)
            even = names.mentions_id(column.name) or counts.std() < 0.35 * counts.mean()
            even &= np.mean(np.abs(column.numbers[rows] - speeds[rows]) < 0.2 * speeds[rows]) < 0.8  # another speed
            return bool(even and np.mean(np.diff(column.codes[before]) != 0) > 0.3 and not column.is_clock)

        def roughness(more: list[Column]) -> float:
            """Beside the most that would count as smoother."""
            steps = [np.abs(np.diff(speeds[order])).sum() for order in (self._order(key + more, rows), before)]
            return float(steps[0] / max(steps[1], 1e-9) / (1 if names.mentions_id(more[0].name) and not key else 0.7))

        found = [c for c in self._free if c not in key and 1 < len(c.values) <= len(rows) / 4 and takes_turns(c)][:6]
        for size in (1, 2):
            if (best := min(map(list, combinations(found, size)), key=roughness, default=[])) and roughness(best) < 1:
                return best
        return []

    def _helping(self, key: list[Column], candidates: list[Column]) -> list[Column]:
        found: list[Column] = []
        for column in candidates:
            if column not in key and self._clash([*key, *found, column]) < 0.95 * self._clash(key + found):
                found.append(column)
        return found

    def _refined(self, sensor: list[Column], lane: list[Column]) -> list[Column]:
        """The name may be a road's, or half of an id."""
        lane = lane or self._called(names.LANE)
        if self._clash(sensor + lane) <= _MANY:
            return sensor
        if ways := self._helping(sensor + lane, self._called(names.DIRECTION)):
            return sensor + ways
        finer = [key for key in self._keys(lane) if names.mentions_id(key.name) and self._fill([key, *lane]) > 0.25]
        determine = [key for key in finer if self._sample.distinct([key, *sensor]) == len(key.values)]
        return determine[:1] if determine and not self.numbers_rows(determine[0]) else sensor

    def _telling(self, sensor: list[Column], lane: list[Column], files: FileSettings) -> list[Column]:
        """Find a column that tells apart the many rows that share their sensor and time."""
        key = sensor + lane
        telling = [c for c in self._keys(key) if self._fill([*key, c]) > 0.25][:1]
        if not sensor and not (files.sensor_id or files.sensor_pattern):
            pairs = [list(pair) for pair in combinations(self._free[:12], 2) if self._clash([*pair, *lane]) < _FEW]
            best = min(pairs, key=self._sample.distinct, default=None)
            hint = f" (perhaps {flags(names.SENSOR, best)})" if best and self._fill(best) > 0.25 else ""
            if self.times_repeat or hint:
                raise self._sample.ask(names.SENSOR, f"{hint}, or give --sensor-id if the file is one sensor's")
            return []
        return telling

    def _splitting(self, key: list[Column]) -> list[Column]:
        """Another id, that settles the few clashes that are left by splitting a few sensors."""
        if not key or not self._clash(key):
            return []
        most = 1.5 * self._sample.distinct(key)
        ids = [column for column in self._free if column not in key and names.mentions_id(column.name)]
        return [c for c in ids if not self._clash([*key, c]) and self._sample.distinct([*key, c]) < most][:1]


def _ask_about(telling: list[Column], sensor: list[Column]) -> InputError:
    return AmbiguousInputError(
        f"One sensor's rows differ in {listed(telling)}. If it is part of the id, give "
        f"{flags(names.SENSOR, sensor + telling)}. If it is a lane, give {flags('lane', telling)}. If it is part of "
        "the time, add it with --time-column. If it is none of these, give --same-time mean or --same-time replace."
    )


def check_apart(*roles: list[Column]) -> None:
    columns = [column for role in roles for column in role]
    if len(set(columns)) < len(columns):
        raise InputError("--sensor-column, --time-column, --speed-column and the others must name different columns.")
