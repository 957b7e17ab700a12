"""Which sensor holds which row."""

from itertools import filterfalse

import numpy as np

from stream_tatsi.arrays import NEVER, Array, Ints, State, resized, shaped
from stream_tatsi.engine.rows import Rows


class Roster:
    """Rows are given out when a slot closes, in order of id, so they do not depend on arrival order."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self.rows = Rows()  # -1 for a sensor that is waiting for a row
        self.ids: Array = np.zeros(0, object)  # None for a row that is free again
        self.last_heard: Ints = np.zeros(0, np.int64)

    def __len__(self) -> int:
        return len(self.ids)

    def admit(self, ids: list[str] | Array) -> set[str]:
        """Reserve room for any new sensors. Returns those that the limit shuts out."""
        unseated = (ids := np.asarray(ids, object))[self.locate(ids) < 0]
        strangers = sorted(set(filterfalse(self.rows.__contains__, unseated.tolist())))
        room = max(self._limit - len(self.rows), 0)
        self.rows.update(dict.fromkeys(strangers[:room], -1))
        return set(strangers[room:])

    def locate(self, ids: list[str] | Array) -> Ints:
        return self.rows.locate(ids)

    def seat(self, ids: set[str]) -> Ints:
        """Give rows to these new sensors."""
        free = np.flatnonzero(np.equal(self.ids, np.array(None)))[: len(ids)]
        size = len(self) + len(ids) - len(free)
        rows = np.concatenate([free, np.arange(len(self), size)])
        self.ids = np.concatenate([self.ids, np.full(size - len(self), None, object)])
        self.last_heard = resized(self.last_heard, size, NEVER)
        for row, sensor in zip(rows.tolist(), sorted(ids), strict=True):
            self.ids[row], self.rows[sensor] = sensor, row
        return rows

    def hear(self, rows: Ints, slots: Ints) -> None:
        np.maximum.at(self.last_heard, rows, slots)

    def retire(self, ids: list[str], before: int) -> None:
        """Count these as last heard before a slot, until they report again."""
        rows = self.locate(ids)
        np.minimum.at(self.last_heard, rows[rows >= 0], before - 1)

    def has_expired(self, before: int) -> bool:
        return bool(len(self._heard_before(before)))

    def forget(self, before: int) -> None:
        """Free the rows of sensors last heard before a slot."""
        self._free(self._heard_before(before))

    def keep_only(self, last_heard: Ints) -> None:
        """Take these as the sensors' last slots, and free the rows of those with none."""
        self.rows = Rows((sensor, row) for sensor, row in self.rows.items() if row >= 0)
        self.last_heard = last_heard.copy()
        self._free(np.flatnonzero(last_heard == NEVER))

    def _heard_before(self, slot: int) -> Ints:
        return np.flatnonzero((self.last_heard < slot) & (self.last_heard != NEVER))

    def _free(self, rows: Ints) -> None:
        if gone := set(self.ids[rows]):
            self.rows = Rows((sensor, row) for sensor, row in self.rows.items() if sensor not in gone)
            self.ids[rows], self.last_heard[rows] = None, NEVER

    def state(self) -> State:
        waiting = [sensor for sensor, row in self.rows.items() if row < 0]
        return {"ids": self.ids.tolist(), "waiting": waiting, "last_heard": self.last_heard}

    def restore(self, state: State) -> None:
        self.ids, self.last_heard = (
            np.array(state["ids"], object),
            shaped("last_heard", state["last_heard"], np.int64, len(state["ids"])),
        )
        self.rows = Rows((sensor, row) for row, sensor in enumerate(state["ids"]) if sensor is not None)
        self.rows.update(dict.fromkeys(state["waiting"], -1))
