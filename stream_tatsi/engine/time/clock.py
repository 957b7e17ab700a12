"""One partition's event time. It depends only on that partition's records, and on the watermark's decisions."""

from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.readings import CORRECTION, Deliveries
from stream_tatsi.engine.roster import rows_in
from stream_tatsi.engine.time import votes
from stream_tatsi.engine.time.votes import (
    CLOCK,
    HOLD,
    REJECT,
    REPEAT,
    SENSOR,
    USE,
    USE_AND_KEEP,
    Ballots,
    Count,
    Limits,
)
from stream_tatsi.numerics.arrays import Array, Ints, Record, State, columns_of, shaped, table_of

MAX_HELD = 200_000
_FIRST_READINGS = 200  # at least, and three for each sensor, before a partition says where it starts
_HELD_FOR, _KEPT_FOR = 3, 12  # moves of the bulk
_DAY = 86_400_000
_NOTHING = np.zeros(0, np.int64)


class Sorted(NamedTuple):
    """What a clock has made up its mind about."""

    usable: Deliveries
    arrivals: Ints  # for each of those, the slot that was open when it came
    delays: Ints  # behind the clock, for those of them that are new speeds
    rejected: Deliveries  # from the future

    @classmethod
    def joined(cls, parts: list["Sorted"]) -> "Sorted":
        if len(parts) == 1:
            return parts[0]
        return cls(
            Deliveries.joined([part.usable for part in parts]),
            np.concatenate([_NOTHING, *(part.arrivals for part in parts)]),
            np.concatenate([_NOTHING, *(part.delays for part in parts)]),
            Deliveries.joined([part.rejected for part in parts]),
        )


class _Pile:
    """Readings put aside, each with the number of the bulk's move at the time."""

    def __init__(self) -> None:
        self._parts: list[tuple[Deliveries, Ints]] = []
        self.size = 0

    def add(self, readings: Deliveries, moves: Ints | int = 0) -> None:
        if len(readings):
            self._parts.append((readings, np.zeros(len(readings), np.int64) + moves))
            self.size += len(readings)

    def peek(self) -> tuple[Deliveries, Ints]:
        readings = Deliveries.joined([part for part, _ in self._parts])
        moves = np.concatenate([_NOTHING, *(moves for _, moves in self._parts)])
        self._parts = [(readings, moves)] * bool(self.size)
        return readings, moves

    def take(self) -> tuple[Deliveries, Ints]:
        taken = self.peek()
        self._parts, self.size = [], 0
        return taken

    def state(self) -> State:
        readings, moves = self.peek()
        return readings.state() | {"moves": moves}

    def restore(self, state: State) -> None:
        readings = Deliveries.restore(state)
        self.add(readings, shaped("readings put aside", state["moves"], np.int64, len(readings)))


