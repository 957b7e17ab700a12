"""How readings are found in messages and files."""

import re
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator, model_validator
from pydantic_settings import NoDecode

from stream_tatsi.settings.measures import MeasureName
from stream_tatsi.settings.types import (
    Conditions,
    Count,
    Duration,
    FieldNames,
    Format,
    Lower,
    Name,
    Names,
    Section,
    Several,
    Unit,
    Values,
    word,
)
from stream_tatsi.settings.units import speed_unit_in

PRESETS = {path.stem: path for path in sorted((Path(__file__).parents[1] / "presets").glob("*.toml"))}


class InputSettings(Section):
    preset: Annotated[str | None, Lower] = None
    """Settings for a [known source](data.md), such as `pems-raw`. Any that you give yourself win."""
    format: Annotated[Format, BeforeValidator(lambda name: "json" if word(name) == "xml" else name)] = "json"
    """`json`, which reads XML too, or [with a schema registry](schemas.md) `avro`, `protobuf` or `json_schema`."""
    subject: str | None = Field(None, min_length=1)
    """The input's subject, which tells the registry its [context](schemas.md#contexts); unset, `<topic>-value`."""
    measures: Annotated[list[MeasureName], NoDecode, Several] = Field(["speed"], min_length=1)
    """What is [filled](measures.md): any of `speed`, `flow` and `occupancy`."""
    measure: MeasureName | None = None
    """One of them, to work on alone. A command that makes one table otherwise takes the first."""
    unit: Unit | None = None
    """`km/h` or `mph`: the [unit](readings.md#units) that is published, and that of speeds which state none."""
    max_speed: float | None = Field(None, gt=0, le=1000)
    """The highest plausible speed; unset, 200 km/h or 125 mph."""
    flow_unit: Annotated[Literal["vehicles", "veh/h"] | None, Lower] = None
    """`vehicles` in the reading's period, or `veh/h`; unset, as the source says, or else `vehicles`."""
    max_flow: float = Field(30_000, gt=0, le=1_000_000)
    """The highest plausible flow of one sensor, in vehicles an hour."""
    occupancy_unit: Annotated[Literal["percent", "fraction"] | None, Lower] = None
    """`percent`, or `fraction` for 0 to 1; unset, as the source shows. What is published is always percent."""
    interval: Duration | None = Field(None, le=timedelta(days=1))
    """The [period](readings.md#periods) of readings that state none; unset, each lane's spacing. `0s` only adds up."""
    time_marks: Annotated[Literal["start", "end"] | None, Lower] = None
    """Whether a time is the `start` or the `end` of its period; unset, as its name says, or else the `start`."""
    zero_is_standstill: bool = False
    """Take every 0 as a speed. Otherwise it is one only under high occupancy, and else means no reading."""
    ignore_counts: bool = False
    """Do not weigh speeds by the counts beside them, for a feed whose counts cannot be trusted."""
    same_time: Annotated[Literal["mean", "replace"] | None, Lower] = None
    """For two values with one sensor, lane and time: the later may `replace` the earlier, or take their `mean`."""
    valid_when: Conditions = Field([])
    """Conditions that a row or message must meet, such as `STATUS=0`, `state=ok,fair`, `flag!=1` or `quality>50`."""
    error_field: str | None = Field(None, min_length=1)
    """Path or column of a flag for faulty readings. It is off when absent, empty, `0`, `false`, `N` or `no`."""
    missing_values: Values = Field([])
    """What the feed writes in place of a speed that it does not have, such as `["Error", 252]`."""
    decimal_mark: Literal[".", ","] | None = None
    """`.` or `,`. The other then separates thousands. It settles counts such as 1.250."""
    time_format: str | None = None
    """A `strftime` pattern for times that are not recognised."""
    date_order: Annotated[Literal["mdy", "dmy"] | None, Lower] = None
    """`mdy` or `dmy`: how to read 01/02/2024."""
    sensor_field: FieldNames = "sensor_id"
    """Path of the id in a message, such as `link.id`. The parts of a list are joined by `/`."""
    time_field: FieldNames = "timestamp"
    """Path of the time in a message; or a list, of the date and the time of day."""
    speed_field: str = Field("speed", min_length=1)
    """Path of the speed in a message, such as `lanes.0.speed`, or `lanes.*.speed` for every lane."""
    flow_field: str | None = Field(None, min_length=1)
    """Path of the flow; unset, that of the count, or else `flow`, `count` or `volume`."""
    occupancy_field: str = Field("occupancy", min_length=1)
    """Path of the occupancy."""
    count_field: str | None = Field(None, min_length=1)
    """Path of the vehicles behind a speed, which weigh it; unset, `count`, `flow` or `volume`. 0 is no reading."""
    lane_field: str | None = Field(None, min_length=1)
    """Path of what tells apart one sensor's readings at one time, such as the class of vehicle; unset, `lane`."""
    readings_field: str | None = None
    """Path of the readings within a message or a document, such as `result.rows`. In XML, their element."""
    site_table: Path | None = None
    """A [DATEX II](sources.md#datex-ii) site table, which tells lanes and classes of vehicle from their totals."""
    sensor_from_key: bool = False
    """Take the id from the Kafka key."""
    time_from_record: bool = False
    """Take the time from the Kafka record; or [for a document](sources.md#times), from when it was made."""
    decimal_scale: Count | None = Field(None, ge=0, le=38)
    """For speeds that Kafka Connect writes as base64, with no schema: their digits after the point."""
    max_message_bytes: Count = Field(4 * 2**20, ge=100, le=64 * 2**20)
    """Larger messages are dead-lettered."""
    max_id_length: Count = Field(256, ge=1, le=4096)
    """Readings with longer ids are dead-lettered."""

    @model_validator(mode="before")
    @classmethod
    def _unit_of_speed_field(cls, given: Any) -> Any:
        """Unless another unit is asked for, a feed whose field is called `mph` is published in that."""
        if isinstance(given, dict) and given.get("unit") is None and isinstance(given.get("speed_field"), str):
            unit = speed_unit_in(given["speed_field"])
            return given | {"unit": unit} if unit in ("km/h", "mph") else given
        return given

    @field_validator("valid_when")
    @classmethod
    def _conditions(cls, conditions: list[str]) -> list[str]:
        equal, compared = r"[^=]*[^=!<>\s]\s*!?=[^=]*", r"[^=]*[^=<>\s]\s*[<>]=?\s*[+-]?(\d+[.,]?\d*|\.\d+)\s*"
        if not all(re.fullmatch(f"{equal}|{compared}", condition) for condition in conditions):
            raise ValueError('write each condition as "NAME=VALUE", "NAME=ONE,OTHER", "NAME!=VALUE" or "NAME>NUMBER"')
        return conditions

    @field_validator("preset")
    @classmethod
    def _known_preset(cls, name: str | None) -> str | None:
        if name is not None and name not in PRESETS:
            raise ValueError(f"must be one of {', '.join(PRESETS)}")
        return name

    @field_validator("measures")
    @classmethod
    def _each_once(cls, names: list[str]) -> list[str]:
        return list(dict.fromkeys(names))

    @property
    def chosen(self) -> str:
        """The measure at hand."""
        return self.measure or self.measures[0]

    @property
    def wanted(self) -> list[str]:
        return [self.measure] if self.measure else [*self.measures]

    @property
    def is_first(self) -> bool:
        """Whether the measure at hand answers for what they all share, such as a message that cannot be read."""
        return self.chosen not in self.measures[1:]


