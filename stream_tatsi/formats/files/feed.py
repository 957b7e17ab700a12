"""Readings from files, sorted by time and ready for the engine."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from stream_tatsi.engine.readings import Readings, unweighted
from stream_tatsi.engine.register.entries import Register
from stream_tatsi.engine.store.merging import Merged, merge, parts_of
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.numerics.arrays import Array, Floats, Ints
from stream_tatsi.settings import Settings


@dataclass(frozen=True)
class Feed:
    ids: Array  # of str objects, sorted
    sensors: Array  # an index into `ids` for each reading
    times: Ints
    speeds: Floats
    settings: Settings  # with whatever the files said of slot, zone and unit
    summary: Summary = field(default_factory=Summary)
    groups: list[str] | None = None  # each sensor's value in the column to partition by
    counts: Floats | None = None  # these two take no memory where the files have neither
    lanes: Array | None = None
    register: Register = field(default_factory=Register)  # the sensor list and the notices that go with it

    def __len__(self) -> int:
        return len(self.times)

    @property
    def grid(self) -> SlotGrid:
        return SlotGrid(self.settings.time)

    @property
    def slots(self) -> range:
        grid = self.grid
        return range(grid.slot_of(int(self.times[0])), grid.slot_of(int(self.times[-1])) + 1)

    def only(self, which: Array | slice) -> "Feed":
        columns = {name: getattr(self, name) for name in ("sensors", "times", "speeds", "counts", "lanes")}
        return replace(self, **{name: column[which] for name, column in columns.items() if column is not None})

    def readings(self, part: slice) -> Readings:
        counts, lanes = unweighted(len(times := self.times[part]))
        counts = counts if self.counts is None else self.counts[part]
        lanes = lanes if self.lanes is None else self.lanes[part]
        return Readings(
            self.ids[self.sensors[part]], times, self.speeds[part], counts, lanes, np.zeros(len(times), np.bool_)
        )

    def merged(self, part: slice) -> Merged:
        """The cells of some whole slots. Their rows index `ids`."""
        parts = parts_of(self.grid, self.sensors[part].astype(np.int64), self.readings(part))
        return merge(parts, last_wins=self.settings.input.same_time == "replace")

    def stretches(self, size: int) -> Iterator[tuple[slice, int]]:
        """Runs of whole slots with about `size` readings, each with the time at which its last slot ends."""
        grid, start = self.grid, 0
        while start < len(self):
            end = grid.start_of(grid.slot_of(int(self.times[min(start + size, len(self)) - 1])) + 1)
            stop = int(np.searchsorted(self.times, end))
            yield slice(start, stop), end
            start = stop
