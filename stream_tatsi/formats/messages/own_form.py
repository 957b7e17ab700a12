"""Readings as messages in our own form, which `poll` and `replay` send.

Such a message says all that is known of its readings, so a daemon reads it alike whatever its own settings are.
"""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.readings import (
    CORRECTION,
    FAULTY,
    INCONSISTENT,
    NO_VALUE,
    RATE,
    STANDSTILL,
    UNIT_STATED,
    UNKNOWN_DURATION,
    UNKNOWN_DURATION_TO_END,
    WHOLE_STATION,
    Readings,
)
from stream_tatsi.formats.messages.fields import CONTRADICTS, FLOW_RATE, MAX_LANES, OWN
from stream_tatsi.numerics.arrays import Ints
from stream_tatsi.settings.measures import FLOW, OCCUPANCY, SPEED

quoted = lru_cache(maxsize=65_536)(json.dumps)

_Members = dict[str, str]  # The members of a JSON object, with their values as JSON.


class InputText(NamedTuple):
    """One sensor's readings of one period."""

    sensor: str
    text: str
    time: int
    readings: int


class _Head(NamedTuple):
    """What the readings of one message share."""

    time: int
    is_correction: bool
    sensor: str
    duration: int
    is_whole_station: bool


def input_texts(by_measure: Mapping[str, Readings], unit: str, marked: bool = True) -> Iterator[InputText]:
    """Write readings in order of time. `unit` is that of the speeds which are flagged as having one.

    A sensor's lanes of one period go together, each with all its measures. Unless `marked`, a reading that has nothing
    but a speed does not say that it is in our own form.
    """
    lanes: dict[_Head, dict[tuple[int, int], _Members]] = {}
    sizes = Counter[_Head]()
    has_unit: set[_Head] = set()
    periods = _periods_of_counts(by_measure)
    for measure, readings in by_measure.items():
        seen = Counter[tuple[_Head, int]]()
        columns = _heads(readings), readings.lanes.tolist(), _members(readings, measure), readings.flags.tolist()
        for head, lane, members, flags in zip(*columns, strict=True):
            if measure == SPEED and head.duration == UNKNOWN_DURATION and periods:
                head = head._replace(duration=periods.get((head.sensor, head.time), UNKNOWN_DURATION))
            seen[head, lane] += 1  # A second value for a lane is listed apart, with the same number.
            sizes[head] += 1
            known = lanes.setdefault(head, {}).setdefault((lane, seen[head, lane]), {})
            # The flow that an occupancy is checked by does not take the place of one that is sent for itself.
            known.update(members | known if measure == OCCUPANCY else members)
            if measure == SPEED and flags & UNIT_STATED:
                has_unit.add(head)

    stamps = _stamps(np.unique([head.time + (head.duration == UNKNOWN_DURATION_TO_END) for head in lanes]))
    for head in sorted(lanes, key=lambda head: head[:2]):
        shared = _shared_members(head, unit if head in has_unit else None)
        bodies = list(_bodies(head, lanes[head]))
        if marked or shared or any(len(body) > 1 or SPEED not in body for body in bodies):
            shared[OWN] = "1"
        if head.is_correction:
            shared["replace"] = "true"
        stamp = stamps[head.time + (head.duration == UNKNOWN_DURATION_TO_END)]
        start = {"sensor_id": quoted(head.sensor), "timestamp": f'"{stamp}"'}
        for number, body in enumerate(bodies):
            yield InputText(head.sensor, _object(start | body | shared), head.time, 0 if number else sizes[head])


def _periods_of_counts(by_measure: Mapping[str, Readings]) -> dict[tuple[str, int], int]:
    """Return the durations of flows and occupancies by sensor and time, so that a speed can share their message."""
    periods: dict[tuple[str, int], int] = {}
    for measure, readings in by_measure.items():
        if measure != SPEED and SPEED in by_measure:
            known = readings.pick(readings.durations >= 0)
            moments = zip(known.ids.tolist(), known.times.tolist(), strict=True)
            periods.update(zip(moments, known.durations.tolist(), strict=True))
    return periods


def _heads(readings: Readings) -> Iterator[_Head]:
    columns = (
        readings.times,
        readings.are(CORRECTION),
        readings.ids,
        readings.durations,
        readings.lanes == WHOLE_STATION,
    )
    return map(_Head, *(column.tolist() for column in columns))


def _members(readings: Readings, measure: str) -> Iterator[_Members]:
    values = np.where(readings.are(FAULTY), np.float32(NO_VALUE), readings.values).astype(str).tolist()
    counts = readings.vehicles.astype(str).tolist()
    for value, count, estimated, flags in zip(
        values, counts, readings.estimated.tolist(), readings.flags.tolist(), strict=True
    ):
        flow_name = FLOW_RATE if flags & RATE else FLOW
        members = {flow_name if measure == FLOW else measure: value}
        if count != "nan":
            members["count" if measure == SPEED else flow_name] = count
        if 0 < estimated < 100:
            members["observed"] = f"{1 - estimated / 100:.2f}"
        if flags & STANDSTILL:
            members["standstill"] = "true"
        if flags & INCONSISTENT and measure == FLOW:
            members[CONTRADICTS + FLOW] = "true"
        yield members


def _shared_members(head: _Head, unit: str | None) -> _Members:
    members = {}
    if head.duration >= 0:
        members["duration"] = f"{head.duration / 1000:.3f}".rstrip("0").rstrip(".")
    elif head.duration == UNKNOWN_DURATION_TO_END:
        members["time_marks"] = '"end"'
    if unit is not None:
        members["unit"] = quoted(unit)
    return members


def _bodies(head: _Head, lanes: dict[tuple[int, int], _Members]) -> Iterator[_Members]:
    if head.is_whole_station:
        yield from lanes.values()
        return
    texts = [_object({"lane": str(lane)} | members) for (lane, _), members in lanes.items()]
    for first in range(0, len(texts), MAX_LANES):
        yield {"lanes": f"[{','.join(texts[first : first + MAX_LANES])}]"}


def _object(members: _Members) -> str:
    return "{" + ",".join([f'"{name}":{value}' for name, value in members.items()]) + "}"


def _stamps(times: Ints) -> dict[int, str]:
    """Sensors share their times, so each is written out once."""
    texts = np.datetime_as_string(times.astype(np.int64).astype("datetime64[ms]"), timezone="UTC").tolist()
    return {time: text.replace(".000Z", "Z") for time, text in zip(times.tolist(), texts, strict=True)}
