"""Readings from their arrival until the slot in which they take effect."""

from dataclasses import replace

import numpy as np

from stream_tatsi.engine.outcomes import Outcome, judge, show_faulty_lanes
from stream_tatsi.engine.readings import CORRECTION, FAULTY, Filed, Readings
from stream_tatsi.engine.roster import Roster
from stream_tatsi.engine.store.window import Window
from stream_tatsi.engine.time.slots import LATEST_MS, SlotGrid
from stream_tatsi.numerics.arrays import Array, Bools, Ints, State, shaped
from stream_tatsi.settings.measures import Measure

_JOINED_UP_TO = 4096  # readings


class _Queue:
    """Readings by the slot in which they take effect."""

    def __init__(self) -> None:
        self.slots: dict[int, list[Filed]] = {}
        self.size = 0

    def add(self, slots: Ints | int, readings: Filed, which: Bools | None = None) -> None:
        """Keeps copies of these readings, or of some of them."""
        order = np.arange(len(readings)) if which is None else which.nonzero()[0]
        if not len(order):
            return
        slots = np.broadcast_to(slots, len(readings))
        order = order[slots[order].argsort(kind="stable")]
        slots, readings = slots[order], readings.pick(order)
        starts = [0, *(np.flatnonzero(slots[1:] != slots[:-1]) + 1).tolist()]
        for start, end in zip(starts, [*starts[1:], len(slots)], strict=True):
            parts = self.slots.setdefault(int(slots[start]), [])
            parts.append(readings.pick(slice(start, end)))
            # A trickle of single readings is joined as it grows, each reading a logarithmic number of times.
            while len(parts) > 1 and len(parts[-2]) <= len(parts[-1]) < _JOINED_UP_TO:
                parts[-2:] = [Filed.joined(parts[-2:])]
        self.size += len(slots)

    def take(self, slot: int) -> list[Filed]:
        parts = self.slots.pop(slot, [])
        self.size -= sum(map(len, parts))
        return parts

    def everything(self) -> list[Filed]:
        return [part for parts in self.slots.values() for part in parts]

    def state(self) -> State:
        sizes = [sum(map(len, parts)) for parts in self.slots.values()]
        return Filed.joined(self.everything()).state() | {"slots": np.array(list(self.slots), np.int64).repeat(sizes)}

    def restore(self, state: State) -> None:
        readings = Filed.restore(state)
        self.add(shaped("waiting readings' slots", state["slots"], np.int64, len(readings)), readings)


