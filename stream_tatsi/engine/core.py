"""The engine behind `Imputer`, the daemon and the file commands: it closes one slot after another."""

from collections import Counter
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.forecasting import Forecasting
from stream_tatsi.engine.intake import Intake
from stream_tatsi.engine.merging import merger_for
from stream_tatsi.engine.merging.merger import Closing
from stream_tatsi.engine.output import estimates
from stream_tatsi.engine.output.estimates import Batch, Estimates
from stream_tatsi.engine.output.ledger import Late, Ledger
from stream_tatsi.engine.readings import UNIT_STATED, Filed, Readings
from stream_tatsi.engine.refits import Launch, Refits, in_thread
from stream_tatsi.engine.register.entries import Register
from stream_tatsi.engine.register.registrar import Registrar
from stream_tatsi.engine.roster import Roster
from stream_tatsi.engine.screening.screen import Screen
from stream_tatsi.engine.settling import Settled, Settler
from stream_tatsi.engine.store.spare_days import SpareDays
from stream_tatsi.engine.store.window import Window
from stream_tatsi.engine.time.slots import LATEST_MS, SlotGrid
from stream_tatsi.errors import SettingsError
from stream_tatsi.model import relearning
from stream_tatsi.model.correction.intervals import SPEED
from stream_tatsi.model.correction.pretended import Observations
from stream_tatsi.model.forecast.forecaster import Forecaster
from stream_tatsi.model.live import Cells, LiveModel, SlotView
from stream_tatsi.numerics.arrays import NEVER, Array, Floats, Ints, State
from stream_tatsi.settings import Settings
from stream_tatsi.settings.types import show_duration

_SILENCE_BEFORE_A_LEAP = timedelta(hours=1)
_SILENT_AFTER = timedelta(minutes=30)


class Report(NamedTuple):
    """What has happened since the last report."""

    screened: Counter[str]  # readings, by reason
    refits: Counter[str]  # by result
    refit_seconds: list[float]
    skipped_slots: int
    conflicts: int  # readings that differ from another of the same sensor, lane and time
    corrections: int  # cells
    merged: int  # readings that went into cells, whatever became of those


