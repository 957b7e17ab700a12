"""Decimals as Avro, Kafka Connect and Debezium write them: a whole number in bytes, and the places after the point."""

import base64
import math
from collections.abc import Callable
from typing import Any

_CONNECT = "org.apache.kafka.connect.data.Decimal"
_LONGEST, _MOST_PLACES = 64, 150  # bytes, and their digits

Convert = Callable[[Any], Any]


def from_bytes(data: bytes, scale: int) -> float:
    """NaN for one that is too long to be a measurement.

    >>> from_bytes(b"\\x10\\x45", 2), from_bytes(b"\\xff", 0), from_bytes(bytes(99), 2)
    (41.65, -1, nan)
    """
    if len(data) > _LONGEST or abs(scale) > _MOST_PLACES:
        return math.nan
    whole = int.from_bytes(data, signed=True)
    return float(whole / 10**scale) if scale > 0 else int(whole * 10**-scale)


def from_base64(value: Any, scale: int) -> Any:
    """Whatever is not such a decimal stays as it is."""
    if not isinstance(value, str) or not 0 < len(value) <= 2 * _LONGEST:
        return value
    try:
        return from_bytes(base64.b64decode(value, validate=True), scale)
    except ValueError:
        return value


def variable_scale(record: dict[str, Any]) -> Any:
    """The number in a record of `scale` and `value`. Any other record stays as it is."""
    if len(record) != 2 or type(scale := record.get("scale")) is not int:
        return record
    value = record.get("value")
    number = from_bytes(value, scale) if isinstance(value, bytes) else from_base64(value, scale)
    return record if number is value else number


def converter(schema: Any) -> Convert | None:
    """Turns the decimals of a parsed message into numbers, by Connect's own schema or a JSON Schema from Connect.

    None if the schema has none.
    """
    if not isinstance(schema, dict):
        return None
    if _CONNECT in (schema.get("name"), schema.get("title")):
        parameters = schema.get("parameters", schema.get("connect.parameters"))
        scale = str(parameters.get("scale") if isinstance(parameters, dict) else "")
        is_whole = scale.removeprefix("-").isdecimal() and len(scale) < 9
        return (lambda value: from_base64(value, int(scale))) if is_whole else None
    if isinstance(choices := schema.get("oneOf"), list):  # an optional field
        return next(filter(None, map(converter, choices)), None)
    if each := converter(schema.get("items")):
        return lambda value: list(map(each, value)) if isinstance(value, list) else value
    fields = schema.get("properties")
    if isinstance(listed := schema.get("fields"), list):
        fields = {str(field.get("field")): field for field in listed if isinstance(field, dict)}
    if not isinstance(fields, dict) or not (own := {k: found for k in fields if (found := converter(fields[k]))}):
        return None
    return lambda value: (
        {key: own[key](part) if key in own else part for key, part in value.items()}
        if isinstance(value, dict)
        else value
    )


def in_envelope(message: Any) -> Any:
    """The same message, but for the decimals in its payload if it is Connect's `schema` and `payload`."""
    if isinstance(message, dict) and "payload" in message and (convert := converter(message.get("schema"))):
        message["payload"] = convert(message["payload"])
    return message
