"""Avro, through fastavro."""

import json
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from io import BytesIO
from typing import Any

import fastavro
from fastavro import _read_py
from fastavro.read import LOGICAL_READERS
from pydantic import BaseModel

from stream_tatsi.formats.messages.framed.shapes import MAX_DEPTH, NAMESPACE, Read, Schema, Write, columns_of

_TYPES = {str: "string", float: "double", int: "long", datetime: {"type": "long", "logicalType": "timestamp-millis"}}
_PLAIN = (str, int, float, bool, type(None))


def _nanoseconds_after(epoch: datetime) -> Any:
    return lambda number, *_: epoch + timedelta(microseconds=number // 1000)


# These two are newer than those that fastavro knows.
LOGICAL_READERS.setdefault("long-timestamp-nanos", _nanoseconds_after(datetime(1970, 1, 1, tzinfo=UTC)))
LOGICAL_READERS.setdefault("long-local-timestamp-nanos", _nanoseconds_after(datetime(1970, 1, 1)))


def _record(model: type[BaseModel]) -> dict[str, Any]:
    fields = []
    for name, kind, nullable, doc in columns_of(model):
        field: dict[str, Any] = {"name": name, "type": _TYPES.get(kind)}
        if issubclass(kind, BaseModel):
            field |= {"type": {"type": "array", "items": _record(kind)}, "default": []}
        elif nullable:
            field |= {"type": ["null", field["type"]], "default": None}
        fields.append(field | ({"doc": doc} if doc else {}))
    return {"type": "record", "name": model.__name__, "namespace": NAMESPACE, "doc": model.__doc__, "fields": fields}


def text_of(model: type[BaseModel]) -> str:
    return json.dumps(_record(model), indent=2)


def writer(model: type[BaseModel]) -> Write:
    schema = fastavro.parse_schema(_record(model))

    def write(message: dict[str, Any]) -> bytes:
        fastavro.schemaless_writer(out := BytesIO(), schema, message)
        return out.getvalue()

    return write


class _Survey:
    """Looks a schema over for ways in which a few bytes could stand for a great deal."""

    def __init__(self, named: dict[str, Any]) -> None:
        self._named, self._takes_bytes, self._open = named, dict[str, bool](), set[str]()
        self.is_recursive = False

    def takes_bytes(self, schema: Any) -> bool:
        if isinstance(schema, list):
            return [*map(self.takes_bytes, schema), True][-1]
        if isinstance(schema, str):
            return self.takes_bytes(self._named[schema]) if schema in self._named else schema != "null"
        if schema["type"] == "array" and not self.takes_bytes(schema["items"]):
            raise ValueError("it has an array of items that take no bytes")
        if schema["type"] == "map":
            self.takes_bytes(schema["values"])
        if schema["type"] in ("record", "error"):
            return self._record(schema["name"], schema["fields"])
        return bool(schema["type"] != "null" and schema.get("size", 1))

    def _record(self, name: str, fields: list[dict[str, Any]]) -> bool:
        self.is_recursive |= name in self._open
        if name not in self._takes_bytes and name not in self._open:
            self._open.add(name)
            self._takes_bytes[name] = sum(self.takes_bytes(field["type"]) for field in fields) > 0
            self._open.remove(name)
        return self._takes_bytes.get(name, True)


def _parsed(schema: Schema, named: dict[str, Any], done: set[str]) -> Any:
    for _, reference in schema.references:
        if reference.text not in done:
            done.add(reference.text)
            _parsed(reference, named, done)
    return fastavro.parse_schema(json.loads(schema.text), named, _ignore_default_error=True)


def _plain(value: Any, depth: int) -> Any:
    if depth > MAX_DEPTH:
        raise RecursionError
    if isinstance(value, dict):
        return {key: part if type(part) in _PLAIN else _plain(part, depth + 1) for key, part in value.items()}
    if isinstance(value, list):
        return [_plain(part, depth + 1) for part in value]
    if isinstance(value, date | time):  # a local timestamp has no offset, and so is read in the feed's zone
        return value.isoformat()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return value if isinstance(value, _PLAIN) else float(value) if isinstance(value, Decimal) else str(value)


def reader(schema: Schema) -> Read:
    named: dict[str, Any] = {}
    parsed, survey = _parsed(schema, named, set()), _Survey(named)
    survey.takes_bytes(parsed)
    # Only a record has a place for the types that it refers to. One around the whole adds no bytes.
    whole: dict[str, Any] = {"type": "record", "name": "_", "fields": [{"name": "_", "type": parsed}]}
    whole |= {"__fastavro_parsed": True, "__named_schemas": named}
    # The compiled reader would overrun the stack on deep nesting, where the one in Python raises.
    unpack = _read_py.schemaless_reader if survey.is_recursive else fastavro.schemaless_reader

    def read(payload: bytes) -> Any:
        value: Any = unpack(source := BytesIO(payload), whole)
        if source.tell() < len(payload):
            raise ValueError(f"{len(payload) - source.tell()} bytes are left over")
        return _plain(value["_"], 0)

    return read