class Engine:
    """Closes slots as the watermark allows: it stores their readings, estimates the rest, and learns.

    It has no socket, file or clock, so the same calls give the same values. `launch` starts a refit.
    """

    def __init__(self, settings: Settings, launch: Launch = in_thread) -> None:
        self.settings, self.measure = settings, settings.measure
        time = settings.time
        self.grid = SlotGrid(time)
        self.window = Window(self.grid, time.window_days, max(-(-settings.output.revision_horizon // timedelta(1)), 1))
        self.model = LiveModel(settings)
        self.screen, self.roster = Screen(settings), Roster(settings)
        self.intake = Intake(self.measure, self.grid, self.window, self.roster)
        self.ledger = Ledger(settings, self.grid, self.window)
        self.merger = merger_for(settings, self.grid, self.window)
        self.registrar = Registrar(
            self.grid, self.window, self.roster, self.merger, self.screen, self.model, self.ledger
        )
        self.settler = Settler(self.grid, self.window, self.roster, self.merger, self.screen, self.registrar)
        self.forecaster = Forecaster(settings, self.model, self.grid.place)
        self.forecasts = Forecasting(self.forecaster, self.model, self.registrar)
        self.refits = Refits(
            settings, self.grid, self.window, self.model, self.forecaster, launch, self.registrar.edits
        )
        self.roster.keepers = [
            self.window, self.model, self.forecaster, self.refits, self.screen, self.registrar, self.merger,
            self.settler.exhibits,
        ]  # fmt: skip
        self.spare_days = SpareDays(self.grid, self.window)
        self._silence, self._silent_after = time.slots_in(time.max_silence), time.slots_in(_SILENT_AFTER)
        self.open_slot: int | None = None  # the first that has not closed
        self.last_heard = NEVER  # the latest slot with any reading
        self.skipped_slots = 0
        self._readings_state_unit = False  # whether all those of the last slot that had any did

    @property
    def unit(self) -> str | None:
        """The unit of the values, or None if neither the settings nor the readings have said."""
        return self.measure.unit if self._readings_state_unit else self.measure.stated_unit

    @property
    def silent_after(self) -> int:
        """Slots without a reading that make a sensor silent: half an hour, and twice the time between readings."""
        return max(self._silent_after, 2 * self.model.reporting_step)

    def observe(self, readings: Readings, arrivals: Ints | None = None, origins: Ints | None = None) -> Array:
        """File readings, and return an `Outcome` for each.

        `arrivals` gives the slot that was open on each reading's own partition when it came. A reading
        for an earlier slot is late and takes effect when that one closes here, however the partitions
        happened to be interleaved. `origins` are as in `Filed`.
        """
        return self.intake.file(readings, self.open_slot, arrivals, origins)

    def tell(self, register: Register) -> None:
        """The sensor list and notices from now on. What they change in the past is revised as the next slot closes."""
        self.registrar.take(register, self.open_slot)

    def advance(self, watermark: int, most: int | None = None, wait: bool = True) -> Batch:
        """Close the slots that end by `watermark`, or the first `most` of them.

        Without `wait`, stop short of a slot whose model is still being fitted. The batch's rows refer
        to `roster.ids` as it is on return, and so do those of `forecasts.drain()`, which must come next.
        """
        end, closed = self.grid.slot_of(min(watermark, LATEST_MS)), 0
        if self.open_slot is None and self.is_behind(watermark):
            self.open_slot = min(self.intake.slots)
        while (slot := self.open_slot) is not None:
            if self.grid.day_of(slot) != self.window.today:
                if closed and len(self.roster.expired(self.window.oldest_slot(slot))):
                    break  # rows may change hands; this batch must be named first
                self._begin_day(slot)
            if slot >= end or closed == most or (not wait and self.refits.holds_up(slot)):
                break
            self.forecasts.catch_up()
            following = slot
            if slot - self.last_heard > self._silence:
                following = min(self.intake.slots | self.spare_days.slots_from(slot) | {end})
            if following <= slot:
                self._close(slot)
            else:
                self.skipped_slots += following - slot
                self.roster.retire_silent(following - 1)
            self.open_slot, closed = max(following, slot + 1), closed + 1
        return self.ledger.drain()

    def is_behind(self, watermark: int) -> bool:
        """Whether `advance` has a slot to close."""
        return (first := self._first_open) is not None and first < self.grid.slot_of(min(watermark, LATEST_MS))

    @property
    def has_preview(self) -> bool:
        """Whether `preview` has anything to look at."""
        has_late = self.open_slot is not None and (self.intake.has_late(self.open_slot) or self.ledger.has_overdue)
        return has_late or self.intake.is_overbooked

    def preview(self) -> Batch:
        """Publish late readings now, for when the open slot is not about to close.

        They take effect only when it does, so a preview changes no estimate.
        """
        if (slot := self._first_open) is not None:
            readings = self.intake.preview(slot)
            if len(readings) or self.ledger.has_overdue:
                self.ledger.revise_early(self.settler.preview(readings, slot), slot)
        return self.ledger.drain()

    def settle_late(self) -> Batch:
        """Let the late readings take effect now, for when there are too many to keep until the open slot closes."""
        if (slot := self.open_slot) is not None:
            settled = self.settle(self.intake.take_late(slot), Closing(slot, slot - 1))
            if self._learn_late(settled, slot):
                self.ledger.revise()
                late = self.registrar.effects.for_model(settled.late.cells)[0]
                relearning.follow_levels(self.model, late, settle=False)
        return self.ledger.drain()

    def named(self, batch: Batch) -> Estimates:
        return batch.named(self.roster.ids, self.grid, self.measure)

    def take_report(self) -> Report:
        settler = self.settler
        tallies = self.skipped_slots, settler.conflicts, settler.corrections, settler.merged
        report = Report(settler.counts, *self.refits.take_report(), *tallies)
        settler.counts = Counter()
        settler.conflicts = settler.corrections = settler.merged = self.skipped_slots = 0
        return report

    def disown_output(self) -> None:
        """After running through history: none of it was published, nor is the time up to the next reading."""
        self.ledger.forget()
        self.last_heard = NEVER

    @property
    def _first_open(self) -> int | None:
        return min(self.intake.slots, default=None) if self.open_slot is None else self.open_slot

    def _begin_day(self, slot: int) -> None:
        self.forecasts.catch_up()
        left = self.window.roll(self.grid.day_of(slot))
        if silent := slot - self.last_heard > self.settings.time.slots_in(_SILENCE_BEFORE_A_LEAP):
            self.spare_days.add(left, self.roster.ids)
        self.roster.release(self.roster.expired(self.window.oldest_slot(slot)))
        if slot - self.last_heard > self.grid.per_day and not self.window.days:
            self._start_over(slot)
        self.spare_days.trim(silent)
        self.settler.exhibits.trim()

    def _start_over(self, slot: int) -> None:
        self.refits.start_over(slot)

    def _close(self, slot: int) -> None:
        self.refits.adopt_if_due(slot)
        readings = self.intake.take(slot)
        if len(readings):
            self._readings_state_unit = bool(readings.are(UNIT_STATED).all())
        if (held := self.spare_days.readings_in(slot, readings.ids)) is not None:
            self.roster.enrol(held.ids)
            readings = Filed.joined([readings, Filed.from_readings(held).pick(self.roster.locate(held.ids) >= 0)])
        self.registrar.begin(slot)
        settled = self.settle(readings, Closing(slot, slot))
        late, on_time, shares, *_ = settled
        self._learn_late(settled, slot)
        if self.registrar.catch_up(slot):
            self.refits.outdate(slot, soon=True)
        self.registrar.hear_new_ids(slot)
        self.roster.retire_silent(slot)

        effects, speeds = self.registrar.effects, np.full((2, len(self.roster)), np.nan, np.float32)
        learned = effects.for_model(on_time)[0]
        speeds[0, on_time.rows], speeds[1, learned.rows] = on_time.speeds, learned.speeds
        view = self.model.view(slot, *self.grid.place(slot), speeds[1])
        self.ledger.first_values(slot, len(self.roster), on_time, shares, *self._estimate(view, speeds[0]))
        if ended := self.model.learn(view):
            self.ledger.propose_estimates(self.registrar.for_output(self.model.bridge(ended)))
        self.ledger.revise()
        relearning.follow_levels(self.model, Observations.joined([effects.for_model(late.cells)[0], learned]))
        shifted = effects.owners(self.model.levels.shifted().nonzero()[0], slot)
        self.roster.sound_since[shifted[shifted >= 0]] = slot + 1
        self.refits.start_if_due(slot, self.last_heard)
        self.forecasts.put_off()

    def _estimate(self, view: SlotView, speeds: Floats) -> tuple[Cells, Array]:
        """For the sensors that have none of these speeds, with the method of each."""
        slot, silent, (by_model, by_road) = view.slot, np.isnan(speeds), self.registrar.estimated(view.slot)
        rows = np.flatnonzero(silent & by_model)
        learners = self.registrar.effects.learners(rows, slot)
        cells = self.model.predict(view, learners)._replace(rows=rows)
        methods = np.where(view.knows(learners), self.registrar.usual_method, estimates.RECENT)
        if not len(absent := np.flatnonzero(silent & by_road)):
            return cells, methods
        known = speeds.copy()
        known[rows] = cells.values[:, SPEED]
        absent, values = self.model.roads.estimate(absent, known, ~silent, slot)
        gaps = slot - self.registrar.silent_since(absent, slot) + 1
        cells = Cells.joined([cells, Cells(absent, np.full(len(absent), slot), values, gaps)])
        return cells, np.append(methods, np.full(len(absent), estimates.NEIGHBOURS))

    def settle(self, readings: Filed, closing: Closing) -> Settled:
        settled = self.settler.settle(readings, closing, self.silent_after)
        self.last_heard = max(self.last_heard, settled.newest)
        return settled

    def _learn_late(self, settled: Settled, slot: int) -> bool:
        """Tell the model of the closed cells that have changed, and propose revisions. Return whether any have."""
        if has_late := len(settled.late.before) > 0:
            self._learn_late_values(settled.late, slot)
        if has_withdrawn := len(settled.withdrawn.rows) > 0:
            self.registrar.relearn(np.unique(self.registrar.effects.for_model(settled.withdrawn)[0].rows), slot)
        return has_late or has_withdrawn

    def _learn_late_values(self, late: Late, slot: int) -> None:
        cells, learned = self.registrar.effects.for_model(late.cells)
        amended = ~np.isnan(late.before[learned])
        self.model.amend(cells.pick(amended))
        new = cells.pick(~amended)
        for ended in self.model.learn_late(new.pick(np.argsort(new.rows, kind="stable")), slot):
            self.ledger.propose_estimates(self.registrar.for_output(self.model.bridge(ended)))
        if (changed := (late.corrected & (late.cells.speeds != late.before))[learned]).any():
            self.registrar.follow_corrections(cells.pick(changed), late.before[learned][changed], slot)
            self.refits.outdate(slot, soon=False)
        self.ledger.propose_readings(late, slot)

    def _identity(self) -> dict[str, str]:
        """The settings that give stored numbers their meaning."""
        time, unit = self.settings.time, self.measure.unit
        return {"time.slot": show_duration(time.slot), "time.timezone": time.zone.key, "input.unit": unit}

    def state(self) -> State:
        """Everything needed to carry on exactly. Valid until the engine is next used."""
        return {
            "identity": self._identity(),
            "open_slot": self.open_slot,
            "last_heard": self.last_heard,
            "roster": self.roster.state(),
            "window": self.window.state(),
            "spare_days": self.spare_days.state(),
            "readings_state_unit": self._readings_state_unit,
            "merger": self.merger.state(),
            "exhibits": self.settler.exhibits.state(),
            "screen": self.screen.state(),
            "register": self.registrar.state(),
            "ledger": self.ledger.state(),
            "intake": self.intake.state(),
            "model": self.model.state(),
            "forecaster": self.forecaster.state() if self.forecaster.steps else None,
            "refits": self.refits.state(),
        }

    @classmethod
    def restore(cls, settings: Settings, state: State, launch: Launch = in_thread) -> "Engine":
        engine = cls(settings, launch)
        for key, now in engine._identity().items():
            if (then := state["identity"][key]) != now:
                raise SettingsError(
                    f'The stored state has {key} = "{then}", but the settings say "{now}". Set it back, '
                    "or carry the state over with `stream-tatsi state backup` and `restore`, or start afresh with "
                    "`stream-tatsi state reset`."
                )
        engine.open_slot, engine.last_heard = state["open_slot"], state["last_heard"]
        engine.roster.restore(state["roster"])
        sensors = len(engine.roster)
        engine.window.restore(state["window"], sensors)
        engine.spare_days.restore(state["spare_days"])
        engine._readings_state_unit = state["readings_state_unit"]
        engine.merger.restore(state["merger"], sensors)
        engine.settler.exhibits.restore(state["exhibits"])
        engine.screen.restore(state["screen"], sensors)
        engine.registrar.restore(state["register"])
        engine.ledger.restore(state["ledger"])
        engine.intake.restore(state["intake"])
        engine.model.restore(state["model"], sensors)
        engine.forecaster.reset(np.arange(sensors), sensors)
        if engine.forecaster.steps and state.get("forecaster"):
            engine.forecaster.restore(state["forecaster"], sensors)
        engine.refits.restore(state["refits"])
        return engine
