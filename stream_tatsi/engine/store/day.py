"""One local day of the window."""

from dataclasses import dataclass

import numpy as np

from stream_tatsi.engine.store.packing import is_packed, packed, unpacked
from stream_tatsi.numerics.arrays import Array, Floats, State, frozen, resized, shaped, thawed


def has_readings(speeds: Floats) -> bool:
    """The first slot mostly settles it."""
    return not (np.isnan(speeds[0]).all() and np.isnan(speeds).all())


def check_width(speeds: Floats, sensors: int) -> None:
    shaped("a day's speeds", speeds, np.float32, None, min(speeds.shape[1], sensors))


@dataclass
class Day:
    """Each array is [slot, sensor]. Marks and stamps may be packed, as past days seldom need them: see `unpack`."""

    speeds: Floats  # NaN without a reading that was believed
    marks: Array
    stamps: Array  # when in the slot its readings were made; see merging/speeds.py
    # Recent days only, with a last axis (speed, lower, upper), as last published. Zeros for none, which take no memory.
    estimates: Floats | None

    @classmethod
    def blank(cls, slots: int, recent: bool) -> "Day":
        marks, estimates = np.zeros((slots, 0), np.uint16), np.zeros((slots, 0, 3), np.float32) if recent else None
        return cls(np.zeros((slots, 0), np.float32), marks, marks.copy(), estimates)

    @classmethod
    def restore(cls, state: State, slots: int) -> "Day":
        speeds = shaped("a day's speeds", state["speeds"], np.float32, slots, None)
        day = cls(speeds, state["marks"], state["stamps"], state["estimates"])
        day._tables()
        if day.estimates is not None:
            shaped("a day's estimates", day.estimates, np.float32, *day.speeds.shape, 3)
        return day

    @property
    def has_readings(self) -> bool:
        return has_readings(self.speeds)

    @property
    def is_packed(self) -> bool:
        return is_packed(self.marks) or is_packed(self.stamps)

    def pack(self) -> None:
        if not is_packed(self.marks) and self.speeds.size:
            self.marks, self.stamps = packed(self.marks), packed(self.stamps)

    def unpack(self) -> "Day":
        """Call this before using `marks` or `stamps`."""
        if self.is_packed:
            self.marks, self.stamps = self._tables()
        return self

    def _tables(self) -> tuple[Array, Array]:
        marks = unpacked("a day's marks", self.marks, np.uint16, *self.speeds.shape)
        return marks, unpacked("a day's stamps", self.stamps, np.uint16, *self.speeds.shape)

    def thaw(self, sensors: int, readings: bool) -> None:
        """Make it at least so wide, and writable: its marks and estimates, and perhaps its `readings` too."""
        self.unpack()
        if self.speeds.shape[1] < sensors:
            self.speeds = resized(self.speeds, sensors, np.nan, axis=1)
            self.marks, self.stamps = resized(self.marks, sensors, 0, axis=1), resized(self.stamps, sensors, 0, axis=1)
            if self.estimates is not None:
                self.estimates = resized(self.estimates, sensors, 0, axis=1)
        self.marks = thawed(self.marks)
        if readings:
            self.speeds, self.stamps = thawed(self.speeds), thawed(self.stamps)

    def freeze(self) -> None:
        for array in (self.speeds, self.marks, self.stamps):
            frozen(array)
