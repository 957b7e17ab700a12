"""Kafka messages to readings. Whatever the bytes, the result is readings and rejections, unless a registry fails."""

import json
import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from pydantic import TypeAdapter, ValidationError
from pydantic_core import from_json

from stream_tatsi.engine.readings import DecodedReading, lane_number
from stream_tatsi.engine.time.slots import EPOCH, to_ms
from stream_tatsi.engine.time.times import epoch_ms
from stream_tatsi.formats.messages.decimals import in_envelope
from stream_tatsi.formats.messages.fields import ABSENT, REPLACE, Fields, Place, is_yes
from stream_tatsi.formats.messages.framed.shapes import BadMessageError
from stream_tatsi.formats.messages.framed.wire import Unframer, is_framed
from stream_tatsi.formats.messages.record import Unreadable
from stream_tatsi.formats.messages.schemas import InputReading
from stream_tatsi.formats.time_text import COMPACT, parse_text
from stream_tatsi.settings import Settings

MAX_LANES = 1000  # of one item
_BYTES_A_READING, _ALWAYS_ALLOWED = 16, 10_000  # a message may hold a reading for so many of `input.max_message_bytes`
# Bad items get their own dead letters up to this number, or this many times their message's size. The rest share one.
MAX_REJECTIONS, _LETTERS_SIZE = 1000, 8
_LETTER, _SPARE = 200, 8192  # bytes: of a letter beside what it shows, and for the letters of a short message
_NUMBER = re.compile(r"\s*[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?\s*")
_LONGEST_TEXT = 64
_FRAMED = 'the message begins with a schema\'s id. Set input.format to "avro", "protobuf" or "json_schema"'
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


@dataclass(slots=True)
class Message:
    """One whose items are being read."""

    value: bytes | None
    key: bytes | None
    record_ms: int
    offset: int
    several: bool  # whether they came as an array
    letters: int = 0  # so far, and their bytes
    size: int = 0
    more: int = 0  # bad readings that got none

    @property
    def has_room(self) -> bool:
        return self.letters < MAX_REJECTIONS and self.size < _LETTERS_SIZE * len(self.value or b"") + _SPARE

    def unreported(self) -> list[Rejection]:
        detail = f"{self.more} more items are bad"
        return [Rejection("more_bad_items", detail, self.offset, self.value, self.more)] if self.more else []


Item = tuple[Any, Any, int]  # with the object around it, and its position there


def number_in(text: str) -> float | None:
    return float(text.replace(",", ".")) if len(text) <= _LONGEST_TEXT and _NUMBER.fullmatch(text) else None


def lane_of(label: object) -> int:
    return lane_number(str(label)[:_LONGEST_TEXT])


