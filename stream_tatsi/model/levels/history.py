"""Each sensor's level, and its earlier spells at other levels."""

import numpy as np

from stream_tatsi.model.levels import evidence
from stream_tatsi.model.levels.evidence import QUEUE_HOURS, SENSOR
from stream_tatsi.numerics.arrays import NEVER, Array, Bools, Floats, Ints, State, columns_of, resized, table_of

_SPELL = np.dtype([("row", "i8"), ("first", "i8"), ("end", "i8"), ("level", "f8")])
_FASTEST = np.float32(1.3)  # times a sensor's free-flow speed
_SHIFT, _SHIFT_HOURS, _LIKELY = 0.25, 4.0, -0.5  # for a sensor's status: about a fifth down; and odds


def factors_in(records: Array, rows: Ints | slice, slots: Ints | int) -> Floats:
    level, before, since = (records[name][rows] for name in ("level", "before", "since"))
    return np.asarray(np.exp(np.where(slots >= since, level, before)), np.float32)


class Levels:
    def __init__(self, slot_hours: float, window_slots: int) -> None:
        self._hours, self._window_slots = slot_hours, window_slots
        self.records, self._spells = np.zeros(0, SENSOR), np.zeros(0, _SPELL)

    def reset(self, rows: Ints, sensors: int) -> None:
        self.records = resized(self.records, sensors, 0)
        self.records[rows] = 0
        self._spells = self._spells[~np.isin(self._spells["row"], rows)]

    def factors(self, rows: Ints | slice, slots: Ints | int) -> Floats:
        """What these recent cells' speeds are to be divided by."""
        return factors_in(self.records, rows, slots)

    def for_neighbours(self, rows: Ints | slice, slots: Ints | int, speeds: Floats, tops: Floats) -> Floats:
        """Speeds over their levels, less what is only a low level that has ended unnoticed so far."""
        return np.asarray(np.minimum(speeds, np.maximum(speeds * self.factors(rows, slots), _FASTEST * tops)))

    def spells(self) -> list[tuple[int, int, int, float]]:
        """For every stretch whose factor is not 1: the row, its first slot and its end, and the factor."""
        rows = np.flatnonzero(self.records["level"])
        present = zip(rows.tolist(), *(self.records[name][rows].tolist() for name in ("since", "level")), strict=True)
        spells = [*self._spells.tolist(), *((row, since, -NEVER, level) for row, since, level in present)]
        return [(row, first, end, float(np.exp(level))) for row, first, end, level in spells]

    def departures(self) -> tuple[Array, Ints]:
        """How far each sensor is from its usual level, and since when. A likely change counts as made."""
        records = self.records
        is_likely = (records["support"] > 0) & (records["odds"] > _LIKELY) & (records["change_hours"] >= _SHIFT_HOURS)
        since = np.where(is_likely & (records["level"] == records["usual"]), records["change_from"], records["since"])
        return records["level"] + is_likely * records["change"] - records["usual"], since

    def shifted(self) -> Bools:
        """Far from the usual level, and for longer than most queues last."""
        departures, since = self.departures()
        has_lasted = (self.records["heard"] + 1 - since) * self._hours >= _SHIFT_HOURS
        return np.asarray(has_lasted & (np.abs(departures) > _SHIFT))

    def settle(self) -> Ints:
        """Take up the changes that are no longer in doubt. Returns their rows."""
        evidence.settled(self.records, levels := np.empty(len(self.records)))
        for row in (rows := np.flatnonzero(levels == levels)).tolist():
            self._change(row, levels[row], self.records["change_from"][row])
        return rows

    def follow_works(self, rows: Ints, firsts: Ints, ends: Ints) -> None:
        """These are the roadworks that are going on."""
        self.records["works_end"] = 0
        self.records["works_from"][rows], self.records["works_end"][rows] = firsts, ends

    def end_works(self, row: int, first: int, end: int) -> bool:
        """Back to the usual level, if the present one came with these works. Returns whether it did."""
        record = self.records[row]
        if record["change_from"] < end:
            record["support"] = 0
        if came := record["level"] != record["usual"] and first - 24 / self._hours <= record["since"] < end:
            self._change(row, record["usual"], end)
            record["is_told"] = True
        return bool(came)

    def forget(self, rows: Ints, first: int, end: int) -> None:
        """The changes that were found in these slots, whose readings are not what they were."""
        spells, records = self._spells, self.records
        self._spells = spells[~(np.isin(spells["row"], rows) & (spells["first"] < end) & (spells["end"] > first))]
        found = rows[(records["since"][rows] >= first - 1 / self._hours) & (records["since"][rows] < end)]
        records["level"][found] = records["before"][found] = records["usual"][found]
        records["left"][found] = 0
        records["support"][rows] = records["heard"][rows] = 0

    def _change(self, row: int, level: float, slot: int) -> None:
        record = self.records[row]
        slot = max(slot, record["since"])
        # A spell of a few hours was ordinary traffic, and belongs in the typical day as it was.
        has_passed = (
            level == record["usual"] == record["before"] and (slot - record["since"]) * self._hours < QUEUE_HOURS
        )
        record["best_chance"] = record["is_told"] = 0
        if record["level"] == record["usual"]:
            record["left"] = slot
        if has_passed:
            record["false_alarms"] += 1
            record["level"] = level
        if record["level"]:
            kept = self._spells[self._spells["end"] > slot - self._window_slots]
            self._spells = np.append(kept, np.array((row, record["since"], slot, record["level"]), _SPELL))
        record["before"], record["level"], record["since"] = record["level"], level, slot
        record["hours"], record["support"] = record["change_hours"], 0

    def state(self) -> State:
        return {"records": columns_of(self.records), "spells": self._spells.tolist()}

    def restore(self, state: State, sensors: int) -> None:
        self.records = table_of("the levels'", state["records"], SENSOR, sensors)
        self._spells = np.array(list(map(tuple, state["spells"])), _SPELL)
