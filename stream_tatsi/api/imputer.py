"""The engine's public face."""

import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime, timedelta
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import IO, Any, Self, TypeVar

import numpy as np

from stream_tatsi.api import columns
from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.merging import occupancies
from stream_tatsi.engine.outcomes import Outcome
from stream_tatsi.engine.output.estimates import Estimates
from stream_tatsi.engine.output.forecasts import Forecasts
from stream_tatsi.engine.readings import CORRECTION, UNIT_STATED, UNKNOWN_DURATION, WHOLE_STATION, Readings
from stream_tatsi.engine.register.entries import Register
from stream_tatsi.formats.atomic import replacing
from stream_tatsi.formats.checkpoint import archive
from stream_tatsi.formats.source import Source
from stream_tatsi.formats.times import TimeParser
from stream_tatsi.formats.validation import Reported, periods_of, validate
from stream_tatsi.formats.values import SKIPPED, Ids, Moments, Times, durations_of, lanes_of
from stream_tatsi.numerics.arrays import Array, Bools
from stream_tatsi.settings import ForecastSettings, Settings
from stream_tatsi.settings.measures import FLOW, OCCUPANCY

Result = TypeVar("Result", Estimates, Forecasts)


@dataclass
class _Habits:
    """How the program has written its readings so far. This is saved with the engine."""

    is_unzoned: bool | None = None  # Whether its times are on a local clock whose zone it has not named.
    whole_number_ids: dict[str, int] = field(default_factory=dict)  # The ids that it gave as numbers, by their text.
    has_shown_percentages: bool = False


