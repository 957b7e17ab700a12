"""Flows and occupancies follow their periods, so that no choice of slot changes a total.

Each reading is given a period, judged against its lane's past, and cut into a part for every slot that the period
overlaps. The parts of slots that are still to come wait here.
"""

import numpy as np

from stream_tatsi.engine.merging import occupancies, stations
from stream_tatsi.engine.merging.coverage import SlotRules, snap_reach
from stream_tatsi.engine.merging.lanes import Heard, LaneTable
from stream_tatsi.engine.merging.merger import Closing, LaneFault, Merged, Merger, readings_in
from stream_tatsi.engine.merging.parts import (
    COUNTED,
    EXCESSIVE,
    IN_CONFLICT,
    PART_TYPES,
    ROUNDING,
    UNIT_UNCLEAR,
    UNSOUND,
    Parts,
)
from stream_tatsi.engine.merging.spacing import WOBBLE, Dated, Spacing
from stream_tatsi.engine.readings import (
    CORRECTION,
    FAULTY,
    INCONSISTENT,
    RATE,
    UNIT_STATED,
    WHOLE_STATION,
    Filed,
    Readings,
)
from stream_tatsi.engine.screening import records
from stream_tatsi.engine.store.window import LEAST_SHARE, WHOLE, Stored, Window, cell_keys, key_cells
from stream_tatsi.engine.time.slots import DAY_MS, HOUR_MS, SlotGrid
from stream_tatsi.numerics.arrays import Array, Bools, Ints, State, shaped
from stream_tatsi.numerics.sorting import sort_order
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import Combining

# Two periods of one length whose starts differ by less than this share of it are the same period, whatever their
# values. With equal values, they may differ by as much as steps wobble: the reading was sent again.
SAME_PERIOD_SHARE = 0.05
# Why a cell has no value, by the flags of its parts. The first that any part has counts.
_CODES = {
    UNIT_UNCLEAR: records.UNIT_UNCLEAR,
    IN_CONFLICT: records.CONFLICTING,
    EXCESSIVE: records.EXCESSIVE,
}
_START_BITS = 28  # A part starts less than a day before its slot does.


