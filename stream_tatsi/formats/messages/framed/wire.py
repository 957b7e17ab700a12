"""Putting the frame on and taking it off, whatever the format inside."""

import json
import re
from contextlib import suppress
from importlib import import_module
from typing import Any, Protocol, cast

from pydantic import BaseModel

from stream_tatsi.errors import RegistryError, SettingsError
from stream_tatsi.formats.messages.framed import json_schema
from stream_tatsi.formats.messages.framed.shapes import (
    MAX_DEPTH,
    NAMESPACE,
    BadMessageError,
    Read,
    Registry,
    Schema,
    Write,
)
from stream_tatsi.formats.messages.schemas import Corrections, Measurements, Reading, Readings

KINDS = {"avro": "AVRO", "protobuf": "PROTOBUF", "json_schema": "JSON"}  # our names for the formats, and a registry's
_NAMES = {kind: name for name, kind in KINDS.items()}
_NEEDS = {"avro": ["fastavro"], "protobuf": ["google.protobuf", "grpc_tools"], "json_schema": []}
_MOST_SCHEMAS = 1000


class Format(Protocol):
    """A module of this package."""

    def text_of(self, model: type[BaseModel]) -> str: ...

    def writer(self, model: type[BaseModel]) -> Write: ...

    def reader(self, schema: Schema) -> Read: ...


def format_named(name: str) -> Format:
    try:
        for module in _NEEDS[name]:
            import_module(module)
    except ImportError:
        raise SettingsError(f'The {name} format needs an extra. Run: pip install "stream-tatsi[{name}]"') from None
    return cast(Format, import_module(f"{__package__}.{name}"))


def is_framed(data: bytes) -> bool:
    return len(data) >= 5 and data[0] == 0


def schema_of(name: str, model: type[BaseModel]) -> Schema:
    return Schema(KINDS[name], format_named(name).text_of(model))


def known_id(name: str, model: type[BaseModel], registry: Registry, subject: str) -> int | None:
    """Under this subject, of the model's schema or of an earlier one that its messages fit."""
    earlier = json_schema.open_texts_of(model) if name == "json_schema" else []
    texts = dict.fromkeys([schema_of(name, model).text, *earlier])
    found = (registry.look_up(subject, Schema(KINDS[name], text)) for text in texts)
    return next((number for number in found if number is not None), None)


def framing(name: str, model: type[BaseModel], registry: Registry, subject: str) -> Write:
    """Writes messages of one model, under the id that the registry has for its schema."""
    number = known_id(name, model, registry, subject)
    frame = b"\0" + (registry.register(subject, schema_of(name, model)) if number is None else number).to_bytes(4)
    write = format_named(name).writer(model)
    return lambda message: frame + write(message)


def _is_ours(schema: Schema) -> bool:
    """Whether it is for readings in our own form. A registry may have laid its text out anew."""
    models = Reading, Readings, Corrections, Measurements
    if schema.kind != KINDS["json_schema"]:
        return NAMESPACE in schema.text and any(re.search(rf"\b{model.__name__}\b", schema.text) for model in models)
    # Each release may add fields to them, so they are known by their titles and descriptions.
    with suppress(ValueError, RecursionError, AttributeError):
        parsed = json.loads(schema.text)
        return (parsed.get("title"), parsed.get("description")) in [(one.__name__, one.__doc__) for one in models]
    return False


class Unframer:
    """Reads each message by the schema that it names. Raises `RegistryError` if that cannot be had just now."""

    def __init__(self, name: str, registry: Registry, subject: str, key_subject: str) -> None:
        format_named(name)
        self._name, self._registry, self._subject, self._key_subject = name, registry, subject, key_subject
        self._readers: dict[tuple[int, str], tuple[str, Read | str]] = {}  # a format, and a reader or what is wrong
        self._own: set[int] = set()

    def value(self, data: bytes) -> Any:
        if not is_framed(data):
            detail = f'the message names no schema, though input.format is "{self._name}". For plain JSON, set "json"'
            raise BadMessageError("not_framed", detail)
        return self._read(data, self._subject, self._name)

    def is_own(self, data: bytes) -> bool:
        """Whether a value that has been read has one of the schemas that `replay` and `poll` write with."""
        return int.from_bytes(data[1:5]) in self._own

    def key(self, data: bytes) -> Any:
        """A key's format need not be its value's."""
        return self._read(data, self._key_subject, None)

    def _read(self, data: bytes, subject: str, wanted: str | None) -> Any:
        number = int.from_bytes(data[1:5])
        name, read = self._readers.get((number, subject)) or self._fetch(number, subject)
        if wanted not in (None, name):
            raise BadMessageError("wrong_format", f'schema {number} is {name}, but input.format is "{wanted}"')
        if isinstance(read, str):
            raise BadMessageError("bad_schema", f"schema {number} cannot be used: {read}")
        try:
            return read(data[5:])
        except BadMessageError:
            raise
        except RecursionError:
            raise BadMessageError("bad_payload", f"it is nested more than {MAX_DEPTH} deep") from None
        except Exception as error:  # the libraries raise whatever the bytes happen to cause
            detail = f"it does not fit schema {number}: {str(error) or 'it ends too soon'}"
            raise BadMessageError("bad_payload", detail) from None

    def _fetch(self, number: int, subject: str) -> tuple[str, Read | str]:
        if (schema := self._registry.schema(number, subject)) is None:
            raise BadMessageError("unknown_schema", f"the registry has no schema {number}")
        name, read = _NAMES.get(schema.kind, schema.kind), cast(Read | str, "its format is unknown")
        try:
            read = format_named(name).reader(schema) if name in KINDS else read
        except RegistryError:
            raise
        except Exception as error:
            read = str(error)
        if subject == self._subject and callable(read) and _is_ours(schema):
            self._own.add(number)
        if len(self._readers) >= _MOST_SCHEMAS:
            del self._readers[next(iter(self._readers))]
        self._readers[number, subject] = name, read
        return name, read