class PartitionClock:
    """Follows the bulk of a partition's sensors.

    It neither starts, leaps nor goes back by itself, because the other partitions have a say in that. It stops,
    keeps what it is fed, and waits for the watermark to call one of the methods below `feed`.
    """

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._clocks, self._table = np.zeros(1, CLOCK), np.zeros(0, SENSOR)
        self._rows: dict[str, int] = {}
        self._unread, self._held, self._kept = _Pile(), _Pile(), _Pile()
        self._first_sensors: set[str] = set()
        self._first_count = 0  # of the unread readings that have been looked at to find the start

    @property
    def _clock(self) -> Record:
        return self._clocks[0]

    @property
    def time(self) -> int | None:
        return int(self._clock["time"]) or None

    @property
    def newest(self) -> int:
        """As `time`, but moved by readings alone."""
        return int(self._clock["newest"])

    @property
    def began(self) -> int:
        """The earliest time that it has shown."""
        return int(self._clock["began"])

    @property
    def survivors(self) -> int:
        """How far some of the sensors have gone on, step by step, while the others were silent."""
        return int(self._clock["survivors"])

    @property
    def jumped_from(self) -> int:
        """Where it was before its last jump; 0 if it has made none."""
        return int(self._clock["jumped_from"])

    @property
    def delay(self) -> int:
        """Of the bulk's Kafka records after their readings."""
        return -int(self._clock["record_lead"])

    def leapt_to(self, time: int) -> int | None:
        """Where its last leap ended, if that went over this time."""
        clock = self._clock
        return int(clock["leap_to"]) if clock["leap_from"] - self._limits.step <= time < clock["leap_to"] else None

    @property
    def proposal(self) -> int | None:
        """A time, far ahead or behind, that the bulk of its sensors have moved to."""
        return int(self._clock["proposal"]) or None

    @property
    def sensors(self) -> int:
        """That have been heard lately."""
        return max(int(self._clock["active"]), int(self._clock["voters"]))

    @property
    def waiting(self) -> int:
        return self._unread.size + self._held.size

    @property
    def stopped(self) -> bool:
        """Whether it has seen enough to start, or has a proposal, so that reading on would gain nothing."""
        return self._has_seen_enough if self.time is None else self.proposal is not None

    @property
    def _has_seen_enough(self) -> bool:
        return self._first_count >= min(max(_FIRST_READINGS, 3 * len(self._first_sensors)), MAX_HELD)

    def first_readings(self) -> Deliveries:
        return self._unread.peek()[0].pick(slice(self._first_count))

    def lateness(self) -> tuple[float, float]:
        """Running counts of late readings, and of all."""
        return float(self._clock["late"]), float(self._clock["readings"])

    def wrong_clocks(self) -> dict[str, tuple[int, int]]:
        """Sensors that have been far from the others for a while: by how many milliseconds, and since when."""
        table, age = self._table[: len(self._rows)], self._clock["age"]
        lasting = (table["off_readings"] > 2) & (table["seen"] - table["off_since"] >= self._limits.slot)
        rows = np.flatnonzero((table["off_by"] != 0) & lasting & (age - table["seen"] <= self._limits.expiry))
        names = list(self._rows) if len(rows) else []
        since = (self.time or 0) - age + table["off_since"]
        return {names[row]: (int(table["off_by"][row]), int(since[row])) for row in rows}

    def feed(self, readings: Deliveries) -> Sorted:
        if self.time is not None and self.proposal is None:
            return Sorted.joined(self._count(readings))
        self._unread.add(readings)
        for sensor in readings.ids if self.time is None else ():
            if self._has_seen_enough:
                break
            self._first_sensors.add(sensor)
            self._first_count += 1
        return Sorted.joined([])

    def start(self, time: int) -> Sorted:
        first = self.first_readings()
        self._reset(time)
        self._clock["began"] = time
        # Everyone who is about to report votes for the start, so that the very first to speak is not the bulk.
        first = first.pick((first.times >= time - self._limits.step) & (first.values > self._limits.no_reading))
        first = first.pick(np.sort(np.unique(first.ids.astype(str), return_index=True)[1])[: self._limits.most_sensors])
        rows = self._locate(first.ids)
        table = self._table
        table["latest"][rows], table["rank"][rows], table["vote"][rows] = votes.SEEDED, votes.NEWCOMER, time
        table["record_lead"][rows], table["tenure"][rows] = first.times - first.record_times, 2 * self._limits.expiry
        self._first_sensors, self._first_count = set(), 0
        return self._resume()

    def catch_up(self, time: int, by_readings: bool = False) -> Sorted:
        """Move on without the bulk, because the other partitions, the wall clock or a few sensors have."""
        votes.move_to(self._clock, time, by_readings)
        if self.proposal is not None and abs(self.proposal - time) <= self._limits.far and self.proposal > self.newest:
            return self._resume()
        return Sorted.joined(self._review())

    def leap(self, time: int) -> Sorted:
        """The shard leaps to this time."""
        clock = self._clock
        if time > clock["time"]:
            if clock["age"] - clock["leap_age"] > _DAY or not clock["leap_to"]:  # or this is one leap in stages
                clock["leap_from"] = clock["time"]
            clock["leap_to"], clock["leap_age"] = time, clock["age"]
            votes.move_to(clock, time, True)
            clock["bulk"], clock["unanswered"], clock["survivors"] = time, 0, 0
        self._held.add(self._held.take()[0], clock["moves"])
        return self._resume()

    def go_back(self, time: int) -> Sorted:
        """The shard returns to this time. The readings that called for it are used again."""
        kept, unread = self._kept.take()[0], self._unread.take()[0]
        self._reset(time)
        self._clock["began"], self._clock["leap_to"] = min(self._clock["began"], time), 0
        self._table["vote"] = np.where(self._table["behind"] > 0, time, 0)
        self._table["latest"] = np.minimum(self._table["latest"], votes.SEEDED)
        self._table["record_lead"] = np.where(
            self._table["vote"] > 0, np.median(kept.times - kept.record_times) if len(kept) else 0, 0
        )
        self._table["behind"] = self._table["lead"] = self._table["spell"] = self._table["off_by"] = 0
        self._unread.add(Deliveries.joined([kept.pick(kept.times >= time - self._limits.step), unread]))
        return self._resume()

    def refuse(self) -> Sorted:
        """The proposal is not taken up. One to go back was a backfill, and so is whatever else comes from then."""
        clock, table = self._clock, self._table
        if clock["proposal"] > clock["time"]:
            clock["refused"] = clock["proposal"]
            table["vote"][table["vote"] > clock["time"] + self._limits.far] = 0
            self._held.add(self._held.take()[0], clock["moves"] - _HELD_FOR)
        elif self.leapt_to(clock["proposal"]):
            clock["leap_to"] = 0
        else:
            clock["sure_of_start"] = 1
        table["behind"] = 0
        return self._resume()

    def _reset(self, time: int) -> None:
        clock, limits = self._clock, self._limits
        clock["time"] = clock["newest"] = clock["bulk"] = clock["leading"] = clock["leading_beat"] = time
        clock["survivors"] = clock["refused"] = clock["unanswered"] = clock["jumped_from"] = 0
        clock["harmed"] = clock["harmed_by_beats"] = 0
        clock["spell"] += 1
        clock["near"] = limits.slot + limits.grace

    def _resume(self) -> Sorted:
        self._clock["proposal"] = 0
        parts = self._review()
        votes.recount(self._clock, self._table, self._limits)
        return Sorted.joined(parts + self._count(self._unread.take()[0]))

    def _locate(self, ids: Array) -> Ints:
        """Their rows in the table, which makes room for strangers."""
        if len(self._rows) > 2 * self._clock["known"] + 10_000:
            known = np.flatnonzero(self._table["latest"])
            names = list(self._rows)
            self._table = self._table[known]
            self._rows = {names[old]: row for row, old in enumerate(known.tolist())}
        found = rows_in(rows := self._rows, ids)
        if len(strangers := (found < 0).nonzero()[0]):
            found[strangers] = [rows.setdefault(sensor, len(rows)) for sensor in ids[strangers].tolist()]
        if len(rows) > len(self._table):
            self._table = np.concatenate([self._table, np.zeros(len(rows) * 9 // 8 - len(self._table), SENSOR)])
        return found

    def _count(self, readings: Deliveries) -> list[Sorted]:
        size, clock, parts = len(readings), self._clock, list[Sorted]()
        rows = self._locate(readings.ids)
        has_value = readings.values > self._limits.no_reading
        ballots = Ballots(rows, readings.times, readings.record_times, has_value, readings.are(CORRECTION))
        out, done = Count(np.empty(size, np.uint8), np.empty(size, np.int64), np.empty(size, np.int64)), 0
        while done < size and not clock["proposal"]:
            first, moves = done, clock["moves"]
            done = votes.count(self._clocks, self._table, ballots, first, MAX_HELD - self._held.size, self._limits, out)
            if (verdicts := out.verdicts[first:done]).any():
                self._held.add(readings.pick(first + np.flatnonzero(verdicts == HOLD)), moves)
                kept = np.flatnonzero((verdicts == USE_AND_KEEP) & (out.delays[first:done] != REPEAT))
                self._kept.add(readings.pick(first + kept[: MAX_HELD - self._kept.size]), moves)
            if clock["moves"] != moves:
                parts += self._review()
        self._unread.add(readings.pick(slice(done, None)))
        verdicts = out.verdicts[:done]
        used = np.flatnonzero((verdicts == USE) | (verdicts == USE_AND_KEEP)) if verdicts.any() else slice(done)
        delays, rejected = out.delays[used], readings.pick(np.flatnonzero(verdicts == REJECT))
        return [Sorted(readings.pick(used), out.arrivals[used], delays[delays != REPEAT], rejected), *parts]

    def _review(self) -> list[Sorted]:
        """Use the held readings that time has come near to, and reject those that the bulk has left behind."""
        clock = self._clock
        if self._kept.size:
            kept, moves = self._kept.take()
            recent = moves > clock["moves"] - _KEPT_FOR
            self._kept.add(kept.pick(recent), moves[recent])
        if not self._held.size:
            return []
        held, moves = self._held.take()
        near = held.times <= clock["time"] + self._limits.far
        rejected = ~near & (moves <= clock["moves"] - _HELD_FOR)
        self._held.add(held.pick(~near & ~rejected), moves[~near & ~rejected])
        arrivals = (held.times[near] - self._limits.origin) // self._limits.slot
        return [Sorted(held.pick(near), arrivals, _NOTHING, held.pick(rejected))]

    def state(self) -> State:
        return {
            "clock": {name: self._clock[name] for name in CLOCK.names or ()},
            "sensors": list(self._rows),
            "table": columns_of(self._table[: len(self._rows)]),
            "unread": self._unread.state(),
            "held": self._held.state(),
            "kept": self._kept.state(),
        }

    def restore(self, state: State) -> None:
        """Fields that the state lacks are 0."""
        self._rows = {sensor: row for row, sensor in enumerate(state["sensors"])}
        self._table = table_of("the clock's", state["table"], SENSOR, len(self._rows))
        if time := state["clock"]["time"]:
            self._reset(time)
        for name, value in state["clock"].items():
            self._clock[name] = value
        self._held.restore(state["held"])
        self._kept.restore(state["kept"])
        self._unread.restore(state["unread"])
        if self.time is None:
            self.feed(self._unread.take()[0])
