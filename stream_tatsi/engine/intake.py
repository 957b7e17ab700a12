"""Readings that wait for their turn, and how a slot's readings become one speed a sensor."""

from typing import NamedTuple

import numpy as np

from stream_tatsi.arrays import Array, Floats, Ints, State
from stream_tatsi.model.numerics.compiled import kernel


class Readings(NamedTuple):
    ids: Array  # of str objects
    times: Ints  # milliseconds since the epoch
    speeds: Floats

    def pick(self, which: Array | slice) -> "Readings":
        return Readings(self.ids[which], self.times[which], self.speeds[which])

    @classmethod
    def joined(cls, parts: list["Readings"]) -> "Readings":
        if len(parts) == 1:
            return parts[0]
        parts = parts or [cls(np.zeros(0, object), np.zeros(0, np.int64), np.zeros(0, np.float32))]
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))


class Queue:
    """Readings filed under the slot in which they take effect, in the order they came."""

    def __init__(self) -> None:
        self._slots: dict[int, list[Readings]] = {}
        self.size = 0

    def __contains__(self, slot: int) -> bool:
        return slot in self._slots

    def earliest(self) -> int | None:
        return min(self._slots, default=None)

    def add(self, slots: Ints, readings: Readings) -> None:
        if not len(slots):
            return
        order = np.argsort(slots, kind="stable")
        slots, readings = slots[order], readings.pick(order)
        starts = [0, *(np.flatnonzero(slots[1:] != slots[:-1]) + 1).tolist()]
        for start, end in zip(starts, [*starts[1:], len(slots)], strict=True):
            parts = self._slots.setdefault(int(slots[start]), [])
            parts.append(readings.pick(slice(start, end)))
            if len(parts) > 256:  # a trickle of single readings
                parts[:] = [Readings.joined(parts)]
        self.size += len(slots)

    def take(self, slot: int) -> Readings:
        readings = Readings.joined(self._slots.pop(slot, []))
        self.size -= len(readings.times)
        return readings

    def state(self) -> State:
        readings = Readings.joined([part for parts in self._slots.values() for part in parts])
        sizes = [sum(len(part.times) for part in parts) for parts in self._slots.values()]
        names: dict[str, int] = {}
        codes = np.array([names.setdefault(sensor, len(names)) for sensor in readings.ids], np.int32)
        slots = np.repeat(np.array(list(self._slots), np.int64), sizes)
        return {"names": list(names), "codes": codes, "slots": slots, "times": readings.times,
                "speeds": readings.speeds}  # fmt: skip

    def restore(self, state: State) -> None:
        ids = np.array(state["names"], object)[state["codes"]]
        self.add(state["slots"], Readings(ids, state["times"], state["speeds"]))


@kernel
def _merge(rows: Ints, times: Ints, speeds: Floats, order: Ints, means: Floats, counts: Ints, kept: Array) -> None:
    total, before = 0.0, -1
    for n in order:
        same_sensor = before >= 0 and rows[n] == rows[before]
        if same_sensor and times[n] == times[before] and speeds[n] == speeds[before]:
            continue
        total = total + speeds[n] if same_sensor else float(speeds[n])
        counts[rows[n]] += 1
        means[rows[n]], kept[n], before = total / counts[rows[n]], True, n


def merge(rows: Ints, times: Ints, speeds: Floats, sensors: int) -> tuple[Floats, Ints, Array]:
    """Each sensor's mean and count of readings, and which readings were not exact repeats.

    Readings are summed in sorted order, so their order of arrival cannot change the last bit.
    """
    means, counts = np.full(sensors, np.nan, np.float32), np.zeros(sensors, np.int64)
    kept = np.zeros(len(rows), np.bool_)
    _merge(rows, times, speeds, np.lexsort((speeds, times, rows)), means, counts, kept)
    return means, counts, kept
