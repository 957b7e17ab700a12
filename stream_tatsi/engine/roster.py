"""Which sensor holds which row."""

import numpy as np

from stream_tatsi.arrays import NEVER, Array, Ints, State, resized


class Roster:
    """Rows are given out when a slot closes, in order of id, so they do not depend on arrival order."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self.rows: dict[str, int] = {}  # -1 for a sensor that is waiting for a row
        self.ids: Array = np.zeros(0, object)  # None for a row that is free again
        self.last_heard: Ints = np.zeros(0, np.int64)

    def __len__(self) -> int:
        return len(self.ids)

    def admit(self, ids: list[str]) -> set[str]:
        """Reserve room for any new sensors. Returns those that the limit shuts out."""
        strangers = sorted(set(ids).difference(self.rows))
        room = max(self._limit - len(self.rows), 0)
        self.rows.update(dict.fromkeys(strangers[:room], -1))
        return set(strangers[room:])

    def locate(self, ids: list[str]) -> Ints:
        return np.array([self.rows.get(sensor, -1) for sensor in ids], np.int64)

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

    def forget(self, before: int) -> None:
        """Free the rows of sensors last heard before a slot."""
        for row in np.flatnonzero((self.last_heard < before) & (self.last_heard != NEVER)):
            del self.rows[self.ids[row]]
            self.ids[row], self.last_heard[row] = None, NEVER

    def state(self) -> State:
        waiting = [sensor for sensor, row in self.rows.items() if row < 0]
        return {"ids": self.ids.tolist(), "waiting": waiting, "last_heard": self.last_heard}

    def restore(self, state: State) -> None:
        self.ids, self.last_heard = np.array(state["ids"], object), state["last_heard"]
        self.rows = {sensor: row for row, sensor in enumerate(state["ids"]) if sensor is not None}
        self.rows.update(dict.fromkeys(state["waiting"], -1))
