"""The kinds of value that settings take, and the ways in which people may write each."""

import json
import re
from contextlib import suppress
from datetime import timedelta
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field
from pydantic_settings import NoDecode

DAY_SECONDS = 86_400

_SECONDS = {"d": DAY_SECONDS, "h": 3600, "m": 60, "min": 60, "s": 1, "ms": 0.001}
_PART = r"(\d+(?:\.\d+)?)\s*(ms|min|d|h|m|s)\s*"
_UNITS = {"kmh": "km/h", "kph": "km/h", "kmph": "km/h", "mi/h": "mph"}


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        hide_input_in_errors=True,
        validate_assignment=True,
        use_attribute_docstrings=True,
        allow_inf_nan=False,
    )


def parse_duration(value: Any) -> timedelta:
    """
    >>> parse_duration("1h30m").total_seconds()
    5400.0
    """
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
    elif isinstance(value, str) and re.fullmatch(f"(?:{_PART})+", text := value.strip().lower()):
        seconds = sum(float(number) * _SECONDS[unit] for number, unit in re.findall(_PART, text))
    elif value in (0, "0"):
        seconds = 0
    else:
        raise ValueError('write a number with its unit, such as "30s", "5m", "2h" or "7d"')
    if not 0 <= seconds <= 3660 * DAY_SECONDS:
        raise ValueError("must lie between 0 and ten years")
    return timedelta(seconds=seconds)


def show_duration(duration: timedelta) -> str:
    seconds = duration.total_seconds()
    for unit in "dhm":
        if seconds and not seconds % _SECONDS[unit]:
            return f"{seconds // _SECONDS[unit]:.0f}{unit}"
    return f"{seconds:g}s"


def word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _capitals(value: Any) -> Any:
    return value.strip().upper() if isinstance(value, str) else value


def _unit(value: Any) -> Any:
    return _UNITS.get(word(value), word(value)) if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return [part.strip() for part in value.split(";") if part.strip()] if isinstance(value, str) else value


def _values(value: Any) -> Any:
    """Numbers and words alike, as text."""
    values = _listed(_names(value) if isinstance(value, str) else value)
    return (
        [str(one) if type(one) in (int, float) else one for one in values]
        if isinstance(values, list | tuple)
        else [str(values)]
    )


def _words(value: Any) -> Any:
    """A list, or its words in one text."""
    return re.findall(r"\w+", value) if isinstance(value, str) else value


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _name(value: Any) -> Any:
    """A column may be given by its position."""
    return str(value) if type(value) is int else value


def _names(value: Any) -> Any:
    """One name stays as it is. A variable gives several as a JSON list."""
    if isinstance(value, str) and value.startswith("["):
        with suppress(ValueError, RecursionError):
            value = json.loads(value)
    if not isinstance(value, list | tuple):
        return _name(value)
    if not value or "" in value:
        raise ValueError("must be a name, or a list of names")
    return _name(value[0]) if len(value) == 1 else list(map(_name, value))


def each(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else names or []


def _topic(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name):
        raise ValueError("a topic name has 1 to 249 letters, digits, dots, dashes and underscores")
    return name


def _url(text: str) -> str:
    parts = re.fullmatch(r"https?://(?P<host>[^/?#\s]+)([/?][!-~]*)?", text := text.strip())
    if parts is None or not text.isascii():
        raise ValueError('write an address that starts with "https://" or "http://"')
    if "@" in parts["host"]:
        raise ValueError("must not hold a user or password, which have keys of their own")
    return text.rstrip("/")


Url = Annotated[str, AfterValidator(_url)]
Duration = Annotated[timedelta, BeforeValidator(parse_duration)]
Count = Annotated[int, BeforeValidator(_not_boolean)]
Topic = Annotated[str, AfterValidator(_topic)]
Name = Annotated[str | None, BeforeValidator(_name)]
Names = Annotated[str | list[str] | None, NoDecode, BeforeValidator(_names)]
FieldNames = Annotated[str | list[str], NoDecode, Field(min_length=1), BeforeValidator(_names)]
Conditions = Annotated[list[str], NoDecode, BeforeValidator(_listed)]
Values = Annotated[list[str], NoDecode, BeforeValidator(_values)]
Unit = Annotated[Literal["km/h", "mph"], BeforeValidator(_unit)]
Lower = BeforeValidator(word)
Several = BeforeValidator(_words)
Upper = BeforeValidator(_capitals)
Format = Annotated[Literal["json", "avro", "protobuf", "json_schema"], Lower]
