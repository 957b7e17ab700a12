"""One local day of the window."""

from dataclasses import dataclass

import numpy as np
import zstandard

from stream_tatsi.arrays import Array, Floats, State, frozen, resized, shaped, thawed
from stream_tatsi.errors import DamagedCheckpointError


def has_readings(speeds: Floats) -> bool:
    """The first slot mostly settles it."""
    return not (np.isnan(speeds[0]).all() and np.isnan(speeds).all())


def check_width(speeds: Floats, sensors: int) -> None:
    shaped("a day's speeds", speeds, np.float32, None, min(speeds.shape[1], sensors))


def _packed(table: Array) -> Array:
    return np.frombuffer(zstandard.compress(table.data, level=1), np.uint8).copy()


@dataclass
class Day:
    """Each array is [slot, sensor]. Marks and stamps may be packed, as past days seldom need them: see `unpack`."""

    speeds: Floats  # NaN without a reading that was believed
    marks: Array
    stamps: Array  # when in the slot its readings were made; see merging.py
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
        for name, table in (("a day's marks", day.marks), ("a day's stamps", day.stamps)):
            if not day._is_packed:
                shaped(name, table, np.uint16, *day.speeds.shape)
            else:
                day._unpacked(shaped(name, table, np.uint8, None))
        if day.estimates is not None:
            shaped("a day's estimates", day.estimates, np.float32, *day.speeds.shape, 3)
        return day

    @property
    def has_readings(self) -> bool:
        return has_readings(self.speeds)

    @property
    def _is_packed(self) -> bool:
        return getattr(self.marks, "ndim", None) == 1

    def pack(self) -> None:
        if not self._is_packed and self.speeds.size:
            self.marks, self.stamps = frozen(_packed(self.marks)), frozen(_packed(self.stamps))

    def unpack(self) -> "Day":
        """Call this before using `marks` or `stamps`."""
        if self._is_packed:
            self.marks, self.stamps = self._unpacked(self.marks), self._unpacked(self.stamps)
        return self

    def _unpacked(self, packed: Array) -> Array:
        try:
            if zstandard.frame_content_size(packed.data) == 2 * self.speeds.size:
                table = zstandard.ZstdDecompressor().decompress(packed.data, allow_extra_data=False)
                return np.frombuffer(table, np.uint16).reshape(self.speeds.shape)
        except zstandard.ZstdError:
            pass
        raise DamagedCheckpointError("a day's marks or stamps do not fit its speeds")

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
