"""The sensor list and the notices, in hindsight: what the model is shown, and whose values come of it."""

from dataclasses import replace

import numpy as np

from stream_tatsi.engine.output import estimates
from stream_tatsi.engine.register.effects import NOBODY, Effects
from stream_tatsi.engine.register.entries import Register
from stream_tatsi.engine.register.places import places_of
from stream_tatsi.engine.store.tensor import Edit, edited
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.model.correction.intervals import SPEED, Range
from stream_tatsi.model.roads import Roads
from stream_tatsi.numerics.arrays import Array, Floats, Ints
from stream_tatsi.settings import Settings


def with_all_ids(feed: Feed) -> Feed:
    """Also those that only the register has."""
    register, end = feed.register, feed.grid.start_of(feed.slots.stop)
    new_ids = {one.new_id for one in register.renames if one.new_id and one.start < end}
    ids = np.array(sorted({*feed.ids, *register.stations, *new_ids}), object)
    return (
        feed if len(ids) == len(feed.ids) else replace(feed, ids=ids, sensors=ids.searchsorted(feed.ids)[feed.sensors])
    )


class Registered:
    """Tables are [slot, sensor], with a column for each of these ids."""

    def __init__(self, ids: Array, register: Register, settings: Settings, summary: Summary) -> None:
        self.ids, self.settings, self._register, self._summary = ids, settings, register, summary
        rows, grid = dict(zip(ids.tolist(), range(len(ids)), strict=True)), SlotGrid(settings.time)
        self.effects, self._rows = Effects(register, grid, rows), np.arange(len(rows))
        self._roads = Roads(settings, 24 / grid.per_day)
        self._roads.places = places_of(register.places, rows, len(rows))
        self._works: list[Edit] = []

    def for_model(self, speeds: Floats, first: int, positions: Ints) -> Floats:
        """For the slots from `first` on. Speeds in roadworks are raised to the sensor's level outside them."""
        if not self._register.notices:
            return speeds
        speeds, slots, self._works = (
            edited(speeds, first, self._rows, self.effects.edits()),
            first + np.arange(len(speeds)),
            [],
        )
        for row, start, end in self.effects.works.all:
            own, heard = speeds[:, row], ~np.isnan(speeds[:, row])
            outside = heard & ~self.effects.works.cover(np.full(len(slots), row), slots)
            counts, sums = (np.bincount(positions[outside], w, positions.max() + 1) for w in (None, own[outside]))
            inside = heard & (slots >= start) & (slots < end) & (counts[positions] > 0)
            if own[inside].sum() > 0 < (usual := (sums[positions[inside]] / counts[positions[inside]]).sum()):
                self._works.append(edit := Edit(row, start, end, float(usual / own[inside].sum()), row))
                speeds[(slots >= start) & (slots < end), row] *= np.float32(edit.factor)
        return speeds

    def for_output(self, readings: Floats, values: Floats, first: int, method: int) -> tuple[Floats, Array]:
        """From the model's values[slot, sensor, 3], those to be written, with NaN for none; and their methods."""
        slots, limits = first + np.arange(len(readings)), Range.of(self.settings.measure)
        methods, stopped = np.full(readings.shape, method), np.zeros(readings.shape, np.bool_)
        if self._register.notices:
            for row, start, end, factor, _ in self._works:
                own = values[max(start - first, 0) : max(end - first, 0), row]
                own[:] = np.clip(own / factor, [limits.lowest, 0, limits.lowest], limits.highest)
            cells = np.tile(self._rows, len(slots)), slots.repeat(len(self._rows))
            ignored = self.effects.ignored.cover(*cells).reshape(readings.shape)
            self._summary.screened["ignored"] += int((ignored & ~np.isnan(readings)).sum())
            readings, learners = np.where(ignored, np.float32(np.nan), readings), self.effects.learners(*cells)
            stopped = (self.effects.stopped(*cells) | (learners == NOBODY)).reshape(readings.shape)
            values = values[cells[1] - first, learners].reshape(values.shape)
            values[stopped] = np.nan
        seen = ~np.isnan(readings)
        values[seen], methods[seen] = np.nan, estimates.OBSERVED
        values[seen, SPEED] = readings[seen]
        absent = np.isnan(values[:, :, SPEED]) & ~stopped & self._roads.places.known(len(self._rows))
        for _, new, since in self.effects.renames:  # until then, such an id has a place only through its old one
            absent[slots < since, new] &= self.ids[new] in self._register.stations
        for at in np.flatnonzero(absent.any(axis=1)).tolist():
            rows, found = self._roads.estimate(np.flatnonzero(absent[at]), values[at, :, SPEED], seen[at], first + at)
            values[at, rows], methods[at, rows] = found, estimates.NEIGHBOURS
        return values, methods
