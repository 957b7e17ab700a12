"""The engine behind `Imputer`, the daemon and the file commands: readings in, closed slots out."""

from collections import Counter
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from stream_tatsi.arrays import NEVER, Array, Ints, State, resized, shaped
from stream_tatsi.engine import estimates
from stream_tatsi.engine.estimates import Batch
from stream_tatsi.engine.ledger import Ledger
from stream_tatsi.engine.merging import Merged, Merger, parts_of
from stream_tatsi.engine.outcomes import Outcome, judge_speeds
from stream_tatsi.engine.readings import Queue, Readings
from stream_tatsi.engine.refits import Launch, Refits, in_thread
from stream_tatsi.engine.roster import Roster
from stream_tatsi.engine.screening.records import REASONS, SOUND, SPIKE
from stream_tatsi.engine.screening.screen import Screen
from stream_tatsi.engine.screening.shifts import IS_SHIFTED, Shifts
from stream_tatsi.engine.spare_days import SpareDays
from stream_tatsi.engine.time.slots import LATEST_MS, SlotGrid
from stream_tatsi.engine.window import MERGED, SCREENED, Stored, Window
from stream_tatsi.errors import SettingsError
from stream_tatsi.model.correction.pretended import Observations
from stream_tatsi.model.live import LiveModel
from stream_tatsi.setting_types import show_duration
from stream_tatsi.settings import Settings

_READINGS_KEPT = timedelta(hours=6)  # separately, for cells that have several
_SILENCE_BEFORE_A_LEAP = timedelta(hours=1)
_SILENT_AFTER = timedelta(minutes=30)


class Report(NamedTuple):
    """What has happened since the last report."""

    screened: Counter[str]  # readings, by reason
    refits: Counter[str]  # by result
    refit_seconds: list[float]
    skipped_slots: int


