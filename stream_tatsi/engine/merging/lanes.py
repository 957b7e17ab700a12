"""What is known of each sensor's lanes: which there are, what part of the traffic each carries, and how much at most.

A sensor's first place in the table is for the whole station, and the others are for its lanes. Times are milliseconds
since the epoch, so the table holds whatever the length of a slot.
"""

from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.merging.coverage import SlotRules
from stream_tatsi.engine.merging.merger import LaneFault
from stream_tatsi.engine.merging.parts import COUNTED, EXCESSIVE, UNSOUND
from stream_tatsi.engine.outcomes import SPARE_VEHICLES
from stream_tatsi.engine.readings import CORRECTION, INCONSISTENT, LANE_ZERO, RATE, WHOLE_STATION
from stream_tatsi.engine.time.slots import DAY_MS, HOUR_MS, SlotGrid
from stream_tatsi.numerics.arrays import Array, Floats, Ints, Record, State, columns_of, resized, table_of
from stream_tatsi.numerics.compiled import inner, light_kernel

MOST_LANES = 24  # Further lanes of a sensor count when they report, but are not missed when they do not.
FORGOTTEN_AFTER_MS = 7 * DAY_MS  # A lane that is silent for this long is no longer expected.
DEAD_AFTER_MS = DAY_MS  # A lane that usually has traffic is taken for broken after this long without a vehicle.
NEVER_COUNTED_AFTER_MS = 12 * HOUR_MS  # After this long, a lane that has only ever sent zeros is in doubt.
MISSED_AFTER_MS = HOUR_MS // 2  # A lane that is silent for this long shows in its sensor's status.

LANE_CAPACITY = 3000.0  # No lane carries more vehicles an hour. A station, or a class of vehicle, may.
# A count above that capacity is excessive if it is also this many times the highest that its lane has had.
EXCESS_OF_LANE = 2.0
EXCESS_OF_STATION = 3.0
EXCESS_ON_FIRST_DAY = 10.0  # Until a day has passed, the highest count so far may be that of the night.
LOWEST_ERROR_CODE = 254  # A count that looks like an error code need not be above that capacity.
LANES_WITHOUT_A_PAST = 6  # A first count may be that of so many full lanes.
VALUES_THAT_SHOW_TRAFFIC = 3  # An error code does not vary, so this many different counts in a row are believed.
HIGHEST_HALVES_AFTER_MS = 28 * DAY_MS

LANE = np.dtype(
    [
        ("label", "i4"),  # The lane's number plus 1. A place that is free has 0.
        ("first", "i8"),  # When its earliest reading started.
        ("latest", "i8"),  # When its latest reading started, sound or not.
        ("until", "i8"),  # When that reading ended.
        ("sound_until", "i8"),  # When its latest sound reading ended, or `first`.
        ("counted", "i8"),  # The start of the last slot in which it had a vehicle, or `first`.
        ("usual", "f4"),  # Its mean value in the slots in which the sensor's lanes were compared.
        ("is_weighed", "?"),  # Whether it has been part of those.
        ("highest", "f4"),  # Its highest believed flow, in vehicles an hour. This fades slowly.
        ("doubted", "f4"),  # Its last excessive count, and how many different ones have come in a row.
        ("doubts", "i4"),
    ],
    align=True,
)
SENSOR = np.dtype(
    [
        ("first", "i8"),  # When its earliest reading of any lane started, or 0.
        ("weighed", "i8"),  # The start of the last slot in which its lanes were compared.
        ("weighings", "f8"),  # How many slots their usual values are a mean of.
        ("checked", "i8"),  # The start of the last slot that was checked for inconsistent lanes.
        ("inconsistent_lane", "i8"),
        ("inconsistent_since", "i8"),  # The start of the first slot in a row that had one, or 0.
    ],
    align=True,
)


class Heard(NamedTuple):
    """Readings in order of lane and then time."""

    rows: Ints
    lanes: Array
    times: Ints
    durations: Array
    values: Floats
    flags: Array


@inner
def place_of(lanes: Array, lane: int) -> int:
    """Find a lane in its sensor's table. Return -1 if it is not there."""
    for place in range(len(lanes)):
        if lanes[place].label == lane + 1:
            return place
    return -1


