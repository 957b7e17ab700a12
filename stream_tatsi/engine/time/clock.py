"""One partition's event time. It depends only on the order of that partition's readings."""

from typing import NamedTuple

from stream_tatsi.arrays import State
from stream_tatsi.engine.time.slots import LATEST_MS, MILLISECOND
from stream_tatsi.settings import Settings

Reading = tuple[str, int, float, int]  # sensor, milliseconds since the epoch, speed, offset

MAX_HELD = 200_000
_PERSISTENT_SLOTS = 12
_STALE_MS = 24 * 3_600_000
_VOICES_LAST_MS = 6 * 3_600_000


class Sorted(NamedTuple):
    """Readings to use, each with the clock as it stood on its arrival, and readings from the future."""

    readings: list[Reading]
    arrivals: list[int]
    rejected: list[Reading]


class PartitionClock:
    """Follows the newest reading, but holds back any that leaps ahead until others agree.

    A leap is confirmed by half the partition's sensors, or by twelve slots' worth from fewer, with no
    ordinary progress in between. If ordinary progress goes on instead, the held readings are rejected.
    """

    def __init__(self, settings: Settings) -> None:
        time = settings.time
        self._slot = time.slot // MILLISECOND
        self._patience = (time.slot + time.grace) // MILLISECOND
        self.step = max(time.max_jump // MILLISECOND, self._slot + self._patience)
        self._most_voices = settings.sensors.max_count
        self.time: int | None = None
        self.newest = -1  # as `time`, but moved by readings alone
        self.held: list[tuple[Reading, int | None]] = []  # each with the clock when it came
        self._votes: set[tuple[str, int]] = set()
        self._voters: set[str] = set()
        self._voted_slots: set[int] = set()
        self.voices: set[str] = set()  # sensors heard lately
        self._earlier_voices, self._voices_since = 0, 0

    def feed(self, readings: list[Reading]) -> Sorted:
        out = Sorted([], [], [])
        for reading in readings:
            moment, now = reading[1], self.time
            if not 0 <= moment < LATEST_MS:  # for the engine to refuse
                out.readings.append(reading)
                out.arrivals.append(0)
            elif now is None or moment > now + self.step:
                self._hold(reading, out)
            else:
                self._accept(reading, out)
                if moment > now and self.held:
                    self._review(out)
        return out

    def catch_up(self, time: int) -> Sorted:
        """Move on without readings, because the other partitions or the wall clock have."""
        out = Sorted([], [], [])
        if self.time is None or time > self.time:
            self.time = time
            self._release_near(out)
        return out

    def _accept(self, reading: Reading, out: Sorted) -> None:
        moment = reading[1]
        if self.time is None or moment > self.time:
            self.time = moment
        if moment > self.newest:
            self.newest = moment
            if moment - self._voices_since > _VOICES_LAST_MS:
                self._earlier_voices, self.voices, self._voices_since = len(self.voices), set(), moment
        if len(self.voices) < self._most_voices:
            self.voices.add(reading[0])
        out.readings.append(reading)
        out.arrivals.append(self.time)

    def _hold(self, reading: Reading, out: Sorted) -> None:
        if len(self.held) >= MAX_HELD:
            out.rejected.append(reading)
            return
        self.held.append((reading, self.time))
        self._vote(reading[0], reading[1])
        if not self._confirmed():
            return
        times = sorted(moment for _, moment in self._votes)
        target, waiting = times[(len(times) - 1) // 2], self.held
        self.held = []
        self._clear_votes()
        for held, _ in waiting:
            if held[1] > max(target, self.time or 0) + self.step:
                self.held.append((held, target))
                self._vote(held[0], held[1])
            elif self.time is None and held[1] < target - _STALE_MS:  # too stale to start from
                out.readings.append(held)
                out.arrivals.append(target)
            else:
                self._accept(held, out)

    def _vote(self, sensor: str, moment: int) -> None:
        self._votes.add((sensor, moment))
        self._voters.add(sensor)
        self._voted_slots.add(moment // self._slot)

    def _clear_votes(self) -> None:
        self._votes, self._voters, self._voted_slots = set(), set(), set()

    def _confirmed(self) -> bool:
        if len(self._votes) < 2:
            return False
        if self.time is None:
            times = [moment for _, moment in self._votes]
            return len(times) > 2 or max(times) - min(times) <= self.step
        sensors = max(len(self.voices), self._earlier_voices)
        enough = len(self._voters) >= max(2, (sensors + 1) // 2)
        return sensors <= 1 or enough or len(self._voted_slots) >= _PERSISTENT_SLOTS

    def _release_near(self, out: Sorted) -> None:
        """Held readings that are no longer a leap are used, but do not move the clock."""
        assert self.time is not None
        limit = self.time + self.step
        near = [reading for reading, _ in self.held if reading[1] <= limit]
        if near:
            out.readings.extend(near)
            out.arrivals.extend([min(self.time, reading[1]) for reading in near])
            self.held = [entry for entry in self.held if entry[0][1] > limit]
            self._clear_votes()

    def _review(self, out: Sorted) -> None:
        assert self.time is not None
        self._clear_votes()
        self._release_near(out)
        waiting, self.held = self.held, []
        for reading, since in waiting:
            if since is not None and self.time - since > self._patience:
                out.rejected.append(reading)
            else:
                self.held.append((reading, self.time if since is None else since))

    def state(self) -> State:
        return {
            "time": self.time,
            "newest": self.newest,
            "held": self.held,
            "votes": sorted(self._votes),
            "voices": sorted(self.voices),
            "earlier_voices": self._earlier_voices,
            "voices_since": self._voices_since,
        }

    def restore(self, state: State) -> None:
        self.time, self.newest, self.voices = state["time"], state["newest"], set(state["voices"])
        self.held = [(tuple(reading), since) for reading, since in state["held"]]
        self._earlier_voices, self._voices_since = state["earlier_voices"], state["voices_since"]
        for sensor, moment in state["votes"]:
            self._vote(sensor, moment)
