"""A feed as one dense table, for hiding cells and scoring what comes back."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.numerics.arrays import Bools, Floats, Ints
from stream_tatsi.offline import baselines
from stream_tatsi.offline.live import Part

MAX_CELLS = 100_000_000
PATTERNS = {
    "points": "scattered readings",
    "outages": "outages of 1 to 4 hours",
    "days": "whole days of a sensor",
    "blackout": "blackouts of the whole feed",
}


@dataclass(frozen=True)
class SpeedTable:
    feed: Feed
    speeds: Floats  # [sensor, slot]: each cell's value
    columns: Ints  # each reading's slot in the table
    days: Ints  # each slot's local day
    positions: Ints

    @classmethod
    def of(cls, feed: Feed) -> "SpeedTable":
        grid, slots = feed.grid, feed.slots
        if len(feed.ids) * len(slots) > MAX_CELLS:
            raise InputError(
                f"{len(feed.ids):,} sensors over {len(slots):,} slots make more than {MAX_CELLS:,} cells, which "
                "is the limit for scoring. Use a shorter period or a longer --slot."
            )
        speeds, (rows, places, values) = np.full((len(feed.ids), len(slots)), np.nan, np.float32), feed.cells()
        speeds[rows, places - slots.start] = values
        days, positions = np.array([grid.place(slot) for slot in slots]).T
        return cls(feed, speeds, grid.slots_of(feed.times) - slots.start, days, positions)

    @property
    def scored_days(self) -> int:
        """Those that the second half of the slots touches."""
        return int(self.days[-1] - self.days[len(self.days) // 2] + 1)

    def hide(self, pattern: str, seed: int) -> Bools:
        random = np.random.default_rng([seed, list(PATTERNS).index(pattern)])
        sensors, slots = self.speeds.shape
        if pattern == "points":
            return random.random((sensors, slots), np.float32) < 0.3
        if pattern == "days":
            chosen = random.random((sensors, self.days[-1] - self.days[0] + 1)) < 0.2
            return chosen[:, self.days - self.days[0]]
        hour = self.feed.grid.per_day / 24
        shortest, longest = max(round(hour), 1), max(round(4 * hour), 1)
        hidden = np.zeros((1 if pattern == "blackout" else sensors, slots), np.bool_)
        for sensor, start in np.argwhere(random.random(hidden.shape, np.float32) < 0.3 / (shortest + longest)):
            hidden[sensor, start : start + random.integers(shortest, longest + 1)] = True
        if pattern == "blackout":
            hidden[:, [0, -1]] = False  # or the feed would merely be shorter
        return np.broadcast_to(hidden, (sensors, slots))

    def own_gaps(self) -> Ints:
        """How many of the feed's own missing cells lie 0, 1, 2 and so on slots after their sensor's last reading."""
        latest = baselines.latest_reading(self.speeds)
        return np.bincount((np.arange(latest.shape[1], dtype=np.int32) - latest)[(latest >= 0) & np.isnan(self.speeds)])

    def without(self, hidden: Bools) -> Feed:
        return self.feed.only(~hidden[self.feed.sensors, self.columns])

    def gather(self, parts: Iterable[Part]) -> Floats:
        """Published values as [(speed, lower, upper), sensor, slot]."""
        result = np.full((3, *self.speeds.shape), np.nan, np.float32)
        row_of = {sensor: row for row, sensor in enumerate(self.feed.ids)}
        for batch, ids in parts:
            rows = np.array([row_of.get(sensor, -1) for sensor in ids], np.int64)
            batch = batch.pick(rows[batch.rows] >= 0)  # listed stations and new ids may have no reading
            result[:, rows[batch.rows], batch.slots - self.feed.slots.start] = batch.values.T
        return result
