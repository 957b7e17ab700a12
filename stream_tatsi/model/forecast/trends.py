"""How each sensor, and the network as a whole, has been going. A silent sensor's estimates stand in for readings."""

import numpy as np

from stream_tatsi.model.forecast.leaders import MEAN_HOURS
from stream_tatsi.model.network import context as c
from stream_tatsi.numerics.arrays import Floats, Ints, State, columns_of, resized, table_of

# Running means, and the hours for which each remembers. `scaled` is the residual as the leaders hear it.
_MEANS = {
    "speed": 0.3, "residual": 0.8, "residual_hours": 2.0, "scaled": MEAN_HOURS, "opinion": 0.3, "component": 0.3,
}  # fmt: skip
_SENSOR = np.dtype([(name, "f4") for name in ("now", "last", "before_last", "scaled_now", *_MEANS)])
# The network's mean scaled residual, and the sums behind `spared`.
_NETWORK = np.dtype([(name, "f8") for name in ("residual", "products", "squares")])
_NETWORK_HOURS, _LEAST_DIP = 1.5, 0.3  # the second in squared tens
_WIDEST = 4.0  # scaled residual


class Trends:
    """By the model's rows, and over their levels. All is NaN for a sensor that has no value."""

    def __init__(self, slot_hours: float, ten: float) -> None:
        self._hours, self._ten = slot_hours, ten
        self.sensors, self.network = np.zeros(0, _SENSOR), np.zeros(1, _NETWORK)

    @property
    def spared(self) -> float:
        """The share of its usual slowing that the network is being spared, as on a holiday."""
        return float(self.network["products"][0] / (self.network["squares"][0] + _LEAST_DIP * self._ten**2))

    def reset(self, rows: Ints, sensors: int) -> None:
        self.sensors = resized(self.sensors, sensors, np.nan)
        self.sensors[rows] = np.nan

    def add(self, speeds: Floats, contexts: Floats) -> None:
        """The next slot."""
        own, residuals = self.sensors, speeds - contexts[:, c.BASE]
        is_known = (contexts[:, c.HISTORY] > 0) & (speeds == speeds)
        scaled = np.where(is_known, residuals / contexts[:, c.SCALE], 0).clip(-_WIDEST, _WIDEST)
        own["before_last"], own["last"], own["now"], own["scaled_now"] = own["last"], own["now"], speeds, scaled
        news = (
            speeds,
            residuals,
            residuals,
            scaled,
            contexts[:, c.BLEND] - contexts[:, c.BASE],
            contexts[:, c.COMPONENT],
        )
        for (name, hours), new in zip(_MEANS.items(), news, strict=True):
            mean = own[name]
            own[name] = np.where(mean == mean, new + np.float32(np.exp(-self._hours / hours)) * (mean - new), new)
        if is_known.any():
            dips, network = (contexts[:, c.TOP] - contexts[:, c.BASE])[is_known], self.network
            network["residual"] = scaled[is_known].mean()
            for name, values in (("products", residuals[is_known] * dips), ("squares", dips * dips)):
                network[name] += (values.mean() - network[name]) * -np.expm1(-self._hours / _NETWORK_HOURS)

    def state(self) -> State:
        return {"sensors": columns_of(self.sensors), "network": columns_of(self.network)}

    def restore(self, state: State, sensors: int) -> None:
        self.sensors = table_of("the trends'", state["sensors"], _SENSOR, sensors)
        self.network = table_of("the network's", state["network"], _NETWORK, 1)
