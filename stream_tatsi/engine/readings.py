"""Readings as columns."""

import zlib
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from stream_tatsi.numerics.arrays import Array, Bools, Floats, Ints, State, check_indices, shaped

OFFSETS = 2**44  # more than a partition has
# Flows and occupancies are not weighted, so their `counts` are 1 plus any of these notes.
RATE, INCONSISTENT = 1, 2  # it is given for an hour; it and the other of the two contradict each other


def are_rates(counts: Any) -> Any:
    return counts % 2 == 0


def are_inconsistent(counts: Any) -> Any:
    return counts > INCONSISTENT


def _numbered(ids: Array) -> State:
    names: dict[str, int] = {}
    codes = np.array([names.setdefault(sensor, len(names)) for sensor in ids.tolist()], np.int32)
    return {"names": list(names), "codes": codes}


@dataclass(frozen=True)
class Readings:
    """One array for each field. A new field needs only its line here, its type in TYPES, and a migration."""

    ids: Array  # of str objects
    times: Ints  # milliseconds since the epoch
    speeds: Floats  # or the values of another measure, here and throughout the engine and the model
    counts: Floats  # the vehicles behind each, and so its weight; 1 where that is not known
    lanes: Array  # see `lane_number`
    replaces: Bools  # whether it is a correction

    TYPES: ClassVar[dict[str, type]] = {
        "ids": object, "times": np.int64, "speeds": np.float32, "counts": np.float32, "lanes": np.uint16,
        "replaces": np.bool_,
    }  # fmt: skip

    def __len__(self) -> int:
        return len(self.times)

    @staticmethod
    def plain(ids: Array, times: Ints, speeds: Floats) -> "Readings":
        return Readings(ids, times, speeds, *unweighted(len(ids)), np.zeros(len(ids), np.bool_))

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


class DecodedReading(NamedTuple):
    """One row of `Deliveries`, as the decoder finds it."""

    sensor: str
    time: int
    speed: float
    offset: int
    record_time: int
    vehicles: float = 1.0
    lane: int = 0
    replaces: bool = False


@dataclass(frozen=True)
class Deliveries(Readings):
    """Readings with the Kafka records that brought them."""

    offsets: Ints
    record_times: Ints  # the record's own timestamp

    TYPES: ClassVar[dict[str, type]] = Readings.TYPES | {"offsets": np.int64, "record_times": np.int64}

    @classmethod
    def of(cls, rows: list[DecodedReading]) -> "Deliveries":
        if not rows:
            return cls.joined([])
        ids, times, speeds, offsets, record_times, counts, lanes, replaces = zip(*rows, strict=True)
        # Whatever lies beyond these bounds is refused later all the same.
        moments = np.clip(np.array(times, np.float64), -(2.0**52), 2.0**52).astype(np.int64)
        stamps = np.array(record_times, np.int64).clip(0, 2**52)
        values = as_speeds(speeds), as_counts(counts), np.array(lanes, np.uint16), np.array(replaces, np.bool_)
        return cls(np.array(ids, object), moments, *values, np.array(offsets, np.int64), stamps)


@dataclass(frozen=True)
class Filed(Readings):
    """Readings that wait for their slot."""

    origins: Ints  # partition * OFFSETS + offset. Without a record: 0, or rising from call to call for corrections

    TYPES: ClassVar[dict[str, type]] = Readings.TYPES | {"origins": np.int64}

    @classmethod
    def of(cls, readings: Readings, origins: Ints | None = None) -> "Filed":
        columns = {name: getattr(readings, name) for name in Readings.TYPES}
        return cls(**columns, origins=np.zeros(len(readings), np.int64) if origins is None else origins)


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
