"""The engine behind `Imputer`, the daemon and the file commands: readings in, closed slots out."""

from collections import Counter
from datetime import timedelta

import numpy as np

from stream_tatsi.arrays import NEVER, Array, Floats, Ints, State
from stream_tatsi.engine import estimates
from stream_tatsi.engine.estimates import Batch
from stream_tatsi.engine.intake import Queue, Readings, merge
from stream_tatsi.engine.ledger import Ledger
from stream_tatsi.engine.outcomes import Outcome, judge_speeds
from stream_tatsi.engine.receipts import Receipts
from stream_tatsi.engine.refits import Refits
from stream_tatsi.engine.roster import Roster
from stream_tatsi.engine.screening import REASONS, Screen
from stream_tatsi.engine.time.slots import LATEST_MS, SlotGrid
from stream_tatsi.engine.window import MERGED, SCREENED, Window
from stream_tatsi.errors import SettingsError
from stream_tatsi.model.correction.pretended import Observations
from stream_tatsi.model.live import LiveModel
from stream_tatsi.settings import Settings, show_duration

_RECEIPTS_LAST = timedelta(hours=6)


class Engine:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        time = settings.time
        self.grid = SlotGrid(time)
        self.window = Window(self.grid, time.window_days, -(-settings.output.revision_horizon // timedelta(1)))
        self.roster = Roster(settings.sensors.max_count)
        self.model = LiveModel(settings)
        self.screen = Screen(settings)
        self.refits = Refits(settings, self.grid, self.window, self.model)
        self._ledger = Ledger(settings, self.grid, self.window)
        self._receipts = Receipts(time.slots_in(_RECEIPTS_LAST))
        self._on_time, self._late, self._strangers = Queue(), Queue(), Queue()
        self._silence = time.slots_in(time.max_silence)
        self._retirement = time.slots_in(settings.sensors.retire_after)
        self.open_slot: int | None = None  # the first that has not closed
        self.last_heard = NEVER  # the latest slot with any reading
        self.screened: Counter[str] = Counter()
        self.skipped_slots = 0

    @property
    def waiting(self) -> int:
        """Readings that have not taken effect yet."""
        return self._on_time.size + self._late.size + self._strangers.size

    def observe(self, readings: Readings, arrivals: Ints | None = None) -> Array:
        """File readings, and return an `Outcome` for each.

        `arrivals` gives the slot that was open on each reading's own partition when it came. A reading
        for an earlier slot is late and takes effect when that one opens here, however the partitions
        happened to be interleaved.
        """
        slots = self.grid.slots_of(readings.times)
        outcomes = judge_speeds(readings.speeds, self.settings.input)
        outcomes[readings.times < 0] = Outcome.TOO_OLD
        outcomes[readings.times >= LATEST_MS] = Outcome.FUTURE
        due = slots if arrivals is None else np.maximum(slots, arrivals)
        if self.open_slot is not None:
            due = np.maximum(due, self.open_slot)
        late = (due > slots) & (outcomes == Outcome.ACCEPTED)
        for slot in np.unique(due[late]).tolist():
            these = late & (due == slot)
            outcomes[these] = np.where(slots[these] < self.window.oldest_slot(slot), Outcome.TOO_OLD, Outcome.LATE)
        usable = outcomes <= Outcome.LATE
        if refused := self.roster.admit(readings.ids[usable].tolist()):
            outcomes[usable & [sensor in refused for sensor in readings.ids]] = Outcome.TOO_MANY_SENSORS
        for outcome, queue in ((Outcome.ACCEPTED, self._on_time), (Outcome.LATE, self._late)):
            these = outcomes == outcome
            queue.add(due[these], readings.pick(these))
        return outcomes

    def advance(self, watermark: int, most: int | None = None, wait: bool = True) -> Batch:
        """Close the slots that end by `watermark`, or the first `most` of them.

        Without `wait`, stop short of a slot whose model is still being fitted. The batch's rows refer
        to `roster.ids` as it is on return.
        """
        end, closed = self.grid.slot_of(min(watermark, LATEST_MS)), 0
        if self.open_slot is None:
            first = self._next_due()
            if first is None or first >= end:
                return self._ledger.drain()
            self.open_slot = first
        while True:
            slot = self.open_slot
            if self.grid.day_of(slot) != self.window.today:
                if closed and self._rows_expire(slot):
                    break  # rows are about to change hands; this batch must be named first
                self._begin_day(slot)
            if slot in self._late:
                self._take_late(self._late.take(slot), slot)
            if slot >= end or closed == most or (not wait and self.refits.holds_up(slot)):
                break
            if slot - self.last_heard > self._silence and slot not in self._on_time and not self._strangers.size:
                following = self._next_due()
                self.open_slot = end if following is None else min(following, end)
                self.skipped_slots += self.open_slot - slot
            else:
                self._close(slot)
                self.open_slot = slot + 1
            closed += 1
        return self._ledger.drain()

    def is_behind(self, watermark: int) -> bool:
        """Whether `advance` has a slot to close."""
        first = self._next_due() if self.open_slot is None else self.open_slot
        return first is not None and first < self.grid.slot_of(min(watermark, LATEST_MS))

    def disown_output(self) -> None:
        """After running through history: none of it was published, nor is the time up to the next reading."""
        self.window.forget_published()
        self.last_heard = NEVER

    def active_rows(self, slot: int) -> Array:
        """Sensors that have not retired."""
        return self.roster.last_heard >= slot - self._retirement

    def _next_due(self) -> int | None:
        slots = (self._on_time.earliest(), self._late.earliest())
        return min((slot for slot in slots if slot is not None), default=None)

    def _forget_before(self, slot: int) -> int:
        # Two days beyond the window, so that no network still in use remembers the row's last owner.
        return min(self.window.oldest_slot(slot) - 2 * self.grid.per_day, slot - self._retirement)

    def _rows_expire(self, slot: int) -> bool:
        heard = self.roster.last_heard
        return bool(((heard < self._forget_before(slot)) & (heard != NEVER)).any())

    def _begin_day(self, slot: int) -> None:
        self.window.roll(self.grid.day_of(slot))
        self.roster.forget(self._forget_before(slot))
        if not self.window.days and slot - self.last_heard > self.grid.per_day:
            self.refits.start_over()

    def _rows(self, ids: list[str]) -> Ints:
        rows = self.roster.locate(ids)
        if len(rows) and rows.min() < 0:
            new = self.roster.seat({ids[at] for at in np.flatnonzero(rows < 0)})
            self.model.reset(new, len(self.roster))
            self.screen.reset(new, len(self.roster))
            rows = self.roster.locate(ids)
        return rows

    def _close(self, slot: int) -> None:
        self.refits.adopt_if_due(slot)
        if self._strangers.size:
            strangers = self._strangers.take(slot)
            self._rows(strangers.ids.tolist())
            self._take_late(strangers, slot)
        speeds = self._settle(slot, self._on_time.take(slot))
        wanted = np.flatnonzero(np.isnan(speeds) & self.active_rows(slot))
        view = self.model.view(slot, *self.grid.place(slot), speeds)
        cells, known = self.model.predict(view, wanted), view.knows(wanted)
        ended = self.model.learn(view)
        revised = ended and self.model.bridge(ended)
        modelled = estimates.TATSI if self.settings.model.correction else estimates.TATSI_ONLY
        self._ledger.first_values(slot, speeds, cells, np.where(known, modelled, estimates.RECENT))
        self._ledger.revise(revised, len(speeds))
        self._receipts.expire(slot)
        self.refits.start_if_due(slot, has_news=self.refits.born is None or self.last_heard > self.refits.last_start)

    def _settle(self, slot: int, readings: Readings) -> Floats:
        """Merge and screen a slot's readings, and enter them in the window."""
        rows = self._rows(readings.ids.tolist())
        sensors = len(self.roster)
        speeds, counts, kept = merge(rows, readings.times, readings.speeds, sensors)
        if len(rows):
            self.roster.last_heard[rows] = self.last_heard = slot
        verdicts, newly_stuck = self.screen.check(slot, speeds)
        for row, since in newly_stuck:
            self.window.strike_out(row, since, slot)
        day, at = self.window.edit(slot, sensors)
        if np.count_nonzero(counts) < len(rows):
            self.screened["repeat"] += len(rows) - int(kept.sum())
            kept &= counts[rows] > 1
            offsets = readings.times[kept] - self.grid.start_of(slot)
            self._receipts.keep(slot, rows[kept], offsets, readings.speeds[kept], slot)
            day.marks[at, :sensors][counts > 1] |= MERGED
        if verdicts.any():
            for verdict, reason in REASONS.items():
                self.screened[reason] += int(counts[verdicts == verdict].sum())
            speeds[verdicts > 0] = np.nan
            day.marks[at, :sensors][verdicts > 0] |= SCREENED
        day.speeds[at, :sensors] = speeds
        return speeds

    def _take_late(self, readings: Readings, now: int) -> None:
        rows = self.roster.locate(readings.ids.tolist())
        # A sensor's first reading waits for the slot to close, when rows are given out.
        self._strangers.add(np.full(np.count_nonzero(rows < 0), now), readings.pick(rows < 0))
        for row, time, speed in zip(rows.tolist(), readings.times.tolist(), readings.speeds, strict=True):
            if row >= 0 and (reason := self._enter_late(row, time, speed, now)):
                self.screened[reason] += 1

    def _enter_late(self, row: int, time: int, speed: np.float32, now: int) -> str | None:
        """Returns the reason when the reading changes nothing."""
        slot = self.grid.slot_of(time)
        if slot < self.window.oldest_slot(now):  # the window was shortened while it waited
            return "superseded"
        day, at = self.window.edit(slot, len(self.roster))
        held, marks = day.speeds[at, row], int(day.marks[at, row])
        self.roster.last_heard[row] = max(self.roster.last_heard[row], slot)
        self.last_heard = max(self.last_heard, slot)
        if marks & SCREENED:
            return "superseded"
        if not np.isnan(held):
            offset = time - self.grid.start_of(slot)
            mean = self._receipts.join(slot, row, offset, speed, held, bool(marks & MERGED), now)
            if mean is None:
                return "repeat"
            speed = mean
            day.marks[at, row] |= MERGED
        elif self.screen.is_stuck(row, slot, speed):
            day.marks[at, row] |= SCREENED
            return "stuck"
        day.speeds[at, row] = speed
        self._ledger.late_value(row, slot, speed, now)
        for ended in self.model.learn_late(Observations(np.array([row]), np.array([slot]), np.array([speed]))):
            self._ledger.revise(self.model.bridge(ended), len(self.roster))
        return None

    def _identity(self) -> dict[str, str]:
        """The settings that give stored numbers their meaning."""
        time, unit = self.settings.time, self.settings.input.unit
        return {"time.slot": show_duration(time.slot), "time.timezone": time.timezone, "input.unit": unit}

    def _parts(self) -> dict[str, Window | Roster | LiveModel | Screen | Receipts | Queue | Refits]:
        # Refits come last: restoring one in flight starts it, from the model's model.
        return {
            "window": self.window, "roster": self.roster, "model": self.model, "screen": self.screen,
            "receipts": self._receipts, "on_time": self._on_time, "late": self._late,
            "strangers": self._strangers, "refits": self.refits,
        }  # fmt: skip

    def state(self) -> State:
        """Everything needed to carry on exactly. Valid until the engine is next used."""
        parts = {name: part.state() for name, part in self._parts().items()}
        return {
            "identity": self._identity(),
            "open_slot": self.open_slot,
            "last_heard": self.last_heard,
            **parts,
        }

    @classmethod
    def restore(cls, settings: Settings, state: State) -> "Engine":
        engine = cls(settings)
        for key, now in engine._identity().items():
            if (then := state["identity"][key]) != now:
                raise SettingsError(
                    f'The stored state has {key} = "{then}", but the settings say "{now}". Set it back, '
                    "or start afresh with a new state.directory and a new kafka.group_id."
                )
        engine.open_slot, engine.last_heard = state["open_slot"], state["last_heard"]
        for name, part in engine._parts().items():
            part.restore(state[name], len(engine.roster)) if name == "model" else part.restore(state[name])
        return engine