@inner
def is_established(lane: Record, sensor: Record, slot_ms: int) -> bool:
    """A label that has come in only one slot may be a slip, unless it was there from the start."""
    return bool(lane.latest - lane.first >= slot_ms or lane.first - sensor.first < slot_ms)


@inner
def _free_place(lanes: Array, sensor: Record, time: int, slot_ms: int) -> int:
    for place in range(1, len(lanes)):
        lane = lanes[place]
        patience = FORGOTTEN_AFTER_MS if is_established(lane, sensor, slot_ms) else DAY_MS
        if not lane.label or time - lane.until > patience:
            return place
    return -1


@inner
def _begin(lane: Record, number: int, time: int) -> None:
    lane.label = number + 1
    lane.first = lane.latest = lane.until = lane.sound_until = lane.counted = time
    lane.usual = lane.highest = lane.doubted = 0.0
    lane.is_weighed = False
    lane.doubts = 0


@inner
def _is_usual_code(value: float) -> bool:
    """Detectors signal errors with the highest numbers that their registers hold, such as 255, 2046 and 9999."""
    number = int(value)
    is_binary = number & (number + 1) == 0 or (number + 1) & (number + 2) == 0
    is_decimal = number == 999 or number == 9999 or number == 99_999
    return bool(number == value and number >= LOWEST_ERROR_CODE and (is_binary or is_decimal))


@inner
def _limit(lane: Record, time: int, value: float) -> float:
    """Return the most vehicles an hour that are believed of this lane without further evidence."""
    if lane.sound_until == lane.first:
        return LANES_WITHOUT_A_PAST * LANE_CAPACITY
    excess = EXCESS_OF_STATION if lane.label == WHOLE_STATION + 1 else EXCESS_OF_LANE
    if time - lane.first < DAY_MS:
        excess = EXCESS_ON_FIRST_DAY
    return float(max(0.0 if _is_usual_code(value) else LANE_CAPACITY, excess * lane.highest))


@inner
def _is_excessive(lane: Record, heard: Heard, at: int, rules: SlotRules) -> bool:
    """Judge a count against its lane's capacity and past, and learn from it."""
    hours = (heard.durations[at] or rules.slot_ms) / HOUR_MS
    count = heard.values[at] * hours if heard.flags[at] & RATE else np.float64(heard.values[at])
    rate = (count - SPARE_VEHICLES) / hours
    if rate > rules.highest_rate:
        return True
    if rate > _limit(lane, heard.times[at], heard.values[at]):
        lane.doubts += heard.values[at] != lane.doubted
        lane.doubted = heard.values[at]
        if lane.doubts < VALUES_THAT_SHOW_TRAFFIC:
            return True
    elapsed = max(heard.times[at] - lane.sound_until + heard.durations[at], 0)
    lane.highest = max(lane.highest * 0.5 ** (elapsed / HIGHEST_HALVES_AFTER_MS), count / hours)
    lane.doubts = 0
    lane.doubted = 0.0
    return False


@light_kernel
def _hear(sensors: Array, table: Array, heard: Heard, first: int, may_widen: bool, rules: SlotRules) -> int:
    """Take note of readings from `first` on, and flag the excessive ones. Stop at one that needs a wider table."""
    for at in range(first, len(heard.rows)):
        if heard.flags[at] & CORRECTION:
            continue
        sensor = sensors[heard.rows[at]]
        lanes = table[heard.rows[at]]
        number = heard.lanes[at]
        time = heard.times[at]
        place = place_of(lanes, number)
        if place < 0:
            place = 0 if number == WHOLE_STATION else _free_place(lanes, sensor, time, rules.slot_ms)
            if place < 0 and may_widen:
                return at
            if place < 0:
                continue
            _begin(lanes[place], number, time)

        lane = lanes[place]
        if rules.adds_up and not heard.flags[at] & UNSOUND and _is_excessive(lane, heard, at, rules):
            heard.flags[at] |= EXCESSIVE
        end = time + max(heard.durations[at], 1)
        if lane.sound_until == lane.first:
            lane.sound_until = min(lane.first, time)
        lane.first = min(lane.first, time)
        lane.latest = max(lane.latest, time)
        lane.until = max(lane.until, end)
        if not heard.flags[at] & (UNSOUND | INCONSISTENT):
            lane.sound_until = max(lane.sound_until, end)
        if number != WHOLE_STATION and not heard.flags[at] & COUNTED:
            sensor.first = min(sensor.first, time) if sensor.first else time
    return len(heard.rows)


