"""From format 3 to format 4, in which a reading has a period and a quality, and a station's total is not a lane."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import zstandard

from stream_tatsi.numerics.arrays import Array, State

_TICKS = 65_535
_SLOT_UNITS = {"d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000}
_ROW_BITS = 20
_LANE_ZERO = 2**16 - 1
_UNKNOWN_DURATION = -1
_CORRECTION = 1
_RATE = 2
_INCONSISTENT = 4
_MOST_ODD_STEPS = 0.25


def _unpacked(array: Array, kind: type) -> Array:
    return np.frombuffer(zstandard.decompress(array.tobytes()), kind) if array.dtype == np.uint8 else array.ravel()


def _flags_in(counts: Array) -> Array:
    """Beside a flow or an occupancy, format 3 had 1 plus 1 for a rate, and plus 2 for an inconsistent lane."""
    return np.asarray(_RATE * (counts % 2 == 0) + _INCONSISTENT * (counts > 2))


def _real_lanes(lanes: Array, owners: Array) -> Array:
    """Format 3 gave the number 0 both to a whole station and to a lane of that name, which has others beside it."""
    has_others = np.isin(owners, owners[lanes != 0])
    return np.where((lanes == 0) & has_others, _LANE_ZERO, lanes).astype(np.uint16)


def _readings(old: State, is_speed: bool) -> State:
    size = len(old["times"])
    counts = old["counts"]
    flags = _CORRECTION * old["replaces"] + (0 if is_speed else _flags_in(counts))
    same_moment = (old["codes"].astype(np.int64) << 42) + old["times"].clip(0, 2**42 - 1)
    return {name: part for name, part in old.items() if name not in ("speeds", "counts", "replaces")} | {
        "values": np.where(counts == 0, np.float32(-1), old["speeds"]),
        "vehicles": np.where(is_speed & (counts != 1), counts, np.float32(np.nan)),
        "lanes": _real_lanes(old["lanes"], same_moment),
        "durations": np.full(size, _UNKNOWN_DURATION, np.int32),
        "estimated": np.zeros(size, np.uint8),
        "flags": flags.astype(np.uint8),
    }


class _Grid:
    """Slots as the stored engine had them."""

    def __init__(self, identity: State) -> None:
        slot = identity["time.slot"]
        self.slot_ms = round(float(slot[:-1]) * _SLOT_UNITS[slot[-1]])
        new_year = datetime(2020, 1, 1, tzinfo=ZoneInfo(identity["time.timezone"]))
        self._origin = int(new_year.timestamp()) * 1000 % self.slot_ms

    def time_of(self, slots: Array) -> Array:
        return self._origin + np.rint(slots * float(self.slot_ms)).astype(np.int64)

    def periods(self, sensors: State) -> Array:
        """Return the period that each sensor was known to report at, or 0."""
        is_regular = (sensors["steps"] >= 2) & (sensors["odd"] <= _MOST_ODD_STEPS) & (sensors["step"] > 0)
        readings_a_slot = np.rint(1 / np.where(is_regular, sensors["step"], 1)).clip(1)
        return np.where(is_regular, self.slot_ms / readings_a_slot, 0).astype(np.int32)


def _block(old: State, grid: _Grid, unit: str, periods: Array | None, lasting: Array) -> State:
    """`periods` is None for speeds, whose parts still start at their ticks."""
    sizes = np.diff(old["starts"]).astype(np.int32)
    keys = old["keys"].repeat(sizes)
    size = len(keys)
    starts = _unpacked(old["ticks"], np.uint16).astype(np.int64)
    values = _unpacked(old["speeds"], np.float32)
    counts = old["counts"] if len(old["counts"]) else np.ones(size, np.float32)
    lanes = _real_lanes(old["lanes"] if len(old["lanes"]) else np.zeros(size, np.uint16), (keys << 16) + starts)
    durations = np.zeros(size, np.int32)
    flags = np.zeros(size, np.uint16)
    if periods is not None:
        durations = periods[keys & (1 << _ROW_BITS) - 1]
        starts = np.rint(np.maximum(starts - 1, 0) * grid.slot_ms / _TICKS / 1000).astype(np.int64) * 1000
        # Format 3 counted each reading wholly in the slot of its time.
        starts = np.minimum(starts - starts % np.maximum(durations, 1), grid.slot_ms - 1000)
        flags = _flags_in(counts).astype(np.uint16)
        is_rate = (flags & _RATE != 0) & (durations > 0) & (unit == "vehicles")
        values = np.where(is_rate, values * durations / _SLOT_UNITS["h"], values).astype(np.float32)
        counts = np.ones(size, np.float32)
    columns = starts.astype(np.int32), durations, values, counts, lanes, np.zeros(size, np.uint8), flags
    data = zstandard.compress(b"".join(column.tobytes() for column in columns))
    return {"keys": old["keys"], "sizes": sizes, "lasting": lasting, "data": np.frombuffer(data, np.uint8)}


def _lanes(old: State, grid: _Grid, highest: Array) -> State:
    """The first place is now the whole station's. `highest` is each sensor's highest flow, in vehicles an hour."""
    lanes = {name: np.pad(column, [(0, 0), (1, 0)]) for name, column in old["lanes"].items()}
    labels = lanes["label"]
    last_of_lanes = np.where(labels > 1, lanes["heard"], -np.inf).max(axis=1, keepdims=True)
    is_zero = labels == 1
    is_lane_zero = is_zero & (np.abs(lanes["heard"] - last_of_lanes) < 1)
    rows, places = np.nonzero(is_zero & ~is_lane_zero)
    for column in lanes.values():
        column[rows, 0] = column[rows, places]
        column[rows, places] = 0
    labels[is_lane_zero] = _LANE_ZERO + 1

    heard = grid.time_of(lanes["heard"])
    first = heard - np.where(lanes["slots"] > 1, 2 * _SLOT_UNITS["d"], 0)  # It was established, and not new.
    until = heard + grid.periods(old["sensors"])[:, None].clip(1)
    is_weighed = (old["sensors"]["weighings"] > 0)[:, None] & (labels > 1)
    table = {"label": labels, "first": first, "latest": heard, "until": until, "sound_until": until}
    table |= {"counted": grid.time_of(lanes["counted"]), "usual": lanes["usual"], "is_weighed": is_weighed}
    table["highest"] = np.broadcast_to(highest[:, None], labels.shape)
    is_taken = labels > 0
    width = int(np.flatnonzero(is_taken.any(axis=0)).max(initial=0)) + 1
    for name, column in table.items():
        table[name] = np.where(is_taken, column, np.zeros_like(column))[:, :width].copy()

    sensors = old["sensors"]
    has_lanes = (labels > 1).any(axis=1)
    return {
        "lanes": table,
        "sensors": {
            "first": np.where(has_lanes, np.where(labels > 1, first, 2**62).min(axis=1), 0),
            "weighed": grid.time_of(sensors["weighed"]),
            "weighings": sensors["weighings"],
            "checked": grid.time_of(np.floor(sensors["heard"])),
            "inconsistent_lane": np.maximum(sensors["unsound"] - 1, 0),
            "inconsistent_since": np.where(sensors["unsound_from"], grid.time_of(sensors["unsound_from"]), 0),
        },
    }


def _highest_values(engine: State) -> Array:
    highest = np.zeros(len(engine["roster"]["ids"]), np.float32)
    for day in engine["window"]["days"].values():
        own = highest[: day["speeds"].shape[1]]
        own[:] = np.fmax(own, np.fmax.reduce(day["speeds"], axis=0))
    return highest


def _nothing(**kinds: type) -> State:
    return {name: np.zeros(0, kind) for name, kind in kinds.items()}


def _merger(engine: State) -> State:
    grid = _Grid(engine["identity"])
    unit = engine["identity"]["input.unit"]
    old_lanes = engine.get("lanes")
    periods = grid.periods(old_lanes["sensors"]) if old_lanes else None
    recent = {
        closed: _block(kept, grid, unit, periods, np.full(len(kept["keys"]), periods is not None))
        for closed, kept in engine["merger"].items()
    }
    merger: State = {"kept": {"recent": recent, "lasting": []}}
    if not old_lanes:
        return merger

    highest = _highest_values(engine)
    readings = _nothing(lanes=np.int64, times=np.int64, durations=np.int32, values=np.float32, vehicles=np.float32)
    readings |= _nothing(estimated=np.uint8, flags=np.uint16, origins=np.int64)
    ahead = _nothing(keys=np.int64, starts=np.int32, durations=np.int32, values=np.float32, weights=np.float32)
    ahead |= _nothing(lanes=np.uint16, estimated=np.uint8, flags=np.uint16)
    return merger | {
        "lanes": _lanes(old_lanes, grid, highest * np.float32(_SLOT_UNITS["h"] / grid.slot_ms)),
        "spacing": {"readings": readings} | _nothing(mark_ends=np.bool_, is_settled=np.bool_, periods=np.int32),
        "ahead": ahead,
        "has_seen_percentages": bool((highest > 1).any()),
    }


def _engine(old: State, is_speed: bool) -> State:
    intake = old["intake"] | {name: _readings(old["intake"][name], is_speed) for name in ("due", "late")}
    return {name: part for name, part in old.items() if name != "lanes"} | {
        "intake": intake,
        "merger": _merger(old),
        "exhibits": old.get("exhibits", {}),
        "readings_state_unit": False,
    }


def migrate(state: State) -> State:
    if state["engine"] is None:  # A shard that has been reset has no readings either.
        return state
    is_speed = state["engine"]["identity"]["input.unit"] not in ("vehicles", "%")
    migrated = state | {"engine": _engine(state["engine"], is_speed)}
    if "topic" not in state:  # It is a saved `Imputer`.
        migrated["habits"] = {}
    if "clocks" in state:
        migrated["clocks"] = {
            partition: clock | {name: _readings(clock[name], is_speed) for name in ("unread", "held", "kept")}
            for partition, clock in state["clocks"].items()
        }
    return migrated