class Decoder:
    """Reads the fields that the settings name."""

    def __init__(self, settings: Settings, unframer: Unframer | None = None) -> None:
        self._rules = rules = settings.input
        self._unframer = unframer
        self._zone = ZoneInfo(settings.time.timezone)
        self._fields = Fields(rules)
        self._most_readings = max(rules.max_message_bytes // _BYTES_A_READING, _ALWAYS_ALLOWED)
        self._validate = TypeAdapter(InputReading).validator.validate_python
        self._passes = lru_cache(maxsize=4096)(self._both_passes)

    def decode(
        self, value: bytes | None, key: bytes | None, record_ms: int, offset: int,
        readings: list[DecodedReading], rejections: list[Rejection],
    ) -> None:  # fmt: skip
        """Append one message's readings, and what is wrong with it. A `RegistryError` leaves both as they were."""
        try:
            items, several = self.items_in(value)
            if self._unframer and self._rules.sensor_from_key and key and is_framed(key):
                key = self._fields.id_in_key(self._unframer.key(key))
        except BadMessageError as error:
            rejections.append(Rejection(error.args[0], error.args[1], offset, value))
            return
        message = Message(value, key, record_ms, offset, several)
        for at, item in enumerate(items):
            self.read_item(message, at, item, readings, rejections)
        rejections += message.unreported()

    def read_item(
        self, message: Message, at: int, found: Item, readings: list[DecodedReading], rejections: list[Rejection]
    ) -> None:
        """Append the readings of the message's item number `at`, and what is wrong with them."""
        item, key, record_ms, offset = found[0], message.key, message.record_ms, message.offset
        if self._fields.are_standard and type(item) is dict and "speed" in item and REPLACE not in item:
            try:
                return readings.append(self._reading(item, record_ms, offset))
            except BadMessageError:
                pass  # the general way finds the same fault, and reports it
        if (lanes := len(self._fields.lanes(item)[0])) > MAX_LANES:
            fault = BadMessageError("too_many_lanes", f"{lanes} lanes; the limit is {MAX_LANES}")
            return self._report(message, at, [(fault, Place(found[:2]))] * lanes, False, rejections)
        places, faults = self._fields.places(*found), dict[str, list[tuple[BadMessageError, Place]]]()
        for place in places:
            try:
                readings.append(self._placed_reading(place, key, record_ms, offset))
            except BadMessageError as error:
                faults.setdefault(error.args[0], []).append((error.with_traceback(None), place))
        for alike in faults.values():
            self._report(message, at, alike, len(places) > 1, rejections)
        return None

    def _report(
        self, message: Message, at: int, alike: list[tuple[BadMessageError, Place]], has_lanes: bool,
        rejections: list[Rejection],
    ) -> None:  # fmt: skip
        """One dead letter for all of an item's lanes that are bad for one reason."""
        if not message.has_room:
            message.more += len(alike)
            return
        place, (reason, detail) = alike[0][1], alike[0][0].args
        if has_lanes:
            others = f" (and {len(alike) - 1} more lanes)" * (len(alike) > 1)
            detail = f"lane {(place.lane or 0) + 1}: {detail}{others}"
        shown = json.dumps(place.objects[-2]).encode() if message.several else message.value
        message.letters, message.size = message.letters + 1, message.size + _LETTER + len(shown or b"")
        row = self._row(place, message.key, message.record_ms)
        rejections.append(
            Rejection(reason, f"item {at}: " * message.several + detail, message.offset, shown, len(alike), row)
        )

    def sensor_id(self, raw: str | int) -> str | None:
        """None for one that is empty or too long."""
        sensor = str(raw).strip()
        return sensor if 0 < len(sensor) <= self._rules.max_id_length else None

    def sole_moment(self, text: str) -> float:
        """NaN for a text that is no time, or that the clock showed twice."""
        with suppress(ValueError, OverflowError):
            first, second = self._both_passes(text)
            return first if first == second else math.nan
        return math.nan

    def as_text(self, value: bytes | None) -> str:
        """A message for a person to read."""
        if self._unframer is not None:
            with suppress(BadMessageError):
                return json.dumps(self._parsed(value), ensure_ascii=False)
        return (value or b"").decode(errors="replace")

    def _parsed(self, value: bytes | None) -> Any:
        if value is None:
            raise BadMessageError("tombstone", "the message has no value")
        if isinstance(value, Unreadable):
            raise BadMessageError("unreadable_batch", value.why)
        if len(value) > self._rules.max_message_bytes:
            limit = self._rules.max_message_bytes
            raise BadMessageError("too_large", f"it is over input.max_message_bytes, which is {limit}")
        if self._unframer is not None:
            return self._unwrapped(self._unframer.value(value))
        try:
            # NaN is let through here so that it costs one reading, not its whole array.
            return in_envelope(from_json(value.removeprefix(b"\xef\xbb\xbf"), allow_inf_nan=True, cache_strings="keys"))
        except ValueError as error:
            is_text = value.decode(errors="ignore").encode() == value
            raise BadMessageError(
                "bad_json" if is_text else "bad_utf8", _FRAMED if is_framed(value) else str(error)
            ) from None

    def _unwrapped(self, parsed: Any) -> Any:
        """Protobuf has no bare arrays, so a record whose one field is an array of readings stands for that array."""
        if isinstance(parsed, dict) and len(parsed) == 1 and not self._rules.readings_field:
            ((name, inner),) = parsed.items()
            if isinstance(inner, list) and name not in ("lanes", self._rules.speed_field.partition(".")[0]):
                return inner
        return parsed

    def items_in(self, value: bytes | None) -> tuple[list[Item], bool]:
        """And whether they came as an array. Raises `BadMessageError` for a message that is bad as a whole."""
        self._fields.forget()
        items, several = self._items(self._parsed(value))
        if len(value or b"") > self._most_readings:
            self._check_count(sum(min(len(self._fields.lanes(item)[0]), MAX_LANES) or 1 for item, *_ in items))
        return items, several

    def _check_count(self, readings: int) -> None:
        if readings > (most := self._most_readings):
            raise BadMessageError("too_large", f"{readings} readings; input.max_message_bytes allows {most}")

    def _items(self, parsed: Any) -> tuple[list[Item], bool]:
        find, path = self._fields.find, self._rules.readings_field
        outer = parsed if isinstance(parsed, list) else [parsed]
        self._check_count(len(outer))
        if not path:
            return [(item, None, 0) for item in outer], outer is parsed
        outer = [parsed] if find(parsed, path) is not ABSENT else outer
        inner = [find(around, path) for around in outer]
        if all(found is ABSENT for found in inner):
            raise BadMessageError("missing_field", f"there is no {path}")
        self._check_count(sum(len(found) for found in inner if isinstance(found, list)))
        items = [
            (item, around, position)
            for around, found in zip(outer, inner, strict=True)
            for position, item in enumerate(
                found if isinstance(found, list) else [around if found is ABSENT else found]
            )
        ]
        return items, len(inner) > 1 or isinstance(inner[0], list)

    def _placed_reading(self, place: Place, key: bytes | None, record_ms: int, offset: int) -> DecodedReading:
        item = place.objects[0]
        try:
            fields = self._fields.of(place, key, record_ms)
        except UnicodeDecodeError:
            raise BadMessageError("bad_sensor_id", "the key is not UTF-8") from None
        if not isinstance(item, dict) and "speed" not in fields and (place.standard or not self._fields.are_mapped):
            raise BadMessageError("not_an_object", "a reading must be a JSON object")
        count, lane = self._count(fields.get("count")), fields.get("lane")
        # Null is a lane that is not in use, or what the message's own schema allows for.
        is_null = (place.lane is not None or self._unframer is not None) and fields.get("speed", ABSENT) is None
        if count == 0 or is_null or not self._fields.are_valid(place):
            fields["speed"] = -1  # no reading, whatever stood there
        reading = self._reading(fields, record_ms, offset)
        replaces = any(type(part) is dict and is_yes(part.get(REPLACE)) for part in place.objects)
        return DecodedReading(*reading[:5], count, 0 if lane is None else lane_of(lane), replaces)

    def _count(self, count: Any) -> float:
        if count is None or count == "":
            return 1
        number = number_in(count) if isinstance(count, str) else count
        if number is None or type(number) not in (int, float) or not abs(number) < 1e18:
            raise BadMessageError("bad_count", f"{self._rules.count_field or 'count'} must be a finite number")
        return max(float(number), 0)

    def _reading(self, fields: dict[str, Any], record_ms: int, offset: int) -> DecodedReading:
        try:
            checked = self._validate(fields)
        except ValidationError as error:
            raise self._explain(error) from None
        sensor, moment, speed = self.sensor_id(checked["sensor_id"]), checked["timestamp"], checked["speed"]
        if sensor is None:
            raise BadMessageError("bad_sensor_id", f"an id has 1 to {self._rules.max_id_length} characters")
        if isinstance(speed, str) and ((speed := number_in(speed)) is None or not math.isfinite(speed)):
            hint = "; for a decimal in base64, set input.decimal_scale" * str(checked["speed"]).endswith("=")
            raise BadMessageError("bad_speed", f"{self._fields.paths['speed']} must be a finite number{hint}")
        try:
            if not isinstance(moment, str):
                return DecodedReading(sensor, epoch_ms(moment), speed, offset, record_ms)
            first, second = self._passes(moment)
        except (ValueError, OverflowError) as error:
            raise BadMessageError("bad_timestamp", str(error)) from None
        # In the repeated autumn hour, the record's own time tells which pass is meant.
        later = first != second and second - 600_000 <= record_ms <= second + 7_200_000
        return DecodedReading(sensor, second if later else first, speed, offset, record_ms)

    def _row(self, place: Place, key: bytes | None, record_ms: int) -> str | None:
        try:
            fields = self._fields.of(place, key, record_ms)
        except UnicodeDecodeError:
            return None
        return repr(fields) if "sensor_id" in fields and "timestamp" in fields else None

    def _explain(self, error: ValidationError) -> BadMessageError:
        problem = error.errors(include_input=False, include_url=False)[0]
        name = str(problem["loc"][0])
        if problem["type"] == "missing":
            return BadMessageError("missing_field", f"there is no {self._fields.paths[name]}")
        return BadMessageError(_CODES[name], f"{self._fields.paths[name]} must be {_EXPECTED[name]}")

    def _both_passes(self, text: str) -> tuple[int, int]:
        """The moment meant, as first and as second pass of a repeated hour. Mostly they are the same."""
        if len(text) > _LONGEST_TEXT:
            raise ValueError("the time is too long")
        if self._rules.time_format:
            moment = datetime.strptime(text.strip(), self._rules.time_format)
        elif not re.match(COMPACT, text) and (number := number_in(text)) is not None:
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
