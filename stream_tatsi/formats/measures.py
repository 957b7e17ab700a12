"""How a source's values become readings of a measure. Files, messages and the Python API share these rules."""

from datetime import timedelta
from typing import Any

from stream_tatsi.engine.readings import INCONSISTENT, RATE
from stream_tatsi.formats.numbers import number_in
from stream_tatsi.numerics.arrays import Array
from stream_tatsi.settings import InputSettings, Settings
from stream_tatsi.settings.measures import FLOW, OCCUPANCY, SPEED

PARTNERS = {FLOW: OCCUPANCY, OCCUPANCY: FLOW}  # each is checked against the other
PLURALS = {SPEED: "speeds", FLOW: "flows", OCCUPANCY: "occupancies"}
_OCCUPIED = 5.0  # percent. Less may be a vehicle that was counted in the reading before
_BUSY = 600.0  # vehicles an hour. Fewer may round to no occupancy
_ENOUGH = 30  # values above zero, to tell their unit
FRACTIONS = 'No occupancy is over 1, so they seem to be fractions. Set occupancy_unit = "fraction" under [input].'


def one_of(measure: str) -> str:
    return f"an {measure}" if measure == OCCUPANCY else f"a {measure}"


def missing_values(rules: InputSettings) -> list[str]:
    """A number that stands for no speed may well be a flow, so numbers are for the first of several measures."""
    return [text for text in rules.missing_values if rules.is_first or number_in(text) is None]


def seem_fractions(occupancies: Array) -> bool:
    return bool(((occupancies > 0) & (occupancies < 1)).sum() >= _ENOUGH and occupancies.max() <= 1)


class Converter:
    """For flows and occupancies. It takes numbers or arrays of them."""

    def __init__(self, settings: Settings) -> None:
        rules = settings.input
        self.are_rates, self._is_flow = rules.flow_unit == "veh/h", rules.chosen == FLOW
        self._percent = 100.0 if rules.occupancy_unit == "fraction" else 1.0
        self._busy = _BUSY * ((rules.interval or settings.time.slot) / timedelta(hours=1))

    def convert(self, values: Any, partners: Any, are_rates: bool | None = None) -> tuple[Any, Any]:
        """The values, and their notes: see `Readings.counts`. A partner that is not known is NaN."""
        are_rates = self.are_rates if are_rates is None else are_rates
        flows, occupancies = (values, partners * self._percent) if self._is_flow else (partners, values * self._percent)
        is_wrong = (flows == 0) & (occupancies >= _OCCUPIED) & (occupancies <= 100)
        if self._is_flow:  # which is believed without occupancy, since some detectors cannot measure that
            return flows, 1.0 + RATE * are_rates + INCONSISTENT * is_wrong
        is_wrong = is_wrong | ((occupancies == 0) & (flows >= (_BUSY if are_rates else max(self._busy, 5))))
        return occupancies, 1.0 + INCONSISTENT * is_wrong
