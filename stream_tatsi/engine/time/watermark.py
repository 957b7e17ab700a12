"""The time up to which a shard's readings have arrived. Wall-clock time is passed in, never read."""

from collections.abc import Iterable, Mapping
from itertools import pairwise

from stream_tatsi.arrays import State
from stream_tatsi.engine.time.clock import PartitionClock, Reading, Sorted
from stream_tatsi.engine.time.slots import MILLISECOND, SlotGrid
from stream_tatsi.settings import Settings

_LONGEST_TICK = 5.0  # seconds; after a longer pause we cannot say that the feed was silent meanwhile


class Watermark:
    def __init__(self, settings: Settings, grid: SlotGrid, partitions: Iterable[int]) -> None:
        time = settings.time
        self._grid = grid
        self.grace = time.grace // MILLISECOND
        self._idle_after = time.idle_after.total_seconds()
        # Feeds that are polled once a slot are silent for that long as a matter of course.
        self._silent_after = max(self._idle_after, (time.slot + time.grace).total_seconds())
        self._horizon = (time.max_silence + time.slot + time.grace) // MILLISECOND
        self.clocks = {partition: PartitionClock(settings) for partition in partitions}
        self.idle: set[int] = set()
        self._blocking = dict.fromkeys(self.clocks, 0.0)  # seconds for which each has held a slot open
        self._quiet, self._quiet_from = 0.0, 0
        self._last_tick: float | None = None

    @property
    def time(self) -> int | None:
        slowest = self._slowest()
        return None if slowest is None else slowest - self.grace

    @property
    def silent(self) -> bool:
        """Whether the wall clock is moving time on."""
        return self._quiet >= self._silent_after

    @property
    def held(self) -> int:
        return sum(len(clock.held) for clock in self.clocks.values())

    def feed(self, partition: int, readings: list[Reading]) -> Sorted:
        clock = self.clocks[partition]
        before, newest = clock.newest, max(clock.newest for clock in self.clocks.values())
        result = clock.feed(readings)
        if clock.newest > before:
            if self._quiet >= self._idle_after:
                # Those that went quiet with the rest get their full time to resume.
                self.idle = {p for p in self.idle if self.clocks[p].newest < newest - clock.step}
                self._blocking = dict.fromkeys(self.clocks, 0.0)
            self._quiet = self._blocking[partition] = 0.0
            self.idle.discard(partition)
        return result

    def tick(self, now: float, lags: Mapping[int, int] | None) -> tuple[dict[int, Sorted], bool]:
        """Let wall-clock time pass. `lags` is None while the broker cannot be reached.

        Returns any held readings that this frees, and whether it made a decision that a rerun of
        the same messages would not repeat. Such a decision must be saved before it is acted on.
        """
        elapsed = now - (now if self._last_tick is None else self._last_tick)
        self._last_tick = now
        if lags is None or elapsed > _LONGEST_TICK:
            self._quiet, self._blocking = 0.0, dict.fromkeys(self.clocks, 0.0)
            return {}, False
        newly_idle = self._mark_idle(elapsed, lags)
        if not any(lags.values()):
            self._quiet_from = self._quiet_from if self._quiet else self._fastest() or 0
            self._quiet += elapsed
        before, driven = self._closing(self._slowest()), self._driven_time()
        target = self._slowest() if driven is None else driven
        if target is None:
            return {}, newly_idle
        moved = {p: self.clocks[p].catch_up(target) for p in (self.idle if driven is None else self.clocks)}
        return moved, newly_idle or self._closing(self._slowest()) != before

    def _slowest(self) -> int | None:
        times = [clock.time for partition, clock in self.clocks.items() if partition not in self.idle]
        return None if None in times else min((time for time in times if time is not None), default=None)

    def _fastest(self) -> int | None:
        return max((clock.time for clock in self.clocks.values() if clock.time is not None), default=None)

    def _closing(self, time: int | None) -> int:
        return -(2**62) if time is None else self._grid.slot_of(time - self.grace)

    def _mark_idle(self, elapsed: float, lags: Mapping[int, int]) -> bool:
        self.idle = {partition for partition in self.idle if not lags[partition]}
        active = {p: self._closing(clock.time) for p, clock in self.clocks.items() if p not in self.idle}
        front, count = max(active.values()), len(self.idle)
        for partition, closing in active.items():
            holds_up = closing < front and not lags[partition]
            self._blocking[partition] = self._blocking[partition] + elapsed if holds_up else 0.0
            if self._blocking[partition] >= self._idle_after:
                self.idle.add(partition)
        return len(self.idle) > count

    def _driven_time(self) -> int | None:
        if self._fastest() is None:
            return self._agreed_start() if self._quiet >= self._idle_after else None
        if not self.silent:
            return None
        newest = max(clock.newest for clock in self.clocks.values())
        return min(self._quiet_from + int(self._quiet * 1000), newest + self._horizon)

    def _agreed_start(self) -> int | None:
        """Partitions with one reading each can confirm each other."""
        held = sorted((r[1], p) for p, clock in self.clocks.items() for r, _ in clock.held)
        for (moment, partition), (following, other) in pairwise(held):
            if other != partition and following - moment <= self.clocks[partition].step:
                self.clocks[partition].newest = self._quiet_from = moment
                return moment
        return None

    def state(self) -> State:
        clocks = {str(partition): clock.state() for partition, clock in self.clocks.items()}
        return {"clocks": clocks, "idle": sorted(self.idle)}

    def restore(self, state: State) -> None:
        for partition, clock in self.clocks.items():
            if saved := state["clocks"].get(str(partition)):
                clock.restore(saved)
        self.idle = set(state["idle"]) & set(self.clocks)
