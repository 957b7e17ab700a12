"""Slots are numbered in real time; days and the daily pattern follow the local clock."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache

import numpy as np

from stream_tatsi.numerics.arrays import Array, Ints, frozen
from stream_tatsi.settings import TimeSettings
from stream_tatsi.settings.types import DAY_SECONDS

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MILLISECOND = timedelta(milliseconds=1)
HOUR_MS = 3_600_000
DAY_MS = 24 * HOUR_MS
LATEST_MS = (datetime(2200, 1, 1, tzinfo=UTC) - EPOCH) // MILLISECOND


def to_ms(moment: datetime) -> int:
    return (moment - EPOCH) // MILLISECOND


def show_ms(ms: int) -> str:
    return f"{np.datetime64(int(ms), 'ms').astype('datetime64[s]')}Z"


class SlotGrid:
    """Times are milliseconds since the epoch, and days are local date ordinals.

    >>> grid = SlotGrid(TimeSettings(slot="1h", timezone="America/New_York"))
    >>> grid.positions(datetime(2018, 11, 4).toordinal())[:4].tolist()
    [0, 1, 1, 2]
    """

    def __init__(self, settings: TimeSettings) -> None:
        self.zone = settings.zone
        self.slot_ms = settings.slot // MILLISECOND
        self.per_day = DAY_SECONDS * 1000 // self.slot_ms
        # Slots start on the local hour even where the zone is half an hour off UTC.
        self.origin = to_ms(datetime(2020, 1, 1, tzinfo=self.zone)) % self.slot_ms
        self.positions = lru_cache(maxsize=512)(self._positions)
        self.first_slot = lru_cache(maxsize=512)(self._first_slot)
        self._recent = 0, 0, 0

    def slot_of(self, ms: int) -> int:
        return (ms - self.origin) // self.slot_ms

    def slots_of(self, ms: Ints) -> Ints:
        return (ms - self.origin) // self.slot_ms

    def start_of(self, slot: int) -> int:
        return self.origin + slot * self.slot_ms

    def starts_of(self, slots: Ints) -> Ints:
        return self.origin + slots * self.slot_ms

    def moments_of(self, slots: Ints) -> Array:
        """Their starts, as datetime64."""
        return (self.starts_of(slots) // 1000).astype("datetime64[s]")

    def day_of(self, slot: int) -> int:
        first, end, day = self._recent
        if not first <= slot < end:
            day = self._local(slot).toordinal() + 1
            while self.first_slot(day) > slot:
                day -= 1
            self._recent = self.first_slot(day), self.first_slot(day + 1), day
        return day

    def place(self, slot: int) -> tuple[int, int]:
        """A slot's day, and its position on that day's clock face."""
        day = self.day_of(slot)
        return day, int(self.positions(day)[slot - self.first_slot(day)])

    def _local(self, slot: int) -> datetime:
        return (EPOCH + self.start_of(slot) * MILLISECOND).astimezone(self.zone)

    def _first_slot(self, day: int) -> int:
        midnight = to_ms(datetime.fromordinal(day).replace(tzinfo=self.zone))
        return -(-(midnight - self.origin) // self.slot_ms)

    def _positions(self, day: int) -> Ints:
        """For each real slot of a day. A clock change skips positions or repeats them."""
        slots = range(self.first_slot(day), self.first_slot(day + 1))
        if len(slots) == self.per_day:
            return frozen(np.arange(self.per_day))
        seconds = [(at := self._local(slot)).hour * 3600 + at.minute * 60 + at.second for slot in slots]
        return frozen(np.array(seconds, np.int64) * 1000 // self.slot_ms)
