"""Every setting, with its default and meaning. docs/settings.md is made from this folder."""

import re
import tomllib
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import Field, field_validator, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from stream_tatsi.errors import SettingsError
from stream_tatsi.settings.connection import KafkaSettings as KafkaSettings
from stream_tatsi.settings.connection import RegistrySettings as RegistrySettings
from stream_tatsi.settings.input import PRESETS as PRESETS
from stream_tatsi.settings.input import FileSettings as FileSettings
from stream_tatsi.settings.input import InputSettings as InputSettings
from stream_tatsi.settings.measures import SPEED, Measure, measure_of
from stream_tatsi.settings.output import ForecastSettings as ForecastSettings
from stream_tatsi.settings.output import OutputSettings as OutputSettings
from stream_tatsi.settings.polling import PollSettings as PollSettings
from stream_tatsi.settings.types import DAY_SECONDS, Conditions, Count, Duration, Lower, Topic, word
from stream_tatsi.settings.types import Section as Section
from stream_tatsi.settings.units import KM_PER_MILE as KM_PER_MILE

ENV_PREFIX = "STREAM_TATSI_"


class TimeSettings(Section):
    slot: Duration = timedelta(minutes=5)
    """Length of a slot: whole seconds that divide a day, at most 6h."""
    timezone: str | None = None
    """IANA zone of the daily pattern, and of times without an offset. A live feed with such times needs it."""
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
    def _known_zone(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            ZoneInfo(name.strip())
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError('must be an IANA zone, such as "America/New_York" or "UTC"') from None
        return name.strip()

    @property
    def zone(self) -> ZoneInfo:
        """The zone that days are counted in. That is UTC where none is known."""
        return ZoneInfo(self.timezone or "UTC")

    def slots_in(self, duration: timedelta) -> int:
        """Slots needed to cover a duration."""
        return -(-duration // self.slot)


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
