"""JSON objects whose keys are known in advance. As msgspec structs they take half the time and room of dictionaries."""

from functools import lru_cache
from operator import attrgetter
from typing import Any, get_args

import msgspec

from stream_tatsi.formats import names

_Scalar = str | int | float | bool | None


class FlatObject(msgspec.Struct, gc=False, forbid_unknown_fields=True):
    """An object with nothing nested in it. Each set of keys has a subclass."""


def as_parsed(item: Any) -> Any:
    """Turn a flat object into the dictionary that plain parsing gives. Anything else stays as it is."""
    return msgspec.to_builtins(item) if isinstance(item, FlatObject) else item


class FlatParser:
    """Parses messages that hold nothing but flat objects with exactly these keys."""

    def __init__(self, keys: tuple[str, ...]) -> None:
        self.keys = keys
        self._attributes = {key: f"field_{number}" for number, key in enumerate(keys)}
        fields: list[Any] = [(attribute, _Scalar) for attribute in self._attributes.values()]
        rename = {attribute: key for key, attribute in self._attributes.items()}
        self.kind: Any = msgspec.defstruct("Flat", fields, bases=(FlatObject,), rename=rename)
        self._decode = msgspec.json.Decoder(list[self.kind] | self.kind).decode  # type: ignore[name-defined]

    def parse(self, text: bytes) -> list[FlatObject] | FlatObject | None:
        """Return None for any other message."""
        try:
            parsed: list[FlatObject] | FlatObject = self._decode(text)
        except (msgspec.DecodeError, UnicodeError):
            return None
        return parsed

    def column(self, items: list[FlatObject], key: str) -> list[Any]:
        return list(map(attrgetter(self._attributes[key]), items))


def parser_for(example: dict[str, Any]) -> FlatParser | None:
    """Return a parser for objects like this one, or None if it is not flat."""
    return _parser_of(tuple(example)) if all(type(value) in get_args(_Scalar) for value in example.values()) else None


@lru_cache(maxsize=64)
def _parser_of(keys: tuple[str, ...]) -> FlatParser | None:
    if len(set(map(names.plain, keys))) < len(keys):
        return None  # Their order then matters, and a struct does not keep it.
    try:
        return FlatParser(keys)
    except ValueError:  # A struct's key cannot have a quote or a backslash in it.
        return None
