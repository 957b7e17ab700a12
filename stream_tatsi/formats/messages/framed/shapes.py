"""What the formats share: schemas as a registry keeps them, and our own messages described in no format."""

import json
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, tzinfo
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, Protocol, Union, get_args, get_origin

from pydantic import BaseModel

MAX_DEPTH = 200  # as for JSON
NAMESPACE = "stream_tatsi"

Read = Callable[[bytes], Any]  # a payload as what JSON would have given
Write = Callable[[dict[str, Any]], bytes]


class Schema(NamedTuple):
    kind: str  # AVRO, PROTOBUF or JSON
    text: str
    references: tuple[tuple[str, "Schema"], ...] = ()  # each with the name by which the text knows it


class Registry(Protocol):
    """Its methods raise `RegistryError` when the registry gives no clear answer."""

    def schema(self, number: int, subject: str) -> Schema | None:
        """None for an id that it does not have. The subject tells it in which context to look."""

    def look_up(self, subject: str, schema: Schema) -> int | None: ...

    def register(self, subject: str, schema: Schema) -> int: ...


class BadMessageError(Exception):
    """Its arguments are the reason and the detail."""


class Allowance:
    """How many values a payload may stand for. A schema can make a few bytes stand for very many."""

    left = 0

    def renew(self, payload: bytes) -> None:
        self.left = self._whole = min(10_000 + 20 * len(payload), 1_000_000 + len(payload) // 2)

    def counted(self, part: Any) -> Any:
        """The same record, array or map."""
        self.left -= len(part) + 4
        if self.left < 0:
            raise BadMessageError("too_large", f"it unpacks to more than {self._whole} values")
        return part


def moment_text(microseconds: int, zone: tzinfo | None = UTC) -> str:
    """Since 1970. Never an error, because it may be in a field that nobody reads."""
    try:
        return (datetime(1970, 1, 1, tzinfo=zone) + timedelta(microseconds=microseconds)).isoformat()
    except OverflowError:
        return "beyond the calendar"


class SchemaField(NamedTuple):
    name: str
    kind: type  # str, float, int, bool or datetime; or a model, for a list of those
    nullable: bool
    doc: str


def columns_of(model: type[BaseModel]) -> list[SchemaField]:
    columns = []
    for name, field in model.model_fields.items():
        choices = (
            get_args(field.annotation) if get_origin(field.annotation) in (Union, UnionType) else [field.annotation]
        )
        kind: Any = next(choice for choice in choices if choice is not NoneType)
        kind = str if get_origin(kind) is Literal else get_args(kind)[0] if get_origin(kind) is list else kind
        assert kind in (str, float, int, bool, datetime) or issubclass(kind, BaseModel)
        columns.append(SchemaField(name, kind, NoneType in choices, field.description or ""))
    return columns


def connect_schema(model: type[BaseModel]) -> str:
    """For Kafka Connect to read our plain JSON with, on one line."""
    types = {str: "string", datetime: "string", float: "double", int: "int64"}
    fields = [
        {"field": name, "type": types[kind], "optional": nullable} for name, kind, nullable, _ in columns_of(model)
    ]
    return json.dumps(
        {"type": "struct", "name": f"{NAMESPACE}.{model.__name__}", "fields": fields}, separators=(",", ":")
    )
