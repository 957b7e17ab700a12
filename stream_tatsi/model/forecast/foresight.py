"""The part of a refit that is for forecasts. Nothing else depends on it, so estimates are the same without it."""

from typing import NamedTuple

import numpy as np

from stream_tatsi.model.correction.corrector import Corrector, Features
from stream_tatsi.model.correction.practice import restored_examples
from stream_tatsi.model.forecast.features import FORECAST
from stream_tatsi.model.forecast.leaders import Leaders, learn_leaders
from stream_tatsi.model.history import History
from stream_tatsi.model.network.daily import residuals_of
from stream_tatsi.model.refit import Fitted, RefitPlan
from stream_tatsi.numerics.arrays import Array, Ints, State
from stream_tatsi.numerics.compiled import thread_count
from stream_tatsi.settings import Settings

_MORE_STEPS = 4  # than the live corrector takes: forecasts have more examples, and gain from them


class Foresight(NamedTuple):
    corrector: Corrector
    leaders: Leaders | None = None

    def state(self) -> State:
        return {"corrector": self.corrector.state(), "leaders": self.leaders and self.leaders._asdict()}

    @classmethod
    def restore(cls, state: State, sensors: int) -> "Foresight":
        leaders = state["leaders"] and Leaders.restore(state["leaders"], sensors)
        return cls(Corrector.restore(state["corrector"], FORECAST), leaders)

    def refitted(
        self, examples: list[Array], fitted: Fitted, history: History, days: Ints, plan: RefitPlan, settings: Settings
    ) -> "Foresight":
        """After the refit that gave `fitted`."""
        model, leaders = settings.model, self.leaders
        if plan.renew_network and fitted.network is not None and fitted.factors is not None and len(days) > 1:
            matrices, threads = (
                [fitted.factors.sensor, fitted.factors.day, fitted.factors.slot],
                thread_count(model.threads),
            )
            residuals = residuals_of(history, days, matrices, settings.measure, threads)
            leaders = learn_leaders(fitted.network, residuals, settings.forecast.steps(settings.time.slot), threads)
        corrector = self.corrector.trained(
            examples, _MORE_STEPS * plan.steps, [model.seed, plan.slot], model.correction
        )
        return Foresight(corrector if np.isfinite(corrector.parameters).all() else self.corrector, leaders)


def examples_state(examples: list[Array]) -> State:
    return {"features": FORECAST._asdict(), "blocks": examples}


def examples_from(state: State | None) -> list[Array]:
    return restored_examples(state["blocks"], Features.restore(state["features"]), FORECAST) if state else []