class Imputer:
    """Takes readings, and gives an estimate for every silent sensor as each slot closes.

    Times may be datetimes, datetime64, text, or numbers since 1970. One without an offset is in the configured zone.
    An imputer is for one thread at a time.

    >>> imputer = Imputer(Settings())
    >>> imputer.observe(["a", "b", "a"], ["2024-05-06T08:01Z", "2024-05-06T08:02Z", "2024-05-06T08:06Z"],
    ...                 [52.0, 30.0, 50.0])
    {'accepted': 3}
    >>> [(value.sensor_id, value.speed, value.method) for value in imputer.advance(to="2024-05-06T08:10Z")]
    [('b', 30.0, 'recent')]
    """

    def __init__(self, settings: Settings | None = None) -> None:
        self._begin(Engine(settings or Settings()), _Habits())

    def _begin(self, engine: Engine, habits: _Habits) -> None:
        settings = engine.settings
        self._engine = engine
        self._habits = habits
        self._source = Source.of(settings)
        self._ids = Ids(settings.input.max_id_length, 2 * settings.sensors.max_count)
        self._times = Times(TimeParser.of(settings), settings.time.zone if settings.time.timezone else None)

    def observe(
        self,
        sensor_ids: Collection[Any],
        timestamps: Collection[Any],
        speeds: Collection[float],
        counts: Collection[float] | None = None,
        lanes: Collection[Any] | None = None,
        *,
        durations: Collection[float] | None = None,
        replace: bool = False,
    ) -> dict[str, int]:
        """File readings that are given as columns. Return how many met each outcome.

        `counts` are the vehicles behind each speed, and `lanes` tell apart one sensor's readings at one time.
        `durations` are the seconds that each covers. With `replace` they are corrections, which take the place of what
        their cells held. With `input.measure` set, `speeds` are that measure's values, and occupancies are checked
        against `counts`.
        """
        given = [column for column in (sensor_ids, timestamps, speeds, counts, lanes, durations) if column is not None]
        if isinstance(sensor_ids, str) or len(set(map(len, given))) > 1:
            raise ValueError("sensor_ids, timestamps, speeds and the others must be columns of the same length")
        if counts is not None and self._engine.measure.name == FLOW:
            raise ValueError("flows are not weighted, so give them in place of the speeds, and leave out counts")
        labels = columns.labels(sensor_ids)
        ids = self._read_ids(labels)
        moments, has_time = self._read_times(timestamps)
        readings = self._readings(ids, moments, has_time, self._reported(speeds, counts), lanes, durations, replace)

        is_valid = has_time & np.not_equal(ids, np.array(None))
        is_valid[np.flatnonzero(has_time)[list(moments.problems)]] = False
        readings = self._with_known_unit(readings.pick(is_valid))
        self._note_habits(labels, moments)
        outcomes = np.full(len(ids), Outcome.INVALID)
        outcomes[is_valid] = self._engine.observe(readings)
        return {Outcome(code).label: count for code, count in Counter(outcomes.tolist()).items()}

    def _read_ids(self, labels: list[Any]) -> Array:
        ids = self._ids.of(labels)
        if any(labels[at] is not None for at in np.flatnonzero(np.equal(ids, np.array(None))).tolist()):
            raise ValueError(f"a sensor id must have 1 to {self._ids.longest} characters (input.max_id_length)")
        return ids

    def _read_times(self, timestamps: Collection[Any]) -> tuple[Moments, Bools]:
        """A time that the clock skipped is only invalid, but one that cannot be read is the program's mistake."""
        moments, has_time = columns.moments(timestamps, self._times, self._engine.settings.time.timezone is not None)
        for at, why in moments.problems.items():
            if why != SKIPPED:
                raise ValueError(f"{list(timestamps)[np.flatnonzero(has_time)[at]]!r} is not a time: {why}")
        return moments, has_time

    def _reported(self, values: Collection[float], counts: Collection[float] | None) -> Reported:
        count_mark = self._source.decimal_mark or "."
        is_flow = self._engine.measure.name == FLOW
        reported = Reported(columns.numbers("speeds", values, count_mark if is_flow else None))
        if counts is not None:
            reported.vehicles = columns.numbers("counts", counts, count_mark)
        return reported

    def _readings(
        self,
        ids: Array,
        moments: Moments,
        has_time: Bools,
        reported: Reported,
        lanes: Collection[Any] | None,
        durations: Collection[float] | None,
        are_corrections: bool,
    ) -> Readings:
        source = replace(self._source, names_counts=True)
        reported.is_listed_lane = lanes is not None
        validated = validate(reported, source)
        validated.flags[:] |= CORRECTION if are_corrections else 0

        times = np.zeros(len(ids), np.int64)
        periods = np.full(len(ids), UNKNOWN_DURATION, np.float64)
        times[has_time] = moments.times
        periods[has_time] = moments.durations
        mark_ends = (periods == UNKNOWN_DURATION) & (source.time_marks == "end")
        if durations is not None:
            seconds = columns.numbers("durations", durations)
            stated = durations_of(seconds.tolist())
            if (np.isnan(stated) & ~np.isnan(seconds)).any():
                raise ValueError("a duration must be a number of seconds, up to a day")
            periods = np.where(np.isnan(stated), periods, stated)
        slot_ms = self._engine.grid.slot_ms
        starts, lengths = periods_of(
            times, periods.astype(np.int32), mark_ends, source.interval, slot_ms, are_corrections
        )
        numbers = WHOLE_STATION if lanes is None else lanes_of(columns.labels(lanes))
        return Readings.of(ids, starts, **validated.columns(), lanes=numbers, durations=lengths)

    def _with_known_unit(self, readings: Readings) -> Readings:
        """Occupancies that state no unit are believed once some have shown that they are percentages."""
        if self._engine.measure.name != OCCUPANCY:
            return readings
        if not self._habits.has_shown_percentages:
            unit = occupancies.unit_of_unstated(readings)
            if unit in occupancies.NOT_PERCENT:
                raise ValueError('no occupancy is over 1, so set input.occupancy_unit to "fraction" or "percent"')
            self._habits.has_shown_percentages = unit == "percent"
        return replace(readings, flags=readings.flags | UNIT_STATED)

    def _note_habits(self, labels: list[Any], moments: Moments) -> None:
        habits = self._habits
        clocks = {*np.unique(moments.is_unzoned).tolist(), habits.is_unzoned} - {None}
        if len(clocks) > 1:
            raise ValueError("some times have an offset from UTC and some have none, so set time.timezone for those")
        habits.is_unzoned = next(iter(clocks), None)
        habits.whole_number_ids.update((str(label), label) for label in set(labels) if type(label) is int)

    def _as_given(self, result: Result) -> Result:
        """Give a result the program's own kinds of id and time."""
        numbers = self._habits.whole_number_ids
        ids = result.sensor_id
        if numbers:
            ids = np.fromiter((numbers.get(sensor, sensor) for sensor in ids.tolist()), object, len(ids))
        return replace(result, sensor_id=ids, is_unzoned=bool(self._habits.is_unzoned))

    def tell(self, sensors: Any = None, notices: Any = None) -> None:
        """Replace the sensor list, the notices or both, each with a frame or the table in a file.

        Ids are not checked, since their readings may be yet to come. A mistake raises ValueError and changes nothing.
        """
        from stream_tatsi.api.frames import source_of  # Polars is slow to import.
        from stream_tatsi.formats.files.register import read_notices, read_stations, with_notices

        settings = self._engine.settings
        register = self._engine.registrar.register
        if (source := source_of(sensors)) is not None:
            register = Register(read_stations(source, settings, []), register.notices)
        if (source := source_of(notices)) is not None:
            placed = read_notices(source, settings, [], is_unzoned=self._habits.is_unzoned)
            register = with_notices(Register(register.stations), placed, [])
        self._engine.tell(register)

    def advance(self, to: datetime | np.datetime64 | str | float) -> Estimates:
        """Close every slot that ends by `to`, and return what is to be published, in order.

        `to` is the watermark: the time up to which readings are taken to have arrived. The daemon uses
        its readings' time less `grace`. Revisions for late readings come with the next call, but a cell is
        revised at most once for each slot that closes.
        """
        moments, has_time = self._read_times([to])
        if not has_time.all():
            raise ValueError(f"{to!r} is not a time")
        watermark = int(moments.times[0])
        engine = self._engine
        engine.forecasts.publishing = False
        earlier_conflicts = engine.settler.conflicts
        parts: list[Estimates] = []
        while not parts or engine.is_behind(watermark):
            parts.append(engine.named(engine.advance(watermark)))
            engine.forecasts.drain()
        parts.append(engine.named(engine.preview()))

        conflicts = engine.settler.conflicts - earlier_conflicts
        if conflicts and engine.settings.input.same_time is None:
            message = (
                f"{conflicts:,} readings differ from another with the same sensor, lane and time, so neither is used. "
                "Give lanes, or set input.same_time."
            )
            warnings.warn(message, stacklevel=2)
        return self._as_given(Estimates.joined(parts))

    def forecast(self, ahead: str | timedelta | Sequence[str | timedelta] | None = None) -> Forecasts:
        """Forecast from the last slot that closed, for every active sensor. It changes nothing.

        `ahead` is such as "15m" or ["15m", "60m"]; unset, it is `forecast.ahead`. The model is trained only for the
        horizons in that setting. Others get the estimate for a blackout, which is a little less accurate.
        """
        engine = self._engine
        wanted = engine.settings.forecast if ahead is None else ForecastSettings.model_validate({"ahead": ahead})
        if not (steps := wanted.steps(engine.settings.time.slot)):
            raise ValueError('say how far ahead, such as forecast("15m"), or set forecast.ahead')
        return self._as_given(engine.forecasts.outlook(steps).named(engine.roster.ids, engine.grid, engine.measure))

    def save(self, path: str | PathLike[str]) -> None:
        """Write everything needed to carry on exactly. Later releases can load the file."""
        with replacing(Path(path)) as file:
            archive.write(self._engine, asdict(self._habits), file)

    @classmethod
    def load(cls, path: str | PathLike[str], settings: Settings | None = None) -> Self:
        """Load an imputer with the settings that it was saved with, unless others are given. Nothing is unpickled."""
        imputer = cls.__new__(cls)
        with Path(path).open("rb") as file:
            imputer._read(file, settings)  # noqa: SLF001
        return imputer

    def _read(self, file: IO[bytes], settings: Settings | None) -> None:
        engine, habits = archive.read(file, settings)
        self._begin(engine, _Habits(**habits))

    def __getstate__(self) -> bytes:
        buffer = BytesIO()
        archive.write(self._engine, asdict(self._habits), buffer)
        return buffer.getvalue()

    def __setstate__(self, saved: bytes) -> None:
        self._read(BytesIO(saved), None)
