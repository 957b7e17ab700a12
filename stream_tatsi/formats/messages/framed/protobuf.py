"""Protobuf, through Google's library and compiler. A payload begins with the path to its message within the file."""

import base64
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError
from pydantic import BaseModel

from stream_tatsi.errors import RegistryError
from stream_tatsi.formats.messages.framed.shapes import NAMESPACE, Read, Schema, Write, columns_of

_TYPES = {str: "string", float: "double", int: "int64", datetime: "google.protobuf.Timestamp"}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_OWN_NAME, _PATIENCE = "stream_tatsi_schema.proto", 60  # seconds
# Confluent's registry lets any schema import these without a reference.
_META_OPTIONS = ("File", "Message", "Field", "Enum", "EnumValue")
_BUILT_IN = {
    "confluent/meta.proto": 'syntax = "proto3"; package confluent; import "google/protobuf/descriptor.proto";'
    "message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }"
    + "".join(
        f"extend google.protobuf.{kind}Options {{ Meta {re.sub('(?<=.)V', '_v', kind).lower()}_meta = 1088; }}"
        for kind in _META_OPTIONS
    ),
    "confluent/type/decimal.proto": 'syntax = "proto3"; package confluent.type;'
    "message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }",
}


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


def _files(name: str, schema: Schema, found: dict[str, str]) -> dict[str, str]:
    if name not in found:
        if not re.fullmatch(r"(\w[\w.-]*/)*\w[\w.-]*", name):
            raise ValueError(f"it imports {name!r}, which is not a plain path")
        found[name] = schema.text
        for reference in schema.references:
            _files(*reference, found)
    return found


def _as_descriptor(name: str, text: str) -> Any:
    """Some registries give a file as source, and some as its compiled descriptor in base64."""
    try:
        file = descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (ValueError, DecodeError):
        return None
    file.name = name
    return file


def _compile(files: dict[str, str], folder: Path) -> Any:
    compiled = descriptor_pb2.FileDescriptorSet()
    for name, text in (files | {"all.proto": f'syntax = "proto3"; import public "{_OWN_NAME}";'}).items():
        if file := _as_descriptor(name, text):
            compiled.file.append(file)
        else:
            (folder / "source" / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / "source" / name).write_text(text, "utf-8")
    (folder / "given").write_bytes(compiled.SerializeToString())
    common = find_spec("google.type.date_pb2")
    paths = ["-Isource", *([f"-Igoogle/type={Path(common.origin).parent}"] if common and common.origin else [])]
    flags = ["--descriptor_set_in=given", "--include_imports", "--descriptor_set_out=out", "all.proto"]
    command = [sys.executable, "-m", "grpc_tools.protoc", *paths, *flags]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=_PATIENCE, check=False)
    if done.returncode == 1 and ".proto" in done.stderr:
        raise ValueError(done.stderr.strip().splitlines()[0])
    done.check_returncode()
    return descriptor_pb2.FileDescriptorSet.FromString((folder / "out").read_bytes())


class _File:
    """A schema, compiled."""

    def __init__(self, schema: Schema) -> None:
        files = _BUILT_IN | _files(_OWN_NAME, schema, {})
        try:
            with tempfile.TemporaryDirectory(prefix="stream-tatsi-") as folder:
                compiled = _compile(files, Path(folder))
        except (OSError, subprocess.SubprocessError) as error:  # the machine's fault, and no message's
            raise RegistryError(f"Cannot run the Protobuf compiler in a temporary folder: {error}.") from None
        self._pool = descriptor_pool.DescriptorPool()
        for file in compiled.file:
            self._pool.Add(file)
        self._own = next(file for file in compiled.file if file.name == _OWN_NAME)
        self.message = lru_cache(maxsize=64)(self._message)

    def _message(self, path: tuple[int, ...]) -> Any:
        names, choices = [self._own.package] * bool(self._own.package), self._own.message_type
        for index in path:
            # To the compiler a map is a nested message too. The Java serializer does not count those.
            choices = [choice for choice in choices if not choice.options.map_entry]
            if not 0 <= index < len(choices):
                raise ValueError(f"its schema has no message number {index}")
            names.append(choices[index].name)
            choices = choices[index].nested_type
        return message_factory.GetMessageClass(self._pool.FindMessageTypeByName(".".join(names)))


def writer(model: type[BaseModel]) -> Write:
    kind = _File(Schema("PROTOBUF", text_of(model))).message((0,))
    return lambda message: b"\0" + kind(**message).SerializeToString()


def _zigzag(payload: bytes, at: int) -> tuple[int, int]:
    """A number, and where the next begins."""
    number = 0
    for size, byte in enumerate(payload[at : at + 5]):
        number |= (byte & 127) << 7 * size
        if byte < 128:
            return number >> 1 ^ -(number & 1), at + size + 1
    raise ValueError("the path to its message is cut short")


def _value(field: Any, value: Any) -> Any:
    if field.message_type is not None:
        return _plain(value)
    if field.enum_type is not None and value in field.enum_type.values_by_number:
        return field.enum_type.values_by_number[value].name
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else value


def _plain(message: Any) -> Any:
    kind = message.DESCRIPTOR
    if kind.full_name == "google.protobuf.Timestamp":
        return (_EPOCH + timedelta(seconds=message.seconds, microseconds=message.nanos // 1000)).isoformat()
    if kind.full_name == "confluent.type.Decimal":
        return int.from_bytes(message.value, signed=True) / 10.0**message.scale
    if kind.file.name == "google/protobuf/wrappers.proto":
        return _value(kind.fields[0], message.value)
    result: dict[str, Any] = {}
    for field in kind.fields:
        value = getattr(message, field.name)
        if field.message_type is not None and field.message_type.GetOptions().map_entry:
            inner = field.message_type.fields_by_name["value"]
            result[field.name] = {str(key): _value(inner, part) for key, part in sorted(value.items())}
        elif field.is_repeated:
            result[field.name] = [_value(field, part) for part in value]
        else:
            result[field.name] = (
                _value(field, value) if not field.has_presence or message.HasField(field.name) else None
            )
    return result


def reader(schema: Schema) -> Read:
    file = _File(schema)

    def read(payload: bytes) -> Any:
        (count, at), path = _zigzag(payload, 0), []
        if not 0 <= count <= 100:
            raise ValueError("the path to its message is not valid")
        for _ in range(count):
            index, at = _zigzag(payload, at)
            path.append(index)
        return _plain(file.message(tuple(path) or (0,)).FromString(payload[at:]))

    return read
