"""A station's flow or occupancy in one slot, from its lanes and from its own totals.

A station's total and its lanes are never added to each other. The lanes that are there stand for those that are not, in
proportion to what each usually carries.
"""

from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.merging.coverage import LANE_IN_SLOT, SlotRules, measure_lane, time_left
from stream_tatsi.engine.merging.lanes import (
    DEAD_AFTER_MS,
    FORGOTTEN_AFTER_MS,
    NEVER_COUNTED_AFTER_MS,
    is_established,
    place_of,
)
from stream_tatsi.engine.merging.parts import IN_CONFLICT, UNSOUND, Parts
from stream_tatsi.engine.readings import INCONSISTENT, WHOLE_STATION
from stream_tatsi.engine.time.slots import HOUR_MS
from stream_tatsi.numerics.arrays import Array, Bools, Floats, Ints, Record
from stream_tatsi.numerics.compiled import inner, light_kernel

USUAL_OVER_MS = 72 * HOUR_MS  # A lane's usual part of the traffic is a mean over this long.
SUSPECT_AFTER_MS = 3 * HOUR_MS  # A busy lane's zeros are kept out of that mean once they have lasted this long.


class Cells(NamedTuple):
    """The cells to work out. The kernel fills the last two columns."""

    rows: Ints
    starts: Ints  # Of their slots.
    sizes: Ints  # How many parts each has.
    corrected: Bools
    values: Floats
    shares: Floats  # How much of each was observed.


