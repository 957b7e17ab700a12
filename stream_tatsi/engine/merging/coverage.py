"""One lane's flow or occupancy in one slot, from the periods that its readings cover.

A count belongs to the slots that its period overlaps, in proportion. Time that two readings cover counts once, and goes
to the shorter of them. Time that none covers is filled at the rate of the rest.
"""

from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.merging.parts import IN_CONFLICT, UNSOUND, Parts
from stream_tatsi.engine.readings import INCONSISTENT, NO_DURATION, RATE
from stream_tatsi.engine.time.slots import HOUR_MS
from stream_tatsi.numerics.arrays import Array, Bools, Ints, Record
from stream_tatsi.numerics.compiled import inner

# Clocks and deliveries wobble, so periods do not meet exactly. A hole or an overlap counts as none if it is no longer
# than the first of these shares of the period, and than the second of the slot.
WOBBLE_OF_PERIOD = 0.35
WOBBLE_OF_SLOT = 0.1
# A period's edge is moved onto a slot's edge by up to this share of either, and by no more than this time.
SNAP_SHARE = 0.1
LONGEST_SNAP_MS = 30_000

# What one lane has in one slot.
LANE_IN_SLOT = np.dtype(
    [
        ("lane", "i8"),
        ("place", "i8"),  # Its place in the table of its sensor's lanes, or -1.
        ("value", "f8"),  # For all the time that it was asked about, with any holes filled.
        ("seen", "f8"),  # The same, with none filled.
        ("covered", "f8"),  # The share of that time that its sound readings cover.
        ("measured", "f8"),  # The same, without what the publisher estimated.
        ("shortest", "i8"),  # The duration of its shortest reading.
        ("is_inconsistent", "?"),
        ("has_instants", "?"),  # Whether it has readings without a duration, of which none can be missed.
    ],
    align=True,
)


class SlotRules(NamedTuple):
    """What the kernels need to know of the settings."""

    slot_ms: int
    origin: int  # When slot 0 starts.
    adds_up: bool  # This holds for flows. Occupancies are averaged.
    highest_rate: float


def snap_reach(durations: Array, slot_ms: int) -> Ints:
    """Return how far the edges of these periods may be moved to meet a slot's edge, in milliseconds."""
    reach = SNAP_SHARE * np.minimum(durations, slot_ms)
    return np.asarray(np.minimum(reach, LONGEST_SNAP_MS), np.int64)


