"""The engine's public face."""

from collections import Counter
from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from stream_tatsi.api import columns
from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.outcomes import Outcome
from stream_tatsi.engine.output.estimates import Estimates
from stream_tatsi.engine.output.forecasts import Forecasts
from stream_tatsi.engine.readings import Readings, as_counts, as_speeds, lane_number, unweighted
from stream_tatsi.engine.register.entries import Register
from stream_tatsi.engine.time.times import moment_ms
from stream_tatsi.formats.atomic import replacing
from stream_tatsi.formats.checkpoint import archive
from stream_tatsi.formats.measures import PARTNERS, Converter
from stream_tatsi.settings import ForecastSettings, Settings
from stream_tatsi.settings.measures import FLOW


class Imputer:
    """Takes readings, and gives an estimate for every silent sensor as each slot closes.

    Times may be datetimes, datetime64 (UTC), RFC 3339 text, or epoch seconds or milliseconds. One
    without an offset is in the configured zone. An imputer is for one thread at a time.

    >>> imputer = Imputer(Settings())
    >>> imputer.observe(["a", "b", "a"], ["2024-05-06T08:01Z", "2024-05-06T08:02Z", "2024-05-06T08:06Z"],
    ...                 [52.0, 30.0, 50.0])
    {'accepted': 3}
    >>> [(value.sensor_id, value.speed, value.method) for value in imputer.advance(to="2024-05-06T08:10Z")]
    [('b', 30.0, 'recent')]
    """

    def __init__(self, settings: Settings | None = None) -> None:
        self._engine = Engine(settings or Settings())

    def observe(
        self, sensor_ids: Collection[Any], timestamps: Collection[Any], speeds: Collection[float],
        counts: Collection[float] | None = None, lanes: Collection[Any] | None = None, *, replace: bool = False,
    ) -> dict[str, int]:  # fmt: skip
        """File readings given as columns. Returns how many met each outcome.

        `counts` are the vehicles behind each speed, and `lanes` tell apart one sensor's readings at one time.
        With `replace` they are corrections, which take the place of what their cells held.
        With `input.measure` set, `speeds` are that measure's values; occupancies are checked against `counts`.
        """
        given = [column for column in (sensor_ids, timestamps, speeds, counts, lanes) if column is not None]
        if isinstance(sensor_ids, str) or len(set(map(len, given))) > 1:
            raise ValueError("sensor_ids, timestamps, speeds, counts and lanes must be columns of the same length")
        engine = self._engine
        names, nameless = columns.labels(sensor_ids)
        longest = engine.settings.input.max_id_length
        if not all(0 < len(name) <= longest for name in set(names[~nameless].tolist())):
            raise ValueError(f"a sensor id must have 1 to {longest} characters (input.max_id_length)")
        times, timeless = columns.moments(timestamps, engine.grid.zone)
        values, (weights, numbers) = as_speeds(columns.numbers(speeds)), unweighted(len(names))
        if (measure := engine.measure.name) in PARTNERS:
            if counts is not None and measure == FLOW:
                raise ValueError("flows are not weighted, so give them in place of the speeds, and leave out counts")
            partners = np.full(len(names), np.nan) if counts is None else columns.numbers(counts)
            converted, notes = Converter(engine.settings).convert(columns.numbers(speeds), partners)
            values, weights = as_speeds(converted), as_counts(notes)
        elif counts is not None:
            weights = as_counts(columns.numbers(counts))
        if lanes is not None:
            numbers = np.array(list(map(lane_number, columns.labels(lanes)[0].tolist())), np.uint16)
        if any(column.ndim != 1 for column in (times, values, weights)):
            raise ValueError("timestamps, speeds and counts must be one-dimensional")
        valid, outcomes = ~(nameless | timeless), np.full(len(names), Outcome.INVALID)
        readings = Readings(names, times, values, weights, numbers, np.full(len(names), bool(replace)))
        outcomes[valid] = engine.observe(readings.pick(valid))
        return {Outcome(code).label: count for code, count in Counter(outcomes.tolist()).items()}

    def tell(self, sensors: Any = None, notices: Any = None) -> None:
        """Replace the sensor list, the notices or both, each with a frame or the table in a file.

        Ids are not checked, since their readings may be yet to come. A mistake raises ValueError and changes nothing.
        """
        from stream_tatsi.api.frames import source_of  # Polars is slow to import
        from stream_tatsi.formats.files.register import read_notices, read_stations, with_notices

        settings, register = self._engine.settings, self._engine.registrar.register
        if (source := source_of(sensors)) is not None:
            register = Register(read_stations(source, settings, []), register.notices)
        if (source := source_of(notices)) is not None:
            register = with_notices(Register(register.stations), read_notices(source, settings, []), [])
        self._engine.tell(register)

    def advance(self, to: datetime | np.datetime64 | str | float) -> Estimates:
        """Close every slot that ends by `to`, and return what is to be published, in order.

        `to` is the watermark: the time up to which readings are taken to have arrived. The daemon uses
        its readings' time less `grace`. Revisions for late readings come with the next call, but a cell is
        revised at most once for each slot that closes.
        """
        engine, parts = self._engine, list[Estimates]()
        watermark = moment_ms(to, engine.grid.zone)
        engine.forecasts.publishing = False
        while not parts or engine.is_behind(watermark):
            parts.append(engine.named(engine.advance(watermark)))
            engine.forecasts.drain()
        parts.append(engine.named(engine.preview()))
        return Estimates.joined(parts)

    def forecast(self, ahead: str | timedelta | Sequence[str | timedelta] | None = None) -> Forecasts:
        """From the last slot that closed, for every active sensor. It changes nothing.

        `ahead` is such as "15m" or ["15m", "60m"]; unset, it is `forecast.ahead`. The model is trained only for the
        horizons in that setting. Others get the estimate for a blackout, which is a little less accurate.
        """
        engine = self._engine
        wanted = engine.settings.forecast if ahead is None else ForecastSettings.model_validate({"ahead": ahead})
        if not (steps := wanted.steps(engine.settings.time.slot)):
            raise ValueError('say how far ahead, such as forecast("15m"), or set forecast.ahead')
        return engine.forecasts.outlook(steps).named(engine.roster.ids, engine.grid, engine.measure)

    def save(self, path: str | PathLike[str]) -> None:
        """Write everything needed to carry on exactly. Later releases can load the file."""
        with replacing(Path(path)) as file:
            archive.write(self._engine, file)

    @classmethod
    def load(cls, path: str | PathLike[str], settings: Settings | None = None) -> Self:
        """With the settings that it was saved with, unless others are given. Nothing is unpickled."""
        imputer = cls.__new__(cls)
        with Path(path).open("rb") as file:
            imputer._engine = archive.read(file, settings)  # noqa: SLF001
        return imputer

    def __getstate__(self) -> bytes:
        archive.write(self._engine, buffer := BytesIO())
        return buffer.getvalue()

    def __setstate__(self, saved: bytes) -> None:
        self._engine = archive.read(BytesIO(saved), None)
