"""Kafka messages to readings. Whatever the bytes, the result is readings and rejections, unless a registry fails."""

import json
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from pydantic import TypeAdapter, ValidationError

from stream_tatsi.engine.readings import INCONSISTENT, DecodedReading, are_inconsistent, lane_number
from stream_tatsi.engine.time.times import epoch_ms
from stream_tatsi.formats.conditions import Condition
from stream_tatsi.formats.measures import PARTNERS, Converter
from stream_tatsi.formats.messages.fields import CONTRADICTS, FLOW_RATE, MAX_LANES, REPLACE, Fields, Item, Place, is_yes
from stream_tatsi.formats.messages.framed.shapes import BadMessageError
from stream_tatsi.formats.messages.framed.wire import Unframer, is_framed
from stream_tatsi.formats.messages.items import Splitter, is_own
from stream_tatsi.formats.messages.moments import Moments
from stream_tatsi.formats.messages.paths import ABSENT, Finder
from stream_tatsi.formats.messages.schemas import InputReading
from stream_tatsi.formats.numbers import count_in, number_in
from stream_tatsi.formats.source import columns_as_fields
from stream_tatsi.settings import InputSettings, Settings, changed
from stream_tatsi.settings.measures import FLOW, OCCUPANCY, SPEED
from stream_tatsi.settings.types import each

_BYTES_A_READING, _ALWAYS_ALLOWED = 16, 10_000  # a message may hold a reading for so many of `input.max_message_bytes`
# Bad items get their own dead letters up to this number, or this many times their message's size. The rest share one.
MAX_REJECTIONS, _LETTERS_SIZE = 1000, 8
_LETTER, _SPARE = 200, 8192  # bytes: of a letter beside what it shows, and for the letters of a short message
_LONGEST_LABEL = 64
_MEASURED = {SPEED, FLOW, FLOW_RATE, OCCUPANCY}
_IN_A_LANE = _MEASURED | {"lane", "count", CONTRADICTS + FLOW, CONTRADICTS + OCCUPANCY}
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


def lane_of(label: object) -> int:
    return lane_number(str(label)[:_LONGEST_LABEL])


class _Form(NamedTuple):
    """One way in which an item may be written."""

    fields: Fields
    moments: Moments
    converter: Converter


def _own_rules(rules: InputSettings) -> InputSettings:
    """Our own form has had the feed's rules applied, but for conditions that may be on its own fields."""
    names = {"speed", "sensor_id"} & {rules.speed_field, " ".join(each(rules.sensor_field))}
    names -= {"speed"} if rules.chosen != SPEED else set()
    conditions = [text for text in rules.valid_when if Condition.parse(text).name in names]
    return InputSettings.model_validate({"valid_when": conditions, "measure": rules.chosen, "interval": rules.interval})


def parser_of(measure: str) -> Callable[[str], float | None]:
    return {FLOW: count_in, OCCUPANCY: lambda text: number_in(text.removesuffix("%"))}.get(measure, number_in)


def _converted(value: float, partner: Any, item: Any, form: _Form) -> tuple[float, float]:
    """A flow or an occupancy, and its notes."""
    if type(partner) is str:
        partner = parser_of(PARTNERS[form.fields.measure])(partner)
    partner = partner if type(partner) in (int, float) and abs(partner) < 1e15 else math.nan
    if not form.fields.is_own or type(item) is not dict:
        return form.converter.convert(value, partner)
    value, notes = form.converter.convert(value, partner, item.get(FLOW) is None and FLOW_RATE in item)
    is_flagged = item.get(CONTRADICTS + form.fields.measure) is True
    return value, notes + INCONSISTENT * (is_flagged and not are_inconsistent(notes))


