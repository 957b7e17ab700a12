"""The engine's public face."""

from collections import Counter
from collections.abc import Collection
from dataclasses import fields
from datetime import datetime
from typing import Any

import numpy as np

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.estimates import Estimates
from stream_tatsi.engine.outcomes import Outcome
from stream_tatsi.engine.readings import Readings, as_speeds
from stream_tatsi.engine.time.times import column_ms, moment_ms
from stream_tatsi.settings import Settings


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
        self, sensor_ids: Collection[Any], timestamps: Collection[Any], speeds: Collection[float]
    ) -> dict[str, int]:
        """File readings given as three columns. Returns how many met each outcome."""
        if isinstance(sensor_ids, str) or not len(sensor_ids) == len(timestamps) == len(speeds):
            raise ValueError("sensor_ids, timestamps and speeds must be columns of the same length")
        names = list(map(str, sensor_ids))
        longest = self._engine.settings.input.max_id_length
        if not all(0 < len(name) <= longest for name in set(names)):
            raise ValueError(f"a sensor id must have 1 to {longest} characters (input.max_id_length)")
        times = column_ms(timestamps, self._engine.grid.zone)
        values = as_speeds(speeds)
        if times.ndim != 1 or values.ndim != 1:
            raise ValueError("timestamps and speeds must be one-dimensional")
        outcomes = self._engine.observe(Readings(np.array(names, object), times, values))
        return {Outcome(code).label: count for code, count in Counter(outcomes.tolist()).items()}

    def advance(self, to: datetime | np.datetime64 | str | float) -> Estimates:
        """Close every slot that ends by `to`, and return what is to be published, in order.

        `to` is the watermark: the time up to which readings are taken to have arrived. The daemon uses
        its readings' time less `grace`. Revisions for late readings come with the next call, but a cell is
        revised at most once for each slot that closes.
        """
        engine, parts = self._engine, list[Estimates]()
        watermark = moment_ms(to, engine.grid.zone)
        while not parts or engine.is_behind(watermark):
            parts.append(engine.advance(watermark).named(engine.roster.ids, engine.grid))
        parts.append(engine.preview_late().named(engine.roster.ids, engine.grid))
        return Estimates(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Estimates)))
