"""Flows and occupancies from a slot's lanes and readings, completed where some of those are missing.

Each sensor learns how often it reports, and each of its lanes what part of the whole it usually has. A lane's mean
reading stands for its missing ones, and the lanes that are there stand for the others in proportion.
"""

from datetime import timedelta
from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.readings import INCONSISTENT
from stream_tatsi.engine.store.merging import TICKS, Merged, Parts
from stream_tatsi.engine.store.window import WHOLE
from stream_tatsi.numerics.arrays import Array, Bools, Floats, Ints, Record, State, columns_of, resized, table_of
from stream_tatsi.numerics.compiled import inner, light_kernel
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import Combining

MOST_LANES = 24  # of a sensor, that are missed if they do not come
LEAST_SHARE = 0.15  # of a slot that must be observed; with less it is imputed as any gap is
FORGOTTEN_HOURS, DEAD_HOURS = 7 * 24.0, 24.0  # for a lane: without a reading, and without a vehicle
_USUAL_HOURS, _SUSPECT_HOURS = 72.0, 3.0  # that its usual part is a mean over; of zeros, that are kept out of this
_CLOSE, _MOST_ODD = 0.3, 0.25  # a step's error that counts as none; the share of other steps in a regular sensor
_MOST_SUPPORT, _LOST, _REMEMBERED = 20.0, 0.15, 50.0  # in steps; the second is what a lost reading takes away

# Times are in slots. Records of zeros are lanes and sensors that have sent nothing.
_LANE = np.dtype([
    ("label", "i4"), ("slots", "i4"),  # its number plus 1; in how many slots it has been heard, up to 2
    ("heard", "f8"), ("counted", "f8"),  # its last reading, and its last above zero
    ("usual", "f4"),
], align=True)  # fmt: skip
_SENSOR = np.dtype([
    ("heard", "f8"),
    ("step", "f8"), ("support", "f8"),  # the usual time between a lane's readings, and how well that is established
    ("odd", "f8"), ("steps", "f8"),  # the share of steps that are no multiple of it, and how many that is of
    ("weighed", "i8"), ("weighings", "f8"),  # the last slot in which all its lanes were compared, and how often
    ("unsound", "i8"), ("unsound_from", "i8"),  # the label of a lane that is inconsistent, and since when any has been
], align=True)  # fmt: skip
# One lane in one slot. Its place is that among its sensor's lanes, or -1.
_FOUND = np.dtype([
    ("first", "i8"), ("end", "i8"), ("label", "i8"), ("place", "i8"),
    ("readings", "f8"), ("mean", "f8"), ("value", "f8"), ("is_rate", "?"),
], align=True)  # fmt: skip


class _Rules(NamedTuple):
    hours: float  # in a slot
    step: float  # as the settings give it, in slots: 0 for no completing, and -1 if it is to be learned
    adds_up: bool


class _Cells(NamedTuple):
    rows: Ints
    slots: Ints
    corrected: Bools
    ends: Ints  # of each one's parts


@inner
def _by_lane(parts: Parts, start: int, stop: int, found: Array) -> tuple[int, int]:
    """Returns how many lanes are sound, and the label of one that is not, or 0.

    Values for one lane and time are averaged. A queue may stand on a lane for a moment, but not for most of a slot.
    """
    count = unsound = 0
    while start < stop:
        lane, end, wrong = found[count], start, 0
        readings = total = 0.0
        while end < stop and parts.lanes[end] == parts.lanes[start]:
            first, both = end, 0.0
            while end < stop and parts.lanes[end] == parts.lanes[first] and parts.ticks[end] == parts.ticks[first]:
                both += parts.speeds[end]
                wrong += parts.counts[end] > INCONSISTENT
                end += 1
            readings, total = readings + 1, total + both / (end - first)
        lane.first, lane.end, lane.label = start, end, parts.lanes[start] + 1
        lane.readings, lane.mean, lane.is_rate = readings, total / readings, parts.counts[start] % 2 == 0
        if 2 * wrong > end - start:
            unsound = unsound or lane.label
        else:
            count += 1
        start = end
    return count, unsound


@inner
def _take_step(sensor: Record, step: float) -> None:
    ratio = step / sensor.step if sensor.support > 0 else 1.0
    is_odd = abs(ratio - max(round(ratio), 1)) > _CLOSE
    sensor.steps = min(sensor.steps + 1, _REMEMBERED)
    sensor.odd += (is_odd - sensor.odd) / sensor.steps
    if abs(ratio - 1) <= _CLOSE and sensor.support > 0:
        sensor.support = min(sensor.support + 1, _MOST_SUPPORT)
        sensor.step += (step - sensor.step) / (1 + 2 * sensor.support)
    else:
        sensor.support -= 1.0 if is_odd else min(_LOST * (ratio - 1), 1.0)
        if sensor.support <= 0:
            sensor.step, sensor.support = step, 1.0