class Engine:
    """Files readings under their slots, and closes one slot after another as the watermark allows.

    It has no socket, file or clock, so the same calls give the same values. `launch` starts a refit.
    """

    def __init__(self, settings: Settings, launch: Launch = in_thread) -> None:
        self.settings = settings
        time = settings.time
        self.grid = SlotGrid(time)
        self.window = Window(self.grid, time.window_days, -(-settings.output.revision_horizon // timedelta(1)))
        self.roster = Roster(settings.sensors.max_count)
        self.model = LiveModel(settings)
        self.screen, self.shifts = Screen(settings), Shifts(24 / self.grid.per_day)
        self.sound_since = np.zeros(0, np.int64)  # for each sensor, the slot after its last fault or silence
        self.refits = Refits(settings, self.grid, self.window, self.model, launch)
        self.ledger = Ledger(settings, self.grid, self.window)
        self._merger = Merger(self.window, time.slots_in(_READINGS_KEPT))
        self._spare_days = SpareDays(self.grid, self.window)
        self._due, self._late = Queue(), Queue()  # late readings move to the first when they have been previewed
        self._silence = time.slots_in(time.max_silence)
        self._retirement = time.slots_in(settings.sensors.retire_after)
        self.open_slot: int | None = None  # the first that has not closed
        self._silent_after = time.slots_in(_SILENT_AFTER)
        self.last_heard = NEVER  # the latest slot with any reading
        self.screened: Counter[str] = Counter()
        self.skipped_slots = 0

    @property
    def waiting(self) -> int:
        """Readings that have not taken effect yet."""
        return self._due.size + self._late.size

    @property
    def silent_after(self) -> int:
        """Slots without a reading that make a sensor silent: half an hour, and twice the time between readings."""
        return max(self._silent_after, 2 * self.model.reporting_step)

    def observe(self, readings: Readings, arrivals: Ints | None = None) -> Array:
        """File readings, and return an `Outcome` for each.

        `arrivals` gives the slot that was open on each reading's own partition when it came. A reading
        for an earlier slot is late and takes effect when that one closes here, however the partitions
        happened to be interleaved.
        """
        slots = self.grid.slots_of(readings.times)
        outcomes = judge_speeds(readings.speeds, self.settings.input)
        outcomes[readings.counts == 0] = Outcome.NO_READING
        outcomes[readings.times < 0] = Outcome.TOO_OLD
        outcomes[readings.times >= LATEST_MS] = Outcome.FUTURE
        due = slots if arrivals is None else np.maximum(slots, arrivals)
        if self.open_slot is not None:
            due = np.maximum(due, self.open_slot)
        if len(late := np.flatnonzero((due > slots) & (outcomes == Outcome.ACCEPTED))):
            moments, which = np.unique(due[late], return_inverse=True)
            oldest = np.array([self.window.oldest_slot(slot) for slot in moments.tolist()])[which]
            outcomes[late] = np.where(slots[late] < oldest, Outcome.TOO_OLD, Outcome.LATE)
        usable = outcomes <= Outcome.LATE
        if refused := self.roster.admit(readings.ids if usable.all() else readings.ids[usable]):
            outcomes[usable & [sensor in refused for sensor in readings.ids]] = Outcome.TOO_MANY_SENSORS
        for outcome, queue in ((Outcome.ACCEPTED, self._due), (Outcome.LATE, self._late)):
            if (these := outcomes == outcome).any():
                queue.add(due, readings, these)
        return outcomes

    def advance(self, watermark: int, most: int | None = None, wait: bool = True) -> Batch:
        """Close the slots that end by `watermark`, or the first `most` of them.

        Without `wait`, stop short of a slot whose model is still being fitted. The batch's rows refer
        to `roster.ids` as it is on return.
        """
        end, closed = self.grid.slot_of(min(watermark, LATEST_MS)), 0
        if self.open_slot is None and self.is_behind(watermark):
            self.open_slot = self._next_due()
        while (slot := self.open_slot) is not None:
            if self.grid.day_of(slot) != self.window.today:
                if closed and (self._is_after_leap(slot) or self.roster.has_expired(self._forget_before(slot))):
                    break  # rows may change hands; this batch must be named first
                self._begin_day(slot)
            if slot >= end or closed == most or (not wait and self.refits.holds_up(slot)):
                break
            if slot - self.last_heard > self._silence and slot not in self._due and slot not in self._late:
                following = self._next_due()
                self.open_slot = end if following is None else min(following, end)
                self.skipped_slots += self.open_slot - slot
            else:
                self._close(slot)
                self.open_slot = slot + 1
            closed += 1
        return self.ledger.drain()

    def is_behind(self, watermark: int) -> bool:
        """Whether `advance` has a slot to close."""
        first = self._next_due() if self.open_slot is None else self.open_slot
        return first is not None and first < self.grid.slot_of(min(watermark, LATEST_MS))

    @property
    def has_late(self) -> bool:
        """Whether `preview_late` has anything to look at."""
        return self.open_slot is not None and (self.open_slot in self._late or self.ledger.has_overdue)

    def preview_late(self) -> Batch:
        """Publish late readings now, for when the open slot is not about to close.

        They take effect only when it does, so a preview changes no estimate.
        """
        if (slot := self.open_slot) is not None and self.has_late:
            readings = Readings.joined(self._late.take(slot))
            self._due.add(np.full(len(readings), slot), readings)
            rows = self.roster.locate(readings.ids)
            merged = self._merge(rows[rows >= 0], readings.pick(rows >= 0), slot)
            cells = Observations(merged.rows, merged.slots, merged.speeds)
            self.ledger.revise_early(cells.pick(self.screen.preview(cells, self.window) == SOUND), slot)
        return self.ledger.drain()

    def go_back(self, slot: int) -> None:
        """Time had gone wrong: open this earlier slot again. What is published from it on gets higher revisions."""
        waiting = Readings.joined(self._due.take_all() + self._late.take_all())
        earlier = waiting.pick(waiting.times < self.grid.start_of(slot))
        self._late.add(np.full(len(earlier), slot), earlier)
        self.ledger.go_back(slot, self._silence)
        self._spare_days.add(self.window.roll(self.grid.day_of(slot)), self.roster.ids)
        self._take_back_days()
        self.open_slot = slot
        self._resume_from_window(slot)

    def take_report(self) -> Report:
        report = Report(self.screened, *self.refits.take_report(), self.skipped_slots)
        self.screened, self.skipped_slots = Counter(), 0
        return report

    def retire(self, ids: list[str]) -> None:
        """Stop estimating for these sensors, until they report again."""
        self.roster.retire(ids, (self.open_slot or 0) - self._retirement - 1)

    def disown_output(self) -> None:
        """After running through history: none of it was published, nor is the time up to the next reading."""
        self.ledger.forget()
        self.last_heard = NEVER

    def active_rows(self, slot: int) -> Array:
        """Sensors that have not retired."""
        return self.roster.last_heard >= slot - self._retirement

    def _next_due(self) -> int | None:
        slots = (self._due.earliest(), self._late.earliest())
        return min((slot for slot in slots if slot is not None), default=None)

    def _forget_before(self, slot: int) -> int:
        # Two days beyond the window, so that no network still in use remembers the row's last owner.
        return min(self.window.oldest_slot(slot) - 2 * self.grid.per_day, slot - self._retirement)

    def _is_after_leap(self, slot: int) -> bool:
        return slot - self.last_heard > self.grid.per_day

    def _begin_day(self, slot: int) -> None:
        left = self.window.roll(self.grid.day_of(slot))
        if silent := slot - self.last_heard > self.settings.time.slots_in(_SILENCE_BEFORE_A_LEAP):
            self._spare_days.add(left, self.roster.ids)
        self.roster.forget(self._forget_before(slot))
        if self._is_after_leap(slot):
            if self._take_back_days():
                self._resume_from_window(slot)
            elif not self.window.days:
                self.refits.start_over(slot)
        self._spare_days.trim(silent)

    def _take_back_days(self) -> bool:
        days = self._spare_days.take_back()
        for number, (spare, ids) in days.items():
            named = {sensor: column for column, sensor in enumerate(ids) if sensor is not None}
            refused = self.roster.admit(list(named))
            sensors = [sensor for sensor in named if sensor not in refused]
            rows, columns = self._rows(sensors), [named[sensor] for sensor in sensors]
            day = self.window.edit(number, len(self.roster))
            day.speeds[:, rows], day.marks[:, rows] = spare.speeds[:, columns], spare.unpack().marks[:, columns]
            day.stamps[:, rows] = spare.stamps[:, columns]
        return bool(days)

    def _resume_from_window(self, slot: int) -> None:
        """Forget all that is known of the sensors, other than the window's readings before this slot."""
        self.window.clear_from(slot)
        slots, speeds = self.window.last_readings(len(self.roster))
        rows, heard = np.arange(len(slots)), slots != NEVER
        self.roster.keep_only(slots)
        self.last_heard = int(slots.max(initial=NEVER))
        self._merger.forget()
        self._reset(rows)
        self.sound_since[:] = slot
        self.model.learn_late(Observations(rows, slots, speeds).pick(heard), slot)
        self.refits.start_over(slot)

    def _rows(self, ids: list[str] | Array) -> Ints:
        rows = self.roster.locate(ids)
        if len(rows) and rows.min() < 0:
            self._reset(self.roster.seat({ids[at] for at in np.flatnonzero(rows < 0)}))
            rows = self.roster.locate(ids)
        return rows

    def _reset(self, rows: Ints) -> None:
        for part in (self.model, self.screen, self.shifts):
            part.reset(rows, len(self.roster))
        self.sound_since = resized(self.sound_since, len(self.roster), NEVER)
        self.sound_since[rows] = NEVER

    def _close(self, slot: int) -> None:
        self.refits.adopt_if_due(slot)
        believed, amended = self._settle(Readings.joined(self._due.take(slot) + self._late.take(slot)), slot)
        if late := int(np.searchsorted(believed.slots, slot)):
            self._learn_late(believed.pick(slice(late)), amended, slot)
        speeds = np.full(len(self.roster), np.nan, np.float32)
        speeds[believed.rows[late:]] = believed.speeds[late:]

        view = self.model.view(slot, *self.grid.place(slot), speeds)
        wanted = np.flatnonzero(np.isnan(speeds) & self.active_rows(slot))
        modelled = estimates.TATSI if self.settings.model.correction else estimates.TATSI_ONLY
        methods = np.where(view.knows(wanted), modelled, estimates.RECENT)
        self.ledger.first_values(slot, speeds, self.model.predict(view, wanted), methods)
        if ended := self.model.learn(view):
            self.ledger.propose_estimates(self.model.bridge(ended))
        self.ledger.revise()
        self.shifts.follow(*self.model.with_contexts(believed))
        self.sound_since[self.shifts.records[:, :, IS_SHIFTED].nonzero()[0]] = slot + 1
        if slot == self.grid.first_slot(self.window.today):
            self.window.drop_estimates(self.model.first_revisable)
        self.refits.start_if_due(slot, has_news=self.refits.born is None or self.last_heard > self.refits.last_start)

    def _merge(self, rows: Ints, readings: Readings, slot: int) -> Merged:
        return self._merger.merge(parts_of(self.grid, rows, readings), slot)

    def _settle(self, readings: Readings, slot: int) -> tuple[Observations, Array]:
        """Merge, screen and store the readings that are due, late or not.

        Returns the cells that are believed, and for the late ones among them whether they had a speed before.
        """
        if not (inside := readings.times >= self.grid.start_of(self.window.oldest_slot(slot))).all():
            self.screened["superseded"] += int((~inside).sum())  # the window was shortened while they waited
            readings = readings.pick(inside)
        merged = self._merge(self._rows(readings.ids), readings, slot)
        cells = Observations(merged.rows, merged.slots, merged.speeds)
        late = cells.pick(slice(int(np.searchsorted(cells.slots, slot))))
        amended = ~np.isnan(self.window.read(late.rows, late.slots).speeds) if len(late.rows) else np.zeros(0, np.bool_)
        verdicts = self.screen.check(cells, slot, self.window if len(late.rows) else None)
        screened = verdicts.codes != SOUND

        self._hear(cells, screened & (verdicts.codes != SPIKE))
        self.last_heard = int(cells.slots.max(initial=self.last_heard))
        marks = merged.several * np.uint16(MERGED) + screened * np.uint16(SCREENED)
        new = Stored(np.where(screened, np.float32(np.nan), cells.speeds), marks, merged.stamps)
        self.window.write(cells.rows, cells.slots, new, len(self.roster))
        self._merger.keep(merged, screened, slot)
        for row, first, last, _ in verdicts.faults:
            self.window.withdraw(row, first, last)

        self.screened["repeat"] += merged.repeats
        self.screened["superseded"] += merged.superseded
        if not screened.any():
            return cells, amended
        for code, reason in REASONS.items():
            self.screened[reason] += int(merged.added[verdicts.codes == code].sum())
        return cells.pick(~screened), amended[~screened[: len(amended)]]

    def _hear(self, cells: Observations, faulty: Array) -> None:
        back = cells.slots - self.roster.last_heard[cells.rows] > self.silent_after
        if len(ends := np.flatnonzero(back | faulty)):
            np.maximum.at(self.sound_since, cells.rows[ends], cells.slots[ends] + faulty[ends])
        self.roster.hear(cells.rows, cells.slots)

    def _learn_late(self, late: Observations, amended: Array, slot: int) -> None:
        self.model.amend(late.pick(amended))
        new = late.pick(~amended)
        for ended in self.model.learn_late(new.pick(np.argsort(new.rows, kind="stable")), slot):
            self.ledger.propose_estimates(self.model.bridge(ended))
        self.ledger.propose_readings(late, slot)

    def _identity(self) -> dict[str, str]:
        """The settings that give stored numbers their meaning."""
        time, unit = self.settings.time, self.settings.input.unit
        return {"time.slot": show_duration(time.slot), "time.timezone": time.timezone, "input.unit": unit}

    def state(self) -> State:
        """Everything needed to carry on exactly. Valid until the engine is next used."""
        return {
            "identity": self._identity(),
            "open_slot": self.open_slot,
            "last_heard": self.last_heard,
            "roster": self.roster.state(),
            "window": self.window.state(),
            "spare_days": self._spare_days.state(),
            "merger": self._merger.state(),
            "screen": self.screen.state(),
            "shifts": self.shifts.state(),
            "sound_since": self.sound_since,
            "ledger": self.ledger.state(),
            "due": self._due.state(),
            "late": self._late.state(),
            "model": self.model.state(),
            "refits": self.refits.state(),
        }

    @classmethod
    def restore(cls, settings: Settings, state: State, launch: Launch = in_thread) -> "Engine":
        engine = cls(settings, launch)
        for key, now in engine._identity().items():
            if (then := state["identity"][key]) != now:
                raise SettingsError(
                    f'The stored state has {key} = "{then}", but the settings say "{now}". Set it back, '
                    "or start afresh with a new state.directory and a new kafka.group_id."
                )
        engine.open_slot, engine.last_heard = state["open_slot"], state["last_heard"]
        engine.roster.restore(state["roster"])
        sensors = len(engine.roster)
        engine.window.restore(state["window"], sensors)
        engine._spare_days.restore(state["spare_days"])
        engine._merger.restore(state["merger"])
        engine.screen.restore(state["screen"], sensors)
        engine.shifts.restore(state["shifts"], sensors)
        engine.sound_since = shaped("sound_since", state["sound_since"], np.int64, sensors)
        engine.ledger.restore(state["ledger"])
        engine._due.restore(state["due"])
        engine._late.restore(state["late"])
        engine.model.restore(state["model"], sensors)
        engine.refits.restore(state["refits"])
        return engine
