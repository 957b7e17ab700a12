"""Avro, through fastavro."""

import json
from datetime import UTC, datetime
from io import BytesIO
from typing import Any
from uuid import UUID

import fastavro
from fastavro import _read_py
from fastavro.read import LOGICAL_READERS
from pydantic import BaseModel

from stream_tatsi.formats.decimals import Convert, from_bytes, variable_scale
from stream_tatsi.formats.messages.framed.shapes import (
    MAX_DEPTH,
    NAMESPACE,
    Allowance,
    Read,
    Schema,
    Write,
    columns_of,
    moment_text,
)

_TYPES = {
    str: "string",
    float: "double",
    int: "long",
    bool: "boolean",
    datetime: {"type": "long", "logicalType": "timestamp-millis"},
}
_PLAIN = (str, int, float, bool, type(None))
_TO_MICROSECONDS = {"millis": (1000, 1), "micros": (1, 1), "nanos": (1, 1000)}
_OURS = "stream-tatsi"  # a logical type. Under this key, its schema has the function that converts it


def _converted(value: Any, schema: Any, reader_schema: Any) -> Any:
    return schema[_OURS](value)


for _type in ("int", "long", "bytes", "fixed", "record", "error", "array", "map"):
    LOGICAL_READERS[f"{_type}-{_OURS}"] = _converted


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


def _conversion(schema: dict[str, Any], allowance: Allowance) -> Convert | None:
    """fastavro's own raise errors, even for a field that nobody reads, and take quadratic time over a long decimal."""
    kind, (logical, _, unit) = schema["type"], str(schema.get("logicalType")).rpartition("-")
    if kind in ("record", "error", "array", "map"):
        return allowance.counted
    if kind in ("bytes", "fixed") and unit == "decimal" and type(scale := schema.get("scale", 0)) is int:
        return lambda value: from_bytes(value, scale)
    if kind == "fixed" and unit == "uuid" and schema.get("size") == 16:
        return lambda value: str(UUID(bytes=value))
    if kind == "int" and unit == "date":
        return lambda days: moment_text(days * 86_400_000_000)[:10]
    if kind in ("int", "long") and logical in ("timestamp", "local-timestamp", "time") and unit in _TO_MICROSECONDS:
        # A local timestamp has no offset, and so is read in the feed's zone.
        (times, over), zone = _TO_MICROSECONDS[unit], UTC if logical == "timestamp" else None
        return lambda number: moment_text(number * times // over, zone)[11 * (logical == "time") :]
    return None


def _with_conversions(schema: Any, allowance: Allowance) -> Any:
    if isinstance(schema, list):
        return [_with_conversions(choice, allowance) for choice in schema]
    if not isinstance(schema, dict):
        return schema
    result = {key: value for key, value in schema.items() if key not in ("logicalType", _OURS)}
    for key in result.keys() & {"type", "items", "values", "fields"}:
        result[key] = _with_conversions(result[key], allowance)
    convert = _conversion(schema, allowance)
    return result | {"logicalType": _OURS, _OURS: convert} if convert else result


def _parsed(schema: Schema, named: dict[str, Any], done: set[str], allowance: Allowance) -> Any:
    for _, reference in schema.references:
        if reference.text not in done:
            done.add(reference.text)
            _parsed(reference, named, done, allowance)
    marked = _with_conversions(json.loads(schema.text), allowance)
    return fastavro.parse_schema(marked, named, _ignore_default_error=True)


def _plain(value: Any, depth: int) -> Any:
    if depth > MAX_DEPTH:
        raise RecursionError
    if isinstance(value, dict) and isinstance(value := variable_scale(value), dict):
        return {key: part if type(part) in _PLAIN else _plain(part, depth + 1) for key, part in value.items()}
    if isinstance(value, list):
        return [_plain(part, depth + 1) for part in value]
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else value


def reader(schema: Schema) -> Read:
    named, allowance = dict[str, Any](), Allowance()
    parsed, survey = _parsed(schema, named, set(), allowance), _Survey(named)
    survey.takes_bytes(parsed)
    # Only a record has a place for the types that it refers to. One around the whole adds no bytes.
    whole: dict[str, Any] = {"type": "record", "name": "_", "fields": [{"name": "_", "type": parsed}]}
    whole |= {"__fastavro_parsed": True, "__named_schemas": named}
    # The compiled reader would overrun the stack on deep nesting, where the one in Python raises.
    unpack = _read_py.schemaless_reader if survey.is_recursive else fastavro.schemaless_reader

    def read(payload: bytes) -> Any:
        allowance.renew(payload)
        value: Any = unpack(source := BytesIO(payload), whole, handle_unicode_errors="backslashreplace")
        if source.tell() < len(payload):
            raise ValueError(f"{len(payload) - source.tell()} bytes are left over")
        return _plain(value["_"], 0)

    return read
