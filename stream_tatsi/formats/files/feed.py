"""Readings from files, sorted by time and ready for the engine."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from stream_tatsi.engine.readings import Readings, unweighted
from stream_tatsi.engine.register.entries import Register
from stream_tatsi.engine.store.lanes import Lanes
from stream_tatsi.engine.store.merging import Merged, merge, parts_of
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.numerics.arrays import Array, Floats, Ints
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import NAMES, SPEED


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
    measures: Array | None = None  # of a feed that is to be sent: each reading's, as its place in `NAMES`
    period: tuple[int, int] | None = None  # its first and last time, if those have no reading

    @staticmethod
    def stacked(feeds: "list[Feed]") -> "Feed":
        """One source's measures together. Speeds alone stay as they are."""
        if [feed.settings.input.chosen for feed in feeds] == [SPEED]:
            return feeds[0]
        ids = np.array(sorted({sensor for feed in feeds for sensor in feed.ids}), object)
        sensors = np.concatenate([ids.searchsorted(feed.ids)[feed.sensors] for feed in feeds])
        times, values = (np.concatenate([getattr(feed, name) for feed in feeds]) for name in ("times", "speeds"))
        counts, lanes = map(np.concatenate, zip(*(feed.weights(slice(None)) for feed in feeds), strict=True))
        measures = np.repeat([NAMES.index(feed.settings.input.chosen) for feed in feeds], list(map(len, feeds)))
        groups = {sensor: group for feed in feeds for sensor, group in zip(feed.ids, feed.groups or (), strict=False)}
        whole = replace(feeds[0], ids=ids, sensors=sensors, times=times, speeds=values, counts=counts, lanes=lanes)
        whole = replace(
            whole, measures=measures.astype(np.uint8), groups=[groups[one] for one in ids] if groups else None
        )
        return whole.only(np.argsort(times, kind="stable"))

    def __len__(self) -> int:
        return len(self.times)

    @property
    def grid(self) -> SlotGrid:
        return SlotGrid(self.settings.time)

    @property
    def slots(self) -> range:
        grid, (first, last) = self.grid, self.period or self.times[[0, -1]].tolist()
        return range(grid.slot_of(first), grid.slot_of(last) + 1)

    def only(self, which: Array | slice) -> "Feed":
        columns = {name: getattr(self, name) for name in ("sensors", "times", "speeds", "counts", "lanes", "measures")}
        return replace(self, **{name: column[which] for name, column in columns.items() if column is not None})

    def weights(self, part: slice) -> tuple[Floats, Array]:
        counts, lanes = unweighted(len(self.times[part]))
        return counts if self.counts is None else self.counts[part], lanes if self.lanes is None else self.lanes[part]

    def readings(self, part: slice) -> Readings:
        times, ids = self.times[part], self.ids[self.sensors[part]]
        return Readings(ids, times, self.speeds[part], *self.weights(part), np.zeros(len(times), np.bool_))

    def merged(self, part: slice) -> Merged:
        """The cells of some whole slots. Their rows index `ids`."""
        parts = parts_of(self.grid, self.sensors[part].astype(np.int64), self.readings(part))
        return merge(parts, last_wins=self.settings.input.same_time == "replace")

    def cells(self) -> tuple[Ints, Ints, Floats]:
        """The row, slot and value of each that has one."""
        lanes = Lanes(self.settings, len(self.ids))
        merged = (lanes.combine(self.merged(part))[:3] for part, _ in self.stretches(1_000_000))
        rows, slots, values = map(np.concatenate, zip(*merged, strict=True))
        known = ~np.isnan(values)
        return rows[known], slots[known], values[known]

    def stretches(self, size: int) -> Iterator[tuple[slice, int]]:
        """Runs of whole slots with about `size` readings, each with the time at which its last slot ends."""
        grid, start = self.grid, 0
        while start < len(self):
            end = grid.start_of(grid.slot_of(int(self.times[min(start + size, len(self)) - 1])) + 1)
            stop = int(np.searchsorted(self.times, end))
            yield slice(start, stop), grid.start_of(self.slots.stop) if stop == len(self) else end
            start = stop
