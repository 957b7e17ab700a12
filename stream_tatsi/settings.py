"""Every setting, with its default and meaning. docs/settings.md is checked against this file."""

import re
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    field_validator,
    model_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

ENV_PREFIX = "STREAM_TATSI_"
DAY_SECONDS = 86_400
KM_PER_MILE = 1.609344

_SECONDS = {"d": DAY_SECONDS, "h": 3600, "m": 60, "min": 60, "s": 1, "ms": 0.001}
_PART = r"(\d+(?:\.\d+)?)\s*(ms|min|d|h|m|s)\s*"
_UNITS = {"kmh": "km/h", "kph": "km/h", "kmph": "km/h", "mi/h": "mph"}


def parse_duration(value: Any) -> timedelta:
    """
    >>> parse_duration("1h30m").total_seconds()
    5400.0
    """
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
    elif isinstance(value, str) and re.fullmatch(f"(?:{_PART})+", text := value.strip().lower()):
        seconds = sum(float(number) * _SECONDS[unit] for number, unit in re.findall(_PART, text))
    elif value in (0, "0"):
        seconds = 0
    else:
        raise ValueError('write a number with its unit, such as "30s", "5m", "2h" or "7d"')
    if not 0 <= seconds <= 3660 * DAY_SECONDS:
        raise ValueError("must lie between 0 and ten years")
    return timedelta(seconds=seconds)


def show_duration(duration: timedelta) -> str:
    seconds = duration.total_seconds()
    for unit in "dhm":
        if seconds and not seconds % _SECONDS[unit]:
            return f"{seconds // _SECONDS[unit]:.0f}{unit}"
    return f"{seconds:g}s"


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _capitals(value: Any) -> Any:
    return value.strip().upper() if isinstance(value, str) else value


def _unit(value: Any) -> Any:
    return _UNITS.get(_word(value), _word(value)) if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return [part.strip() for part in value.split(";") if part.strip()] if isinstance(value, str) else value


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _topic(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name):
        raise ValueError("a topic name has 1 to 249 letters, digits, dots, dashes and underscores")
    return name


Duration = Annotated[timedelta, BeforeValidator(parse_duration)]
Count = Annotated[int, BeforeValidator(_not_boolean)]
Topic = Annotated[str, AfterValidator(_topic)]
Lower = BeforeValidator(_word)
Upper = BeforeValidator(_capitals)


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        hide_input_in_errors=True,
        validate_assignment=True,
        use_attribute_docstrings=True,
        allow_inf_nan=False,
    )


