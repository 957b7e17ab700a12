"""Messages and documents to readings. Whatever the bytes, the result is readings and faults, unless a registry fails.

Each message is parsed once, into items. Items that are flat objects with the same keys are then read together, a column
at a time, and the next messages are expected to be like them. Any other item has its paths followed first, and its
fields then go the same way.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, islice, repeat
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from stream_tatsi.engine.readings import Deliveries, Readings
from stream_tatsi.formats.conditions import Condition
from stream_tatsi.formats.messages.conversion import Columns, Converted, Form
from stream_tatsi.formats.messages.fields import MAX_LANES, OWN, SHARED_ROLES, Fields, Item, Role, Row, standard_label
from stream_tatsi.formats.messages.flat import FlatParser, as_parsed, parser_for
from stream_tatsi.formats.messages.framed.shapes import BadMessageError
from stream_tatsi.formats.messages.framed.wire import Unframer, is_framed
from stream_tatsi.formats.messages.items import Splitter, is_own
from stream_tatsi.formats.messages.paths import ABSENT, Finder
from stream_tatsi.formats.messages.record import Record
from stream_tatsi.formats.messages.rejections import Fault, Message, Rejection, rejections_of
from stream_tatsi.formats.source import given_columns, given_fields
from stream_tatsi.formats.values import Ids
from stream_tatsi.numerics.arrays import Bools, Ints
from stream_tatsi.settings import InputSettings, Settings
from stream_tatsi.settings.measures import SPEED
from stream_tatsi.settings.types import each

_BYTES_A_READING = 16  # A message may hold one reading for every so many bytes of `input.max_message_bytes`.
_READINGS_ALWAYS_ALLOWED = 10_000
_MOST_SHAPES = 1024  # This many sets of keys are remembered, of up to as many keys each.
_ALL_THREE = 3  # A reading needs an id, a time and a value.
_SHARED_KEYS = "sensor_id", "timestamp", OWN, *SHARED_ROLES  # Each of our own `lanes` takes these from its item.


class Decoded(NamedTuple):
    """What some messages hold, in their order."""

    readings: Deliveries
    faults: list[Fault]
    reasons: dict[str, Bools]  # Why some of the readings have no value.
    is_unzoned: Bools  # Whether each one's time is on a local clock whose zone is not known.
    offsets: set[tuple[int, int]]  # The times that were written with an offset, and those offsets.
    units: set[str]  # Those that the speeds state, with "" for none.


class _Shape(NamedTuple):
    """How flat objects with some set of keys are read."""

    form: Form
    keys: tuple[tuple[Any, str], ...]  # Each role, with its key.
    allowed_blank: int

    def columns(self, objects: list[Any]) -> Columns:
        return self._completed({role: list(map(itemgetter(key), objects)) for role, key in self.keys}, len(objects))

    def piece(self, columns: Columns, size: int) -> "_Piece":
        """Make a piece of all the items that are being read."""
        return _Piece(self.form, self._completed(columns, size), np.arange(size), np.full(size, -1))

    def _completed(self, columns: Columns, size: int) -> Columns:
        return columns | {Role.ALLOWED_BLANK: [self.allowed_blank] * size}


@dataclass
class _Group:
    """Readings that are converted together, each with the number of its item and its position among the lanes."""

    rows: list[Any] = field(default_factory=list)
    items: list[int] = field(default_factory=list)
    lanes: list[int] = field(default_factory=list)

    def add(self, row: Any, item: int, lane: int) -> None:
        self.rows.append(row)
        self.items.append(item)
        self.lanes.append(lane)


class _Piece(NamedTuple):
    """A group's columns."""

    form: Form
    columns: Columns
    items: Ints
    lanes: Ints