class FileSettings(Section):
    sensor_column: Names = None
    """The column of ids, by name or by position from 1. The parts of a list are joined by `/`. Unset, it is found."""
    time_column: Names = None
    """The column of times; or a list of the hour, the minute and perhaps the second."""
    date_column: Names = None
    """The column of dates or day numbers, when they are apart from the times; or a list of year, month and day."""
    speed_column: Names = None
    """The column of speeds; or a list, with one for each lane."""
    count_column: Names = None
    """The column of vehicle counts, which weigh the speeds; or a list, with one for each lane. 0 is no reading."""
    flow_column: Names = None
    """The column of flows; or a list, with one for each lane. Unset, that of the counts, or it is found."""
    occupancy_column: Names = None
    """The column of occupancies; or a list, with one for each lane. Unset, it is found."""
    observed_column: Name = None
    """The column with the percentage of each value that was measured. Unset, it is found by its name."""
    lane_column: Names = None
    """The column that tells apart one sensor's readings at one time, such as the lane or the class of vehicle."""
    time_unit: Annotated[Literal["hour", "minute", "second", "slot", "clock"] | None, Lower] = None
    """What a number in the time column counts: `hour`, `minute`, `second` or `slot`; `clock` reads 805 as 8:05."""
    sensor_id: Name = None
    """The id for a file with one sensor and no id column; unset, the file's name."""
    sensor_pattern: str | None = None
    """A regular expression whose first group finds that id in the file's name, or with a `/` in it, in its path."""
    layout: Annotated[Literal["long", "wide", "across"] | None, Lower] = None
    """`long` (a row per reading), `wide` (a column per sensor) or `across` (a column per time)."""
    delimiter: str | None = None
    """The character between fields, or `tab`."""
    encoding: str | None = None
    """The text encoding, such as `cp1252`."""
    sheet: str | None = None
    """The worksheet of an xlsx file."""
    start: str | None = None
    """When a tensor begins, or the first day of a table without dates, such as `2016-08-01`."""
    axes: str | None = None
    """The axes of a tensor or a bare matrix in order, such as `sensor,day,slot` or `time,sensor,feature`."""
    feature: Count | None = Field(None, ge=0)
    """Which feature is the speed, from 0, in a tensor with that axis."""
    variable: str | None = None
    """The array to read from an `.npz`, `.mat` or HDF5 file."""
    absent_rows: Annotated[Literal["missing", "zero"] | None, Lower] = None
    """For counts: whether a period without a row is `missing`, or had `zero` vehicles. Doubt stops the run."""
    interval: Duration | None = Field(None, le=timedelta(days=1))
    """The period of the rows in files, where that is not `input.interval`, as in a history of totals."""
    keep_strays: bool = False
    """Keep rows that lie far in time from the rest."""
    max_document_bytes: Count = Field(2**30, ge=100)
    """The most that an XML file, or anything that is polled, may hold once it is unpacked."""

    @field_validator("sensor_pattern")
    @classmethod
    def _regular(cls, pattern: str | None) -> str | None:
        try:
            re.compile(pattern or "")
        except (re.error, OverflowError, RecursionError) as error:
            raise ValueError(f"is not a regular expression ({error})") from None
        return pattern
