"""The columns of a long table that say more about each reading: its other measures, period, unit and quality."""

import re
from dataclasses import dataclass, field

import numpy as np

from stream_tatsi.errors import AmbiguousInputError, InputError
from stream_tatsi.formats import names
from stream_tatsi.formats.files.columns.sample import Column, Sample, listed
from stream_tatsi.formats.quality import Mark, mark_named
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import FLOW, OCCUPANCY, SPEED
from stream_tatsi.settings.types import each
from stream_tatsi.settings.units import speed_unit_in

_MOST_CODES = 5  # A column called "error" with more different numbers than this is a measured error, not a flag.
_NEARLY_ALL = 0.95
_ENOUGH_SPEEDS = 20
_SOME_VEHICLES = re.compile(r"truck|heavy|hgv|lorr|lkw|bus|bike|cycle|pedestrian|long|class|over|under|speeding|error")


@dataclass(frozen=True)
class Details:
    """Columns by their positions. Vehicles and occupancies have one for each column of values, or none."""

    vehicles: list[int] = field(default_factory=list)
    occupancies: list[int] = field(default_factory=list)
    marks: list[tuple[int, Mark]] = field(default_factory=list)
    unit: int | None = None
    duration: int | None = None
    end: int | None = None

    @property
    def singles(self) -> list[int]:
        """The columns that hold for a whole row."""
        return [at for at in (self.unit, self.duration, self.end, *(at for at, _ in self.marks)) if at is not None]


def given_lanes(sample: Sample, role: str, wanted: str | list[str] | None) -> list[Column]:
    """A preset lists the most lanes that there can be, so positions beyond the last column are no error."""
    if not wanted:
        return []
    first, *others = each(wanted)
    if not sample.table.has_header:
        others = [name for name in others if not name.isdecimal() or int(name) <= len(sample.columns)]
    return sample.given(role, [first, *others])


def end_column(sample: Sample, times: list[Column]) -> Column | None:
    """Find the column with the end of each period, beside the times of its start."""
    found = [column for column in sample.called(names.END) if column not in times]
    return next((column for column in found if column.is_dated or (column.is_clock and not column.is_numeric)), None)


class DetailsFinder:
    """`values` are the columns of the measure at hand, and `taken` all that have a use already."""

    def __init__(self, sample: Sample, settings: Settings, values: list[Column], taken: list[Column]) -> None:
        self._sample = sample
        self._settings = settings
        self._values = values
        self._free = [column for column in sample.columns[:200] if column not in taken and column not in values]

    def find(self, times: list[Column]) -> Details:
        measure = self._settings.input.chosen
        vehicles = [] if measure == FLOW else self._vehicles()
        occupancies = [] if measure == OCCUPANCY else self._partners(OCCUPANCY, self._settings.files.occupancy_column)
        units = [one for one in self._called(names.UNIT) if measure == SPEED and any(map(speed_unit_in, one.values))]
        durations = self._called(names.DURATION)
        end = end_column(self._sample, times)
        return Details(
            vehicles=[column.at for column in vehicles],
            occupancies=[column.at for column in occupancies],
            marks=self._marks(),
            unit=units[0].at if units else None,
            duration=durations[0].at if durations else None,
            end=None if end is None else end.at,
        )

    def _called(self, role: str) -> list[Column]:
        return [column for column in self._free if names.is_a(role, column.name)]

    def _marks(self) -> list[tuple[int, Mark]]:
        given = self._sample.given("observed", self._settings.files.observed_column)
        marks = [(column.at, Mark.PERCENT_OBSERVED) for column in given]
        for column in self._free:
            mark = mark_named(column.name)
            is_measured_error = mark == Mark.INVALID and column.is_numeric and len(column.values) > _MOST_CODES
            if mark is not None and not is_measured_error and column not in given:
                marks.append((column.at, mark))
        return marks

    def _vehicles(self) -> list[Column]:
        files = self._settings.files
        if self._settings.input.chosen != SPEED:
            return self._partners(FLOW, files.flow_column or files.count_column)
        if self._settings.input.ignore_counts:
            return []
        if not files.count_column:
            found = self._partners(FLOW, files.flow_column)
            self._check_counts(found)
            return found
        found = given_lanes(self._sample, "count", files.count_column)
        found = found[: len(self._values)] if files.speed_column else found
        if len(found) != len(self._values):
            raise InputError(
                f"There are {len(self._values)} columns of speeds, so give --count-column for each, in order."
            )
        return found

    def _check_counts(self, counts: list[Column]) -> None:
        """A detector that cannot count may send zeros."""
        if counts and (has_speed := self._values[0].numbers > 0).sum() >= _ENOUGH_SPEEDS:  # noqa: SIM102
            if np.mean(counts[0].numbers[has_speed] == 0) > _NEARLY_ALL:
                raise AmbiguousInputError(
                    f"Nearly every speed in {self._sample.source} has no vehicles in {listed(counts)}, which would "
                    "make it no reading. If that is so, name the counts with --count-column. If not, give "
                    "--ignore-counts."
                )

    def _partners(self, measure: str, given: str | list[str] | None) -> list[Column]:
        """Find another measure's columns. A table may lack them, even if a preset names them."""
        try:
            found = given_lanes(self._sample, measure, given) or self._beside(measure)
        except InputError:
            return []
        return found if len(found) == len(self._values) else []

    def _beside(self, measure: str) -> list[Column]:
        """For each column of values, find the one that has this measure for its lane. Return none in any doubt."""
        found = [column for column in self._free if names.mentions(measure, column.name) and column.is_numeric]
        found = [column for column in found if not _SOME_VEHICLES.search(names.plain(column.name))]
        partners = []
        for values in self._values:
            lane = _lane_of(values) if len(self._values) > 1 else None
            own = [column for column in found if _lane_of(column) == lane]
            if len(own) > 1:
                own = [own[at] for at in names.matches(measure, [column.name for column in own])]
            if len(own) != 1 or own[0] in partners:
                return []
            partners += own
        return partners


def _lane_of(column: Column) -> str | None:
    lane = names.lane_in(column.name)
    return lane[0] if lane else None
