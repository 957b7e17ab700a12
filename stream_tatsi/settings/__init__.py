"""Every setting, with its default and meaning. docs/settings.md is made from this folder."""

import re
import tomllib
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import BeforeValidator, Field, field_validator, model_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from stream_tatsi.errors import SettingsError
from stream_tatsi.settings.connection import KafkaSettings as KafkaSettings
from stream_tatsi.settings.connection import RegistrySettings as RegistrySettings
from stream_tatsi.settings.measures import SPEED, Measure, MeasureName, measure_of
from stream_tatsi.settings.output import ForecastSettings as ForecastSettings
from stream_tatsi.settings.output import OutputSettings as OutputSettings
from stream_tatsi.settings.polling import PollSettings as PollSettings
from stream_tatsi.settings.types import (
    DAY_SECONDS,
    Conditions,
    Count,
    Duration,
    FieldNames,
    Format,
    Lower,
    Name,
    Names,
    Several,
    Topic,
    Unit,
    Values,
    word,
)
from stream_tatsi.settings.types import Section as Section

ENV_PREFIX = "STREAM_TATSI_"
KM_PER_MILE = 1.609344
PRESETS = {path.stem: path for path in sorted((Path(__file__).parents[1] / "presets").glob("*.toml"))}


class TimeSettings(Section):
    slot: Duration = timedelta(minutes=5)
    """Length of a slot: whole seconds that divide a day, at most 6h."""
    timezone: str = "UTC"
    """IANA zone of the daily pattern, and of times written without an offset."""
    grace: Duration = Field(timedelta(seconds=60), le=timedelta(days=1))
    """How long a slot waits for stragglers."""
    window_days: Count = Field(28, ge=1, le=366)
    """Days of history kept, today included."""
    max_silence: Duration = Field(timedelta(days=3), le=timedelta(days=31))
    """Slots are published for this long after the whole feed's last reading."""
    idle_after: Duration = Field(timedelta(seconds=10), gt=timedelta(0))
    """Wall-clock time for which an empty partition may hold the others up."""
    max_jump: Duration = timedelta(minutes=15)
    """A reading this far (and two slots plus grace) ahead of its Kafka record and the other sensors is rejected."""

    @field_validator("slot")
    @classmethod
    def _divides_a_day(cls, slot: timedelta) -> timedelta:
        seconds = slot.total_seconds()
        if not 1 <= seconds <= 6 * 3600 or seconds % 1 or DAY_SECONDS % seconds:
            raise ValueError('must be whole seconds that divide a day, from "1s" to "6h", such as "5m"')
        return slot

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name.strip())
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError('must be an IANA zone, such as "America/New_York" or "UTC"') from None
        return name.strip()

    def slots_in(self, duration: timedelta) -> int:
        """Slots needed to cover a duration."""
        return -(-duration // self.slot)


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
    unit: Unit = "km/h"
    """`km/h` or `mph`. Sets the plausible range; speeds are never converted."""
    max_speed: float | None = Field(None, gt=0, le=1000)
    """The highest plausible speed; unset, 200 km/h or 125 mph."""
    flow_unit: Annotated[Literal["vehicles", "veh/h"], Lower] = "vehicles"
    """`vehicles` since the reading before, or `veh/h`. What is published is always vehicles in a slot."""
    max_flow: float = Field(30_000, gt=0, le=1_000_000)
    """The highest plausible flow of one sensor, in vehicles an hour."""
    occupancy_unit: Annotated[Literal["percent", "fraction"], Lower] = "percent"
    """`percent`, or `fraction` for 0 to 1. What is published is always percent."""
    interval: Duration | None = Field(None, le=timedelta(days=1))
    """How often a lane reports its flow; unset, it is learned. With `0s`, flows are added up and never completed."""
    zero_is_standstill: bool = False
    """Take 0 as a speed. Otherwise zero, like any negative speed, means no reading."""
    same_time: Annotated[Literal["mean", "replace"], Lower] = "mean"
    """For two values with one sensor, lane and time: take their `mean`, or let the later `replace` the earlier."""
    valid_when: Conditions = Field([])
    """Conditions that a row or message must meet, such as `STATUS=0`, `state=ok,fair`, `flag!=1` or `quality>50`."""
    error_field: str | None = Field(None, min_length=1)
    """Path or column of a flag for faulty readings. It is off when absent, empty, `0`, `false`, `N` or `no`."""
    missing_values: Values = Field([])
    """What the feed writes in place of a speed that it does not have, such as `["Error", 252]`."""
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
    """Path of the flow; unset, that of the count, or else `flow` or `count`."""
    occupancy_field: str = Field("occupancy", min_length=1)
    """Path of the occupancy."""
    count_field: str | None = Field(None, min_length=1)
    """Path of the number of vehicles behind a reading: its weight in the slot's mean. 0 is no reading."""
    lane_field: str | None = Field(None, min_length=1)
    """Path of what tells apart one sensor's readings at one time, such as the lane or the class of vehicle."""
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

    @property
    def top_speed(self) -> float:
        return self.max_speed or (125.0 if self.unit == "mph" else 200.0)

    @property
    def ten_kmh(self) -> float:
        """The scale on which speeds differ, in the feed's unit."""
        return 10 / KM_PER_MILE if self.unit == "mph" else 10.0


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
    lane_column: Names = None
    """The column that tells apart one sensor's readings at one time, such as the lane or the class of vehicle."""
    time_unit: Annotated[Literal["hour", "minute", "second", "slot", "clock"] | None, Lower] = None
    """What a number in the time column counts: `hour`, `minute`, `second` or `slot`; `clock` reads 805 as 8:05."""
    sensor_id: Name = None
    """The id for a file with one sensor and no id column; unset, the file's name."""
    sensor_pattern: str | None = None
    """A regular expression whose first group finds that id in the file's name."""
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


class SensorSettings(Section):
    max_count: Count = Field(50_000, ge=1, le=1_000_000)
    """Most sensors in one shard. Readings of further ones are dead-lettered."""
    retire_after: Duration = Field(timedelta(days=14), gt=timedelta(0))
    """A sensor silent for this long gets no more estimates, until it reports again."""
    stuck_after: Duration = timedelta(hours=2)
    """One value for this long marks a sensor as stuck, where it should have moved. `0s` turns the check off."""
    screen_spikes: bool = True
    """Screen out jumps of a size that, on this feed, the next reading nearly always takes back."""
    screen_noise: bool = True
    """Screen out sensors that turn noisy, or flicker between two values, until they recover."""


class ModelSettings(Section):
    rank: Count = Field(20, ge=1, le=512)
    """Components in the factorisation."""
    loss: Annotated[Literal["tatsi", "l2", "cauchy"], Lower] = "tatsi"
    """`tatsi`, `l2` or `cauchy`."""
    regularization: Annotated[float, Field(ge=0, le=1000)] | Literal["auto"] = "auto"
    """Lambda, or `auto` to choose it from held-out readings."""
    correction: bool = True
    """Correct TATSI from recent readings and neighbours. Off, TATSI is published as it is."""
    refit_every: Duration = Field(timedelta(hours=4), gt=timedelta(0))
    """Event time between refits. A young model is refitted more often."""
    refit_allowance: Duration = timedelta(minutes=10)
    """Event time from the start of a refit to its adoption, at least one slot. Routine refits get longer."""
    threads: Count | None = Field(None, ge=1, le=256)
    """Threads for a refit; unset, the cores available, up to 8. Never changes a value."""
    seed: Count = Field(0, ge=0, lt=2**32)
    """Seed for everything random."""


class StateSettings(Section):
    directory: Path = Path("state")
    """Where checkpoints are kept."""
    checkpoint_every: Duration = Field(timedelta(seconds=60), gt=timedelta(0))
    """Wall-clock time between checkpoints, and so the most work that a crash repeats."""
    in_kafka: bool = True
    """Also keep checkpoints in a compacted topic, so that any member can take over."""
    topic: Topic | None = None
    """That topic; unset, the group id followed by `.state`."""
    upload_within: Duration = timedelta(hours=6)
    """The longest time between a large shard's checkpoints in that topic. Keep the input for longer."""


class HttpSettings(Section):
    host: str = Field("127.0.0.1", min_length=1)
    """Address to serve on. There is no authentication."""
    port: Count = Field(9464, ge=0, le=65_535)
    """Port for `/metrics`, `/healthz`, `/readyz` and the status page. 0 takes any free one."""
    allowed_origins: Conditions = Field([])
    """Web pages that may read the [API](api.md#from-a-web-page), such as `https://maps.example.org`; or `*` for any."""

    @field_validator("allowed_origins")
    @classmethod
    def _origins(cls, given: list[str]) -> list[str]:
        origins = [
            one.lower().rstrip("/") for text in given for one in re.findall(r"""(?:\[[\d:a-f]+\]|[^][,\s"'])+""", text)
        ]
        if not all(re.fullmatch(r"\*|https?://([a-z0-9._-]+|\[[\d:a-f]+\])(:\d+)?", one) for one in origins):
            raise ValueError('write each as "https://host" or "http://host:port", with no path; or "*"')
        return [
            re.sub(r"^(http://.*):80$|^(https://.*):443$", r"\1\2", one) for one in origins
        ]  # as browsers send them


class LogSettings(Section):
    level: Annotated[Literal["debug", "info", "warning", "error"], Lower] = "info"
    """`debug`, `info`, `warning` or `error`."""
    format: Annotated[Literal["text", "json"], Lower] = "text"
    """`text`, or `json` for one object a line."""


class Settings(BaseSettings):
    """All settings. Arguments beat variables such as `STREAM_TATSI_KAFKA__GROUP_ID`.

    >>> Settings(time={"slot": "10m"}).time.slot.total_seconds()
    600.0
    """

    model_config = SettingsConfigDict(
        env_prefix=ENV_PREFIX, env_nested_delimiter="__", extra="forbid", hide_input_in_errors=True
    )

    kafka: KafkaSettings = Field(default_factory=KafkaSettings)
    registry: RegistrySettings = Field(default_factory=RegistrySettings)
    time: TimeSettings = Field(default_factory=TimeSettings)
    input: InputSettings = Field(default_factory=InputSettings)
    files: FileSettings = Field(default_factory=FileSettings)
    poll: PollSettings = Field(default_factory=PollSettings)
    sensors: SensorSettings = Field(default_factory=SensorSettings)
    output: OutputSettings = Field(default_factory=OutputSettings)
    forecast: ForecastSettings = Field(default_factory=ForecastSettings)
    model: ModelSettings = Field(default_factory=ModelSettings)
    state: StateSettings = Field(default_factory=StateSettings)
    http: HttpSettings = Field(default_factory=HttpSettings)
    log: LogSettings = Field(default_factory=LogSettings)

    @property
    def measure(self) -> Measure:
        return measure_of(self.input, self.time)

    @model_validator(mode="before")
    @classmethod
    def _over_preset(cls, given: Any) -> Any:
        def keys(section: str) -> Any:
            found = given.get(section, {})
            return found.model_dump(exclude_unset=True) if isinstance(found, Section) else found

        if not isinstance(given, dict) or not isinstance(keys("input"), dict):
            return given
        path = PRESETS.get(str(word(keys("input").get("preset"))))
        preset = tomllib.loads(path.read_text()) if path else {}
        return given | {name: below | keys(name) for name, below in preset.items() if isinstance(keys(name), dict)}

    @model_validator(mode="after")
    def _has_a_registry(self) -> Self:
        for section, name in (("input", self.input.format), ("output", self.output.format)):
            if name != "json" and self.registry.url is None:
                raise ValueError(f'{section}.format = "{name}" needs a url under [registry]')
        if self.output.format == "json" and (self.output.framed_keys or self.output.subject):
            raise ValueError('output.framed_keys and output.subject need an output.format other than "json"')
        return self


def changed(settings: Settings, **sections: dict[str, Any]) -> Settings:
    """A checked copy with some keys replaced, which remembers what the user set."""
    updates = {}
    for name, keys in sections.items():
        section: Section = getattr(settings, name)
        updates[name] = section.model_validate({**section.model_dump(exclude_unset=True), **keys})
    return settings.model_copy(update=updates)


def _forecast_measures(settings: Settings) -> list[str]:
    listed = {*settings.input.measures, settings.input.chosen}
    if unknown := set(settings.forecast.measures or ()) - listed:
        raise SettingsError(f"forecast.measures has {unknown.pop()}, which is not filled. Add it to input.measures.")
    settings.forecast.steps(settings.time.slot)
    return (
        [*settings.forecast.measures]
        if settings.forecast.measures
        else [SPEED if SPEED in listed else settings.input.measures[0]]
    )


def each_measure(settings: Settings) -> dict[str, Settings]:
    """Each measure's settings. All but speed get a group, a state and outputs of their own."""
    kafka, state, forecast, found = settings.kafka, settings.state, _forecast_measures(settings), {}
    for name in settings.input.wanted:
        found[name] = changed(settings, input={"measure": name}, forecast={} if name in forecast else {"ahead": []})
        if name != SPEED:
            own = {"group_id": f"{kafka.group_id}.{name}", "notices_topic": kafka.notices}
            own["output_topic"] = getattr(kafka, f"{name}_topic")
            own["forecast_topic"] = getattr(kafka, f"{name}_forecast_topic")
            stores = {"directory": state.directory / name, "topic": state.topic and f"{state.topic}.{name}"}
            output = {"subject": settings.output.subject and f"{settings.output.subject}.{name}"}
            found[name] = changed(found[name], kafka=own, state=stores, output=output)
    outputs = [one.kafka.output_topic for one in found.values()]
    if len(set(outputs)) < len(outputs):
        raise SettingsError(
            "Each measure needs an output topic of its own. See flow_topic and occupancy_topic under [kafka]."
        )
    forecasts = [one.kafka.forecast_topic for one in found.values() if one.forecast.ahead]
    if len({*forecasts} - {*outputs, kafka.input_topic, kafka.dead_letter_topic, kafka.notices}) < len(forecasts):
        raise SettingsError("Each measure's forecasts need a topic of their own. See forecast_topic under [kafka].")
    return found
