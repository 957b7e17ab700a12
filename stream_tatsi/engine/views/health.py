"""Each sensor's status, since when it has had it, and the evidence."""

from collections.abc import Iterable, Mapping
from datetime import timedelta
from enum import IntEnum
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.register.effects import NOBODY, slots_of
from stream_tatsi.engine.register.entries import Action, Notice
from stream_tatsi.engine.time.slots import show_ms
from stream_tatsi.engine.time.watermark import Watermark
from stream_tatsi.numerics.arrays import NEVER, Record
from stream_tatsi.settings.measures import with_unit

_ELSEWHERE = -1  # a row that is free, or whose sensor has moved to another shard


class SensorStatus(IntEnum):
    """Where several hold, the last of them is the sensor's status."""

    OK = 0
    SHIFTED = 1
    WORKS = 2
    LANE_MISSING = 3
    NOISY = 4
    STUCK = 5
    INCONSISTENT = 6
    SILENT = 7
    DEAD = 8
    NEVER_REPORTED = 9
    CLOCK_OFF = 10
    IGNORED = 11
    RETIRED = 12
    RENAMED = 13

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


_BY_NOTICE = {
    Action.WORKS: SensorStatus.WORKS, Action.IGNORE: SensorStatus.IGNORED, Action.RETIRE: SensorStatus.RETIRED,
    Action.RENAME: SensorStatus.RENAMED,
}  # fmt: skip


class WrongClock(NamedTuple):
    error: int  # in milliseconds, positive when it is ahead
    since: int | None


def wrong_clocks(watermark: Watermark) -> dict[str, WrongClock]:
    clocks = watermark.clocks.values()
    return {sensor: WrongClock(*found) for clock in clocks for sensor, found in clock.wrong_clocks().items()}


class Finding(NamedTuple):
    sensor_id: str
    status: SensorStatus
    since: int | None  # a time
    evidence: str


def roughly(duration: timedelta) -> str:
    """
    >>> roughly(timedelta(hours=50))
    '2 days'
    """
    seconds = abs(duration.total_seconds())
    size, unit = next(
        (u for u in ((86_400, "days"), (3600, "hours"), (60, "minutes")) if seconds >= 2 * u[0]), (1, "seconds")
    )
    return f"{round(seconds / size):,} {unit}"