class Decoder:
    """Reads the fields that the settings name, and our own form whatever they say."""

    def __init__(self, settings: Settings, unframer: Unframer | None = None) -> None:
        self._rules = rules = settings.input
        self._unframer, self._finder, self.moments = unframer, Finder(), Moments(settings)
        self.converter, own = Converter(settings), settings.model_copy(update={"input": _own_rules(rules)})
        self._described = _Form(Fields(rules, self._finder), self.moments, self.converter)
        own_moments = Moments(changed(settings, input={"time_format": None}))
        self._own = _Form(Fields(own.input, self._finder, is_own=True), own_moments, Converter(own))
        columns = columns_as_fields(settings)
        self._by_columns = columns and _Form(Fields(columns, self._finder), self.moments, self.converter)
        names = self._described.fields.names | (self._by_columns.fields.names if self._by_columns else set())
        self.splitter = Splitter(settings, self._finder, names, unframer)
        self._most_readings = max(rules.max_message_bytes // _BYTES_A_READING, _ALWAYS_ALLOWED)
        self._validate = TypeAdapter(InputReading).validator.validate_python

    def decode(
        self, value: bytes | None, key: bytes | None, record_ms: int, offset: int,
        readings: list[DecodedReading], rejections: list[Rejection],
    ) -> None:  # fmt: skip
        """Append one message's readings, and what is wrong with it. A `RegistryError` leaves both as they were."""
        try:
            items, several = self.items_in(value)
            if self._unframer and self._rules.sensor_from_key and key and is_framed(key):
                key = self._described.fields.id_in_key(self._unframer.key(key))
        except BadMessageError as error:
            rejections.append(Rejection(error.args[0], error.args[1], offset, value))
            return
        message = Message(value, key, record_ms, offset, several)
        for at, item in enumerate(items):
            self.read_item(message, at, item, readings, rejections)
        rejections += message.unreported()

    def items_in(self, value: bytes | None) -> tuple[list[Item], bool]:
        """And whether they came as an array. Raises `BadMessageError` for a message that is bad as a whole."""
        self.forget()
        found, several = self.splitter.in_message(value)
        count = len(items := list(islice(found, (most := self._most_readings) + 1)))
        if count <= most < len(value or b""):
            count = sum(min(len(self._form_of(item).fields.lanes(item.value)[0]), MAX_LANES) or 1 for item in items)
        if count > most:
            raise BadMessageError("too_large", f"it has over {most} readings, which input.max_message_bytes allows")
        return items, several

    def forget(self) -> None:
        """What was remembered of the last message."""
        self._finder.forget()

    def needs_paths(self, items: Iterable[Item]) -> bool:
        """Whether any of these is read by the settings, and could not be as a row of a table."""
        for item in items:
            fields = self._form_of(item).fields
            lanes, standard = fields.lanes(item.value)
            is_nested = item.outers or (lanes and not (standard and self._by_columns))  # a column may name one lane
            if is_own(item.value) or (is_nested and (self._rules.readings_field or fields.found_in(item) == 3)):
                return True
        return False

    def _form_of(self, item: Item) -> _Form:
        if is_own(item.value):
            return self._own
        if self._by_columns and (found := self._described.fields.found_in(item)) < 3:
            return self._by_columns if self._by_columns.fields.found_in(item) > found else self._described
        return self._described

    def read_item(
        self, message: Message, at: int, item: Item, readings: list[DecodedReading], rejections: list[Rejection]
    ) -> None:
        """Append the readings of the message's item number `at`, and what is wrong with them."""
        value, form = item.value, self._form_of(item)
        if form.fields.are_standard and type(value) is dict and REPLACE not in value:
            with suppress(BadMessageError):  # the general way finds the same fault, and reports it
                if plain := self._plain_readings(value, form, message):
                    return readings.extend(plain)
        if (lanes := len(form.fields.lanes(value)[0])) > MAX_LANES:
            fault = BadMessageError("too_many_lanes", f"{lanes} lanes; the limit is {MAX_LANES}")
            return self._report(message, at, item, [(fault, Place((value,)))] * lanes, False, rejections)
        places, faults = form.fields.places(item), dict[str, list[tuple[BadMessageError, Place]]]()
        for place in places:
            try:
                readings.append(self._placed_reading(place, form, message))
            except BadMessageError as error:
                faults.setdefault(error.args[0], []).append((error.with_traceback(None), place))
        for alike in faults.values():
            self._report(message, at, item, alike, len(places) > 1, rejections)
        return None

    def _plain_readings(self, item: dict[str, Any], form: _Form, message: Message) -> list[DecodedReading]:
        """Quickly, for our own form as we write it. Empty for anything else."""
        measure = form.fields.measure
        if measure == SPEED and SPEED in item:
            return [self._reading(item, form, message)]
        if type(lanes := item.get("lanes")) is not list or len(lanes) > MAX_LANES or len(item) > 3 + is_own(item):
            return []
        sensor, time, _, offset, record_ms, *_ = self._reading(item | {"speed": 0}, form, message)
        readings, partner = [], PARTNERS.get(measure)
        for lane in lanes:
            if type(lane) is not dict or type(label := lane.get("lane")) is not int or not 0 <= label < 2**16:
                return []
            value, count = lane.get(measure), lane.get("count")
            if form.fields.is_own and value is None:
                value = lane.get(FLOW_RATE) if measure == FLOW else None
                value = -1.0 if value is None and len(lane.keys() & _MEASURED) > (measure in lane) else value
            if type(value) is not float or not abs(value) < 1e18 or not lane.keys() <= _IN_A_LANE:
                return []
            if partner is None:
                count = 1.0 if value == -1 and count is None else count
            elif form.fields.is_own:
                value, count = _converted(
                    value, lane.get(partner, lane.get(FLOW_RATE) if partner == FLOW else None), lane, form
                )
            else:
                return []
            if type(count) is not float or not 0 < count < 1e18:
                return []
            readings.append(DecodedReading(sensor, time, value, offset, record_ms, count, label))
        return readings

    def _report(
        self, message: Message, at: int, item: Item, alike: list[tuple[BadMessageError, Place]], has_lanes: bool,
        rejections: list[Rejection],
    ) -> None:  # fmt: skip
        """One dead letter for all of an item's lanes that are bad for one reason."""
        if not message.has_room:
            message.more += len(alike)
            return
        place, (reason, detail) = alike[0][1], alike[0][0].args
        if has_lanes:
            others = f" (and {len(alike) - 1} more lanes)" * (len(alike) > 1)
            detail = f"lane {(place.lane or 0) % MAX_LANES + 1}: {detail}{others}"
        shown = json.dumps(item.value).encode() if message.several else message.value
        message.letters, message.size = message.letters + 1, message.size + _LETTER + len(shown or b"")
        row = self._row(place, self._form_of(item).fields, message)
        rejections.append(
            Rejection(reason, f"item {at}: " * message.several + detail, message.offset, shown, len(alike), row)
        )

    def sensor_id(self, raw: str | int) -> str | None:
        """None for one that is empty or too long."""
        sensor = str(raw).strip()
        return sensor if 0 < len(sensor) <= self._rules.max_id_length else None

    def as_text(self, value: bytes | None) -> str:
        """A message for a person to read."""
        if self._unframer is not None:
            with suppress(BadMessageError):
                return json.dumps(self.splitter.parsed(value), ensure_ascii=False)
        return (value or b"").decode(errors="replace")

    def _placed_reading(self, place: Place, form: _Form, message: Message) -> DecodedReading:
        try:
            fields = form.fields.of(place, message.key, message.record_ms)
        except UnicodeDecodeError:
            raise BadMessageError("bad_sensor_id", "the key is not UTF-8") from None
        speed = fields.get("speed", ABSENT)
        if (
            not isinstance(place.objects[0], dict)
            and speed is ABSENT
            and (place.standard or not form.fields.are_mapped)
        ):
            raise BadMessageError("not_an_object", "a reading must be a JSON object")
        # Null is a lane that is not in use, or what the message's own schema allows for.
        is_none = (place.lane is not None or self._unframer is not None) and speed is None
        is_none = is_none or form.fields.is_no_reading(place, speed)
        is_speed, lane = form.fields.measure == SPEED, fields.get("lane")
        count = self._count(fields.get("count"), form.fields, is_none) if is_speed else 1
        if is_none or count == 0:
            fields["speed"] = -1  # no reading, whatever stood there
        reading = self._reading(fields, form, message)
        if not is_speed:
            value, count = _converted(reading.speed, fields.get("count"), place.objects[0], form)
            reading = reading._replace(speed=value)
        replaces = any(isinstance(part, dict) and is_yes(part.get(REPLACE)) for part in place.objects)
        return DecodedReading(*reading[:5], count, 0 if lane is None else lane_of(lane), replaces)

    def _count(self, count: Any, fields: Fields, is_needless: bool) -> float:
        if count is None or count == "":
            return 1
        number = count_in(count) if isinstance(count, str) else count
        if number is not None and type(number) in (int, float) and abs(number) < 1e18:
            return max(float(number), 0)
        if is_needless or count in self._rules.missing_values:
            return 1
        raise BadMessageError("bad_count", f"{fields.paths['count']} must be a finite number")

    def _reading(self, fields: dict[str, Any], form: _Form, message: Message) -> DecodedReading:
        try:
            checked = self._validate(fields)
        except ValidationError as error:
            raise self._explain(error, form.fields) from None
        sensor, moment, speed = self.sensor_id(checked["sensor_id"]), checked["timestamp"], checked["speed"]
        if sensor is None:
            raise BadMessageError("bad_sensor_id", f"an id has 1 to {self._rules.max_id_length} characters")
        if isinstance(speed, str) and (
            (speed := parser_of(form.fields.measure)(speed)) is None or not math.isfinite(speed)
        ):
            hint = "; for a decimal in base64, set input.decimal_scale" * str(checked["speed"]).endswith("=")
            raise BadMessageError(
                f"bad_{form.fields.measure}", f"{form.fields.paths['speed']} must be a finite number{hint}"
            )
        try:
            time = form.moments.of(moment, message.record_ms) if isinstance(moment, str) else epoch_ms(moment)
        except (ValueError, OverflowError) as error:
            raise BadMessageError("bad_timestamp", str(error)) from None
        return DecodedReading(sensor, time, speed, message.offset, message.record_ms)

    def _row(self, place: Place, fields: Fields, message: Message) -> str | None:
        try:
            found = fields.of(place, message.key, message.record_ms)
        except UnicodeDecodeError:
            return None
        return repr(found) if "sensor_id" in found and "timestamp" in found else None

    def _explain(self, error: ValidationError, fields: Fields) -> BadMessageError:
        problem = error.errors(include_input=False, include_url=False)[0]
        name = str(problem["loc"][0])
        if problem["type"] == "missing":
            return BadMessageError("missing_field", f"there is no {fields.paths[name]}")
        return BadMessageError(
            f"bad_{fields.measure if name == SPEED else name}", f"{fields.paths[name]} must be {_EXPECTED[name]}"
        )