class KafkaSettings(Section):
    bootstrap_servers: str = "localhost:9092"
    """Brokers to start from, as `host:port`, separated by commas."""
    group_id: str = Field("stream-tatsi", min_length=1, max_length=200)
    """Daemons with the same group share the work and stand in for each other."""
    input_topic: Topic = "speed.readings"
    """Readings, keyed by sensor."""
    output_topic: Topic = "speed.imputed"
    """Estimates, keyed by sensor."""
    dead_letter_topic: Topic = "speed.rejected"
    """Messages that could not be used, with the reason."""
    scope: Annotated[Literal["topic", "partition"], Lower] = "topic"
    """What one model covers: the whole `topic`, or one `partition`."""
    create_topics: bool = False
    """Create the three topics above when they are missing."""
    partitions: Count = Field(3, ge=1, le=10_000)
    """Partitions of a topic that is created."""
    replication_factor: Count | None = Field(None, ge=1, le=32)
    """Replicas of a topic that is created; unset, one on each broker, up to three."""
    stall_after: Duration = Field(timedelta(seconds=30), ge=timedelta(seconds=1))
    """After this long out of its group, or without progress on input that is due, a member reconnects and reloads."""
    session_timeout: Duration = Field(timedelta(seconds=10), ge=timedelta(seconds=1))
    """A member unheard of for this long loses its shards."""
    max_poll_interval: Duration = Field(timedelta(minutes=5), ge=timedelta(seconds=1))
    """A member that is stuck for this long, or cannot mend itself though Kafka answers, fails `/healthz`."""
    compression: Annotated[Literal["none", "gzip", "lz4", "snappy", "zstd"], Lower] = "none"
    """Codec for what is published: `none`, `gzip`, `lz4`, `snappy` or `zstd`. All are read."""
    security_protocol: Annotated[Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"], Upper] = "PLAINTEXT"
    """`PLAINTEXT`, `SSL`, `SASL_PLAINTEXT` or `SASL_SSL`."""
    ssl_cafile: Path | None = None
    """Certificates to trust (PEM); unset, the system's."""
    ssl_certfile: Path | None = None
    """Client certificate (PEM) for mutual TLS."""
    ssl_keyfile: Path | None = None
    """Its private key (PEM)."""
    ssl_password: SecretStr | None = None
    """The key's password. Best given as a variable."""
    ssl_password_file: Path | None = None
    """A file holding that password."""
    ssl_check_hostname: bool = True
    """Require the broker's certificate to match its name."""
    sasl_mechanism: Annotated[Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"], Upper] = "PLAIN"
    """`PLAIN`, `SCRAM-SHA-256` or `SCRAM-SHA-512`."""
    sasl_username: str | None = None
    """The SASL user."""
    sasl_password: SecretStr | None = None
    """The SASL password. Best given as a variable."""
    sasl_password_file: Path | None = None
    """A file holding that password."""

    @field_validator("bootstrap_servers", mode="before")
    @classmethod
    def _addresses(cls, value: Any) -> str:
        parts = [str(part).strip() for part in (value if isinstance(value, list) else str(value).split(","))]
        found = [re.fullmatch(r"(?:[\w.-]+|\[[\da-fA-F:.]+\])(?::(\d{1,5}))?", part) for part in parts]
        if not found or not all(match and int(match[1] or 0) < 2**16 for match in found):
            raise ValueError('write addresses as "host:9092" or "one:9092,two:9092"')
        return ",".join(parts)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.input_topic in (self.output_topic, self.dead_letter_topic):
            raise ValueError("input_topic must differ from output_topic and dead_letter_topic")
        has_password = bool(self.sasl_password or self.sasl_password_file)
        if self.security_protocol.startswith("SASL") and not (self.sasl_username and has_password):
            raise ValueError("SASL needs sasl_username, and sasl_password or sasl_password_file")
        if has_password and not self.security_protocol.startswith("SASL"):
            raise ValueError('a SASL password needs security_protocol "SASL_SSL" or "SASL_PLAINTEXT"')
        if (self.ssl_cafile or self.ssl_certfile) and not self.security_protocol.endswith("SSL"):
            raise ValueError('certificates need security_protocol "SSL" or "SASL_SSL"')
        return self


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
    unit: Annotated[Literal["km/h", "mph"], BeforeValidator(_unit)] = "km/h"
    """`km/h` or `mph`. Sets the plausible range; speeds are never converted."""
    max_speed: float | None = Field(None, gt=0, le=1000)
    """The highest plausible speed; unset, 200 km/h or 125 mph."""
    zero_is_standstill: bool = False
    """Take 0 as a speed. Otherwise zero, like any negative speed, means no reading."""
    valid_when: Annotated[list[str], NoDecode, BeforeValidator(_listed)] = []
    """Conditions that a row or message must meet, such as `STATUS=0`, `state=ok,fair` or `flag!=1`."""
    time_format: str | None = None
    """A `strftime` pattern for times that are not recognised."""
    date_order: Annotated[Literal["mdy", "dmy"] | None, Lower] = None
    """`mdy` or `dmy`: how to read 01/02/2024."""
    sensor_field: str = Field("sensor_id", min_length=1)
    """Path of the id in a message, such as `link.id`."""
    time_field: str = Field("timestamp", min_length=1)
    """Path of the time in a message."""
    speed_field: str = Field("speed", min_length=1)
    """Path of the speed in a message, such as `lanes.0.speed`."""
    readings_field: str | None = None
    """Path of the array of readings, when a message wraps it in an object."""
    sensor_from_key: bool = False
    """Take the id from the Kafka key."""
    time_from_record: bool = False
    """Take the time from the Kafka record's timestamp."""
    max_message_bytes: Count = Field(4 * 2**20, ge=100, le=64 * 2**20)
    """Larger messages are dead-lettered."""
    max_id_length: Count = Field(256, ge=1, le=4096)
    """Readings with longer ids are dead-lettered."""

    @field_validator("valid_when")
    @classmethod
    def _conditions(cls, conditions: list[str]) -> list[str]:
        if not all(re.fullmatch(r"[^=]*[^=!\s]\s*!?=[^=]*", condition) for condition in conditions):
            raise ValueError('write each condition as "NAME=VALUE", "NAME=ONE,OTHER" or "NAME!=VALUE"')
        return conditions

    @property
    def top_speed(self) -> float:
        return self.max_speed or (125.0 if self.unit == "mph" else 200.0)

    @property
    def ten_kmh(self) -> float:
        """The scale on which speeds differ, in the feed's unit."""
        return 10 / KM_PER_MILE if self.unit == "mph" else 10.0


class FileSettings(Section):
    sensor_column: str | None = None
    """The column of ids; unset, recognised by name, as are the next three."""
    time_column: str | None = None
    """The column of times."""
    date_column: str | None = None
    """The column of dates, when the time column holds only the time of day."""
    speed_column: str | None = None
    """The column of speeds."""
    sensor_id: str | None = None
    """The id for a file with one sensor and no id column; unset, the file's name."""
    layout: Annotated[Literal["long", "wide"] | None, Lower] = None
    """`long` (a row per reading) or `wide` (a column per sensor)."""
    delimiter: str | None = None
    """The character between fields, or `tab`."""
    encoding: str | None = None
    """The text encoding, such as `cp1252`."""
    sheet: str | None = None
    """The worksheet of an xlsx file."""
    start: str | None = None
    """When a tensor's first slot begins, such as `2016-08-01`."""
    axes: str | None = None
    """A tensor's axes in order, such as `sensor,day,slot` or `time,sensor`."""
    variable: str | None = None
    """The array to read from an `.npz` or `.mat` file."""
    keep_strays: bool = False
    """Keep rows that lie far in time from the rest."""


class SensorSettings(Section):
    max_count: Count = Field(50_000, ge=1, le=1_000_000)
    """Most sensors in one shard. Readings of further ones are dead-lettered."""
    retire_after: Duration = Field(timedelta(days=14), gt=timedelta(0))
    """A sensor silent for this long gets no more estimates, until it reports again."""
    stuck_after: Duration = timedelta(hours=2)
    """One value for this long (and six readings) marks a sensor as stuck. `0s` turns the check off."""
    screen_spikes: bool = True
    """Screen out jumps of a size that, on this feed, the next reading nearly always takes back."""


class OutputSettings(Section):
    include_observed: bool = False
    """Publish readings too, for one complete feed."""
    revisions: bool = True
    """Republish values when a sensor returns or a late reading arrives."""
    revision_horizon: Duration = Field(timedelta(hours=6), le=timedelta(days=7))
    """How much of a gap is revised when its sensor returns."""
    late_horizon: Duration | None = None
    """How old a late reading may be and still be published; unset, the whole window."""
    min_change: float = Field(0.5, ge=0)
    """A revised estimate is published when it moves by at least this much."""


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
    """Event time from the start of a refit to its adoption, at least one slot."""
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


class HttpSettings(Section):
    host: str = Field("127.0.0.1", min_length=1)
    """Address to serve on. There is no authentication."""
    port: Count = Field(9464, ge=0, le=65_535)
    """Port for `/metrics`, `/healthz`, `/readyz` and the status page. 0 takes any free one."""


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
    time: TimeSettings = Field(default_factory=TimeSettings)
    input: InputSettings = Field(default_factory=InputSettings)
    files: FileSettings = Field(default_factory=FileSettings)
    sensors: SensorSettings = Field(default_factory=SensorSettings)
    output: OutputSettings = Field(default_factory=OutputSettings)
    model: ModelSettings = Field(default_factory=ModelSettings)
    state: StateSettings = Field(default_factory=StateSettings)
    http: HttpSettings = Field(default_factory=HttpSettings)
    log: LogSettings = Field(default_factory=LogSettings)


def changed(settings: Settings, **sections: dict[str, Any]) -> Settings:
    """A checked copy with some keys replaced, which remembers what the user set."""
    updates = {}
    for name, keys in sections.items():
        section: Section = getattr(settings, name)
        updates[name] = section.model_validate({**section.model_dump(exclude_unset=True), **keys})
    return settings.model_copy(update=updates)
