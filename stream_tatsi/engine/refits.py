"""When refits start and when they are adopted: both at fixed points in event time."""

import logging
import threading
import time
from collections import Counter
from concurrent.futures import Future
from dataclasses import dataclass, field

import numpy as np

from stream_tatsi.arrays import Floats, State
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.engine.window import Window, as_tensor
from stream_tatsi.model.live import LiveModel
from stream_tatsi.model.refit import Fitted, RefitPlan, refit
from stream_tatsi.settings import Settings

log = logging.getLogger(__name__)

_STEPS_A_DAY, _FEWEST_STEPS = 600, 40
_FIRST_REFIT_SLOTS = 6


@dataclass
class Pending:
    """A refit in flight. A checkpoint holds its inputs, so a restart repeats it exactly."""

    adopt_at: int
    sensors: int
    days: list[tuple[int, Floats]]
    plan: RefitPlan
    overran: bool = False
    result: "Future[tuple[Fitted, float]]" = field(default_factory=Future)
    started: float = field(default_factory=time.monotonic)  # matters only to `is_overdue`


class Refits:
    def __init__(self, settings: Settings, grid: SlotGrid, window: Window, model: LiveModel) -> None:
        self._settings, self._grid, self._window, self._model = settings, grid, window, model
        self._every = settings.time.slots_in(settings.model.refit_every)
        self._allowance = max(settings.time.slots_in(settings.model.refit_allowance), 1)
        self.pending: Pending | None = None
        self.born: int | None = None  # the first slot of the model's life
        self.last_start = 0
        self.fitted_at: int | None = None  # the last slot that the model in use has seen
        self.counts: Counter[str] = Counter()
        self.seconds: list[float] = []  # recent durations, for whoever reports them

    @property
    def running(self) -> bool:
        return self.pending is not None and not self.pending.result.done()

    def start_if_due(self, closed: int, has_news: bool) -> None:
        if self.born is None:
            self.born, self.last_start = closed, closed - 1
        if self.pending is not None or not has_news:
            return
        age, waited = closed + 1 - self.born, closed - self.last_start
        today = self._grid.day_of(closed + 1)
        network = self._model.fitted.network
        new_day = network is not None and network.targets[0] != today
        if waited < min(self._every, max(age // 3, _FIRST_REFIT_SLOTS)) and not new_day:
            return
        # The network is renewed daily, unless the network is young or some sensor that reports is not in it.
        reporting = np.flatnonzero(self._model.last_reading > self.last_start)
        renew = network is None or new_day or age < 2 * self._grid.per_day
        if network is not None and not renew and len(reporting):
            renew = reporting[-1] >= len(network.known) or not network.known[reporting].all()
        steps = max(_STEPS_A_DAY * min(waited, self._grid.per_day) // self._grid.per_day, _FEWEST_STEPS)
        examples = self._model.live_practice.examples(), self._model.bridge_practice.examples()
        plan = RefitPlan(*examples, steps, closed, today, bool(renew))
        sensors = len(self._model.last_reading)
        self.last_start = closed
        self._launch(Pending(closed + 1 + self._allowance, sensors, self._window.snapshot(), plan))

    def holds_up(self, slot: int) -> bool:
        """Whether closing this slot has to wait for the refit."""
        pending = self.pending
        return bool(pending and slot >= pending.adopt_at and not (pending.overran or pending.result.done()))

    def is_overdue(self, slot: int | None, now: float) -> bool:
        """Whether it has taken longer than its allowance even in real time. In a replay it never has."""
        if slot is None or self.pending is None or not self.holds_up(slot):
            return False
        return now - self.pending.started > (self._allowance + 1.01) * self._grid.slot_ms / 1000

    def give_up_waiting(self) -> None:
        """Carry on with the old model. The new one is adopted whenever it is ready."""
        if self.pending is not None and not self.pending.overran:
            self.pending.overran = True
            self.counts["overran"] += 1

    def adopt_if_due(self, slot: int) -> None:
        pending = self.pending
        if pending is None or slot < pending.adopt_at or (pending.overran and not pending.result.done()):
            return
        error = pending.result.exception()
        self.pending = None
        if error is not None:
            log.error("A refit failed; carrying on with the previous model", exc_info=error)
            self.counts["failed"] += 1
            return
        fitted, seconds = pending.result.result()
        self._model.adopt(fitted)
        self.fitted_at = pending.plan.slot
        self.counts["adopted"] += 1
        self.seconds = [*self.seconds[-999:], seconds]

    def start_over(self) -> None:
        """After a silence so long that nothing is left in the window."""
        model = self._model.fitted
        self._model.adopt(Fitted(model.live, model.bridge))
        self.pending = self.born = self.fitted_at = None

    def _launch(self, pending: Pending) -> None:
        self.pending, model = pending, self._model.fitted

        def work() -> None:
            try:
                speeds, days = as_tensor(self._grid, pending.days, pending.sensors)
                ten, fitted = self._settings.input.ten_kmh, model
                if len(days):
                    fitted = refit(model, speeds, days, pending.plan, self._settings.model, ten)
                pending.result.set_result((fitted, time.monotonic() - pending.started))
            except Exception as error:
                pending.result.set_exception(error)

        # Not a daemon thread: an interpreter that is torn down under a running kernel can crash.
        threading.Thread(target=work, name="refit", daemon=False).start()

    def state(self) -> State:
        pending = self.pending and {
            "adopt_at": self.pending.adopt_at,
            "sensors": self.pending.sensors,
            "days": self.pending.days,
            "plan": self.pending.plan.state(),
            "overran": self.pending.overran,
        }
        return {
            "born": self.born,
            "last_start": self.last_start,
            "fitted_at": self.fitted_at,
            "pending": pending,
        }

    def restore(self, state: State) -> None:
        self.born, self.last_start, self.fitted_at = state["born"], state["last_start"], state["fitted_at"]
        if pending := state["pending"]:
            self._launch(Pending(**{**pending, "plan": RefitPlan.restore(pending["plan"])}))