class Decoder:
    """Reads the fields that the settings name, and our own form whatever they say."""

    def __init__(self, settings: Settings, unframer: Unframer | None = None, is_live: bool = True) -> None:
        """Only a feed that `is_live` must have a zone for times without an offset."""
        rules = settings.input
        self._rules = rules
        self._unframer = unframer
        self._finder = Finder()
        self._most_readings = max(rules.max_message_bytes // _BYTES_A_READING, _READINGS_ALWAYS_ALLOWED)
        self._shapes: dict[tuple[Any, ...], _Shape | None] = {}
        self._expected: FlatParser | None = None  # This is for the form that the last messages all had.
        ids = Ids(rules.max_id_length, 2 * settings.sensors.max_count + 50_000)

        def form_of(own_rules: InputSettings, is_own: bool = False) -> Form:
            return Form(Fields(own_rules, self._finder, is_own, unframer is not None), settings, ids, is_live)

        self._described = form_of(rules)
        self._own = form_of(_own_rules(rules), is_own=True)
        by_columns = _columns_as_fields(settings)
        self._by_columns = None if by_columns is None else form_of(by_columns)
        names = self._described.fields.names | (self._by_columns.fields.names if self._by_columns else set())
        self.splitter = Splitter(settings, self._finder, names, unframer)

    def message_in(self, record: Record) -> Message:
        """Parse a record. A `RegistryError` says that this must be tried again later."""
        key = record.key
        if (expected := self._as_expected(record)) is not None:
            return expected
        try:
            items, several = self.splitter.in_message(record.value)
            if type(items) is not list:
                items = list(islice(items, self._most_readings + 1))
            if len(record.value or b"") > self._most_readings or len(items) > self._most_readings:
                self._check_size(items)
            if self._unframer and self._rules.sensor_from_key and key and is_framed(key):
                key = self._described.fields.id_in_key(self._unframer.key(key))
        except BadMessageError as error:
            return Message(record.value, key, record.timestamp, record.offset, [], False, error.args)
        return Message(record.value, key, record.timestamp, record.offset, items, several, None)

    def _as_expected(self, record: Record) -> Message | None:
        value = record.value
        if self._expected is None or type(value) is not bytes or len(value) > self._rules.max_message_bytes:
            return None
        parsed = self._expected.parse(value)
        items = parsed if isinstance(parsed, list) else [parsed]
        if parsed is None or len(items) > self._most_readings:
            return None
        return Message(value, record.key, record.timestamp, record.offset, items, items is parsed, None)

    def decode(self, messages: Sequence[Message]) -> tuple[Deliveries, list[Rejection]]:
        """Return the messages' readings, and a dead letter for all that is wrong, both in order."""
        decoded = self.read(messages)
        return decoded.readings, rejections_of(messages, decoded.faults)

    def read(self, messages: Sequence[Message]) -> Decoded:
        items = list(chain.from_iterable(message.items for message in messages))
        owners = np.arange(len(messages)).repeat([len(message.items) for message in messages])
        made_at = np.array([message.record_ms for message in messages], np.int64).clip(0, 2**52)
        offsets = np.array([message.offset for message in messages], np.int64)
        faults: list[Fault] = []
        if not (pieces := self._all_expected(messages, items)):
            items = list(map(as_parsed, items))
            pieces = self._all_alike(items)
            is_plain_json = self._unframer is None and not self._rules.readings_field
            self._expected = parser_for(items[0]) if pieces and is_plain_json else None
            pieces = pieces or self._grouped(items, [messages[at] for at in owners.tolist()], faults)
        self._finder.forget()

        results = [piece.form.convert(piece.columns, made_at[owners[piece.items]]) for piece in pieces]
        for piece, converted in zip(pieces, results, strict=True):
            faults += _faults_in(piece, converted)
        readings, item_numbers, kept = _in_order(pieces, results)
        homes = owners[item_numbers]
        deliveries = Deliveries(**readings.columns(), offsets=offsets[homes], record_times=made_at[homes])

        def joined(columns: Iterable[Bools]) -> Bools:
            return np.concatenate([np.zeros(0, np.bool_), *columns])[kept]

        names = dict.fromkeys(name for result in results for name in result.reasons)
        reasons = {
            name: joined(one.reasons.get(name, np.zeros(len(one.readings), np.bool_)) for one in results)
            for name in names
        }
        return Decoded(
            deliveries,
            sorted(faults, key=lambda fault: (fault.item, fault.lane)),
            reasons,
            joined(result.moments.is_unzoned for result in results),
            set().union(*(result.moments.offsets for result in results)),
            set().union(*(result.units for result in results)),
        )

    def needs_paths(self, items: Iterable[Any]) -> bool:
        """Tell whether any of these is read by the settings, and could not be as a row of a table."""
        for item in map(_as_item, items):
            fields = self._form_of(item).fields
            lanes, is_standard = fields.lanes(item.value)
            is_nested = item.outers or (lanes and not (is_standard and self._by_columns))  # A column may name a lane.
            is_described = self._rules.readings_field or fields.found_in(item) == _ALL_THREE
            if is_own(item.value) or (is_nested and is_described):
                return True
        return False

    def as_text(self, value: bytes | None) -> str:
        """Write a message for a person to read."""
        if self._unframer is not None:
            with suppress(BadMessageError):
                return json.dumps(self.splitter.parsed(value), ensure_ascii=False)
        return (value or b"").decode(errors="replace")

    def _check_size(self, items: list[Any]) -> None:
        count = len(items)
        if count <= self._most_readings:
            for item in items:
                if type(item) is not dict or self._shape_of(tuple(item)) is None:
                    lanes, _ = self._form_of(item := _as_item(item)).fields.lanes(item.value)
                    count += max(min(len(lanes), MAX_LANES) - 1, 0)
        if count > self._most_readings:
            most = self._most_readings
            raise BadMessageError("too_large", f"it has over {most} readings, which input.max_message_bytes allows")

    def _form_of(self, item: Item) -> Form:
        if is_own(item.value):
            return self._own
        if self._by_columns and (found := self._described.fields.found_in(item)) < _ALL_THREE:
            return self._by_columns if self._by_columns.fields.found_in(item) > found else self._described
        return self._described

    def _shape_of(self, keys: tuple[str, ...], in_lane: bool = False) -> _Shape | None:
        """Return None for objects whose paths must be followed."""
        with suppress(KeyError):
            return self._shapes[keys, in_lane]
        if len(keys) > _MOST_SHAPES:
            return None
        form = self._form_of(Item(dict.fromkeys(keys, "")))
        roles = form.fields.flat_keys(keys, in_lane)
        shape = None
        if roles is not None:
            allowed_blank = roles.pop(Role.ALLOWED_BLANK)
            shape = _Shape(form, tuple(roles.items()), allowed_blank)
        if len(self._shapes) >= _MOST_SHAPES:
            self._shapes.clear()
        self._shapes[keys, in_lane] = shape
        return shape

    def _all_expected(self, messages: Sequence[Message], items: list[Any]) -> list[_Piece] | None:
        parser = self._expected
        if parser is None or not items or (shape := self._shape_of(parser.keys)) is None:
            return None
        if any(type(message.items[0]) is not parser.kind for message in messages if message.items):
            return None
        return [shape.piece({role: parser.column(items, key) for role, key in shape.keys}, len(items))]

    def _all_alike(self, items: list[Any]) -> list[_Piece] | None:
        """Take the columns straight from items that are all flat objects with the same keys, as most are."""
        if not items or type(items[0]) is not dict:
            return None
        keys = tuple(items[0])
        if (shape := self._shape_of(keys)) is None:
            return None
        try:
            columns = shape.columns(items)
            unused = set(keys).difference(key for _, key in shape.keys)
            have_all_keys = all(all(map(dict.__contains__, items, repeat(key))) for key in unused)
        except (KeyError, TypeError):  # An item lacks a key, or is no object.
            return None
        if not have_all_keys or sum(map(len, items)) > len(items) * len(keys):
            return None
        return [shape.piece(columns, len(items))]

    def _grouped(self, items: list[Any], messages: list[Message], faults: list[Fault]) -> list[_Piece]:
        """`messages` has each item's own."""
        flat: defaultdict[_Shape, _Group] = defaultdict(_Group)
        followed: defaultdict[Form, _Group] = defaultdict(_Group)
        for number, item in enumerate(items):
            if type(item) is dict and (shape := self._shape_of(tuple(item))):
                flat[shape].add(item, number, -1)
            elif type(item) is dict and (lanes := self._flat_lanes(item)):
                for position, (lane_shape, lane) in enumerate(lanes):
                    flat[lane_shape].add(lane, number, position if len(lanes) > 1 else -1)
            else:
                self._follow(_as_item(item), number, messages[number], followed, faults)

        pieces = [(shape.form, shape.columns(group.rows), group) for shape, group in flat.items()]
        pieces += [(form, _columns_of(group.rows), group) for form, group in followed.items()]
        return [_Piece(form, columns, np.array(group.items), np.array(group.lanes)) for form, columns, group in pieces]

    def _flat_lanes(self, item: dict[str, Any]) -> list[tuple[_Shape, dict[str, Any]]] | None:
        """Make a flat object of each of our own `lanes`, if the item has nothing else that could matter."""
        lanes = item.get("lanes")
        if type(lanes) is not list or not 0 < len(lanes) <= MAX_LANES:
            return None
        shared = {key: item[key] for key in _SHARED_KEYS if key in item}
        if len(shared) + 1 < len(item) or not (OWN in item or self._described.fields.are_standard):
            return None
        found = []
        for position, lane in enumerate(lanes, 1):
            if type(lane) is not dict or OWN in lane:
                return None
            flat = shared | lane
            label = flat.get("lane")
            flat["lane"] = position if label is None or label == "" else standard_label(label, OWN in item, len(lanes))
            if (shape := self._shape_of(tuple(flat), in_lane=True)) is None:
                return None
            found.append((shape, flat))
        return found

    def _follow(
        self, item: Item, number: int, message: Message, groups: defaultdict[Form, _Group], faults: list[Fault]
    ) -> None:
        form = self._form_of(item)
        lanes = len(form.fields.lanes(item.value)[0])
        if lanes > MAX_LANES:
            faults.append(Fault(number, -1, "too_many_lanes", f"{lanes} lanes; the limit is {MAX_LANES}", lanes, None))
            return
        places = form.fields.places(item)
        for position, row in enumerate(form.fields.rows(item, places, message.key, message.record_ms)):
            groups[form].add(row, number, position if len(places) > 1 else -1)


def _as_item(item: Any) -> Item:
    return item if type(item) is Item else Item(item)


def _columns_of(rows: list[Row]) -> Columns:
    roles = dict.fromkeys(chain.from_iterable(rows))
    return {role: [row.get(role, ABSENT) for row in rows] for role in roles}


def _faults_in(piece: _Piece, converted: Converted) -> list[Fault]:
    columns = [piece.columns.get(role) for role in (Role.SENSOR, Role.TIME, Role.VALUE, Role.LANE)]
    faults = []
    for row, (reason, detail) in converted.problems.items():
        fields = [ABSENT if column is None else column[row] for column in columns]
        is_identified = fields[0] is not ABSENT and fields[1] is not ABSENT
        identity = (
            repr([one if type(one) in (str, float) else _brief(one) for one in fields]) if is_identified else None
        )
        faults.append(Fault(int(piece.items[row]), int(piece.lanes[row]), reason, detail, 1, identity))
    return faults


def _brief(value: Any) -> Any:
    return value if type(value) is int and value.bit_length() <= 64 else type(value).__name__


def _in_order(pieces: list[_Piece], results: list[Converted]) -> tuple[Readings, Ints, Ints | slice]:
    """Join the sound readings of all pieces. Also return their items' numbers, and where each was among all rows."""
    readings = Readings.joined([result.readings for result in results])
    if len(pieces) == 1 and not results[0].problems:
        return readings, pieces[0].items, slice(None)
    nothing = np.zeros(0, np.int64)
    items = np.concatenate([nothing, *(piece.items for piece in pieces)])
    lanes = np.concatenate([nothing, *(piece.lanes for piece in pieces)])
    is_sound = np.ones(len(items), np.bool_)
    first = 0
    for result in results:
        is_sound[[first + row for row in result.problems]] = False
        first += len(result.readings)
    order = np.lexsort((lanes, items))
    kept = order[is_sound[order]]
    return readings.pick(kept), items[kept], kept


def _own_rules(rules: InputSettings) -> InputSettings:
    """Our own form has had the feed's rules applied, but for conditions that may be on its own fields."""
    names = {"speed", "sensor_id"} & {rules.speed_field, " ".join(each(rules.sensor_field))}
    if rules.chosen != SPEED:
        names.discard("speed")
    conditions = [text for text in rules.valid_when if Condition.parse(text).name in names]
    return InputSettings.model_validate({"valid_when": conditions, "measure": rules.chosen})


def _columns_as_fields(settings: Settings) -> InputSettings | None:
    """Return the rules for a table's rows that come as messages, or None if the columns add nothing."""
    fields: dict[str, Any] = {}
    for role, columns in given_columns(settings).items():
        may_have_parts = role in ("sensor", "time")
        are_names = not any(map(str.isdecimal, columns))
        if are_names and (len(columns) == 1 or may_have_parts) and role not in given_fields(settings):
            fields[f"{role}_field"] = columns if len(columns) > 1 else columns[0]
    return settings.input.model_copy(update=fields) if fields else None
