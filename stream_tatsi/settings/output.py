"""The settings that say what is published."""

import re
from datetime import timedelta
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator
from pydantic_settings import NoDecode

from stream_tatsi.errors import SettingsError
from stream_tatsi.settings.measures import MeasureName
from stream_tatsi.settings.types import Duration, Format, Lower, Section, Several, show_duration

FURTHEST_AHEAD, MOST_HORIZONS = timedelta(hours=3), 36


class OutputSettings(Section):
    format: Format = "json"
    """`json`, or [with a schema registry](schemas.md) `avro`, `protobuf` or `json_schema`."""
    key: Annotated[Literal["sensor", "cell"], Lower] = "sensor"
    """What a message's key names: its `sensor`, or for a [compacted topic](output.md#compaction) its `cell`."""
    framed_keys: bool = False
    """Give keys a schema in that format too. Otherwise a key is text."""
    subject: str | None = Field(None, min_length=1)
    """The registry's subject for values; unset, the output topic's name followed by `-value`."""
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


def _durations(value: Any) -> Any:
    """A list, one duration, or several in one text."""
    if isinstance(value, str):
        return [part for part in re.split(r"""\s*[][,;"']\s*""", value.strip()) if part]
    return value if isinstance(value, list | tuple) else [value]


class ForecastSettings(Section):
    ahead: Annotated[list[Duration], NoDecode, BeforeValidator(_durations)] = Field([], max_length=MOST_HORIZONS)
    """How far ahead to [forecast](forecasts.md), such as `["15m", "60m"]`: whole slots, up to 3h. Empty for none."""
    measures: Annotated[list[MeasureName] | None, NoDecode, Several] = None
    """Which of `input.measures` the daemon forecasts; unset, speed, or without that the first."""

    @field_validator("ahead")
    @classmethod
    def _within_reach(cls, ahead: list[timedelta]) -> list[timedelta]:
        if not all(timedelta(0) < one <= FURTHEST_AHEAD for one in ahead):
            raise ValueError(f"each must be over 0, and at most {show_duration(FURTHEST_AHEAD)}")
        return sorted(set(ahead))

    def steps(self, slot: timedelta) -> tuple[int, ...]:
        """The horizons in slots. They are checked here, since a file's slot is not known until it is read."""
        for one in self.ahead:
            if one % slot:
                near = [n * slot for n in (one // slot, one // slot + 1) if 0 < n <= FURTHEST_AHEAD // slot]
                raise SettingsError(
                    f"Cannot forecast {show_duration(one)} ahead, which is not a whole number of slots of "
                    f"{show_duration(slot)}. Choose {' or '.join(map(show_duration, near)) or 'a shorter slot'}."
                )
        return tuple(one // slot for one in self.ahead)