@inner
def _hear(sensor: Record, lanes: Array, found: Array, parts: Parts, slot: int, rules: _Rules) -> None:
    """Find each lane's place, and learn from those of its readings that are its newest."""
    known = 0
    for k in range(len(found)):
        found[k].place = -1
        for place in range(len(lanes)):
            if lanes[place].label == found[k].label:
                found[k].place, known = place, known + 1
    is_anew = known == 0 and slot >= int(sensor.heard)
    if is_anew:  # its lanes have other numbers now, as when a history had only totals
        sensor.support = sensor.odd = sensor.steps = sensor.weighings = 0
    for place in range(len(lanes)):
        silence = (slot - lanes[place].heard) * rules.hours
        is_there = False
        for k in range(len(found)):
            is_there |= found[k].place == place
        if (
            lanes[place].label
            and not is_there
            and (is_anew or silence > (FORGOTTEN_HOURS if lanes[place].slots > 1 else 2 * rules.hours))
        ):
            lanes[place].label = 0
    for k in range(len(found)):
        one = found[k]
        for place in range(len(lanes) if one.place < 0 and slot >= int(sensor.heard) - 1 else 0):
            if not lanes[place].label and one.place < 0:
                lane, one.place = lanes[place], place
                lane.label, lane.slots, lane.heard, lane.counted, lane.usual = one.label, is_anew, 0, slot, 0
        if one.place >= 0:
            _hear_lane(sensor, lanes[one.place], parts, one, slot)


@inner
def _hear_lane(sensor: Record, lane: Record, parts: Parts, found: Record, slot: int) -> None:
    if slot > int(lane.heard) and lane.slots < 2:
        lane.slots, sensor.weighings = lane.slots + 1, 0 if lane.slots else sensor.weighings
    for n in range(found.first, found.end):
        time = slot + max(parts.ticks[n] - 1.0, 0.0) / TICKS
        if time > lane.heard:
            if 0 < time - lane.heard < 1.5:
                _take_step(sensor, time - lane.heard)
            lane.heard, sensor.heard = time, max(sensor.heard, time)
            lane.counted = time if parts.speeds[n] > 0 else lane.counted


@inner
def _readings_due(sensor: Record, rules: _Rules) -> float:
    """From a lane in a slot; 0 if there is no telling."""
    if rules.step >= 0:
        return 1 / rules.step if rules.step else 0.0
    if sensor.steps < 2 or sensor.odd > _MOST_ODD:
        return 0.0
    due = max(1 / sensor.step, 1.0)
    return float(round(due)) if due > 3.5 or abs(due - round(due)) < 0.15 else float(due)


@inner
def _lane_values(found: Array, due: float, rules: _Rules) -> None:
    for k in range(len(found)):
        lane = found[k]
        # A few more than are due come of times that wobble. Many more come of a sensor that has changed its pace.
        readings = due if due and lane.readings < due + 1.5 else lane.readings
        lane.value = lane.mean * ((rules.hours if lane.is_rate else readings) if rules.adds_up else 1.0)


@inner
def _total(found: Array) -> float:
    total = 0.0
    for k in range(len(found)):
        total += found[k].value
    return total


@inner
def _whole(sensor: Record, lanes: Array, found: Array, slot: int, due: float, rules: _Rules) -> tuple[float, float]:
    """The cell's value, and the share of it that was observed."""
    total, usual = _total(found), 0.0
    for place in range(len(lanes)):
        usual += lanes[place].usual * (lanes[place].label > 0)
    is_weighed, is_known = sensor.weighings > 0 and usual > 0, False
    expected = present = observed = 0.0
    count, may_weigh = len(found), total > 0 and slot > sensor.weighed
    for place in range(len(lanes)):
        lane, readings = lanes[place], 0.0
        if not lane.label or lane.slots < 2:
            continue
        for k in range(len(found)):
            readings += found[k].readings * (found[k].place == place)
        is_known, count = is_known or readings > 0, count + (not readings)
        weight, zeros = lane.usual if is_weighed else 1.0, (slot - lane.counted) * rules.hours
        may_weigh &= readings > 0 and (zeros < _SUSPECT_HOURS or not lane.usual)
        expected += weight
        if readings and not (zeros >= DEAD_HOURS and total > 0 and is_weighed):
            present, observed = present + weight, observed + weight * (min(readings / due, 1.0) if due else 1.0)
    if may_weigh:
        sensor.weighed, sensor.weighings = slot, min(sensor.weighings + 1, _USUAL_HOURS / rules.hours)
        for k in range(len(found)):
            if found[k].place >= 0:
                lane = lanes[found[k].place]
                lane.usual += (found[k].value - lane.usual) / sensor.weighings
    if not is_known or not rules.step:
        return total / (1 if rules.adds_up else len(found)), 1.0
    return total * expected / max(present, 1e-9) / (1 if rules.adds_up else count), observed / expected


