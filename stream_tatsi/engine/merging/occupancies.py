"""What the vehicles that were counted beside an occupancy say about it."""

from typing import Literal

import numpy as np

from stream_tatsi.engine.readings import RATE, UNIT_STATED, Readings
from stream_tatsi.engine.time.slots import HOUR_MS
from stream_tatsi.numerics.arrays import Array, Bools

BUSY_FLOW = 600.0  # From this many vehicles an hour, a working detector shows some occupancy.
BUSY_COUNT = 5  # Fewer vehicles than this may round to no occupancy, however short their period.
# Each vehicle an hour covers a lane's detector for 0.005% of the time at motorway speed, and a station's detectors for
# a sixth of that on six lanes. Written as a fraction, even a crawl gives less than this.
LEAST_PERCENT_A_VEHICLE = 0.0007

NOT_PERCENT = "fraction", "unclear"  # Occupancies for which `unit_of` says one of these cannot be used as they are.
UNIT_DOUBT = (
    "No occupancy is over 1, so they may be fractions or percentages. "
    "Give --occupancy-unit fraction or --occupancy-unit percent."
)


def hourly_flows(vehicles: Array, durations: Array, flags: Array) -> Array:
    """Return vehicles an hour, or NaN where the count or its period is not known."""
    hours = np.where(durations > 0, durations, np.nan) / HOUR_MS
    return np.where(flags & RATE, vehicles, vehicles / hours)


def miss_their_vehicles(occupancies: Array, vehicles: Array, durations: Array, flags: Array) -> Bools:
    """Tell which occupancies are zero though the road was busy."""
    is_busy = (hourly_flows(vehicles, durations, flags) >= BUSY_FLOW) & (vehicles >= BUSY_COUNT)
    return np.asarray((occupancies == 0) & is_busy)


def unit_of(occupancies: Array, flows: Array) -> Literal["percent", "fraction", "either", "unclear"]:
    """Tell the unit of occupancies from their values and from the `flows` beside them, in vehicles an hour.

    The answer is "either" where it makes no difference yet, and "unclear" where it does.
    """
    if ((occupancies > 1) & (occupancies <= 100)).any():
        return "percent"
    if not ((occupancies > 0) & (occupancies < 1)).any():
        return "either"
    telling = (flows > 0) & (occupancies > 0)
    if not telling.any():
        return "unclear"
    return "percent" if np.median(occupancies[telling] / flows[telling]) >= LEAST_PERCENT_A_VEHICLE else "fraction"


def unit_of_unstated(readings: Readings) -> str:
    """Tell the unit of those occupancies that state none: see `unit_of`."""
    unstated = readings.pick(~readings.are(UNIT_STATED))
    return unit_of(unstated.values, hourly_flows(unstated.vehicles, unstated.durations, unstated.flags))
