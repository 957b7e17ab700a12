"""The model in use, and the refit that makes the next one from it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stream_tatsi.errors import DamagedCheckpointError
from stream_tatsi.model.correction import features
from stream_tatsi.model.correction.corrector import Corrector, Features
from stream_tatsi.model.correction.practice import restored_examples
from stream_tatsi.model.factors import Factors, fit_factors, fit_last_day
from stream_tatsi.model.history import History
from stream_tatsi.model.network.daily import Network, learn_network
from stream_tatsi.model.network.profiles import HISTORY
from stream_tatsi.model.tatsi.descent import fill_unseen
from stream_tatsi.numerics.arrays import Array, Ints, State, state_of
from stream_tatsi.numerics.compiled import in_threads, thread_count
from stream_tatsi.settings import ModelSettings
from stream_tatsi.settings.measures import Measure

YOUNG_DAYS = 7
_DAYS_OF_ITERATION = 140  # for TATSI, once a day is all it gets: a longer window has more of its past settled


@dataclass(frozen=True)
class Fitted:
    """Everything that a refit renews. The last two are missing until the first one."""

    live: Corrector
    bridge: Corrector
    factors: Factors | None = None
    network: Network | None = None

    @classmethod
    def new(cls, seed: int) -> "Fitted":
        return cls(Corrector.new(features.LIVE, seed), Corrector.new(features.BRIDGE, seed))

    def without(self, rows: Ints) -> "Fitted":
        """One that takes these sensors for new."""
        network, factors = self.network, self.factors
        if network is None or factors is None or not network.known[rows := rows[rows < len(network.summary)]].any():
            return self
        summary, sensor, observed = network.summary.copy(), factors.sensor.copy(), factors.observed.copy()
        summary[rows, HISTORY] = observed[rows] = 0
        fill_unseen(sensor, observed)
        factors = replace(factors, sensor=sensor, observed=observed)
        return replace(self, factors=factors, network=replace(network, summary=summary))

    def state(self) -> State:
        return {
            "live": self.live.state(),
            "bridge": self.bridge.state(),
            "factors": self.factors and state_of(self.factors),
            "network": self.network and self.network.state(),
        }

    @classmethod
    def restore(cls, state: State, sensors: int, slots: int) -> "Fitted":
        factors = state["factors"] and Factors.restore(state["factors"], slots)
        network = state["network"] and Network.restore(state["network"], slots)
        if not (len(network.summary) if network else 0) <= (len(factors.sensor) if factors else 0) <= sensors:
            raise DamagedCheckpointError("its model has more sensors than its roster")
        live = Corrector.restore(state["live"], features.LIVE)
        return cls(live, Corrector.restore(state["bridge"], features.BRIDGE), factors, network)


@dataclass(frozen=True)
class RefitPlan:
    """What a refit is to do, and the examples that it trains on."""

    live: list[Array]
    bridge: list[Array]
    steps: int  # of training
    slot: int  # the last that has closed
    today: int
    renew_network: bool

    def state(self) -> State:
        return {**state_of(self), "features": {"live": features.LIVE._asdict(), "bridge": features.BRIDGE._asdict()}}

    @classmethod
    def restore(cls, state: State) -> "RefitPlan":
        live, bridge = (
            restored_examples(state[kind], Features.restore(state["features"][kind]), wanted)
            for kind, wanted in (("live", features.LIVE), ("bridge", features.BRIDGE))
        )
        return cls(live, bridge, state["steps"], state["slot"], state["today"], state["renew_network"])


def refit(
    model: Fitted, history: History, days: Ints, plan: RefitPlan, settings: ModelSettings, measure: Measure,
    related: bool = True,
) -> Fitted:  # fmt: skip
    """The next model. The same arguments always give the same result. `related` is as for `learn_network`."""
    threads, seed = thread_count(settings.threads), [settings.seed, plan.slot]

    def learn_the_roads() -> dict[str, Any]:
        earlier = model.factors
        # Every refit is a whole one while a day is a large part of the window, and if TATSI's own values are published.
        is_whole = plan.renew_network or len(days) <= YOUNG_DAYS or not settings.correction
        if earlier and earlier.sensor.shape[1] == settings.rank and not is_whole:
            return {"factors": fit_last_day(history, days, earlier, settings)}
        iterations = _DAYS_OF_ITERATION // len(days) if plan.renew_network and len(days) > YOUNG_DAYS else 0
        factors = fit_factors(history, days, earlier, settings, plan.renew_network, iterations)
        if not plan.renew_network:
            return {"factors": factors}
        targets, matrices = np.array([plan.today, plan.today + 1]), [factors.sensor, factors.day, factors.slot]
        network = learn_network(history, days, matrices, targets, measure, settings.seed, threads, related=related)
        return {"factors": factors, "network": network}

    def train_the_correctors() -> dict[str, Any]:
        return {
            "live": model.live.trained(plan.live, plan.steps, seed, settings.correction),
            "bridge": model.bridge.trained(plan.bridge, plan.steps // 2, seed),
        }

    roads, correctors = in_threads(lambda job: job(), [learn_the_roads, train_the_correctors], threads)
    fitted = replace(model, **roads, **correctors)
    if not _is_finite([part for name, part in fitted.state().items() if name in roads | correctors]):
        raise FloatingPointError("the refit gave numbers that are not finite")  # later ones would start from them
    return fitted


def _is_finite(part: Any) -> bool:
    if isinstance(part, dict | list):
        return all(map(_is_finite, part.values() if isinstance(part, dict) else part))
    return not (isinstance(part, np.ndarray) and part.dtype.kind == "f") or bool(np.isfinite(part).all())