class CountMerger(Merger):
    """Merges flows or occupancies. It learns each sensor's lanes and periods as it goes."""

    def __init__(self, settings: Settings, grid: SlotGrid, window: Window) -> None:
        super().__init__(settings, grid, window)
        measure = settings.measure
        self._highest = measure.highest
        self._rules = SlotRules(grid.slot_ms, grid.origin, measure.combining == Combining.SUM, measure.highest_rate)
        self._spacing = Spacing(grid.slot_ms)
        self._ahead = Parts.joined([])  # The parts of slots that have not closed.
        self._has_seen_percentages = False
        self.lanes = LaneTable()

    def merge(self, rows: Ints, readings: Filed, closing: Closing, learn: bool = True) -> Merged:
        by_arrival = readings.origins.argsort(kind="stable")
        dating = self._spacing.date(rows[by_arrival], readings.pick(by_arrival), learn)
        redated = dating.redated._replace(flags=dating.redated.flags | np.uint16(COUNTED))
        lanes = self.lanes if learn else self.lanes.copy()
        judged = self._judged(Dated.joined([redated, dating.new]), lanes, learn)

        oldest = self._window.oldest_slot(closing.open_slot)
        new, origins = self._cut(judged, oldest)
        withdrawn, _ = self._cut(dating.withdrawn, oldest)
        earlier = _without(self._ahead, withdrawn)
        new = Parts.joined([earlier, new])
        origins = np.append(np.zeros(len(earlier.keys), np.int64), origins)
        is_due = new.keys < cell_keys(0, closing.last_slot + 1)
        if learn:
            self._ahead = new.pick(~is_due)

        due = new.pick(is_due)
        standing, corrected = self._after_corrections(due, origins[is_due])
        merged = self._with_stored(standing, withdrawn, closing.open_slot, corrected)
        merged.left_out["superseded"] += readings_in(due) - readings_in(standing)
        merged.corrected = np.isin(merged.keys, corrected)
        self._combine(merged, lanes, closing.open_slot)
        return merged

    def _judged(self, readings: Dated, lanes: LaneTable, learn: bool) -> Dated:
        """Flag the readings that cannot be believed, now that their periods are known."""
        if not self._rules.adds_up:
            readings.flags[:] |= self._occupancy_flags(readings, learn)
        order = sort_order(readings.lanes, readings.times, readings.values)
        heard = readings.pick(order)
        columns = heard.rows, heard.lane_numbers, heard.times, heard.durations, heard.values, heard.flags
        lanes.hear(Heard(*columns), self._rules)
        readings.flags[order] = heard.flags
        return readings

    def _occupancy_flags(self, readings: Dated, learn: bool) -> Array:
        counts = readings.vehicles, readings.durations, readings.flags
        flags = np.where(occupancies.miss_their_vehicles(readings.values, *counts), INCONSISTENT, 0)
        is_unstated = readings.flags & UNIT_STATED == 0
        if is_unstated.any() and not self._has_seen_percentages:
            unit = occupancies.unit_of(readings.values[is_unstated], occupancies.hourly_flows(*counts)[is_unstated])
            if unit in occupancies.NOT_PERCENT:
                flags[is_unstated] |= UNIT_UNCLEAR
            self._has_seen_percentages = learn and unit == "percent"
        return flags.astype(np.uint16)

    def _cut(self, readings: Dated, oldest_slot: int) -> tuple[Parts, Ints]:
        """Make a part for each slot that each period overlaps. Also return the parts' origins."""
        grid = self._grid
        reach = snap_reach(readings.durations, grid.slot_ms)
        firsts = grid.slots_of(readings.times + reach)
        lasts = np.maximum(grid.slots_of(readings.times + readings.durations - reach - 1), firsts)
        firsts = np.maximum(firsts, oldest_slot)
        sizes = np.maximum(lasts - firsts + 1, 0)
        owners = np.arange(len(sizes)).repeat(sizes)
        steps = np.arange(len(owners)) - (sizes.cumsum() - sizes)[owners]
        slots = firsts[owners] + steps

        owned = readings.pick(owners)
        is_rate = (owned.flags & RATE != 0) & (owned.durations > 0) & self._rules.adds_up
        parts = Parts(
            keys=cell_keys(owned.rows, slots),
            starts=(owned.times - grid.starts_of(slots)).astype(np.int32),
            durations=owned.durations,
            values=np.where(is_rate, owned.values * (owned.durations / HOUR_MS), owned.values).astype(np.float32),
            weights=np.ones(len(owners), np.float32),
            lanes=owned.lane_numbers,
            estimated=owned.estimated,
            flags=owned.flags | np.where(steps > 0, np.uint16(COUNTED), np.uint16(0)),
        )
        return parts, owned.origins

    def _with_stored(self, new: Parts, withdrawn: Parts, open_slot: int, corrected: Ints) -> Merged:
        late = self._read(np.append(new.keys, withdrawn.keys), open_slot, corrected)
        if late is None:
            return self._changed_cells([], new)
        held = self._held(*late)
        is_superseded = np.isin(new.keys, held.closed)
        earlier = Parts.joined(held.parts)
        remaining = _without(earlier, withdrawn)
        emptied = np.intersect1d(earlier.keys, withdrawn.keys)
        merged = self._changed_cells([remaining], new.pick(~is_superseded), emptied)
        merged.several = np.isin(merged.keys, held.kept)
        merged.lasting = np.isin(merged.keys, held.lasting)
        merged.left_out["superseded"] = readings_in(new.pick(is_superseded))
        return merged

    def _combine(self, merged: Merged, lanes: LaneTable, open_slot: int) -> None:
        """Work out the cells' values, and what is to be remembered of each."""
        parts = merged.parts
        starts = self._grid.starts_of(merged.slots)
        shares = np.zeros(len(starts), np.float32)
        cells = stations.Cells(merged.rows, starts, merged.sizes, merged.corrected, merged.values, shares)
        scratch = stations.Scratch.for_cells(cells, self._rules)
        stations.combine(cells, parts, lanes.sensors, lanes.lanes, scratch, self._rules)
        merged.shares[:] = np.rint(WHOLE * shares)

        owners = np.arange(len(starts)).repeat(merged.sizes)

        def any_part(holds: Bools) -> Bools:
            return np.bincount(owners[holds], minlength=len(starts)) > 0

        if not self._rules.adds_up:
            merged.values[:] = np.minimum(merged.values, self._highest)
        is_too_high = merged.values > self._highest
        has_no_value = (shares < LEAST_SHARE) | np.isnan(merged.values) | is_too_high
        if has_no_value.any():
            conditions = [any_part(parts.flags & flag != 0) for flag in _CODES]
            conditions += [is_too_high, ~any_part(parts.flags & FAULTY == 0)]
            codes = np.select(conditions, [*_CODES.values(), records.EXCESSIVE, records.EMPTY], records.INCOMPLETE)
            merged.codes[has_no_value] = codes[has_no_value]
            merged.values[has_no_value] = np.nan

        is_plain = (parts.starts == 0) & (parts.durations == self._grid.slot_ms) & (parts.lanes == WHOLE_STATION)
        merged.several |= (merged.sizes != 1) | any_part(~is_plain) | (merged.shares < WHOLE)
        merged.continued = ~any_part(parts.starts >= -snap_reach(parts.durations, self._grid.slot_ms))
        # On a sensor's first day a cell may look whole only because one of its lanes has not been heard yet.
        is_young = starts - lanes.sensors["first"][merged.rows] < DAY_MS
        merged.lasting |= (merged.shares < WHOLE) | is_young

    def _lone_parts(self, keys: Ints, stored: Stored) -> Parts:
        return Parts.plain(keys, 0, self._grid.slot_ms, stored.speeds)

    def _order(self, parts: Parts) -> tuple[Ints, Bools]:
        lanes = ((parts.keys - parts.keys[:1]) << 16) + parts.lanes
        is_unsound = parts.flags & UNSOUND != 0
        kinds = (parts.durations.astype(np.int64) << 1) + is_unsound
        order = sort_order(lanes, (kinds << _START_BITS) + (parts.starts + DAY_MS), parts.values, parts.estimated)

        is_alike = (np.diff(lanes[order]) == 0) & (np.diff(kinds[order]) == 0)
        are_equal = np.abs(np.diff(parts.values[order])) <= ROUNDING
        leeway = np.where(are_equal, WOBBLE, SAME_PERIOD_SHARE) * parts.durations[order[1:]]
        joins_previous = np.zeros(len(order), np.bool_)
        joins_previous[1:] = is_alike & (np.diff(parts.starts[order]) < np.maximum(leeway, 1))
        return order, joins_previous

    def unfinished(self, ids: Array) -> Readings:
        """Return the readings whose periods reach into slots that have not closed. `ids` are those of the rows."""
        parts = self._ahead
        rows, slots = key_cells(parts.keys)
        flags = parts.flags & (CORRECTION | FAULTY | INCONSISTENT) | UNIT_STATED
        details = {"lanes": parts.lanes, "durations": parts.durations, "estimated": parts.estimated, "flags": flags}
        return Readings.of(ids[rows], self._grid.starts_of(slots) + parts.starts, parts.values, **details)

    def reset(self, rows: Ints, sensors: int) -> None:
        super().reset(rows, sensors)
        self.lanes.reset(rows, sensors)
        self._spacing.reset(rows)
        self._ahead = self._ahead.pick(~np.isin(key_cells(self._ahead.keys)[0], rows))

    def carry_over(self, old: Ints, new: Ints) -> None:
        has_reported = self.lanes.lanes["label"][old].any(axis=1)
        self.lanes.take(new[has_reported], self.lanes, old[has_reported])
        for old_row, new_row in zip(old.tolist(), new.tolist(), strict=True):
            self._spacing.carry_over(old_row, new_row)

    def forget(self) -> None:
        super().forget()
        self._spacing.forget()
        self._ahead = Parts.joined([])
        self.lanes.reset(np.arange(self._sensors), self._sensors)

    def missing_lanes(self) -> LaneFault:
        return self.lanes.missing(self._grid)

    def inconsistent_lanes(self) -> LaneFault:
        return self.lanes.inconsistent(self._grid)

    def state(self) -> State:
        return super().state() | {
            "lanes": self.lanes.state(),
            "spacing": self._spacing.state(),
            "ahead": self._ahead._asdict(),
            "has_seen_percentages": self._has_seen_percentages,
        }

    def restore(self, state: State, sensors: int) -> None:
        super().restore(state, sensors)
        self.lanes.restore(state["lanes"], sensors)
        self._spacing.restore(state["spacing"])
        ahead = state["ahead"]
        columns = zip(Parts._fields, PART_TYPES, strict=True)
        size = len(ahead["keys"])
        self._ahead = Parts._make(shaped(f"waiting parts' {name}", ahead[name], kind, size) for name, kind in columns)
        self._has_seen_percentages = state["has_seen_percentages"]


def _without(parts: Parts, withdrawn: Parts) -> Parts:
    """Drop the parts that have the cell, lane and period of one that is withdrawn."""
    if not len(parts.keys) or not len(withdrawn.keys):
        return parts
    both = Parts.joined([withdrawn, parts])
    columns = both.keys, both.lanes, both.starts, both.durations
    order = sort_order(*columns)
    begins_period = np.zeros(len(order), np.bool_)
    for column in columns:
        begins_period[1:] |= np.diff(column[order]) != 0
    periods = np.empty(len(order), np.int64)
    periods[order] = begins_period.cumsum()
    count = len(withdrawn.keys)
    return parts.pick(~np.isin(periods[count:], periods[:count]))
