"""Kafka messages to readings. Whatever the bytes, the result is readings and rejections, never an error."""

import json
import math
import re
from datetime import datetime
from functools import lru_cache
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from pydantic import TypeAdapter, ValidationError
from pydantic_core import from_json

from stream_tatsi.engine.readings import Reading
from stream_tatsi.engine.time.slots import EPOCH, to_ms
from stream_tatsi.engine.time.times import epoch_ms
from stream_tatsi.formats.conditions import Condition
from stream_tatsi.formats.messages.schemas import InputReading
from stream_tatsi.formats.time_text import COMPACT, parse_text
from stream_tatsi.settings import Settings

MAX_REJECTIONS = 1000  # for one message; the rest of its bad items share one dead letter
_NUMBER = re.compile(r"\s*[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?\s*")
_LONGEST_TEXT = 64
_ABSENT = object()
_CODES = {"sensor_id": "bad_sensor_id", "timestamp": "bad_timestamp", "speed": "bad_speed"}
_EXPECTED = {
    "sensor_id": "text or a whole number",
    "timestamp": "text or a finite number",
    "speed": "a finite number",
}


class Rejection(NamedTuple):
    reason: str
    detail: str
    offset: int
    value: bytes | None
    readings: int = 1  # how many it stands for
    row: str | None = None  # the same for a row that is sent again; None where there is no sensor and time to tell by


class _BadReadingError(Exception):
    """Its arguments are the reason and the detail."""


def _find(item: Any, path: str) -> Any:
    """Follow a dotted path. A key that itself has dots wins, and letter case is a last resort."""
    if isinstance(item, dict) and path in item:
        return item[path]
    for step in path.split("."):
        if isinstance(item, list) and step.isdecimal() and int(step) < len(item):
            item = item[int(step)]
        elif isinstance(item, dict) and step in item:
            item = item[step]
        elif isinstance(item, dict):
            item = next((value for key, value in item.items() if key.lower() == step.lower()), _ABSENT)
        else:
            return _ABSENT
    return item


def _number(text: str) -> float | None:
    return float(text.replace(",", ".")) if len(text) <= _LONGEST_TEXT and _NUMBER.fullmatch(text) else None