class Health:
    """How the sensors stand after the last slot that closed. Valid until the engine is next used, unless `kept`."""

    def __init__(self, engine: Engine, wrong_clocks: Mapping[str, WrongClock]) -> None:
        self._grid, self._unit, self._clocks = engine.grid, engine.unit, wrong_clocks
        self._now, self._ids = (engine.open_slot or 1) - 1, engine.roster.ids
        self._heard, self._sound_since = engine.roster.last_heard, engine.roster.sound_since
        effects, everyone = engine.registrar.effects, np.arange(len(self._ids))
        learners = effects.learners(everyone, self._now)
        self._records = engine.screen.records
        self._departures, self._departed = (column[learners] for column in engine.model.levels.departures())
        self._notices = engine.registrar.in_force(self._now)
        rows = engine.roster.locate(list(wrong_clocks))
        self._strangers = [sensor for sensor, row in zip(wrong_clocks, rows, strict=True) if row < 0]
        self.statuses = statuses = np.zeros(len(self._ids), np.int8)  # by row
        statuses[engine.model.levels.shifted()[learners] & (learners != NOBODY)] = SensorStatus.SHIFTED
        self._lanes, self._lanes_since = engine.merger.missing_lanes()
        statuses[self._lanes_since > 0] = SensorStatus.LANE_MISSING
        statuses[self._records["is_noisy"]] = SensorStatus.NOISY
        is_stuck, at_zero = self._records["is_stuck"], self._records["raw"] == 0
        statuses[is_stuck & ~at_zero] = SensorStatus.STUCK
        self._count_nothing = is_stuck & at_zero & ~effects.works.cover(everyone, np.full(len(everyone), self._now))
        statuses[self._count_nothing] = SensorStatus.DEAD
        self._unsound, self._inconsistent = engine.merger.inconsistent_lanes()
        statuses[(self._inconsistent > 0) & (self._now + 1 - self._inconsistent >= engine.silent_after)] = (
            SensorStatus.INCONSISTENT
        )
        self.faults = statuses.copy()  # as each was when last heard
        statuses[self._now - self._heard >= engine.silent_after] = SensorStatus.SILENT
        statuses[~engine.roster.active] = SensorStatus.DEAD
        statuses[self._heard == NEVER] = SensorStatus.NEVER_REPORTED
        statuses[rows[rows >= 0]] = SensorStatus.CLOCK_OFF
        for row, notices in self._notices.items():
            told = max(_BY_NOTICE[notice.action] for notice in notices)
            statuses[row], self.faults[row] = max(statuses[row], told), max(self.faults[row], told)
        statuses[~engine.roster.taken | engine.roster.moved] = _ELSEWHERE

    def kept(self) -> "Health":
        """With its own copy of the engine's records."""
        self._ids, self._heard, self._sound_since = self._ids.copy(), self._heard.copy(), self._sound_since.copy()
        self._records = self._records.copy()
        return self

    def counts(self) -> dict[str, int]:
        counts = np.bincount(self.statuses[self.statuses >= 0], minlength=len(SensorStatus))
        counts[SensorStatus.CLOCK_OFF] += len(self._strangers)
        return {status.label: int(counts[status]) for status in SensorStatus}

    def sensors_with(self, status: SensorStatus) -> tuple[list[str], list[int]]:
        """Their ids and rows. One that is known only by its wrong clock has the row -1."""
        rows, strangers = np.flatnonzero(self.statuses == status), self._strangers * (status == SensorStatus.CLOCK_OFF)
        return self._ids[rows].tolist() + strangers, rows.tolist() + [-1] * len(strangers)

    def findings(self, wanted: Iterable[SensorStatus] = SensorStatus, most: int | None = None) -> list[Finding]:
        """Up to `most` for each status that is wanted."""
        sensors = (islice(zip(*self.sensors_with(status), strict=True), most) for status in wanted)
        return [self.finding(row) if row >= 0 else self.of_clock(sensor) for sensor, row in chain(*sensors)]

    def finding(self, row: int, status: SensorStatus | None = None) -> Finding:
        sensor, record = self._ids[row], self._records[row]
        if status is None:
            status = SensorStatus.SILENT if self.statuses[row] == _ELSEWHERE else SensorStatus(self.statuses[row])
        if status == SensorStatus.CLOCK_OFF:
            return self.of_clock(sensor)
        notices = self._notices.get(row, [])
        if told := [notice for notice in notices if _BY_NOTICE[notice.action] == status]:
            return Finding(sensor, status, told[0].start, self._of_notice(told[0], row))
        if self._heard[row] == NEVER:
            slot = self._sound_since[row] if self._sound_since[row] != NEVER else self._now
            evidence = f"no reading in the {self._lasting(slot)} since it became known"
        elif status == SensorStatus.DEAD and self._count_nothing[row]:
            slot = record["run_from"]
            evidence = f"nothing but zeros for {self._lasting(slot, record['raw_at'])}"
        elif status == SensorStatus.LANE_MISSING:
            slot = self._lanes_since[row]
            evidence = f"lane {self._lanes[row]} has had no vehicle, or no sound reading, for {self._lasting(slot)}"
        elif status == SensorStatus.INCONSISTENT:
            slot = self._inconsistent[row]
            evidence = f"occupancy without flow, or flow without occupancy, for {self._lasting(slot)}"
            evidence += f", now in lane {self._unsound[row]}" * bool(self._unsound[row])
        elif status in (SensorStatus.SILENT, SensorStatus.DEAD):
            slot = self._heard[row] + 1
            evidence = f"no reading for {self._lasting(slot)}"
        elif status == SensorStatus.STUCK and record["dithers"]:
            slot = record["band_from"]
            evidence = f"between {record['low']:g} and {self._amount(record['high'])} for {self._lasting(slot)}"
        elif status == SensorStatus.STUCK:
            slot = record["run_from"]
            evidence = f"{record['run']:,.0f} readings in a row of {self._amount(record['raw'])}"
        elif status == SensorStatus.NOISY:
            slot, evidence = record["noisy_from"], self._of_noise(record)
        elif status == SensorStatus.SHIFTED:
            slot, change = self._departed[row], self._change(row)
            side = "below" if change < 0 else "above"
            evidence = f"reads {abs(change):.0%} {side} what its history and the other sensors say"
        else:
            slot = self._sound_since[row]
            evidence = f"no fault found in {self._lasting(slot)}"
        evidence += "".join(f"; {self._of_notice(notice, row)}" for notice in notices)
        return Finding(sensor, status, self._grid.start_of(int(slot)), evidence)

    def _amount(self, value: float, form: str = "g") -> str:
        return with_unit(format(value, form), self._unit)

    def _change(self, row: int) -> float:
        return float(np.exp(self._departures[row]) - 1)

    def _of_notice(self, notice: Notice, row: int) -> str:
        text = f"it is now {notice.new_id}" if notice.new_id else f"a notice says {notice.action}"
        text += f" until {show_ms(notice.until)}" if notice.until else ""
        text += f" ({notice.note})" if notice.note else ""
        if notice.action == Action.WORKS and abs(change := self._change(row)) >= 0.05:
            return f"{text}, and it reads {abs(change):.0%} {'below' if change < 0 else 'above'} its usual speeds"
        is_heard = self._heard[row] >= max(slots_of(notice, self._grid)[0], self._now - self._grid.per_day)
        return (
            f"{text}, but this id still reports"
            if is_heard and notice.action in (Action.RETIRE, Action.RENAME)
            else text
        )

    def _of_noise(self, record: Record) -> str:
        if record["flickers"]:
            low, high = sorted((record["raw"], record["other"]))
            return f"flickers between {low:g} and {self._amount(high)}"
        return f"readings zigzag by {self._amount(record['zigzag_now'], '.1f')}, where {record['zigzag']:.1f} is usual"

    def of_clock(self, sensor: str) -> Finding:
        error, since = self._clocks[sensor]
        side = "ahead of" if error > 0 else "behind"
        evidence = f"its times are {roughly(timedelta(milliseconds=error))} {side} the other sensors'"
        return Finding(sensor, SensorStatus.CLOCK_OFF, since, evidence)

    def _lasting(self, since: float, last: int | None = None) -> str:
        return roughly(timedelta(milliseconds=int((last or self._now) + 1 - since) * self._grid.slot_ms))
