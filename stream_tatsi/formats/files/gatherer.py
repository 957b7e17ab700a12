"""Gathers the readings of every file, skipping and counting the rows that hold none."""

import numpy as np
import polars as pl

from stream_tatsi.engine.outcomes import Outcome, judge, show_faulty_lanes
from stream_tatsi.engine.readings import FAULTY, NO_VALUE, USUAL_DETAILS, Readings
from stream_tatsi.engine.time.slots import DAY_MS, HOUR_MS
from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.rows import Columns, Rows, picked
from stream_tatsi.formats.files.stamps import StampReader
from stream_tatsi.formats.files.summary import Summary, too_high
from stream_tatsi.numerics.arrays import Array, Bools
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import Measure, one_of

MAX_SENSORS = 1_000_000
NO_ID = -1
_MOST_STEPS_BACK = 0.2  # If more of the rows than this go back in time, they are simply not in order.


def _value_problems(outcomes: Array, measure: Measure) -> dict[str, Bools]:
    """Say why the engine would not accept some readings. `outcomes` are what `judge` makes of them."""
    none = f"{one_of(measure.name)} of zero or less" if measure.lowest else f"a negative {measure.name}"
    return {
        f"with {none}, which means no reading": outcomes == Outcome.NO_READING,
        too_high(measure): outcomes == Outcome.IMPLAUSIBLE,
    }


class Gatherer:
    """Holds the rows of one feed, with its sensors' codes and the settings as the files have refined them."""

    def __init__(self, settings: Settings, summary: Summary) -> None:
        self.settings = settings
        self.summary = summary
        self.stamps = StampReader(settings, summary)
        self.codes: dict[str, int] = {}
        self.groups: dict[int, str] = {}  # Each sensor's first value in the column to partition by.
        self.implausible: set[float] = set()  # Some of the different values that were too high.
        self._parts: list[Rows] = []

    def code(self, sensor: str) -> int:
        if not 0 < len(sensor) <= self.settings.input.max_id_length:
            return NO_ID
        if len(self.codes) >= MAX_SENSORS and sensor not in self.codes:
            raise InputError(f"There are over {MAX_SENSORS:,} different ids. Is --sensor-column right?")
        return self.codes.setdefault(sensor, len(self.codes))

    def add(self, columns: Columns, reasons: dict[str, Bools], misplaced: dict[str, Bools]) -> None:
        """Keep the rows that are readings, and those that show a lane to be faulty.

        `reasons` say why some rows have no value, and `misplaced` why some have no sensor or time.
        """
        measure = self.settings.measure
        details = {name: columns[name] for name in USUAL_DETAILS if name in columns}
        readings = Readings.of(columns["sensors"], columns["times"], columns["values"], **details)
        outcomes = judge(readings, measure)
        no_id = f"without an id of 1 to {self.settings.input.max_id_length} characters"
        misplaced = misplaced | {no_id: columns["sensors"] == NO_ID}
        problems = reasons | misplaced | _value_problems(outcomes, measure)
        is_kept = self.summary.sift(columns["lines"], problems)
        self.implausible.update(np.unique(readings.values[outcomes == Outcome.IMPLAUSIBLE])[:100].tolist())

        is_faulty_lane = show_faulty_lanes(readings, outcomes, measure) & ~np.logical_or.reduce(
            list(misplaced.values())
        )
        if is_faulty_lane.any():
            columns["flags"] = readings.flags | is_faulty_lane * np.uint8(FAULTY)
            columns["values"] = np.where(is_faulty_lane, NO_VALUE, readings.values)
            is_kept |= is_faulty_lane
        if is_kept.any():
            self._parts.append(Rows(int(is_kept.sum()), columns if is_kept.all() else picked(columns, is_kept)))

    @property
    def parts(self) -> int:
        """How many parts have been added so far."""
        return len(self._parts)

    def roll_over(self, first_part: int) -> None:
        """In a file with no dates, begin a new day wherever a sensor's clock goes back."""
        if not self._parts[first_part:]:
            return
        rows = Rows.joined(self._parts[first_part:])
        self._parts[first_part:] = [rows]
        frame = pl.DataFrame({name: np.array(rows[name]) for name in ("sensors", "lanes", "times")})
        goes_back = (pl.col("times").diff() < -HOUR_MS).fill_null(False)
        found = frame.select(back=goes_back.over("sensors", "lanes"), days=goes_back.cum_sum().over("sensors", "lanes"))
        if 0 < found["back"].sum() < _MOST_STEPS_BACK * len(found):
            self.summary.note("The file has no dates, so a new day begins wherever a sensor's clock goes back.")
            rows["times"] = rows["times"] + DAY_MS * found["days"].to_numpy().astype(np.int64)

    def finish(self) -> Rows | None:
        """Return all the rows, or None if none has a reading."""
        parts, self._parts = self._parts, []
        return Rows.joined(parts) if any((part["flags"] & FAULTY == 0).any() for part in parts) else None
