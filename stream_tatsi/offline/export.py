"""Days of a daemon's window as a complete table, with hindsight."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import chain

import numpy as np
import polars as pl

from stream_tatsi.engine.register.entries import Register
from stream_tatsi.engine.store.day import Day
from stream_tatsi.engine.store.window import PARTIAL, WHOLE
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.files.writer import as_frame
from stream_tatsi.numerics.arrays import Array, Floats
from stream_tatsi.offline.final import completed_days
from stream_tatsi.offline.live import Advance
from stream_tatsi.offline.registered import Registered
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import Combining
from stream_tatsi.settings.types import show_duration

MOST_CELLS, _FEWEST_DAYS = 60_000_000, 3  # that are learned from at once


def days_to_learn_from(settings: Settings, sensors: int) -> int:
    return max(MOST_CELLS // max(sensors * SlotGrid(settings.time).per_day, 1), _FEWEST_DAYS)


def blocks(wanted: range, held: range, length: int) -> Iterator[tuple[range, range]]:
    """Days to write, each with up to `length` days around them to learn from."""
    for start in range(wanted.start, wanted.stop, size := length if length >= len(held) else length - 2):
        stop = min(start + size, wanted.stop)
        end = min(max(stop + 1, held.start + length), held.stop)
        yield range(start, stop), range(max(end - length, held.start), end)


@dataclass
class StoredWindow:
    """The windows of all shards, side by side. Their readings have been merged and screened already."""

    settings: Settings
    register: Register
    end: int  # the first slot that some shard had not closed
    shards: list[tuple[list[str | None], dict[int, Day]]]  # each row's id, and the days

    def __post_init__(self) -> None:
        self.grid, self.shares = SlotGrid(self.settings.time), dict[int, Array]()
        self.ids = np.array(sorted({sensor for ids, _ in self.shards for sensor in ids if sensor is not None}), object)

    def get(self, days: range) -> list[tuple[int, Floats]]:
        """Each one's [slot, sensor]."""
        tables, self.shares = [], {}
        for number in days:
            speeds = np.full((len(self.grid.positions(number)), len(self.ids)), np.nan, np.float32)
            self.shares[number] = shares = np.full(speeds.shape, WHOLE, np.uint16)
            for ids, own in self.shards:
                if (day := own.get(number)) is not None:
                    columns = self.ids.searchsorted(np.array([sensor or "" for sensor in ids], object))
                    places, rows = cells = np.nonzero(~np.isnan(day.unpack().speeds))
                    speeds[places, columns[rows]] = day.speeds[cells]
                    shares[places, columns[rows]] = np.where(day.marks[cells] & PARTIAL, day.stamps[cells], WHOLE)
            tables.append((number, speeds))
        return tables


def days_named(first: str, last: str | None, held: range) -> range:
    """From dates, or the words today and yesterday, which go by the readings' time."""

    def number(text: str) -> int:
        try:
            words = {"today": held[-1], "yesterday": held[-1] - 1}
            found = words.get(text.strip().lower()) or date.fromisoformat(text.strip()).toordinal()
        except ValueError:
            raise InputError(f"{text!r} is not a day. Write it as 2024-05-06, or as today or yesterday.") from None
        if found not in held:
            first, last = map(date.fromordinal, (held[0], held[-1]))
            raise InputError(f"{date.fromordinal(found)} is not in the window, which has {first} to {last}.")
        return found

    if not (days := range(number(first), number(last or first) + 1)):
        raise InputError("--to is before --day.")
    return days


def exported(window: StoredWindow, wanted: range, held: range, progress: Advance) -> Iterator[pl.DataFrame]:
    """A frame for each day, in `impute`'s form."""
    grid, settings = window.grid, window.settings
    parts = list(blocks(wanted, held, days_to_learn_from(settings, len(window.ids))))
    registered = Registered(window.ids, window.register, settings, Summary())
    batches = completed_days(window, registered, parts, range(grid.first_slot(wanted.start), window.end), progress)
    if (first := next(batches, None)) is None:
        raise InputError("The window has no reading on those days, or near them.")
    for batch in chain([first], batches):
        yield as_frame(batch, window.ids, grid, settings.measure)


def check_period(every: timedelta, slot: timedelta) -> None:
    if every < slot or every % slot or timedelta(days=1) % every:
        raise InputError(
            f"--every must be a whole number of slots of {show_duration(slot)} that divides a day, such as 1h or 1d."
        )


def _observed(frame: pl.DataFrame) -> pl.Expr:
    return pl.col("observed") if "observed" in frame.columns else (pl.col("source") == "observed").cast(pl.Float64)


def summed_up(frame: pl.DataFrame, every: timedelta, window: StoredWindow) -> pl.DataFrame:
    """One day's values by periods of the local clock. One that has not ended is left out, or it would seem a low count.

    Errors in one gap go together, so bounds are combined as the values are.
    """
    measure, grid, length = window.settings.measure, window.grid, every // window.settings.time.slot
    slots = grid.slots_of(frame["timestamp"].dt.epoch("ms").to_numpy())
    first = grid.first_slot(number := grid.day_of(int(slots[0])))
    positions = grid.positions(number)
    # The hour that a clock change repeats is a period of its own, unless the periods are longer.
    begins = (np.diff(positions // length, prepend=-1) != 0) | (
        (np.diff(positions, prepend=-1) <= 0) & (every <= timedelta(hours=1))
    )
    edges, period = first + np.append(np.flatnonzero(begins), len(positions)), begins.cumsum()[slots - first] - 1
    starts = pl.Series(grid.starts_of(edges[period])).cast(frame["timestamp"].dtype)
    values = [pl.col(measure.name), *(pl.col(bound).fill_null(pl.col(measure.name)) for bound in ("lower", "upper"))]
    return (
        frame.with_columns(timestamp=starts)
        .filter(edges[period + 1] <= window.end)
        .group_by("timestamp", "sensor_id")
        .agg(
            *((one.sum() if measure.combining == Combining.SUM else one.mean()).round(2) for one in values),
            observed=_observed(frame).mean().round(3),
            slots=pl.len().cast(pl.Int64),
        )
        .sort("timestamp", "sensor_id")
        .select("sensor_id", pl.exclude("sensor_id"))
    )


class Shares:
    """How much of each sensor's time was observed."""

    def __init__(self) -> None:
        self._parts = [pl.DataFrame(schema={"sensor_id": pl.String, "slots": pl.Int64, "observed": pl.Float64})]

    def counting(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Returns the frame."""
        self._parts.append(
            frame.group_by("sensor_id").agg(slots=pl.len().cast(pl.Int64), observed=_observed(frame).sum())
        )
        return frame

    def table(self) -> pl.DataFrame:
        """The least observed first."""
        sums = pl.concat(self._parts).group_by("sensor_id").sum()
        return sums.with_columns((pl.col("observed") / pl.col("slots")).round(4)).sort("observed", "sensor_id")
