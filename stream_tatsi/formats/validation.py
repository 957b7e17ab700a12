"""The one validator: from what a source reported to readings in the installation's units.

Tables, documents, messages and columns from Python all come through here, as columns of numbers.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stream_tatsi.engine.readings import (
    FAULTY,
    INCONSISTENT,
    NO_VALUE,
    RATE,
    STANDSTILL,
    UNIT_STATED,
    UNKNOWN_DURATION,
    UNKNOWN_DURATION_TO_END,
)
from stream_tatsi.formats.source import Source
from stream_tatsi.numerics.arrays import Array, Bools, Floats, Ints
from stream_tatsi.settings.measures import FLOW, SPEED, one_of
from stream_tatsi.settings.units import KMH_IN

STANDSTILL_OCCUPANCY = 50.0  # From this percentage, a speed of zero is a queue and not an empty road.
STUCK_ON_OCCUPANCY = 99.0  # From this percentage, a detector that counts nothing is taken to be stuck on.
OCCUPIED = 5.0  # With no flow, less than this percentage may be a vehicle that was counted in the reading before.
_HUGE = 1e30  # A value beyond this is cut to fit single precision. It is implausible all the same.
_MOST_VEHICLES = 1e9

# These are reasons why a row gives no reading.
RULED_OUT = "ruled out by --valid-when"
MARKED = "marked by the source as faulty, or as its own estimate"
NO_VEHICLES = "without vehicles, which means no reading"
STANDS_FOR_NONE = "with one of the values that mean no reading"


def without_value(measure: str) -> str:
    return f"without {one_of(measure)}"


@dataclass
class Reported:
    """What a source says of some readings, in its own units. A column that it lacks is None, and a blank is NaN."""

    values: Array  # Of the measure at hand.
    vehicles: Array | None = None  # Beside a speed or an occupancy.
    occupancies: Array | None = None  # Beside a speed or a flow.
    kmh_in_unit: Array | None = None  # For speeds that each state their unit.
    measured: Array | None = None  # The share of each that was measured. It is 0 for a faulty one.
    is_ruled_out: Bools | None = None  # Whether the user wants it left out, as though it were not there.
    is_marked_missing: Bools | None = None  # Whether it has one of the source's words for no reading.
    is_listed_lane: Bools | bool = False  # Whether its lane is known to exist, so that a blank means a broken one.
    flags: Array | None = None  # Any that the source gives itself.


class Validated(NamedTuple):
    """The parts of `Readings` that have to do with values, and why some rows have none."""

    values: Floats
    vehicles: Floats
    estimated: Array
    flags: Array
    reasons: dict[str, Bools]  # A row counts under the first that holds for it.

    def columns(self) -> dict[str, Array]:
        return {name: column for name, column in self._asdict().items() if name != "reasons"}


def validate(reported: Reported, source: Source) -> Validated:
    """Convert units, obey the source's marks, and take the value away from each row that is no reading."""
    measure = source.measure.name
    size = len(reported.values)
    flags = np.zeros(size, np.uint8) if reported.flags is None else reported.flags.astype(np.uint8)
    vehicles = np.full(size, np.nan) if reported.vehicles is None else reported.vehicles
    if not source.names_counts and reported.vehicles is not None:
        vehicles = np.where(vehicles < 0, np.nan, vehicles)  # A count that nobody asked for may simply be missing.

    if measure == SPEED:
        values = _speeds(reported, vehicles, source, flags)
    elif measure == FLOW:
        values = _flows(reported, source, flags)
    else:
        values = _occupancies(reported, vehicles, source, flags)
        vehicles = vehicles * source.hourly_factor

    faults = _faults(reported, source)
    reasons = {} if reported.is_ruled_out is None else {RULED_OUT: reported.is_ruled_out}
    reasons |= faults
    if measure == SPEED and source.ignores_counts:
        vehicles = np.full(size, np.nan)
    elif measure == SPEED and reported.vehicles is not None:
        reasons[NO_VEHICLES] = (vehicles <= 0) & (flags & STANDSTILL == 0)
    reasons[without_value(measure)] = np.isnan(values)

    is_faulty = np.logical_or.reduce([values < 0, np.isnan(values) & reported.is_listed_lane, *faults.values()])
    flags[is_faulty if reported.is_ruled_out is None else is_faulty & ~reported.is_ruled_out] |= FAULTY
    has_no_value = np.logical_or.reduce(list(reasons.values()))
    values = np.where(has_no_value, NO_VALUE, values).clip(NO_VALUE, _HUGE)
    weights = vehicles.clip(0, _MOST_VEHICLES).astype(np.float32)
    return Validated(values.astype(np.float32), weights, _estimated(reported), flags, reasons)