@inner
def _snapped(edge: int, duration: int, slot_ms: int) -> int:
    reach = min(int(SNAP_SHARE * min(duration, slot_ms)), LONGEST_SNAP_MS)
    nearest = (edge + slot_ms // 2) // slot_ms * slot_ms
    return nearest if abs(edge - nearest) <= reach else edge


@inner
def _wobble(duration: int, slot_ms: int) -> float:
    return min(WOBBLE_OF_PERIOD * duration, WOBBLE_OF_SLOT * slot_ms)


@inner
def _cover(seconds: Bools, start: int, end: int) -> int:
    """Mark the time between these milliseconds as covered. Return how many of its seconds were so already."""
    known = 0
    for second in range((start + 500) // 1000, (end + 500) // 1000):
        known += seconds[second]
        seconds[second] = True
    return known


@inner
def _holes(seconds: Bools, wobble: float) -> int:
    """Add up the milliseconds that are not covered, but for the holes that come of wobble."""
    total = 0
    hole = 0
    for second in range(len(seconds) + 1):
        if second < len(seconds) and not seconds[second]:
            hole += 1000
        elif hole:
            total += hole if hole > wobble else 0
            hole = 0
    return total


@inner
def _is_usable(parts: Parts, part: int) -> bool:
    return bool(parts.flags[part] & (UNSOUND | IN_CONFLICT) == 0)


@inner
def _is_inconsistent(parts: Parts, first: int, end: int) -> bool:
    """A queue may stand on a detector for a moment, but not for most of a slot."""
    wrong = 0
    for part in range(first, end):
        wrong += parts.flags[part] & INCONSISTENT != 0
    return 2 * wrong > end - first


@inner
def _mean_of_same_time(parts: Parts, part: int, end: int) -> tuple[float, int]:
    """Several values for one period are left only if `input.same_time` asks for their mean. Also return their end."""
    total = 0.0
    stop = part
    while stop < end and parts.starts[stop] == parts.starts[part] and parts.durations[stop] == parts.durations[part]:
        if not _is_usable(parts, stop):
            break
        total += parts.values[stop]
        stop += 1
    return total / (stop - part), stop


@inner
def _add_periods(parts: Parts, first: int, end: int, seconds: Bools, rules: SlotRules, found: Record) -> float:
    """Add up the parts that have a duration, into `seen` and `measured`. Return the milliseconds that they cover."""
    time = 0.0
    following = first
    while following < end:
        part = following
        duration = int(parts.durations[part])
        if duration == NO_DURATION or not _is_usable(parts, part):
            following += 1
            continue
        value, following = _mean_of_same_time(parts, part, end)
        start = _snapped(int(parts.starts[part]), duration, rules.slot_ms)
        stop = _snapped(parts.starts[part] + duration, duration, rules.slot_ms)
        inside_from = max(start, 0)
        inside_to = min(stop, rules.slot_ms)
        overlap = 1000 * _cover(seconds, inside_from, inside_to)
        is_wobble = overlap <= _wobble(duration, rules.slot_ms) and overlap < inside_to - inside_from
        own_time = max(inside_to - inside_from - (0 if is_wobble else overlap), 0)
        found.seen += value * own_time / (stop - start if rules.adds_up else rules.slot_ms)
        found.measured += own_time * (1 - parts.estimated[part] / 100)
        found.shortest = min(found.shortest, duration)
        time += own_time
    return time


@inner
def _add_instants(parts: Parts, first: int, end: int, seconds: Bools, rules: SlotRules, found: Record) -> None:
    """Add the parts without a duration that lie in time that no period covers."""
    total = measured = 0.0
    count = 0
    are_levels = not rules.adds_up
    following = first
    while following < end:
        part = following
        if parts.durations[part] != NO_DURATION or not _is_usable(parts, part):
            following += 1
            continue
        value, following = _mean_of_same_time(parts, part, end)
        if not seconds[parts.starts[part] // 1000]:
            is_rate = rules.adds_up and parts.flags[part] & RATE != 0
            total += value * rules.slot_ms / HOUR_MS if is_rate else value
            measured += 1 - parts.estimated[part] / 100
            are_levels |= is_rate
            count += 1
    if count:
        rest = _holes(seconds, 0.0)
        found.seen += total / count * rest / rules.slot_ms if are_levels else total
        found.measured += rest * measured / count
        found.has_instants = True
        _cover(seconds, 0, rules.slot_ms)


@inner
def measure_lane(parts: Parts, first: int, end: int, seconds: Bools, rules: SlotRules, found: Record) -> None:
    """Work out what one lane has in the seconds of a slot that are not covered yet, and mark those that it covers.

    The lane's parts lie between `first` and `end`, the shortest first.
    """
    found.lane = parts.lanes[first]
    found.value = found.seen = found.covered = found.measured = 0.0
    found.shortest = 2**62
    found.has_instants = False
    found.is_inconsistent = _is_inconsistent(parts, first, end)
    asked = _holes(seconds, 0.0)
    if found.is_inconsistent or not asked:
        return
    time = _add_periods(parts, first, end, seconds, rules, found)
    _add_instants(parts, first, end, seconds, rules, found)
    if found.has_instants:
        found.value = found.seen
        found.covered = 1.0
        found.measured = min(found.measured / asked, 1.0)
    elif time:
        missing = _holes(seconds, _wobble(found.shortest, rules.slot_ms))
        is_exact = rules.adds_up and not missing
        found.value = found.seen if is_exact else found.seen * asked / time
        found.covered = 1 - missing / asked
        found.measured *= found.covered / time


@inner
def time_left(seconds: Bools) -> int:
    """Count the milliseconds of a slot that are not covered."""
    return _holes(seconds, 0.0)