class Scratch(NamedTuple):
    """Room for the kernel to work in."""

    found: Array  # The whole station, and then each of a cell's lanes.
    by_station: Bools  # The seconds of the slot that the station's own totals cover.
    seconds: Bools

    @classmethod
    def for_cells(cls, cells: Cells, rules: SlotRules) -> "Scratch":
        seconds = np.zeros(rules.slot_ms // 1000, np.bool_)
        return cls(np.zeros(cells.sizes.max(initial=0) + 1, LANE_IN_SLOT), seconds, seconds.copy())


@inner
def _measure_lanes(parts: Parts, first: int, end: int, scratch: Scratch, rules: SlotRules) -> int:
    """Work out what each lane has in the time that the station's own totals leave. Return how many there are."""
    count = 0
    while first < end:
        stop = first
        while stop < end and parts.lanes[stop] == parts.lanes[first]:
            stop += 1
        for second in range(len(scratch.seconds)):
            scratch.seconds[second] = scratch.by_station[second]
        count += 1
        measure_lane(parts, first, stop, scratch.seconds, rules, scratch.found[count])
        first = stop
    return count


@inner
def _is_missed(place: int, sensor: Record, lanes: Array, found: Array, start: int, rules: SlotRules) -> bool:
    """Tell whether a lane that has nothing in a cell was to be expected there."""
    lane = lanes[place]
    is_near = lane.first - FORGOTTEN_AFTER_MS < start < lane.until + FORGOTTEN_AFTER_MS
    if not lane.label or not is_near or not is_established(lane, sensor, rules.slot_ms):
        return False
    # If it has never been heard at the same time as any of these, the sensor's lanes have been given new labels.
    has_company = False
    for k in range(len(found)):
        if found[k].place == place or found[k].has_instants:
            return False
        if found[k].place >= 0:
            other = lanes[found[k].place]
            has_company |= lane.until > other.first and other.until > lane.first
    return has_company


@inner
def _usual_lane(lanes: Array) -> float:
    """Return the mean of what the weighed lanes usually carry, or 0 if none has been weighed."""
    total = 0.0
    count = 0
    for place in range(1, len(lanes)):
        if lanes[place].label and lanes[place].is_weighed:
            total += lanes[place].usual
            count += 1
    return total / max(count, 1)


@inner
def _weight(lanes: Array, place: int, usual_lane: float) -> float:
    """A lane that nobody has seen at work is taken to be like the others."""
    if not usual_lane:
        return 1.0
    return float(lanes[place].usual) if place >= 0 and lanes[place].is_weighed else usual_lane


@inner
def _weigh(sensor: Record, lanes: Array, found: Array, start: int, rules: SlotRules) -> None:
    """Learn what each lane carries, from a slot in which all that have ever worked do."""
    for k in range(len(found)):
        if found[k].covered and found[k].place >= 0 and not lanes[found[k].place].is_weighed:
            sensor.weighings = 0  # The means must be of the same slots, so a new lane starts them again.
    sensor.weighed = start
    sensor.weighings = min(sensor.weighings + 1, USUAL_OVER_MS / rules.slot_ms)
    for k in range(len(found)):
        if found[k].covered and found[k].place >= 0:
            lane = lanes[found[k].place]
            lane.usual += (found[k].value - lane.usual) / sensor.weighings
            lane.is_weighed = True


@inner
def _sum_of_lanes(sensor: Record, lanes: Array, found: Array, start: int, rules: SlotRules) -> tuple[float, float]:
    """Return the value of all the sensor's lanes together, and the share of it that was observed."""
    total = 0.0
    for k in range(len(found)):
        found[k].place = place_of(lanes, found[k].lane)
        total += found[k].value
        if found[k].value > 0 and found[k].place >= 0:
            lanes[found[k].place].counted = max(lanes[found[k].place].counted, start)

    usual_lane = _usual_lane(lanes)
    may_weigh = total > 0 and start > sensor.weighed
    expected = present = observed = 0.0
    doubtful = 0
    for k in range(len(found)):
        place = found[k].place
        weight = _weight(lanes, place, usual_lane)
        expected += weight
        is_there = found[k].covered > 0
        if place >= 0:
            lane = lanes[place]
            without_vehicles = start - lane.counted
            is_busy = lane.usual > 0
            may_weigh &= not is_busy or (is_there and without_vehicles < SUSPECT_AFTER_MS)
            is_there &= not (is_busy and total > 0 and without_vehicles >= DEAD_AFTER_MS)
            # Such a lane may be broken or unused. Nothing is added for it, but the total is not called whole.
            never_counted = lane.counted <= lane.first and not is_busy and not found[k].value
            doubtful += is_there and total > 0 and never_counted and without_vehicles >= NEVER_COUNTED_AFTER_MS
        if is_there:
            present += weight
            observed += weight * found[k].measured

    count = len(found)
    for place in range(1, len(lanes)):
        if _is_missed(place, sensor, lanes, found, start, rules):
            expected += _weight(lanes, place, usual_lane)
            count += 1
            may_weigh &= not lanes[place].usual
    if may_weigh:
        _weigh(sensor, lanes, found, start, rules)

    if not expected:  # These lanes have never had traffic, and the others are not expected.
        return total / (1 if rules.adds_up else count), 1.0
    if not present:
        return 0.0, 0.0
    share = observed / expected * (count - doubtful) / count
    return total * expected / present / (1 if rules.adds_up else count), share


@inner
def _correction(station: Record, found: Array, rules: SlotRules) -> float:
    """A correction is all that there is to its cell."""
    if station.covered:
        return float(station.value)
    total = 0.0
    count = 0
    for k in range(len(found)):
        total += found[k].value
        count += found[k].covered > 0
    if not count:
        return np.nan
    return total if rules.adds_up else total / count


@inner
def _note_inconsistency(sensor: Record, found: Array, start: int) -> None:
    if start < sensor.checked:
        return
    sensor.checked = start
    for k in range(len(found)):
        if found[k].is_inconsistent:
            sensor.inconsistent_lane = found[k].lane
            sensor.inconsistent_since = sensor.inconsistent_since or start
            return
    sensor.inconsistent_since = 0


@inner
def _are_finer(found: Array, station: Record) -> bool:
    finer = 0
    for k in range(len(found)):
        finer += found[k].shortest < station.shortest
    return finer == len(found)


@inner
def _is_one_whole_reading(parts: Parts, first: int, size: int, rules: SlotRules) -> bool:
    """Most feeds have one measurement of the whole station for each slot, which needs no work."""
    is_whole_slot = parts.starts[first] == 0 and parts.durations[first] == rules.slot_ms
    is_sound = parts.flags[first] & (UNSOUND | IN_CONFLICT | INCONSISTENT) == 0 and parts.estimated[first] == 0
    return bool(size == 1 and is_whole_slot and is_sound and parts.lanes[first] == WHOLE_STATION)


@light_kernel
def combine(cells: Cells, parts: Parts, sensors: Array, table: Array, scratch: Scratch, rules: SlotRules) -> None:
    """Give each cell its value and observed share. A cell's parts are in order of lane, duration and start."""
    station = scratch.found[0]
    end = 0
    for cell, row in enumerate(cells.rows):
        first = end
        end += cells.sizes[cell]
        start = cells.starts[cell]
        if first < end and _is_one_whole_reading(parts, first, end - first, rules):
            _note_inconsistency(sensors[row], scratch.found[:0], start)
            cells.values[cell] = parts.values[first]
            cells.shares[cell] = 1.0
            continue

        first_lane = first
        while first_lane < end and parts.lanes[first_lane] == WHOLE_STATION:
            first_lane += 1
        scratch.by_station[:] = False
        station.value = station.seen = station.covered = station.measured = 0.0
        station.is_inconsistent = False
        if first_lane > first:
            measure_lane(parts, first, first_lane, scratch.by_station, rules, station)
        if station.covered == 1:  # The lanes are then compared with it, and not added to it.
            scratch.by_station[:] = False
        found = scratch.found[1 : 1 + _measure_lanes(parts, first_lane, end, scratch, rules)]

        if cells.corrected[cell]:
            cells.values[cell] = _correction(station, found, rules)
            cells.shares[cell] = 1.0
            continue
        _note_inconsistency(sensors[row], scratch.found[: len(found) + 1], start)
        value, share = station.value, station.measured
        if len(found):
            of_lanes, lanes_share = _sum_of_lanes(sensors[row], table[row], found, start, rules)
            if station.covered < 1 and lanes_share:
                value = station.seen + of_lanes
                share = station.measured + lanes_share * time_left(scratch.by_station) / rules.slot_ms
            elif lanes_share == 1 and (station.measured < 1 or _are_finer(found, station)):
                value, share = of_lanes, lanes_share
        cells.values[cell] = value
        cells.shares[cell] = min(share, 1.0)
