"""Readings from files, sorted by time and ready for the engine."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stream_tatsi.engine.merging import merger_for
from stream_tatsi.engine.merging.merger import Closing
from stream_tatsi.engine.readings import Filed, Readings
from stream_tatsi.engine.register.effects import Effects
from stream_tatsi.engine.register.entries import Register
from stream_tatsi.engine.screening.records import EMPTY
from stream_tatsi.engine.store.window import Window
from stream_tatsi.engine.time.slots import DAY_MS, SlotGrid
from stream_tatsi.formats.files.rows import picked
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.numerics.arrays import Array, Bools, Floats, Ints
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import SPEED

if TYPE_CHECKING:
    import polars as pl

_MERGED_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Feed:
    """One measure's readings, with the settings, the sensor list and the notices that go with them."""

    ids: Array  # Sorted, as str objects.
    sensors: Array  # An index into `ids` for each reading.
    times: Ints
    values: Floats
    settings: Settings  # With whatever the files said of slot, zone and unit.
    summary: Summary = field(default_factory=Summary)
    groups: list[str] | None = None  # Each sensor's value in the column to partition by.
    details: dict[str, Any] = field(default_factory=dict)  # Other fields of `Readings`: a column, or one value for all.
    register: Register = field(default_factory=Register)
    period: tuple[int, int] | None = None  # Its first and last time, if those have no reading.
    # Whether its times are on a local clock whose zone nobody has named. The settings then say UTC, and results do not.
    is_unzoned: bool = False

    def __len__(self) -> int:
        return len(self.times)

    @property
    def grid(self) -> SlotGrid:
        return SlotGrid(self.settings.time)

    @property
    def slots(self) -> range:
        """From the first slot that a reading is in to the last."""
        grid = self.grid
        first, last = self.period or self._span()
        return range(grid.slot_of(first), grid.slot_of(last) + 1)

    def _span(self) -> tuple[int, int]:
        if self.settings.input.chosen == SPEED:
            return int(self.times[0]), int(self.times[-1])
        # A period that only reaches a little way into a slot does not add that slot.
        slot_ms = self.grid.slot_ms
        opening = self.readings(slice(int(self.times.searchsorted(self.times[0] + slot_ms))))
        ending = self.readings(slice(int(self.times.searchsorted(self.times[-1] - DAY_MS)), None))
        first = opening.times + opening.durations.clip(0, slot_ms) // 2
        half = ending.durations.clip(0, slot_ms) // 2
        last = ending.times + np.maximum(ending.durations - half - 1, half)
        return int(first.min()), int(last.max())

    def only(self, which: Array | slice) -> "Feed":
        columns = picked({"sensors": self.sensors, "times": self.times, "values": self.values}, which)
        return replace(self, **columns, details=picked(self.details, which))

    def readings(self, part: slice) -> Readings:
        return Readings.of(
            self.ids[self.sensors[part]], self.times[part], self.values[part], **picked(self.details, part)
        )

    def stretches(self, size: int) -> Iterator[tuple[slice, int]]:
        """Give runs of whole slots with about `size` readings, each with the time at which its last slot ends."""
        grid = self.grid
        start = 0
        while start < len(self):
            last_time = int(self.times[min(start + size, len(self)) - 1])
            end = grid.start_of(grid.slot_of(last_time) + 1)
            stop = int(np.searchsorted(self.times, end))
            yield slice(start, stop), grid.start_of(self.slots.stop) if stop == len(self) else end
            start = stop

    def cells(self) -> tuple[Ints, Ints, Floats]:
        """Return the row, slot and value of each cell that has one. The rows index `ids`."""
        merger = FeedMerger(self)
        parts = [merger.until(self.grid.slot_of(end)) for _, end in self.stretches(_MERGED_AT_ONCE)]
        cells = FeedCells.joined(parts)
        known = ~np.isnan(cells.values)
        return cells.rows[known], cells.slots[known], cells.values[known]

    def on_own_clock(self, table: "pl.DataFrame") -> "pl.DataFrame":
        """Take the claim of UTC off a result's times, if the feed's zone is not known."""
        import polars as pl

        return table.with_columns(pl.selectors.datetime().dt.replace_time_zone(None)) if self.is_unzoned else table


class FeedCells(NamedTuple):
    """Merged cells in order of slot and then row: see `Merged`."""

    rows: Ints
    slots: Ints
    values: Floats
    codes: Array
    shares: Array
    added: Ints
    continued: Bools

    @classmethod
    def joined(cls, parts: list["FeedCells"]) -> "FeedCells":
        return parts[0] if len(parts) == 1 else cls._make(map(np.concatenate, zip(*parts, strict=True)))


class FeedMerger:
    """Merges a feed's readings into cells as the engine does, but many slots at a time."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._grid = grid = feed.grid
        self._merger = merger_for(feed.settings, grid, Window(grid, 1, 1))
        self._merger.reset(np.zeros(0, np.int64), len(feed.ids))
        rows = {sensor: row for row, sensor in enumerate(feed.ids.tolist())}
        self._renames = np.array(Effects(feed.register, grid, rows).renames, np.int64).reshape(-1, 3)
        self._next_slot = grid.slot_of(int(feed.times[0]))

    def until(self, end: int) -> FeedCells:
        """Return the cells from where the last call ended up to the slot `end`."""
        old, new, slots = self._renames.T
        parts = []
        for slot in np.unique(slots[(slots >= self._next_slot) & (slots < end)]).tolist():
            parts.append(self._merged_until(slot))
            self._merger.carry_over(old[slots == slot], new[slots == slot])
        return FeedCells.joined([*parts, self._merged_until(end)])

    def _merged_until(self, end: int) -> FeedCells:
        feed = self._feed
        first, self._next_slot = self._next_slot, max(end, self._next_slot)
        part = slice(*feed.times.searchsorted(self._grid.starts_of(np.array([first, self._next_slot]))))
        readings = Filed.from_readings(feed.readings(part))
        merged = self._merger.merge(feed.sensors[part].astype(np.int64), readings, Closing(first, end - 1))
        feed.summary.conflicts += merged.conflicts
        wanted = (merged.codes != EMPTY) & (merged.slots >= first)
        return FeedCells._make(getattr(merged, name)[wanted] for name in FeedCells._fields)
