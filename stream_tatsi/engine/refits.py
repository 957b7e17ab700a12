"""When refits start and when they are adopted: both at fixed points in event time."""

import logging
import os
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np

from stream_tatsi.engine.store.day import check_width
from stream_tatsi.engine.store.tensor import Edit, WindowTensor
from stream_tatsi.engine.store.window import Window
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.model.forecast.forecaster import Forecaster
from stream_tatsi.model.forecast.foresight import Foresight, examples_from, examples_state
from stream_tatsi.model.live import LiveModel
from stream_tatsi.model.refit import YOUNG_DAYS, Fitted, RefitPlan, refit
from stream_tatsi.numerics.arrays import Array, Floats, Ints, State, shaped
from stream_tatsi.settings import Settings

log = logging.getLogger(__name__)

_STEPS_A_DAY, _FEWEST_STEPS = 600, 40
_FIRST_REFIT_SLOTS = 6
_LONGEST_ROUTINE_ALLOWANCE, _FREQUENT = timedelta(hours=3), timedelta(hours=8)
_THREAD = "stream-tatsi refit"

Launch = Callable[[Callable[[], None]], object]


def in_thread(work: Callable[[], None]) -> None:
    # Not a daemon thread: an interpreter that is torn down under a running kernel can crash.
    threading.Thread(target=work, name=_THREAD, daemon=False).start()


def _finish_refits() -> None:
    """A forked child has no threads, so it would wait for ever on a refit in flight, or on a lock that one held."""
    for thread in threading.enumerate():
        if thread.name == _THREAD and thread is not threading.current_thread() and thread.is_alive():
            thread.join()


os.register_at_fork(before=_finish_refits)


@dataclass
class Pending:
    """A refit in flight. A checkpoint has its inputs, so a restart repeats it exactly."""

    adopt_at: int
    sensors: int
    days: list[tuple[int, Floats]]
    plan: RefitPlan
    edits: list[Edit]
    forecasts: list[Array]  # examples
    overran: bool = False
    result: "Future[tuple[Fitted, Foresight, float]]" = field(default_factory=Future)  # with the seconds it took


