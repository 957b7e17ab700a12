"""The messages as pydantic models, from which their schemas are generated in every format."""

from datetime import datetime
from functools import cache
from typing import Annotated, Any, Literal, NotRequired

from pydantic import BaseModel, ConfigDict, Field, StrictInt, StrictStr, TypeAdapter, create_model
from typing_extensions import TypedDict

from stream_tatsi.settings.measures import SPEED

_Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
_Replace = Annotated[Any, Field(description="True for a correction, which takes the place of what its cell held.")]
_Duration = Annotated[_Number | StrictStr | None, Field(description="The seconds that the reading covers.")]
_Unit = Annotated[StrictStr | None, Field(description="That of the speed: km/h, mph or m/s.")]
_Own = Annotated[Any, Field(description="If it is there, the settings' paths and patterns do not apply.")]


class InputReading(TypedDict):
    """One speed reading. Other fields are ignored."""

    sensor_id: Annotated[StrictStr | StrictInt, Field(description="Kept as text.")]
    timestamp: Annotated[StrictStr | _Number, Field(description="RFC 3339, or epoch seconds to nanoseconds.")]
    speed: Annotated[_Number | StrictStr, Field(description="A number, or a string that holds one.")]
    count: NotRequired[Annotated[_Number | StrictStr | None, Field(description="Vehicles. 0 is no reading.")]]
    lane: NotRequired[Annotated[StrictStr | StrictInt, Field(description="Without it, the whole station.")]]
    duration: NotRequired[_Duration]
    unit: NotRequired[_Unit]
    replace: NotRequired[_Replace]
    stream_tatsi: NotRequired[_Own]


class InputLane(TypedDict):
    """One lane's part of a reading."""

    speed: Annotated[_Number | StrictStr | None, Field(description="Null for a lane that is not in use.")]
    count: NotRequired[Annotated[_Number | StrictStr | None, Field(description="Vehicles. 0 is no reading.")]]
    lane: NotRequired[Annotated[StrictStr | StrictInt, Field(description="Without it, the position from 1.")]]


class InputLanes(TypedDict):
    """One sensor's lanes at one time. Its speed is their mean, weighted by vehicles."""

    sensor_id: StrictStr | StrictInt
    timestamp: StrictStr | _Number
    lanes: Annotated[list[InputLane], Field(min_length=1)]
    duration: NotRequired[_Duration]
    unit: NotRequired[_Unit]
    replace: NotRequired[_Replace]
    stream_tatsi: NotRequired[_Own]


class _Message(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class OutputValue(_Message):
    """One sensor's speed in one slot. The highest revision is the truth."""

    sensor_id: str
    timestamp: datetime
    """The slot's start, in UTC."""
    speed: float = Field(ge=0.0)
    source: Literal["observed", "imputed"]
    method: str | None
    """How an imputed value was made."""
    lower: float | None
    """With `upper`, a 90% interval for an imputed value."""
    upper: float | None
    gap_slots: int = Field(ge=0)
    """Slots since the sensor last reported."""
    revision: int = Field(ge=0)


class ForecastValue(_Message):
    """One sensor's speed in a slot that is yet to end. It is never revised."""

    sensor_id: str
    issued: datetime
    """The end of the last slot that was used, in UTC."""
    timestamp: datetime
    """The start of the slot that is forecast, in UTC."""
    speed: float = Field(ge=0.0)
    lower: float
    """With `upper`, a 90% interval."""
    upper: float


@cache
def for_measure(model: type[BaseModel], measure: str) -> type[BaseModel]:
    """`OutputValue` or `ForecastValue`, or its like for another measure."""
    if measure == SPEED:
        return model
    fields: dict[str, Any] = {
        measure if name == SPEED else name: (field.annotation, field) for name, field in model.model_fields.items()
    }
    if model is OutputValue:
        share = Field(ge=0.0, le=1.0, description="The share of the slot's lanes and readings that came.")
        fields["observed"] = float, share
    name, doc = measure.title() + model.__name__.removeprefix("Output"), str(model.__doc__).replace(SPEED, measure)
    return create_model(name, __doc__=doc, **fields)


class OutputKey(_Message):
    """The sensor that a value is for."""

    sensor_id: str


class CellKey(_Message):
    """The sensor and the slot that a value is for."""

    sensor_id: str
    timestamp: datetime


class Lane(_Message):
    """One lane's part of a reading."""

    lane: int
    count: float
    """Vehicles. 0 is no reading."""
    speed: float


class Reading(_Message):
    """One sensor at one time, with either a speed or lanes."""

    sensor_id: str
    timestamp: datetime
    speed: float | None = None
    lanes: list[Lane] = []


class Readings(_Message):
    """Several readings in one message."""

    readings: list[Reading]


class Correction(_Message):
    """A speed that takes the place of what its cell held."""

    sensor_id: str
    timestamp: datetime
    speed: float
    replace: bool


class Corrections(_Message):
    """Several corrections in one message."""

    readings: list[Correction]


class MeasuredLane(_Message):
    """What is known of one lane, or with the number 0 of the whole road."""

    lane: int
    count: float | None = None
    """The weight of its speed."""
    speed: float | None = None
    flow: float | None = None
    flow_rate: float | None = None
    """Vehicles an hour, in place of a flow."""
    occupancy: float | None = None
    inconsistent_flow: bool | None = None
    inconsistent_occupancy: bool | None = None
    observed: float | None = None
    """The share that was measured, where the rest is the publisher's own estimate."""
    standstill: bool | None = None
    """Whether a speed of zero is a measurement."""


class Measurement(_Message):
    """One sensor at one time."""

    sensor_id: str
    timestamp: datetime
    lanes: list[MeasuredLane]
    replace: bool
    duration: float | None = None
    """The seconds that it covers."""
    time_marks: str | None = None
    """`end` where the time is that of the end of a period of unknown length."""
    unit: str | None = None
    """That of the speeds."""


class Measurements(_Message):
    """Readings or corrections that are not of speed alone."""

    readings: list[Measurement]


class DeadLetter(_Message):
    """A message, or one reading in it, that could not be used."""

    reason: str
    """A short code."""
    detail: str
    topic: str
    partition: int
    offset: int
    value: str | None
    """What was rejected; null for a tombstone."""
    encoding: Literal["utf-8", "base64"] = "utf-8"
    truncated: bool = False


def json_schema(message: str, measure: str = SPEED) -> dict[str, Any]:
    """For "input", "output", "forecast" or "dead-letter"."""
    kinds: dict[str, Any] = {
        "input": InputReading | InputLanes | list[InputReading | InputLanes],
        "output": for_measure(OutputValue, measure),
        "forecast": for_measure(ForecastValue, measure),
        "dead-letter": DeadLetter,
    }
    schema = TypeAdapter(kinds[message]).json_schema()
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
