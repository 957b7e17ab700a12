"""A sensor's life in a shard, from the row that it is given to that row's release."""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from itertools import filterfalse, repeat
from typing import Protocol

import numpy as np

from stream_tatsi.numerics.arrays import NEVER, Array, Bools, Ints, State, columns_of, table_of
from stream_tatsi.settings import Settings


class Standing(IntEnum):
    FREE = 0  # the row has no sensor
    ACTIVE = 1
    RETIRED = 2  # it has been silent for `sensors.retire_after`
    MOVED = 3  # it reports on another shard


# `since` is the slot after which a reading makes it active again. `sound_since` follows its last fault or silence, and
# for one that was never heard, it is when it was first needed.
# `needed` is the last slot in which the sensor list or a notice had a use for its row.
_LIFE = np.dtype([(name, "i8") for name in ("standing", "since", "last_heard", "sound_since", "needed")])
_NO_LIFE = Standing.FREE, NEVER, NEVER, NEVER, 0


class KeepsRows(Protocol):
    def reset(self, rows: Ints, sensors: int) -> None:
        """Make room for so many sensors, and forget all about these rows."""


def rows_in(rows: dict[str, int], ids: Sequence[str] | Array) -> Ints:
    """-1 for any that have none."""
    names = ids.tolist() if isinstance(ids, np.ndarray) else ids
    return np.fromiter(map(rows.get, names, repeat(-1)), np.int64, len(names))


class Roster:
    """The only one to give rows out and to take them back. `keepers` are all that know anything by row."""

    def __init__(self, settings: Settings) -> None:
        self._limit = settings.sensors.max_count
        self.keepers: Sequence[KeepsRows] = ()
        self.retirement = settings.time.slots_in(settings.sensors.retire_after)
        self.rows: dict[str, int] = {}
        self.ids: Array = np.zeros(0, object)  # None for a row that is free
        self._lives = np.zeros(0, _LIFE)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def room(self) -> int:
        return max(self._limit - len(self.rows), 0)

    @property
    def taken(self) -> Bools:
        return np.asarray(self._lives["standing"] != Standing.FREE)

    @property
    def active(self) -> Bools:
        return np.asarray(self._lives["standing"] == Standing.ACTIVE)

    @property
    def moved(self) -> Bools:
        return np.asarray(self._lives["standing"] == Standing.MOVED)

    @property
    def last_heard(self) -> Ints:
        """The slot of each one's newest accepted reading, believed or not, that no notice ignores."""
        return self._lives["last_heard"]

    @property
    def sound_since(self) -> Ints:
        return self._lives["sound_since"]

    def locate(self, ids: Sequence[str] | Array) -> Ints:
        return rows_in(self.rows, ids)

    def strangers(self, ids: Iterable[str]) -> list[str]:
        """Those without a row, each once, in their order."""
        return list(dict.fromkeys(filterfalse(self.rows.__contains__, ids)))

    def enrol(self, ids: Iterable[str]) -> None:
        """The first strangers that there is room for. Rows go in order of id, however the readings came."""
        if not (new := sorted(self.strangers(ids)[: self.room])):
            return
        free = np.flatnonzero(~self.taken)[: len(new)]
        added = np.arange(len(self), len(self) + len(new) - len(free))
        self.ids = np.concatenate([self.ids, np.full(len(added), None)])
        self._lives = np.concatenate([self._lives, np.zeros(len(added), _LIFE)])
        self._clear(rows := np.concatenate([free, added]))
        self.ids[rows], self._lives["standing"][rows] = new, Standing.ACTIVE
        self.rows.update(zip(new, rows.tolist(), strict=True))

    def hear(self, rows: Ints, slots: Ints, faulty: Bools, silent_after: int) -> None:
        """Take note of accepted readings."""
        if len(ends := np.flatnonzero((slots - self.last_heard[rows] > silent_after) | faulty)):
            np.maximum.at(self.sound_since, rows[ends], slots[ends] + faulty[ends])
        np.maximum.at(self.last_heard, rows, slots)
        self._lives["standing"][self.last_heard > self._lives["since"]] = Standing.ACTIVE

    def carry_over(self, rows: Ints, slots: Ints) -> None:
        """These sensors were heard then under their old ids."""
        self.sound_since[rows] = np.where(self.last_heard[rows] == NEVER, slots, self.sound_since[rows])
        self.hear(rows, slots, np.zeros(len(rows), np.bool_), -NEVER)

    def retire_silent(self, slot: int) -> None:
        if len(rows := np.flatnonzero(self.active & (self.last_heard < slot - self.retirement))):
            self._lives["standing"][rows], self._lives["since"][rows] = Standing.RETIRED, self.last_heard[rows]

    def leave(self, rows: Ints, slot: int) -> None:
        """To another shard, until they report here for a later slot than this."""
        self._lives["standing"][rows], self._lives["since"][rows] = Standing.MOVED, slot

    def keep(self, rows: Ints, slot: int) -> None:
        """These are not to be released while the window has this slot."""
        self._lives["needed"][rows] = slot
        self.sound_since[rows[(self.sound_since[rows] == NEVER) & (self.last_heard[rows] == NEVER)]] = slot

    def expired(self, oldest_slot: int) -> Ints:
        """Rows whose last estimate has left the window, so that no late reading can revise it."""
        last_use = np.maximum(self.last_heard + self.retirement, self._lives["needed"])
        return np.flatnonzero(self.taken & (last_use < oldest_slot))

    def release(self, rows: Ints) -> None:
        if len(rows):
            for sensor in self.ids[rows]:
                del self.rows[sensor]
            self._clear(rows)

    def go_back(self, slot: int, last_heard: Ints) -> None:
        """Each was last heard then, and is sound from this slot on. Those never heard are released."""
        lives = self._lives
        lives["last_heard"], lives["sound_since"] = last_heard, slot
        lives["since"] = np.where(lives["standing"] == Standing.MOVED, last_heard, NEVER)
        lives["standing"][lives["standing"] == Standing.RETIRED] = Standing.ACTIVE
        self.release(np.flatnonzero(self.taken & (last_heard == NEVER)))
        self.retire_silent(slot)

    def _clear(self, rows: Ints) -> None:
        self.ids[rows], self._lives[rows] = None, _NO_LIFE
        for keeper in self.keepers:
            keeper.reset(rows, len(self))

    def state(self) -> State:
        return {"ids": self.ids.tolist(), "lives": columns_of(self._lives)}

    def restore(self, state: State) -> None:
        self.ids = np.array(state["ids"], object)
        self._lives = table_of("the sensors'", state["lives"], _LIFE, len(self.ids))
        self.rows = {sensor: row for row, sensor in enumerate(state["ids"]) if sensor is not None}