@light_kernel
def _combine(
    cells: _Cells, parts: Parts, sensors: Array, lanes: Array, rules: _Rules, room: Array, values: Floats, shares: Array
) -> None:
    for n, row in enumerate(cells.rows):
        sensor, slot = sensors[row], cells.slots[n]
        count, unsound = _by_lane(parts, cells.ends[n - 1] if n else 0, cells.ends[n], room)
        found = room[:count]
        if slot >= int(sensor.heard) and not cells.corrected[n]:
            sensor.unsound_from, sensor.unsound = (sensor.unsound_from or slot) * (unsound > 0), unsound
        value, share = np.nan, 0.0
        if len(found) and cells.corrected[n]:  # which is all that there is to it
            _lane_values(found, 0.0, rules)
            value, share = _total(found) / (1 if rules.adds_up else len(found)), 1.0
        elif len(found):
            _hear(sensor, lanes[row], found, parts, slot, rules)
            due = _readings_due(sensor, rules)
            _lane_values(found, due, rules)
            value, share = _whole(sensor, lanes[row], found, slot, due, rules)
        values[n] = value if share >= LEAST_SHARE else np.nan
        shares[n] = round(WHOLE * share)


class Lanes:
    """For a measure that is weighted by vehicles it keeps nothing, and changes nothing."""

    def __init__(self, settings: Settings, sensors: int = 0) -> None:
        measure, slot, interval = settings.measure, settings.time.slot, settings.input.interval
        self.completes, self._highest = measure.combining != Combining.BY_VEHICLES, measure.highest
        step = -1.0 if interval is None else interval / slot
        self._rules = _Rules(slot / timedelta(hours=1), step, measure.combining == Combining.SUM)
        self._sensors, self._lanes = np.zeros(0, _SENSOR), np.zeros((0, MOST_LANES), _LANE)
        self.reset(np.zeros(0, np.int64), sensors)

    def reset(self, rows: Ints, sensors: int) -> None:
        if self.completes:
            self._sensors, self._lanes = resized(self._sensors, sensors, 0), resized(self._lanes, sensors, 0)
            self._sensors[rows], self._lanes[rows] = 0, 0

    def combine(self, merged: Merged, learn: bool = True) -> Merged:
        """With the measure's own values, and their shares. A cell of which too little can be used is NaN."""
        if not self.completes:
            return merged
        parts, rows, sensors, lanes = merged.parts, merged.rows, self._sensors, self._lanes
        if not learn:
            own, rows = np.unique(rows, return_inverse=True)
            sensors, lanes = sensors[own], lanes[own]
        parts = parts.pick(
            np.argsort((merged.owners << 32) + (parts.lanes.astype(np.int64) << 16) + parts.ticks, kind="stable")
        )
        cells = _Cells(rows, merged.slots, merged.corrected, merged.totals.cumsum())
        values, shares = np.empty(len(rows), np.float32), np.empty(len(rows), np.uint16)
        _combine(
            cells,
            parts,
            sensors,
            lanes,
            self._rules,
            np.zeros(merged.totals.max(initial=0) + 1, _FOUND),
            values,
            shares,
        )
        values = np.minimum(values, np.float32(self._highest))
        return merged._replace(
            speeds=values, shares=shares, several=merged.several | (values != merged.speeds) | (shares < WHOLE)
        )

    def inconsistent_lanes(self, sensors: int) -> tuple[Ints, Ints]:
        """For each, a lane whose flow and occupancy contradict each other, and the slot since when; or 0."""
        if not self.completes:
            return np.zeros(sensors, np.int64), np.zeros(sensors, np.int64)
        return self._sensors["unsound"] - 1, self._sensors["unsound_from"].copy()

    def missing_lanes(self, sensors: int) -> tuple[Ints, Ints]:
        """For each, a lane that has long been silent or dead while others report, and the slot since when; or 0."""
        if not self.completes:
            return np.zeros(sensors, np.int64), np.zeros(sensors, np.int64)
        lanes, now = self._lanes, self._sensors["heard"][:, None]
        counted = lanes["counted"].max(axis=1, keepdims=True)
        is_dead = (counted - lanes["counted"]) * self._rules.hours >= DEAD_HOURS
        is_silent = now - lanes["heard"] >= max(0.5 / self._rules.hours, 2)
        is_missed = (lanes["label"] > 0) & (lanes["slots"] > 1) & (is_silent | is_dead & (lanes["usual"] > 0))
        at = np.arange(sensors), is_missed.argmax(axis=1)
        since = np.where(is_silent, lanes["heard"], lanes["counted"])[at].astype(np.int64) + 1
        return lanes["label"][at] - np.int64(1), since * is_missed.any(axis=1)

    def state(self) -> State:
        return {"sensors": columns_of(self._sensors), "lanes": columns_of(self._lanes)} if self.completes else {}

    def restore(self, state: State, sensors: int) -> None:
        if self.completes:
            self._sensors = table_of("the lanes' sensors'", state["sensors"], _SENSOR, sensors)
            self._lanes = table_of("the lanes'", state["lanes"], _LANE, sensors, MOST_LANES)
