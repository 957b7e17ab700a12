"""Readings as columns, and the queue in which they wait for their slot."""

import zlib
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from stream_tatsi.arrays import Array, Bools, Floats, Ints, State, check_indices, shaped


def _numbered(ids: Array) -> State:
    names: dict[str, int] = {}
    codes = np.array([names.setdefault(sensor, len(names)) for sensor in ids.tolist()], np.int32)
    return {"names": list(names), "codes": codes}


@dataclass(frozen=True)
class Readings:
    """One array for each field. A new field needs only its line here, its type in TYPES, and a migration."""

    ids: Array  # of str objects
    times: Ints  # milliseconds since the epoch
    speeds: Floats
    counts: Floats  # the vehicles behind each, and so its weight; 1 where that is not known
    lanes: Array  # see `lane_number`

    TYPES: ClassVar[dict[str, type]] = {
        "ids": object, "times": np.int64, "speeds": np.float32, "counts": np.float32, "lanes": np.uint16,
    }  # fmt: skip

    def __len__(self) -> int:
        return len(self.times)

    def pick(self, which: Array | slice) -> Self:
        return type(self)(*(getattr(self, name)[which] for name in self.TYPES))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        if not parts:
            return cls(*(np.zeros(0, kind) for kind in cls.TYPES.values()))
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in cls.TYPES))

    def state(self) -> State:
        return {name: getattr(self, name) for name in self.TYPES if name != "ids"} | _numbered(self.ids)

    @classmethod
    def restore(cls, state: State) -> Self:
        codes = shaped("waiting readings' sensors", state["codes"], np.int32, None)
        check_indices("a waiting reading's sensor", codes, 0, len(state["names"]))
        columns: dict[str, Any] = {"ids": np.array(state["names"], object)[codes]}
        for field in fields(cls)[1:]:
            name = field.name
            columns[name] = shaped(f"waiting readings' {name}", state[name], cls.TYPES[name], len(codes))
        return cls(**columns)


class Reading(NamedTuple):
    """One row of `Deliveries`, as the decoder finds it."""

    sensor: str
    time: int
    speed: float
    offset: int
    record_time: int
    vehicles: float = 1.0
    lane: int = 0


@dataclass(frozen=True)
class Deliveries(Readings):
    """Readings with the Kafka records that brought them."""

    offsets: Ints
    record_times: Ints  # the record's own timestamp

    TYPES: ClassVar[dict[str, type]] = Readings.TYPES | {"offsets": np.int64, "record_times": np.int64}

    @classmethod
    def of(cls, rows: list[Reading]) -> "Deliveries":
        if not rows:
            return cls.joined([])
        ids, times, speeds, offsets, record_times, counts, lanes = zip(*rows, strict=True)
        # Whatever lies beyond these bounds is refused later all the same.
        moments = np.clip(np.array(times, np.float64), -(2.0**52), 2.0**52).astype(np.int64)
        stamps = np.array(record_times, np.int64).clip(0, 2**52)
        values = as_speeds(speeds), as_counts(counts), np.array(lanes, np.uint16)
        return cls(np.array(ids, object), moments, *values, np.array(offsets, np.int64), stamps)

    @property
    def readings(self) -> Readings:
        return Readings(*(getattr(self, name) for name in Readings.TYPES))


def as_speeds(values: Any) -> Floats:
    """As float32. What lies beyond its range is clipped, and is still judged no reading or implausible."""
    return np.asarray(np.clip(np.asarray(values, np.float64), -1, 1e30), np.float32)


def as_counts(values: Any) -> Floats:
    """As float32, with 1 for a count that is missing."""
    counts = np.asarray(values, np.float64)
    return np.where(np.isnan(counts), 1, counts.clip(0, 1e9)).astype(np.float32)


def unweighted(size: int) -> tuple[Floats, Array]:
    """The counts and lanes of readings that have neither."""
    return np.ones(size, np.float32), np.zeros(size, np.uint16)


@lru_cache(maxsize=4096)
def lane_number(label: str) -> int:
    """Sixteen bits that tell a sensor's lanes apart. A number stands for itself, so that a replay keeps it.

    >>> lane_number("2"), lane_number("2.0"), lane_number(""), lane_number("left") == lane_number("right")
    (2, 2, 0, False)
    """
    text = label.strip().removesuffix(".0")
    if text.isdecimal() and len(text) <= 5 and int(text) < 2**16:
        return int(text)
    return zlib.crc32(text.encode(errors="replace")) % 2**16


class Queue:
    """Readings filed under the slot in which they take effect."""

    def __init__(self) -> None:
        self._slots: dict[int, list[Readings]] = {}
        self.size = 0

    def __contains__(self, slot: int) -> bool:
        return slot in self._slots

    def earliest(self) -> int | None:
        return min(self._slots, default=None)

    def add(self, slots: Ints, readings: Readings, which: Bools | None = None) -> None:
        """Keeps copies of these readings, or of some of them."""
        order = np.arange(len(slots)) if which is None else which.nonzero()[0]
        if not len(order):
            return
        order = order[slots[order].argsort(kind="stable")]
        slots, readings = slots[order], readings.pick(order)
        starts = [0, *(np.flatnonzero(slots[1:] != slots[:-1]) + 1).tolist()]
        for start, end in zip(starts, [*starts[1:], len(slots)], strict=True):
            parts = self._slots.setdefault(int(slots[start]), [])
            parts.append(readings.pick(slice(start, end)))
            # A trickle of single readings is joined as it grows, each reading a logarithmic number of times.
            while len(parts) > 1 and len(parts[-2]) <= len(parts[-1]) < 4096:
                parts[-2:] = [Readings.joined(parts[-2:])]
        self.size += len(slots)

    def take(self, slot: int) -> list[Readings]:
        parts = self._slots.pop(slot, [])
        self.size -= sum(map(len, parts))
        return parts

    def take_all(self) -> list[Readings]:
        return [part for slot in list(self._slots) for part in self.take(slot)]

    def state(self) -> State:
        readings = Readings.joined([part for parts in self._slots.values() for part in parts])
        sizes = [sum(map(len, parts)) for parts in self._slots.values()]
        return readings.state() | {"slots": np.repeat(np.array(list(self._slots), np.int64), sizes)}

    def restore(self, state: State) -> None:
        readings = Readings.restore(state)
        self.add(shaped("waiting readings' slots", state["slots"], np.int64, len(readings)), readings)
