"""Protobuf, through Google's library and compiler. A payload begins with the path to its message within the file."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from pydantic import BaseModel

from stream_tatsi.formats.decimals import from_bytes, variable_scale
from stream_tatsi.formats.messages.framed.protoc import CompiledFile
from stream_tatsi.formats.messages.framed.shapes import (
    NAMESPACE,
    Allowance,
    BadMessageError,
    Read,
    Schema,
    Write,
    columns_of,
    moment_text,
)

_TYPES = {str: "string", float: "double", int: "int64", bool: "bool", datetime: "google.protobuf.Timestamp"}
_FIELDS_A_VALUE = 8  # that the parser may make room for, for each value that is allowed


def _messages(model: type[BaseModel]) -> Iterator[str]:
    columns = columns_of(model)
    yield f"\n// {model.__doc__}\nmessage {model.__name__} {{\n"
    for number, (name, kind, nullable, doc) in enumerate(columns, 1):
        declared = f"repeated {kind.__name__}" if issubclass(kind, BaseModel) else "optional " * nullable + _TYPES[kind]
        yield f"  // {doc}\n" * bool(doc) + f"  {declared} {name} = {number};\n"
    yield "}\n"
    for column in columns:
        if issubclass(column.kind, BaseModel):
            yield from _messages(column.kind)


def text_of(model: type[BaseModel]) -> str:
    opening = f'syntax = "proto3";\npackage {NAMESPACE};\n\nimport "google/protobuf/timestamp.proto";\n'
    return opening + "".join(_messages(model))


def writer(model: type[BaseModel]) -> Write:
    kind = CompiledFile(Schema("PROTOBUF", text_of(model))).message((0,))
    return lambda message: b"\0" + kind(**message).SerializeToString()


def _zigzag(payload: bytes, at: int) -> tuple[int, int]:
    """A number, and where the next begins."""
    number = 0
    for size, byte in enumerate(payload[at : at + 5]):
        number |= (byte & 127) << 7 * size
        if byte < 128:
            return number >> 1 ^ -(number & 1), at + size + 1
    raise ValueError("the path to its message is cut short")


class _Reader:
    def __init__(self, schema: Schema) -> None:
        self._file, self._allowance = CompiledFile(schema), Allowance()
        self._tags = bytes(tag | more for tag in self._file.tags for more in (0, 128))

    def read(self, payload: bytes) -> Any:
        (count, at), path = _zigzag(payload, 0), []
        if not 0 <= count <= 100:
            raise ValueError("the path to its message is not valid")
        for _ in range(count):
            index, at = _zigzag(payload, at)
            path.append(index)
        self._allowance.renew(payload)
        # The parser makes room for all of a message's fields, however few bytes it has.
        most_messages = len(payload) - len(payload.translate(None, self._tags))
        if most_messages * self._file.widest > _FIELDS_A_VALUE * max(self._allowance.left, 1_000_000):
            raise BadMessageError("too_large", "it has too many messages within it")
        return self._plain(self._file.message(tuple(path) or (0,)).FromString(payload[at:]))

    def _value(self, field: Any, value: Any) -> Any:
        if field.message_type is not None:
            return self._plain(value)
        if field.enum_type is not None and value in field.enum_type.values_by_number:
            return field.enum_type.values_by_number[value].name
        return value.decode(errors="backslashreplace") if isinstance(value, bytes) else value

    def _plain(self, message: Any) -> Any:
        kind = message.DESCRIPTOR
        if kind.full_name == "google.protobuf.Timestamp":
            return moment_text(message.seconds * 10**6 + message.nanos // 1000)
        if kind.full_name == "confluent.type.Decimal":
            return from_bytes(message.value, message.scale)
        if kind.file.name == "google/protobuf/wrappers.proto":
            return self._value(kind.fields[0], message.value)
        if len(kind.fields) == 2 and isinstance(value := getattr(message, "value", None), bytes):
            number = variable_scale({"scale": getattr(message, "scale", None), "value": value})
            if not isinstance(number, dict):
                return number
        return self._allowance.counted({field.name: self._field(message, field) for field in kind.fields})

    def _field(self, message: Any, field: Any) -> Any:
        value, inner = getattr(message, field.name), field.message_type
        if not field.is_repeated:
            return self._value(field, value) if not field.has_presence or message.HasField(field.name) else None
        self._allowance.counted(value)
        if inner is None or inner.full_name not in self._file.maps:
            return [self._value(field, part) for part in value]
        pairs = sorted(value.items()) if inner.GetOptions().map_entry else ((one.key, one.value) for one in value)
        return {str(key): self._value(inner.fields_by_name["value"], part) for key, part in pairs}


def reader(schema: Schema) -> Read:
    return _Reader(schema).read
