"""One description of a source, for tables, documents, messages and columns from Python alike.

It begins as what the settings say, and is then refined by what the source's own names say.
"""

import math
from dataclasses import dataclass, replace

from stream_tatsi.engine.time.slots import MILLISECOND
from stream_tatsi.formats import names
from stream_tatsi.formats.numbers import DecimalMark, number_in
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import FLOW, OCCUPANCY, Measure
from stream_tatsi.settings.types import each
from stream_tatsi.settings.units import speed_unit_in

ROLES = "sensor", "time", "speed", "count", "flow", "occupancy", "lane"


@dataclass(frozen=True)
class Source:
    """What a source's numbers and times mean. None stands for something that nobody has said."""

    measure: Measure
    speed_unit: str | None
    flow_unit: str | None
    occupancy_unit: str | None
    time_marks: str | None
    interval: int | None  # The period, in milliseconds, of readings that state none.
    decimal_mark: DecimalMark | None
    missing_numbers: tuple[float, ...]
    missing_words: frozenset[str]  # In lower case.
    ignores_counts: bool
    names_counts: bool  # Whether the user has said where the counts are.
    hourly_factor: float = 1.0  # This turns its rates into vehicles an hour.

    @classmethod
    def of(cls, settings: Settings) -> "Source":
        rules = settings.input
        numbers = {text: number_in(text) for text in rules.missing_values}
        # A number that stands for no speed may well be a flow, so numbers are for the first of several measures.
        missing_numbers = [number for number in numbers.values() if rules.is_first and not math.isnan(number)]
        return cls(
            measure=settings.measure,
            speed_unit=rules.unit,
            flow_unit=rules.flow_unit,
            occupancy_unit=rules.occupancy_unit,
            time_marks=rules.time_marks,
            interval=None if rules.interval is None else rules.interval // MILLISECOND,
            decimal_mark=rules.decimal_mark,
            missing_numbers=tuple(missing_numbers),
            missing_words=frozenset(text.strip().lower() for text, number in numbers.items() if math.isnan(number)),
            ignores_counts=rules.ignore_counts,
            names_counts=bool(rules.count_field or settings.files.count_column),
        )

    def in_own_form(self) -> "Source":
        """Describe the messages that `poll` and `replay` write, to which the settings have been applied already."""
        return replace(
            self,
            flow_unit="vehicles",
            occupancy_unit="percent",
            time_marks="start",
            decimal_mark=None,
            missing_numbers=(),
            missing_words=frozenset(),
            names_counts=True,
        )

    def with_names(self, value: str, time: str = "", vehicles: str = "", occupancy: str = "") -> "Source":
        """Obey what the names of its columns or fields say.

        A speed's own unit comes before `input.unit`, which it is converted to. In all else the settings come first.
        """
        measure = self.measure.name
        flow_name = value if measure == FLOW else vehicles
        occupancy_name = value if measure == OCCUPANCY else occupancy
        factor = names.hourly_factor(flow_name) if self.flow_unit is None else None
        return replace(
            self,
            speed_unit=speed_unit_in(value) or self.speed_unit,
            flow_unit="veh/h" if factor else self.flow_unit,
            hourly_factor=factor or 1.0,
            occupancy_unit=self.occupancy_unit or names.occupancy_unit_in(occupancy_name),
            time_marks=self.time_marks or ("end" if names.is_a(names.END, time) else None),
        )


def given_fields(settings: Settings) -> dict[str, list[str]]:
    """Return the paths that the settings give, by role."""
    rules = settings.input
    given = [role for role in ROLES if f"{role}_field" in rules.model_fields_set]
    return {role: paths for role in given if (paths := each(getattr(rules, f"{role}_field")))}


def given_columns(settings: Settings) -> dict[str, list[str]]:
    """Return the columns that the settings give, by role. A date's columns come before those of its time."""
    files = settings.files
    columns = {role: each(getattr(files, f"{role}_column")) for role in ROLES}
    if columns["time"]:
        columns["time"] = each(files.date_column) + columns["time"]
    return {role: found for role, found in columns.items() if found}