class Decoder:
    """Reads the fields that the settings name."""

    def __init__(self, settings: Settings) -> None:
        self._rules = rules = settings.input
        self._zone = ZoneInfo(settings.time.timezone)
        self._paths = {
            "sensor_id": rules.sensor_field,
            "timestamp": rules.time_field,
            "speed": rules.speed_field,
        }
        self._conditions = [Condition.parse(text) for text in rules.valid_when]
        renamed = any(name != path for name, path in self._paths.items())
        self._mapped = renamed or rules.sensor_from_key or rules.time_from_record
        self._validate = TypeAdapter(InputReading).validator.validate_python
        self._passes = lru_cache(maxsize=4096)(self._both_passes)

    def decode(
        self, value: bytes | None, key: bytes | None, record_ms: int, offset: int,
        readings: list[Reading], rejections: list[Rejection],
    ) -> None:  # fmt: skip
        """Append one message's readings, and what is wrong with it."""
        try:
            items, several = self._items(value)
        except _BadReadingError as error:
            rejections.append(Rejection(error.args[0], error.args[1], offset, value))
            return
        bad = 0
        for at, item in enumerate(items):
            try:
                readings.append(self._reading(item, key, record_ms, offset))
            except _BadReadingError as error:
                bad += 1
                if bad <= MAX_REJECTIONS:
                    reason, detail = error.args
                    shown = json.dumps(item).encode() if several else value
                    detail = f"item {at}: {detail}" if several else detail
                    rejections.append(Rejection(reason, detail, offset, shown, row=self._row(item, key, record_ms)))
        if (more := bad - MAX_REJECTIONS) > 0:
            rejections.append(Rejection("more_bad_items", f"{more} more items are bad", offset, value, more))

    def _items(self, value: bytes | None) -> tuple[list[Any], bool]:
        if value is None:
            raise _BadReadingError("tombstone", "the message has no value")
        if len(value) > self._rules.max_message_bytes:
            limit = self._rules.max_message_bytes
            raise _BadReadingError("too_large", f"{len(value)} bytes; input.max_message_bytes is {limit}")
        try:
            # NaN is let through here so that it costs one reading, not its whole array.
            parsed = from_json(value.removeprefix(b"\xef\xbb\xbf"), allow_inf_nan=True, cache_strings="keys")
        except ValueError as error:
            is_text = value.decode(errors="ignore").encode() == value
            raise _BadReadingError("bad_json" if is_text else "bad_utf8", str(error)) from None
        if self._rules.readings_field and (parsed := _find(parsed, self._rules.readings_field)) is _ABSENT:
            raise _BadReadingError("missing_field", f"there is no {self._rules.readings_field}")
        return (parsed, True) if isinstance(parsed, list) else ([parsed], False)

    def _reading(self, item: Any, key: bytes | None, record_ms: int, offset: int) -> Reading:
        fields = self._map(item, key, record_ms) if self._mapped else item
        ruled_out = self._conditions and not self._is_valid(item)
        if ruled_out and isinstance(fields, dict):
            fields = {**fields, "speed": -1}  # no reading, whatever stood there
        try:
            checked = self._validate(fields)
        except ValidationError as error:
            raise self._explain(error) from None
        sensor, moment, speed = str(checked["sensor_id"]).strip(), checked["timestamp"], checked["speed"]
        if not 0 < len(sensor) <= self._rules.max_id_length:
            raise _BadReadingError("bad_sensor_id", f"an id has 1 to {self._rules.max_id_length} characters")
        if isinstance(speed, str) and ((speed := _number(speed)) is None or not math.isfinite(speed)):
            raise _BadReadingError("bad_speed", f"{self._paths['speed']} must be a finite number")
        try:
            if not isinstance(moment, str):
                return Reading(sensor, epoch_ms(moment), speed, offset, record_ms)
            if len(moment) > _LONGEST_TEXT:
                raise ValueError("the time is too long")
            first, second = self._passes(moment)
        except (ValueError, OverflowError) as error:
            raise _BadReadingError("bad_timestamp", str(error)) from None
        # In the repeated autumn hour, the record's own time tells which pass is meant.
        later = first != second and second - 600_000 <= record_ms <= second + 7_200_000
        return Reading(sensor, second if later else first, speed, offset, record_ms)

    def _row(self, item: Any, key: bytes | None, record_ms: int) -> str | None:
        try:
            fields = self._map(item, key, record_ms)
        except _BadReadingError:
            return None
        return repr(fields) if "sensor_id" in fields and "timestamp" in fields else None

    def _is_valid(self, item: Any) -> bool:
        found = ((condition, _find(item, condition.name)) for condition in self._conditions)
        return all(condition.holds(None if value is _ABSENT else value) for condition, value in found)

    def _map(self, item: Any, key: bytes | None, record_ms: int) -> dict[str, Any]:
        fields = {name: _find(item, path) for name, path in self._paths.items()}
        if self._rules.sensor_from_key:
            try:
                fields["sensor_id"] = (key or b"").decode()
            except UnicodeDecodeError:
                raise _BadReadingError("bad_sensor_id", "the key is not UTF-8") from None
            if self._rules.time_from_record and not isinstance(item, dict):
                fields["speed"] = item  # the whole value is the speed
        if self._rules.time_from_record:
            fields["timestamp"] = record_ms / 1000
        return {name: value for name, value in fields.items() if value is not _ABSENT}

    def _explain(self, error: ValidationError) -> _BadReadingError:
        problem = error.errors(include_input=False, include_url=False)[0]
        if not problem["loc"]:
            return _BadReadingError("not_an_object", "a reading must be a JSON object")
        name = str(problem["loc"][0])
        if problem["type"] == "missing":
            return _BadReadingError("missing_field", f"there is no {self._paths[name]}")
        return _BadReadingError(_CODES[name], f"{self._paths[name]} must be {_EXPECTED[name]}")

    def _both_passes(self, text: str) -> tuple[int, int]:
        """The moment meant, as first and as second pass of a repeated hour. Mostly they are the same."""
        if self._rules.time_format:
            moment = datetime.strptime(text.strip(), self._rules.time_format)
        elif not re.match(COMPACT, text) and (number := _number(text)) is not None:
            return epoch_ms(number), epoch_ms(number)
        else:
            try:
                moment = datetime.fromisoformat(text if text[4:5] == "-" else "")
            except ValueError:
                moment, offset = parse_text(text, self._rules.date_order)
                if offset is not None:
                    ms = to_ms(moment.replace(tzinfo=EPOCH.tzinfo)) - offset
                    return ms, ms
        if moment.tzinfo:
            ms = to_ms(moment)
            return ms, ms
        first, second = (to_ms(moment.replace(tzinfo=self._zone, fold=fold)) for fold in (0, 1))
        return first, max(first, second)