def may_hide_standstills(reported: Reported, source: Source) -> bool:
    """Tell whether some speeds of zero are standstills if the occupancies beside them are fractions, as they may be."""
    occupancies = reported.occupancies
    if source.measure.name != SPEED or source.occupancy_unit or occupancies is None or (occupancies > 1).any():
        return False
    return bool(((reported.values == 0) & (100 * occupancies >= STANDSTILL_OCCUPANCY)).any())


def _faults(reported: Reported, source: Source) -> dict[str, Bools]:
    faults = {}
    if reported.measured is not None:
        faults[MARKED] = reported.measured == 0
    if source.missing_numbers or reported.is_marked_missing is not None:
        stands_for_none = np.isin(reported.values.astype(np.float32), np.float32(source.missing_numbers))  # type: ignore[arg-type]
        if reported.is_marked_missing is not None:
            stands_for_none |= reported.is_marked_missing
        faults[STANDS_FOR_NONE] = stands_for_none
    return faults


def _estimated(reported: Reported) -> Array:
    if reported.measured is None:
        return np.zeros(len(reported.values), np.uint8)
    return np.asarray(np.rint(100 * (1 - np.nan_to_num(reported.measured, nan=1.0))), np.uint8)


def _percent(occupancies: Array, source: Source) -> Array:
    return occupancies * 100 if source.occupancy_unit == "fraction" else occupancies


def _speeds(reported: Reported, vehicles: Array, source: Source, flags: Array) -> Array:
    speeds = reported.values
    kmh_in_unit: Any = KMH_IN.get(source.speed_unit or "", np.nan)
    if reported.kmh_in_unit is not None:
        kmh_in_unit = np.where(np.isnan(reported.kmh_in_unit), kmh_in_unit, reported.kmh_in_unit)
    is_stated = ~np.isnan(kmh_in_unit)
    flags |= is_stated * np.uint8(UNIT_STATED)

    if reported.occupancies is not None:
        occupancies = _percent(reported.occupancies, source)
        is_stuck_on = (vehicles == 0) & (occupancies >= STUCK_ON_OCCUPANCY)
        is_queue = (occupancies >= STANDSTILL_OCCUPANCY) & (occupancies <= 100) & ~is_stuck_on
        flags[(speeds == 0) & is_queue] |= STANDSTILL
    return np.asarray(speeds * np.where(is_stated, kmh_in_unit / KMH_IN[source.measure.unit], 1.0))


def _flows(reported: Reported, source: Source, flags: Array) -> Array:
    """A flow is believed without occupancy, since some detectors cannot measure that."""
    if source.flow_unit == "veh/h":
        flags |= RATE
    if reported.occupancies is not None:
        flags[_is_occupied_without_flow(reported.values, _percent(reported.occupancies, source))] |= INCONSISTENT
    return reported.values * source.hourly_factor


def _occupancies(reported: Reported, vehicles: Array, source: Source, flags: Array) -> Array:
    occupancies = _percent(reported.values, source)
    if source.flow_unit == "veh/h":
        flags |= RATE
    if source.occupancy_unit is not None:
        flags |= UNIT_STATED
    flags[_is_occupied_without_flow(vehicles, occupancies)] |= INCONSISTENT
    return occupancies


def _is_occupied_without_flow(flows: Array, occupancies: Array) -> Bools:
    return np.asarray((flows == 0) & (occupancies >= OCCUPIED) & (occupancies <= 100))


def periods_of(
    times: Ints,
    durations: Array,
    mark_ends: Bools | bool,
    interval: int | None,
    slot_ms: int,
    corrections: Bools | bool,
) -> tuple[Ints, Array]:
    """Return the starts and durations of readings, from their times and the durations that they state.

    One that states none has the source's `interval`. But a correction is for its whole slot, unless that is shorter.
    """
    is_unknown = durations == UNKNOWN_DURATION
    if interval is not None:
        takes_interval = is_unknown & (np.logical_not(corrections) | (interval > slot_ms))
        durations = np.where(takes_interval, interval, durations)
        is_unknown &= ~takes_interval
    if np.any(mark_ends):
        times = times - mark_ends * np.maximum(durations, 1)
        durations = np.where(is_unknown & mark_ends, UNKNOWN_DURATION_TO_END, durations)
    return times, durations.astype(np.int32)