class LaneTable:
    """The lanes of all sensors. It is as wide as the sensor with the most needs."""

    def __init__(self, sensors: Array | None = None, lanes: Array | None = None) -> None:
        self.sensors = np.zeros(0, SENSOR) if sensors is None else sensors
        self.lanes = np.zeros((0, 1), LANE) if lanes is None else lanes

    def copy(self) -> "LaneTable":
        return LaneTable(self.sensors.copy(), self.lanes.copy())

    def reset(self, rows: Ints, sensors: int) -> None:
        self.sensors = resized(self.sensors, sensors, 0)
        self.lanes = resized(self.lanes, sensors, 0)
        self.sensors[rows] = 0
        self.lanes[rows] = 0

    def take(self, rows: Ints, other: "LaneTable", other_rows: Ints) -> None:
        """Give these rows what another table, or this one, knows of others."""
        width = max(self.lanes.shape[1], other.lanes.shape[1])
        self.lanes = resized(self.lanes, width, 0, axis=1)
        self.lanes[rows] = resized(other.lanes[other_rows], width, 0, axis=1)
        self.sensors[rows] = other.sensors[other_rows]

    def hear(self, heard: Heard, rules: SlotRules) -> None:
        """Take note of these readings' lanes, and flag the counts that are excessive."""
        done = 0
        while True:
            width = self.lanes.shape[1]
            done = _hear(self.sensors, self.lanes, heard, done, width <= MOST_LANES, rules)
            if done == len(heard.rows):
                return
            self.lanes = resized(self.lanes, width + 1, 0, axis=1)

    def missing(self, grid: SlotGrid) -> LaneFault:
        """Find lanes that have long been silent or without a vehicle, while others of their sensor report."""
        lanes = self.lanes
        is_lane = lanes["label"] > WHOLE_STATION + 1
        now = (lanes["sound_until"] * is_lane).max(axis=1, keepdims=True)
        counted = (lanes["counted"] * is_lane).max(axis=1, keepdims=True)
        from_start = lanes["first"] - self.sensors["first"][:, None] < grid.slot_ms
        is_expected = is_lane & (from_start | (lanes["latest"] - lanes["first"] >= grid.slot_ms))
        is_expected &= now - lanes["until"] < FORGOTTEN_AFTER_MS
        is_expected &= lanes["until"] > np.where(lanes["sound_until"] == now, lanes["first"], 0).max(1, keepdims=True)

        patience = np.maximum(max(MISSED_AFTER_MS, 2 * grid.slot_ms), 2 * (lanes["until"] - lanes["latest"]))
        is_silent = now - lanes["sound_until"] >= patience
        is_dead = (counted - lanes["counted"] >= DEAD_AFTER_MS) & (lanes["usual"] > 0)
        is_missed = is_expected & (is_silent | is_dead)
        first_missed = np.arange(len(lanes)), is_missed.argmax(axis=1)
        since = np.where(is_silent, lanes["sound_until"] + grid.slot_ms - 1, lanes["counted"] + grid.slot_ms)
        slots = np.where(is_missed.any(axis=1), grid.slots_of(since[first_missed]), 0)
        return LaneFault(_as_written(lanes["label"][first_missed] - np.int64(1)), slots)

    def inconsistent(self, grid: SlotGrid) -> LaneFault:
        """Find lanes whose flow and occupancy contradict each other."""
        since = self.sensors["inconsistent_since"]
        return LaneFault(_as_written(self.sensors["inconsistent_lane"]), np.where(since, grid.slots_of(since), 0))

    def state(self) -> State:
        return {"sensors": columns_of(self.sensors), "lanes": columns_of(self.lanes)}

    def restore(self, state: State, sensors: int) -> None:
        width = max(np.shape(state["lanes"]["label"])[-1], 1)
        self.sensors = table_of("the lanes' sensors'", state["sensors"], SENSOR, sensors)
        self.lanes = table_of("the lanes'", state["lanes"], LANE, sensors, width)


def _as_written(lanes: Ints) -> Ints:
    return np.where(lanes == LANE_ZERO, 0, lanes)
