"""A reading, as every way in gives it to the engine.

A reading says which sensor and lane it is from, which period it covers, its value in the installation's unit, and how
far it was measured. Readings travel as columns, with one array for each of those parts.
"""

import re
import zlib
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np

from stream_tatsi.numerics.arrays import Array, Bools, Floats, Ints, State, check_indices, shaped

OFFSETS = 2**44  # No partition has this many offsets.

NO_VALUE = -1.0  # A reading with this value only tells the time, or that its lane is faulty.

# A lane is a number of sixteen bits: see `lane_number`.
WHOLE_STATION = 0
LANE_ZERO = 2**16 - 1  # This stands for a lane that the source numbers 0.
_LONGEST_LANE_LABEL = 64
_WORDS_FOR_ALL_LANES = re.compile(r"|all|all[ _-]?lanes|total|sum|station|alle|gesamt|summe|totaal|totale|tous")

# A duration is in milliseconds, or it is one of these three.
NO_DURATION = 0  # The reading is of one instant, as a single vehicle is.
UNKNOWN_DURATION = -1  # The sensor's own spacing will tell.
UNKNOWN_DURATION_TO_END = -2  # The same, but the reading's time is the last millisecond of its period.
LONGEST_DURATION = 86_400_000

# These are the bits of a reading's flags.
CORRECTION = 1  # It takes the place of what its cell held.
RATE = 2  # Its vehicles are given for an hour.
INCONSISTENT = 4  # Its lane's flow and occupancy contradict each other.
FAULTY = 8  # Its lane reported, but the value cannot be used.
STANDSTILL = 16  # Its speed of zero is a measurement.
UNIT_STATED = 32  # The source or the settings said which unit its speed or occupancy is in.

# What the less usual parts of a reading are when the source says nothing of them.
USUAL_DETAILS: dict[str, float] = {
    "vehicles": np.nan,
    "lanes": WHOLE_STATION,
    "durations": UNKNOWN_DURATION,
    "estimated": 0,
    "flags": 0,
}


@dataclass(frozen=True)
class Readings:
    """Readings of one measure. A new field needs its line here, its type in TYPES, and a migration."""

    ids: Array  # The sensors' ids, as str objects.
    times: Ints  # When each period starts, in milliseconds since the epoch.
    values: Floats  # Speeds, flows or occupancies.
    vehicles: Floats  # The vehicles that were counted beside a speed or an occupancy, or NaN.
    lanes: Array
    durations: Array
    estimated: Array  # The percentage of each value that is the publisher's own estimate.
    flags: Array

    TYPES: ClassVar[dict[str, type]] = {
        "ids": object,
        "times": np.int64,
        "values": np.float32,
        "vehicles": np.float32,
        "lanes": np.uint16,
        "durations": np.int32,
        "estimated": np.uint8,
        "flags": np.uint8,
    }

    def __len__(self) -> int:
        return len(self.times)

    @classmethod
    def of(cls, ids: Array, times: Ints, values: Floats, **others: Any) -> Self:
        """Make readings from columns. Any other field may be one value for all, and a detail may be left out."""
        columns: dict[str, Any] = {}
        fields: dict[str, Any] = USUAL_DETAILS | others | {"times": times, "values": values}
        for name, given in fields.items():
            kind = cls.TYPES[name]
            columns[name] = np.asarray(given, kind) if np.ndim(given) else np.full(len(ids), given, kind)
        return cls(ids=ids, **columns)

    def are(self, flag: int) -> Bools:
        """Tell which readings have this flag."""
        return np.asarray(self.flags & flag != 0)

    def columns(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in self.TYPES}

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
        """Each id is stored once, and the readings refer to it by a code."""
        names: dict[str, int] = {}
        columns = self.columns()
        codes = [names.setdefault(sensor, len(names)) for sensor in columns.pop("ids").tolist()]
        return columns | {"names": list(names), "codes": np.array(codes, np.int32)}

    @classmethod
    def restore(cls, state: State) -> Self:
        codes = shaped("waiting readings' sensors", state["codes"], np.int32, None)
        check_indices("a waiting reading's sensor", codes, 0, len(state["names"]))
        columns: dict[str, Any] = {"ids": np.array(state["names"], object)[codes]}
        for name, kind in cls.TYPES.items():
            if name != "ids":
                columns[name] = shaped(f"waiting readings' {name}", state[name], kind, len(codes))
        return cls(**columns)


@dataclass(frozen=True)
class Deliveries(Readings):
    """Readings with the Kafka records that brought them."""

    offsets: Ints
    record_times: Ints  # The records' own timestamps.

    TYPES: ClassVar[dict[str, type]] = Readings.TYPES | {"offsets": np.int64, "record_times": np.int64}


@dataclass(frozen=True)
class Filed(Readings):
    """Readings that wait for their slot to close."""

    # This is partition * OFFSETS + offset. A reading that came in no record has 0, or if it is a correction, a number
    # that rises from call to call.
    origins: Ints

    TYPES: ClassVar[dict[str, type]] = Readings.TYPES | {"origins": np.int64}

    @classmethod
    def from_readings(cls, readings: Readings, origins: Ints | None = None) -> "Filed":
        columns = {name: getattr(readings, name) for name in Readings.TYPES}
        return cls(**columns, origins=np.zeros(len(readings), np.int64) if origins is None else origins)


@lru_cache(maxsize=4096)
def lane_number(label: str) -> int:
    """Turn a lane's label into sixteen bits. A number stands for itself, so that a replay keeps it.

    >>> lane_number("2"), lane_number("2.0"), lane_number("left") == lane_number("right")
    (2, 2, False)
    >>> lane_number("") == lane_number("Total") == WHOLE_STATION != lane_number("0")
    True
    """
    text = label[:_LONGEST_LANE_LABEL].strip().removesuffix(".0")
    if _WORDS_FOR_ALL_LANES.fullmatch(text.lower()):
        return WHOLE_STATION
    is_number = text.isdecimal() and len(text) <= 5 and int(text) <= LANE_ZERO
    number = int(text) if is_number else zlib.crc32(text.encode(errors="replace")) % 2**16
    return number or LANE_ZERO