class Refits:
    """Keeps the model fresh, with one refit at a time running beside the live work."""

    def __init__(
        self, settings: Settings, grid: SlotGrid, window: Window, model: LiveModel, forecaster: Forecaster,
        launch: Launch, edits: Callable[[], list[Edit]], related: bool = True,
    ) -> None:  # fmt: skip
        self._edits, self._forecaster, self._related = edits, forecaster, related
        self._settings, self._grid, self._window, self._model, self.launch = settings, grid, window, model, launch
        self._every = settings.time.slots_in(settings.model.refit_every)
        self.allowance = max(settings.time.slots_in(settings.model.refit_allowance), 1)
        is_frequent = settings.model.refit_every <= _FREQUENT  # or the model would grow stale
        self._routine_allowance = (
            min(3 * self._every // 4, _LONGEST_ROUTINE_ALLOWANCE // settings.time.slot) * is_frequent
        )
        self.pending: Pending | None = None
        self.born: int | None = None  # the first slot of the model's life
        self.last_start = 0
        self.fitted_at: int | None = None  # the last slot that the model in use has seen
        self._outdated_at: int | None = None  # the slot from which a whole refit is due, as the past has changed
        self.counts: Counter[str] = Counter()
        self.seconds: list[float] = []  # recent durations, for whoever reports them

    @property
    def running(self) -> bool:
        return self.pending is not None and not self.pending.result.done()

    def take_report(self) -> tuple[Counter[str], list[float]]:
        report, self.counts, self.seconds = (self.counts, self.seconds), Counter(), []
        return report

    def start_if_due(self, closed: int, last_heard: int) -> None:
        has_news = self.born is None or last_heard > self.last_start
        if self.born is None:
            self.born, self.last_start = closed, closed - 1
        is_outdated = self._outdated_at is not None and closed >= self._outdated_at
        if self.pending is not None or not (has_news or is_outdated):
            return
        age, waited = closed + 1 - self.born, closed - self.last_start
        network, today = self._model.fitted.network, self._grid.day_of(closed + 1)
        new_day = network is not None and network.targets[0] != today
        if waited < min(self._every, max(age // 3, _FIRST_REFIT_SLOTS)) and not (new_day or is_outdated):
            return
        # The network is renewed daily, and at once if it is young or some sensor that reports is not in it.
        reporting = np.flatnonzero(self._model.last_reading > self.last_start)
        urgent = network is None or is_outdated or age < 2 * self._grid.per_day or today not in network.targets
        if network is not None and not urgent and len(reporting):
            urgent = reporting[-1] >= len(network.known) or not network.known[reporting].all()
        steps = max(_STEPS_A_DAY * min(waited, self._grid.per_day) // self._grid.per_day, _FEWEST_STEPS)
        # Other refits change little, so they get longer. A replay then goes on beside them, and seldom waits.
        is_routine = not urgent and self._settings.model.correction and age >= YOUNG_DAYS * self._grid.per_day
        allowance = max(self.allowance, self._routine_allowance * is_routine)
        self._start(closed, closed + 1 + allowance, steps, bool(urgent or new_day))

    def outdate(self, slot: int, soon: bool) -> None:
        """The model has learned from a past that has now changed. It is renewed `soon`, or in one refit's time."""
        due = slot if soon else slot + self._every
        self._outdated_at = min(due, self._outdated_at or due)
        if soon and self.pending is not None:
            self.pending.adopt_at = min(self.pending.adopt_at, slot + self.allowance)

    def holds_up(self, slot: int) -> bool:
        """Whether closing this slot has to wait for the refit."""
        return self.running and self.pending is not None and slot >= self.pending.adopt_at

    def postpone(self, slot: int) -> None:
        """Carry on with the old model until this slot."""
        if self.pending is not None:
            self.counts["overran"] += not self.pending.overran
            self.pending.adopt_at, self.pending.overran = max(slot, self.pending.adopt_at), True

    def adopt_if_due(self, slot: int) -> None:
        pending = self.pending
        if pending is None or slot < pending.adopt_at:
            return
        error = pending.result.exception()
        self.pending = None
        if error is not None:
            log.error("A refit failed; carrying on with the previous model", exc_info=error)
            self.counts["failed"] += 1
            return
        fitted, self._forecaster.foresight, seconds = pending.result.result()
        self._model.adopt(fitted)
        self.fitted_at = pending.plan.slot
        self.counts["adopted"] += 1
        self.seconds = [*self.seconds[-999:], seconds]

    def reset(self, rows: Ints, sensors: int) -> None:
        """A refit that is learning from these rows' readings is given up."""
        days = self.pending.days if self.pending else []
        if not all(np.isnan(speeds[:, rows[rows < speeds.shape[1]]]).all() for _, speeds in days):
            self.pending = None

    def start_over(self, slot: int) -> None:
        """Keep only the correctors, and fit the rest to the window as it now is, in time for this slot."""
        fitted = self._model.fitted
        self._model.adopt(Fitted(fitted.live, fitted.bridge))
        self.pending = self.born = self.fitted_at = None
        if days := [number for number, day in self._window.days.items() if day.has_readings]:
            self.born = self._grid.first_slot(min(days))
            self._start(slot - 1, slot, 0, renew=True)

    def _start(self, closed: int, adopt_at: int, steps: int, renew: bool) -> None:
        examples = self._model.live_practice.examples(), self._model.bridge_practice.examples()
        plan, self.last_start = RefitPlan(*examples, steps, closed, self._grid.day_of(closed + 1), renew), closed
        self._outdated_at = None if renew else self._outdated_at
        sensors, forecasts = len(self._model.last_reading), self._forecaster.practice.examples()
        self._launch(Pending(adopt_at, sensors, self._window.snapshot(), plan, self._edits(), forecasts))

    def _launch(self, pending: Pending) -> None:
        self.pending, settings, earlier = pending, self._settings, (self._model.fitted, self._forecaster.foresight)

        def work() -> None:
            try:
                started, (fitted, foresight), plan = time.perf_counter(), earlier, pending.plan
                tensor = WindowTensor(self._grid, pending.days, pending.sensors, pending.edits)
                if len(tensor.days):
                    fitted = refit(fitted, tensor, tensor.days, plan, settings.model, settings.measure, self._related)
                    if settings.forecast.ahead:
                        foresight = foresight.refitted(pending.forecasts, fitted, tensor, tensor.days, plan, settings)
                pending.result.set_result((fitted, foresight, time.perf_counter() - started))
            except Exception as error:
                pending.result.set_exception(error)

        self.launch(work)

    def state(self) -> State:
        pending = self.pending and {
            "adopt_at": self.pending.adopt_at,
            "sensors": self.pending.sensors,
            "days": self.pending.days,
            "plan": self.pending.plan.state(),
            "edits": self.pending.edits,
            "forecasts": examples_state(self.pending.forecasts) if self.pending.forecasts else None,
            "overran": self.pending.overran,
        }
        slots = {"born": self.born, "last_start": self.last_start, "fitted_at": self.fitted_at}
        return slots | {"outdated_at": self._outdated_at, "pending": pending}

    def restore(self, state: State) -> None:
        """Starts the refit that was in flight, so the model must have been restored first."""
        self.born, self.last_start, self.fitted_at = state["born"], state["last_start"], state["fitted_at"]
        self._outdated_at = state["outdated_at"]
        if pending := state["pending"]:
            sensors = min(pending["sensors"], len(self._model.last_reading))
            for number, speeds in pending["days"]:
                check_width(
                    shaped("a refit's day", speeds, np.float32, len(self._grid.positions(number)), None), sensors
                )
            plan, edits = RefitPlan.restore(pending["plan"]), [Edit(*edit) for edit in pending["edits"]]
            inputs = pending["days"], plan, edits, examples_from(pending.get("forecasts"))
            self._launch(Pending(pending["adopt_at"], sensors, *inputs, pending["overran"]))