class Intake:
    """Judges readings as they come, and keeps them until they are due.

    Which new sensors get the last free rows is settled only when their slot closes, by the readings' origins. Before
    that it would depend on how the partitions happened to be interleaved.
    """

    def __init__(self, measure: Measure, grid: SlotGrid, window: Window, roster: Roster) -> None:
        self._measure, self._grid, self._window, self._roster = measure, grid, window, roster
        self._due, self._late = _Queue(), _Queue()  # late readings move to the first when they have been previewed
        self._expected: set[str] = set()  # new sensors that there was room for when they came
        self._shut_out: list[Filed] = []
        self.is_overbooked = False  # whether there was none for some, since the last preview

    @property
    def size(self) -> int:
        return self._due.size + self._late.size

    @property
    def slots(self) -> set[int]:
        """In which some reading is due."""
        return self._due.slots.keys() | self._late.slots.keys()

    def has_late(self, slot: int) -> bool:
        return slot in self._late.slots

    def count_late(self, slot: int) -> int:
        """That are due in this slot, previewed or not."""
        parts, start = self._due.slots.get(slot, []) + self._late.slots.get(slot, []), self._grid.start_of(slot)
        return sum(int((part.times < start).sum()) for part in parts)

    def file(self, readings: Readings, open_slot: int | None, arrivals: Ints | None, origins: Ints | None) -> Array:
        """An `Outcome` for each. Without `origins` they are all of one stream, and TOO_MANY_SENSORS is final."""
        slots = self._grid.slots_of(readings.times)
        outcomes = judge(readings, self._measure)
        outcomes[readings.times < 0] = Outcome.TOO_OLD
        outcomes[readings.times >= LATEST_MS] = Outcome.FUTURE
        due = slots if arrivals is None else np.maximum(slots, arrivals)
        if open_slot is not None:
            due = np.maximum(due, open_slot)
        if len(late := np.flatnonzero((due > slots) & (outcomes == Outcome.ACCEPTED))):
            moments, which = np.unique(due[late], return_inverse=True)
            oldest = np.array([self._window.oldest_slot(slot) for slot in moments.tolist()])[which]
            outcomes[late] = np.where(slots[late] < oldest, Outcome.TOO_OLD, Outcome.LATE)
        usable = outcomes <= Outcome.LATE
        if beyond := self._expect(readings.ids[usable].tolist()):
            outcomes[usable & _among(readings, beyond)] = Outcome.TOO_MANY_SENSORS
            self.is_overbooked = origins is not None
        kept = outcomes <= Outcome.LATE if origins is None else usable
        # A faulty lane is filed too, so that its station's total is not taken for whole.
        if (faulty_lanes := show_faulty_lanes(readings, outcomes, self._measure) & (due == slots)).any():
            readings = replace(readings, flags=readings.flags | faulty_lanes * np.uint8(FAULTY))
            kept = kept | faulty_lanes
        corrects = readings.are(CORRECTION)
        if origins is None and corrects.any():  # as a message of their own, after all that wait
            latest = max((part.origins.max() for part in self._due.everything() + self._late.everything()), default=0)
            origins = corrects * np.int64(latest + 1)
        filed = Filed.from_readings(readings, origins)
        self._due.add(due, filed, kept & (due == slots))
        self._late.add(due, filed, kept & (due > slots))
        return outcomes

    def take(self, slot: int) -> Filed:
        """The readings that are due. Their sensors have rows from now on."""
        return self._admitted(Filed.joined(self._due.take(slot) + self._late.take(slot)))

    def take_late(self, slot: int) -> Filed:
        readings = Filed.joined(self._due.take(slot) + self._late.take(slot))
        self._due.add(slot, readings, on_time := readings.times >= self._grid.start_of(slot))
        return self._admitted(readings.pick(~on_time))

    def take_all(self) -> Filed:
        return Filed.joined([self.take(slot) for slot in sorted(self.slots)])

    def put_back(self, readings: Filed, slot: int) -> None:
        """As late readings."""
        self._late.add(slot, readings)

    def preview(self, slot: int) -> Filed:
        """The late readings that are due and have not been shown yet. Those sure to be shut out are so at once."""
        late = Filed.joined(self._late.take(slot))
        self._due.add(slot, self._admitted(Filed.joined([*self._due.take(slot), late]), for_good=False))
        self.is_overbooked = False
        return late

    def take_shut_out(self) -> Filed:
        shut_out, self._shut_out = Filed.joined(self._shut_out), []
        return shut_out

    def newest(self, until: int) -> dict[str, int]:
        """The slot of each sensor's newest waiting reading up to this slot, if it is active or there is room for it."""
        waiting = Filed.joined(self._due.everything() + self._late.everything())
        waiting = waiting.pick(~waiting.are(FAULTY))
        slots = self._grid.slots_of(waiting.times)
        order = slots.argsort()[: np.count_nonzero(slots <= until)]
        newest = dict(zip(waiting.ids[order].tolist(), slots[order].tolist(), strict=True))
        return {one: newest[one] for one in newest.keys() & {*self._expected, *self._roster.ids[self._roster.active]}}

    def _expect(self, ids: list[str]) -> set[str]:
        """Returns the new sensors for which, as things stand, there is no room."""
        new = [sensor for sensor in self._roster.strangers(ids) if sensor not in self._expected]
        room = max(self._roster.room - len(self._expected), 0)
        self._expected.update(new[:room])
        return set(new[room:])

    def _admitted(self, readings: Filed, for_good: bool = True) -> Filed:
        roster = self._roster
        if not roster.strangers(readings.ids.tolist()):
            return readings
        sound = readings.pick(~readings.are(FAULTY))  # A faulty lane earns its sensor no row.
        new = roster.strangers(sound.ids.tolist())
        if for_good and len(sound) < len(readings):
            readings = readings.pick((roster.locate(readings.ids) >= 0) | _among(readings, set(new)))
        if len(new) > roster.room:
            new = roster.strangers(sound.ids[sound.origins.argsort(kind="stable")].tolist())
            new, beyond = new[: roster.room], set(new[roster.room :])
            self._shut_out.append(sound.pick(_among(sound, beyond)))
            out = _among(readings, beyond)
            self._expected -= beyond
            readings = readings.pick(~out)
        if for_good:
            roster.enrol(new)
            self._expected.difference_update(new)
        return readings

    def state(self) -> State:
        return {"due": self._due.state(), "late": self._late.state(), "expected": sorted(self._expected)}

    def restore(self, state: State) -> None:
        self._due.restore(state["due"])
        self._late.restore(state["late"])
        self._expected = set(state["expected"])


def _among(readings: Readings, sensors: set[str]) -> Bools:
    return np.fromiter(map(sensors.__contains__, readings.ids), np.bool_, len(readings))
