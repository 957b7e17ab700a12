"""What is filled: speed, flow or occupancy. All that the engine and the model know of the difference is here."""

from enum import Enum, auto
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, get_args

from stream_tatsi.settings.types import Lower
from stream_tatsi.settings.units import KM_PER_MILE

if TYPE_CHECKING:
    from stream_tatsi.settings import InputSettings, TimeSettings

_Name = Literal["speed", "flow", "occupancy"]
MeasureName = Annotated[_Name, Lower]
NAMES: tuple[str, ...] = get_args(_Name)
SPEED, FLOW, OCCUPANCY = NAMES
PLURALS = {SPEED: "speeds", FLOW: "flows", OCCUPANCY: "occupancies"}
UNNAMED_UNIT = "the feed's own unit"
TOP_SPEEDS = {"km/h": 200.0, "mph": 125.0}
MOST_VEHICLES = 60_000  # in a slot, which half precision can hold


class Combining(Enum):
    """How a sensor's lanes and readings in a slot become its value."""

    BY_VEHICLES = auto()
    SUM = auto()  # these two are completed where some are missing
    MEAN = auto()


class Relations(NamedTuple):
    """How a measure's typical day and its sensors' relations are best learned."""

    tatsi_share: float  # of the typical day; the rest is the mean of like days
    softening: float  # of large residuals
    differencing: float  # the share of a residual that is taken off the next, to tell which sensors move in step
    in_step: tuple[float, float, float]  # weights of the correlation of levels, and of changes if above or below zero
    lagged: int  # of those neighbours, that are also heard as they were a slot before
    adaptation: float  # 1 to shrink less where a sensor's best neighbour is a close one, or 0


# Queues come and go abruptly. But the vehicles that pass one sensor pass the next a little later, which is a linear
# law with a lag, and chance in their numbers needs more smoothing than the mean of a few days gives.
OF_SPEED = Relations(0.15, 0.3, 1.0, (0.15, 0.85, 0.85), 4, 0.0)
OF_DEMAND = Relations(0.6, 0.03, 0.4, (0.7, 0.6, -0.6), 8, 1.0)


class Measure(NamedTuple):
    name: str
    unit: str  # that values are converted to
    combining: Combining
    lowest: float  # of an estimate. Zero is a reading only where this is 0
    highest: float  # of a slot
    highest_rate: float  # for flows, of an hour
    # The scale on which its values differ is ten km/h for speeds. For the others it grows with the value: its square
    # is that of `ten`, plus `noise` times the value, plus the square of `swing` times the value.
    ten: float
    noise: float = 0.0
    swing: float = 0.0
    is_smooth: bool = True  # from slot to slot, so that a jump, a zigzag or a low value means something
    is_demand: bool = False  # it follows the traffic's volume, so a whole day of zeros is a dead detector's
    is_unit_stated: bool = True  # whether the settings say that values without a unit of their own are in `unit`

    @property
    def stated_unit(self) -> str | None:
        return self.unit if self.is_unit_stated else None

    @property
    def relations(self) -> Relations:
        return OF_DEMAND if self.is_demand else OF_SPEED

    def scale_at(self, values: Any) -> Any:
        return (self.ten**2 + self.noise * values + (self.swing * values) ** 2) ** 0.5


def one_of(measure: str) -> str:
    return f"an {measure}" if measure == OCCUPANCY else f"a {measure}"


def with_unit(amount: str, unit: str | None) -> str:
    """Write an amount with its unit, if that is known."""
    return f"{amount} {unit}" if unit else amount


def measure_of(rules: "InputSettings", time: "TimeSettings") -> Measure:
    name, hours = rules.chosen, time.slot.total_seconds() / 3600
    if name == FLOW:  # the noise of a count grows with its square root
        most = min(rules.max_flow * hours, MOST_VEHICLES)
        return Measure(name, "vehicles", Combining.SUM, 0.0, most, rules.max_flow, 2.0, 4.0, 0.1, False, True)
    if name == OCCUPANCY:
        return Measure(name, "%", Combining.MEAN, 0.0, 100.0, 100.0, 0.5, 0.5, 0.3, False, True)
    unit = rules.unit or "km/h"
    top_speed = rules.max_speed or TOP_SPEEDS[unit]
    # Zero is avoided wherever it would be read as no reading.
    lowest = 0.0 if rules.zero_is_standstill else min(0.5, top_speed)
    ten = 10 / KM_PER_MILE if unit == "mph" else 10.0
    return Measure(
        name, unit, Combining.BY_VEHICLES, lowest, top_speed, top_speed, ten, is_unit_stated=bool(rules.unit)
    )
