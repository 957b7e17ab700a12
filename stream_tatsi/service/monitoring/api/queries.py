"""What each route can be asked. The OpenAPI description is made from these, so it cannot disagree with them."""

import unicodedata
from datetime import date
from functools import lru_cache
from typing import Annotated, Any, Literal, Self, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator

from stream_tatsi.engine.views.health import SensorStatus

_STATUSES = tuple(status.label for status in SensorStatus)


class QueryError(Exception):
    """A question that has no answer, with the status code that says so."""

    def __init__(self, code: int, problem: str) -> None:
        super().__init__(problem)
        self.code = code


@lru_cache(maxsize=2**18)
def folded(text: str) -> str:
    """For searching: without accents, case or stray spaces.

    >>> folded("  Straße  de l'Été ")
    "strasse de l'ete"
    """
    plain = (letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return " ".join("".join(plain).casefold().split())


def _parts(values: list[str]) -> list[str]:
    return [part.strip() for value in values for part in value.split(",") if part.strip()]


Listed = Annotated[list[str], BeforeValidator(_parts)]


class Query(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, allow_inf_nan=False)

    measure: str | None = None
    """`speed`, `flow` or `occupancy`; unset, the first of `input.measures`."""

    @classmethod
    def of(cls, given: dict[str, list[str]]) -> Self:
        several = {name for name, field in cls.model_fields.items() if get_origin(field.annotation) is list}
        try:
            return cls.model_validate({name: one if name in several else one[-1] for name, one in given.items()})
        except ValidationError as error:
            first: Any = error.errors()[0]
            if first["type"] == "extra_forbidden":
                raise QueryError(
                    400, f"{first['loc'][0]} is not known. Use any of: {', '.join(cls.model_fields)}"
                ) from None
            raise QueryError(400, f"{first['loc'][0]}: {first['msg'].removeprefix('Value error, ')}") from None


class _Selection(Query):
    shard: str | None = None
    """Only this shard's sensors."""
    search: Annotated[str, BeforeValidator(folded)] = Field("", max_length=4096)
    """Part of an id, a name or a road. Case, accents and stray spaces do not matter."""
    offset: int = Field(0, ge=0, lt=10**9)
    """How many sensors to pass over."""


class _ByStatus(_Selection):
    status: Listed = []
    """Only sensors with one of these statuses, separated by commas."""
    limit: int | None = Field(None, ge=0, lt=10**9)
    """The most sensors to give."""

    @field_validator("status")
    @classmethod
    def _known(cls, names: list[str]) -> list[str]:
        if set(names := [name.replace("_", " ") for name in names]) - set(_STATUSES):
            raise ValueError(f"must be one of: {', '.join(_STATUSES)}")
        return names


class LatestQuery(_ByStatus):
    """Every sensor's value in the last closed slot. One without any is given if `status` or `id` names it."""

    model_config = ConfigDict(extra="forbid")

    format: Literal["json", "csv", "geojson"] = "json"
    """The form of the answer."""
    id: list[str] = []
    """Only these sensors. Repeat it, or separate ids by commas."""
    road: list[str] = []
    """Only sensors on these roads. Repeat it for several."""
    source: Literal["observed", "imputed"] | None = None
    """Only readings, or only estimates."""
    bbox: Annotated[list[float], BeforeValidator(_parts)] = []
    """Only sensors in this box: west, south, east and north, in degrees."""
    fields: Listed = []
    """Only these fields, separated by commas."""

    @field_validator("bbox")
    @classmethod
    def _a_box(cls, box: list[float]) -> list[float]:
        if len(box) != 4 or box[1] > box[3]:
            raise ValueError("give west,south,east,north in degrees")
        return box


class SensorsQuery(_ByStatus):
    """Every sensor's status, since when, the evidence, and its entry in the sensor list."""

    format: Literal["json", "csv"] = "json"
    """The form of the answer."""


class _OnADay(Query):
    day: date | None = None
    """A local date in the window, such as 2024-05-06; unset, that of the last closed slot."""


class SensorQuery(_OnADay):
    """One sensor's day, slot by slot: what was read, what became of it, and what was published."""

    id: str = ""
    """The sensor."""


class HeatmapQuery(_OnADay, _Selection):
    """A day's values for a page of sensors, in order of id; or with `road`, of position."""

    road: str | None = None
    """Only this road's sensors, from every shard of this member."""
    limit: int = Field(48, ge=1, le=400)
    """Sensors on a page."""


class NoticesQuery(Query):
    """The notices, whatever their dates."""

    offset: int = Field(0, ge=0, lt=10**9)
    """How many to pass over."""
    limit: int | None = Field(None, ge=0, lt=10**9)
    """The most to give."""


class StatusQuery(Query):
    """How the member and its shards stand."""


ROUTES: dict[str, type[Query]] = {
    "/api/latest": LatestQuery, "/api/sensor": SensorQuery, "/api/sensors": SensorsQuery, "/api/heatmap": HeatmapQuery,
    "/api/notices": NoticesQuery, "/api/status": StatusQuery,
}  # fmt: skip
