"""Where the parts of a reading lie in a parsed message or document.

The settings give paths for the id, the time and the value. A count, a lane, a duration, a unit and marks of quality are
found by their names, beside the value, unless the settings give paths for those too.
"""

import re
from enum import IntEnum, StrEnum, auto
from functools import lru_cache
from typing import Any, NamedTuple

from stream_tatsi.engine.readings import WHOLE_STATION, lane_number
from stream_tatsi.formats import names, quality
from stream_tatsi.formats.conditions import OFF, Condition
from stream_tatsi.formats.decimals import from_base64, variable_scale
from stream_tatsi.formats.messages.paths import ABSENT, LONGEST_TEXT, Brief, Finder, Indices, names_in, outward
from stream_tatsi.formats.values import text_of
from stream_tatsi.formats.xml.objects import XmlObject
from stream_tatsi.settings import InputSettings
from stream_tatsi.settings.measures import FLOW, NAMES, OCCUPANCY, SPEED
from stream_tatsi.settings.types import each

OWN = "stream_tatsi"  # This field marks a reading in our own form, whatever the settings say of others.
FLOW_RATE = "flow_rate"  # In our own form, this is vehicles an hour.
CONTRADICTS = "inconsistent_"  # Before a measure's name, this flags a lane whose other measures contradict it.
MAX_LANES = 1000  # One item may have this many.

_COUNT_NAMES = "count", FLOW, "volume"  # The first of these that is there weighs a speed.
_FLOW_NAMES = FLOW, "count", "volume"
_MOST_KEYS_LOOKED_AT = 256


class Role(StrEnum):
    """What a field is for. A mark of quality is known by its kind and its name instead."""

    SENSOR = auto()
    TIME = auto()
    VALUE = auto()
    VEHICLES = auto()
    RATE = auto()
    OCCUPANCY = auto()
    LANE = auto()
    DURATION = auto()
    TIME_MARKS = auto()
    UNIT = auto()
    REPLACE = auto()
    STANDSTILL = auto()
    INCONSISTENT = auto()
    # These are not fields of the message, but what has been found out about it.
    VERDICT = auto()
    ALLOWED_BLANK = auto()


class Verdict(IntEnum):
    """What the settings' conditions make of a reading."""

    STANDS = 0
    RULED_OUT = 1
    FAULTY = 2
    NO_OBJECT = 3
    KEY_NOT_TEXT = 4


class AllowedBlank(IntEnum):
    """Which ways of having no value are no fault."""

    NONE = 0
    NULL = 1  # As for a lane that is not in use, or where the message's own schema allows it.
    ANY = 2  # As in XML, or beside another measure.


Row = dict[Any, Any]  # A reading's fields, by their roles.

# These hold for all the lanes of an item.
SHARED_ROLES = Role.DURATION, Role.TIME_MARKS, Role.UNIT, Role.REPLACE
_BY_EXACT_NAME = {"duration": Role.DURATION, "timemarks": Role.TIME_MARKS, "replace": Role.REPLACE}
_USUAL_NAMES = {*_COUNT_NAMES, *quality.USUAL_NAMES, OCCUPANCY, "occ", "lane", "duration", "unit", "replace"}


class Item(NamedTuple):
    """One sensor's reading or lanes; or one lane, if the id and time are further out."""

    value: Any
    outers: tuple[Any, ...] = ()  # The objects around it, from the nearest.
    positions: tuple[int, ...] = ()  # Its number among the items of each.


class Place(NamedTuple):
    """One reading within a message."""

    objects: tuple[Any, ...]  # Its own, and then those around it, which may hold its id and time.
    lane: int | None = None  # Its position among the lanes.
    indices: Indices = ()  # These lead to it.
    standard: bool = False  # Whether it is in our own `lanes`.


def paths_of(measure: str, rules: InputSettings, is_own: bool = False) -> list[str]:
    """List where a measure may be. The first path that leads anywhere counts."""
    if measure != FLOW:
        return [getattr(rules, f"{measure}_field")]
    return each(rules.flow_field or rules.count_field) or ([FLOW, FLOW_RATE] if is_own else [*_FLOW_NAMES])


@lru_cache(maxsize=1024)
def _details_among(keys: tuple[str, ...], measure: str, is_own: bool, taken: frozenset[str]) -> dict[Any, str]:
    """Tell which of an object's keys say more about its reading. Keys that are `taken` have other uses."""
    found: dict[Any, str] = {}
    by_name = {names.plain(key): key for key in reversed(keys) if names.plain(key) not in taken}
    for plain, key in by_name.items():
        if plain in _BY_EXACT_NAME:
            found[_BY_EXACT_NAME[plain]] = key
        elif mark := quality.mark_named(key):
            found[mark, plain] = key
        elif plain == "lane" or (names.is_a(names.LANE, key) and plain.startswith("lane")):
            found[Role.LANE] = key
        elif measure == SPEED and names.is_a(names.UNIT, key):
            found[Role.UNIT] = key
        elif measure != OCCUPANCY and names.is_a(OCCUPANCY, key):
            found[Role.OCCUPANCY] = key
    if measure != FLOW:
        flow_names = (FLOW,) if is_own else _FLOW_NAMES  # In our own form, `count` is only a speed's weight.
        count_names = _COUNT_NAMES if measure == SPEED else flow_names
        if counts := [by_name[name] for name in count_names if name in by_name]:
            found[Role.VEHICLES] = counts[0]
    if is_own:
        own_keys = {Role.RATE: FLOW_RATE, Role.STANDSTILL: "standstill", Role.INCONSISTENT: CONTRADICTS + measure}
        found |= {role: key for role, key in own_keys.items() if key in keys}
    return found


class Fields:
    """Finds the fields of one form of message, and gives them by their roles."""

    def __init__(self, rules: InputSettings, finder: Finder, is_own: bool = False, has_schema: bool = False) -> None:
        self._rules = rules
        self._finder = finder
        self._has_schema = has_schema
        self.measure = rules.chosen
        self.is_own = is_own

        self._ways = {name: paths_of(name, rules, is_own) for name in NAMES}
        self._value_paths = [FLOW] if is_own and self.measure == FLOW else self._ways[self.measure]
        self._value_path = self._value_paths[0]
        # An array of bare numbers may be padded with nulls, and a schema gives a null for every field that is absent.
        self.lists_lanes_in_use = not has_schema and not self._value_path.endswith("*")
        self._id_paths = each(rules.sensor_field)
        self._time_paths = each(rules.time_field)
        self._partner_paths = self._named_partners()
        if is_own:
            self._other_measures = [name for name in NAMES if name != self.measure or name == FLOW]
        else:
            listed = rules.measures if self.measure in rules.measures else []
            self._other_measures = [name for name in listed if name != self.measure]

        self._conditions = [Condition.parse(text) for text in rules.valid_when]
        self._error_flags = [Condition.among(name, OFF) for name in each(rules.error_field)]
        checked = [condition.name for condition in (*self._conditions, *self._error_flags)]
        self._paths = [*self._id_paths, *self._time_paths, *each(rules.lane_field), *checked]
        taken = [*self._paths, *self._partner_paths.values(), self._value_path]
        self._taken = frozenset(names.plain(re.split("[./]", path)[-1]) for path in taken)

        self.paths = {
            Role.SENSOR: " and ".join(self._id_paths),
            Role.TIME: " and ".join(self._time_paths),
            Role.VALUE: self._value_path,
            Role.VEHICLES: self._partner_paths.get(Role.VEHICLES, "count"),
            Role.OCCUPANCY: self._partner_paths.get(Role.OCCUPANCY, OCCUPANCY),
        }
        usual = (
            self._id_paths == ["sensor_id"] and self._time_paths == ["timestamp"] and self._value_path == self.measure
        )
        from_record = rules.sensor_from_key or rules.time_from_record
        self._are_mapped = not usual or from_record
        has_steps = re.search(r"[./*]", "".join([*taken, *self._value_paths]))
        is_plain = not checked and not from_record and rules.decimal_scale is None
        self._may_be_flat = is_plain and not has_steps and len(self._id_paths) == len(self._time_paths) == 1
        extras = rules.count_field or rules.lane_field or rules.readings_field or rules.missing_values
        self.are_standard = usual and is_plain and not extras

    def _named_partners(self) -> dict[Role, str]:
        """Return the paths that the settings give for the other measures."""
        rules = self._rules
        partners = {}
        counts = (
            (rules.count_field, rules.flow_field) if self.measure == SPEED else (rules.flow_field, rules.count_field)
        )
        if self.measure != FLOW and (path := counts[0] or counts[1]):
            partners[Role.VEHICLES] = path
        if self.measure != OCCUPANCY and rules.occupancy_field != OCCUPANCY:
            partners[Role.OCCUPANCY] = rules.occupancy_field
        return partners

    @property
    def names(self) -> set[str]:
        """All the keys that it may look at, in lower case."""
        measures = [path for paths in self._ways.values() for path in paths]
        paths = [*self._paths, *measures, *self._partner_paths.values(), *each(self._rules.readings_field)]
        return _USUAL_NAMES.union(*map(names_in, paths))

    def lanes(self, item: Any) -> tuple[list[Any], bool]:
        """Return the indices of an item's lanes, which may be none; or our own `lanes`, and True."""
        if ways := self._finder.branches(item, self._value_path):
            return ways, False
        lanes = item.get("lanes") if isinstance(item, dict) else None
        is_standard = isinstance(lanes, list) and self._finder.find(item, self._value_path) in (ABSENT, None)
        return (lanes, True) if lanes and is_standard else ([], False)

    def places(self, item: Item) -> list[Place]:
        """Return one place for each lane."""
        objects = item.value, *item.outers
        lanes, is_standard = self.lanes(item.value)
        position = self._position(item)
        first = MAX_LANES * (position or 0)
        if is_standard:
            return [Place((lane, *objects), first + at, (), True) for at, lane in enumerate(lanes)]
        return [Place(objects, first + at, indices) for at, indices in enumerate(lanes)] or [Place(objects, position)]

    def found_in(self, item: Item) -> int:
        """Count how many of id, time and value it has."""
        return len({Role.SENSOR, Role.TIME, Role.VALUE} & self._row(self.places(item)[0], b"", 0).keys())

    def flat_keys(self, keys: tuple[str, ...], in_lane: bool = False) -> Row | None:
        """Tell which key has each role in a flat object with these keys, or return None if paths must be followed.

        `in_lane` is for one of our own `lanes` that has been given its item's keys as well.
        """
        if not self._may_be_flat or "lanes" in keys:
            return None
        # An object in which each key holds its own name shows where every field is found.
        row = self._row(Place(({key: key for key in keys},), 0 if in_lane else None), None, 0)
        if in_lane:
            row[Role.LANE] = "lane"
        is_whole = Role.SENSOR in row and Role.TIME in row
        return row if is_whole and (Role.VALUE in row or row[Role.ALLOWED_BLANK] == AllowedBlank.ANY) else None

    def rows(self, item: Item, places: list[Place], key: bytes | None, record_ms: int) -> list[Row]:
        """Return the fields of each of an item's places, with what the settings' conditions make of it."""
        rows = []
        for place in places:
            try:
                row = self._row(place, key, record_ms)
                row[Role.VERDICT] = self._verdict(place, row)
            except UnicodeDecodeError:
                row = {Role.VERDICT: Verdict.KEY_NOT_TEXT, Role.ALLOWED_BLANK: AllowedBlank.NONE}
            rows.append(row)
        self._label_lanes(places, rows)
        return rows

    def id_in_key(self, key: Any) -> bytes:
        """Find the id in a key with a schema: the key itself, its only field, or the fields that name the sensor."""
        if isinstance(key, dict):
            key = next(iter(key.values())) if len(key) == 1 else self._joined(Place((key,)), self._id_paths)
        return str(key).encode(errors="replace") if type(key) in (str, int) else b""

    def _position(self, item: Item) -> int | None:
        """Return an item's number among those that share its id and time, or None if either is its own."""
        if not item.outers:
            return None
        paths = [outward(path) for path in (*self._time_paths, *self._id_paths)]
        for out, around in enumerate((item.value, *item.outers)):
            if any(out >= least and self._finder.find(around, path) is not ABSENT for least, path in paths):
                return item.positions[out - 1] if out else None
        return item.positions[0]

    def _row(self, place: Place, key: bytes | None, record_ms: int) -> Row:
        """Raises UnicodeDecodeError for a key that is wanted and is not text."""
        rules = self._rules
        row = self._details(place)
        row[Role.SENSOR] = _key_text(key or b"") if rules.sensor_from_key else self._joined(place, self._id_paths)
        row[Role.TIME] = record_ms / 1000 if rules.time_from_record else self._time(place)
        row[Role.VALUE] = self._value(place, self.measure, self._value_paths)
        if rules.sensor_from_key and rules.time_from_record and not isinstance(place.objects[0], dict):
            row[Role.VALUE] = self._finder.brief(place.objects[0])  # The whole message is the value.
        for role, path in self._partner_paths.items():
            is_whole_roads = place.indices and self._finder.find(place.objects[0], path) is not ABSENT
            if (self.measure == SPEED and role == Role.VEHICLES) or not is_whole_roads:
                row[role] = self._own(place, path, row.get(role, ABSENT) if place.standard else ABSENT)
        if rules.lane_field and (label := self._inherited(place, rules.lane_field)) is not ABSENT:
            row[Role.LANE] = label
        row[Role.ALLOWED_BLANK] = self._allowed_blank(place, row[Role.VALUE])
        return {role: value for role, value in row.items() if value is not ABSENT}

    def _details(self, place: Place) -> Row:
        """Gather the fields that are known by their names. Counts and lanes must stand right beside the value."""
        row: Row = {}
        holder = self._holder(place)
        for part in (*reversed(place.objects), holder):
            if isinstance(part, dict) and len(part) <= _MOST_KEYS_LOOKED_AT:
                is_near = part is holder or part is place.objects[0] or (place.standard and part is place.objects[1])
                for role, key in _details_among(tuple(part), self.measure, self.is_own, self._taken).items():
                    if part is holder or role in SHARED_ROLES or (is_near and isinstance(role, tuple)):
                        row[role] = self._finder.brief(part[key])
        return row

    def _holder(self, place: Place) -> Any:
        """Return the object that has the value as a field of its own."""
        item = place.objects[0]
        around = re.sub(r"[./]?[^./]*$", "", self._value_path, count=1)
        if place.standard or not around or (isinstance(item, dict) and self._value_path in item):
            return item
        found = self._finder.find(item, around, place.indices)
        return (
            found[place.indices[-1]]
            if isinstance(found, list) and place.indices and "*" not in self._value_path
            else found
        )

    def _value(self, place: Place, measure: str, paths: list[str]) -> Any:
        scale = self._rules.decimal_scale if measure == SPEED else None
        usual_names = (_FLOW_NAMES if measure == FLOW and not self.is_own else [measure]) if place.standard else []
        for path in [*paths, *usual_names]:
            if (found := self._own(place, path, scale=scale)) is not ABSENT:
                return found
        return ABSENT

    def _allowed_blank(self, place: Place, value: Any) -> AllowedBlank:
        item = place.objects[0]
        if isinstance(item, XmlObject):
            return AllowedBlank.ANY
        for name in self._other_measures:
            paths = [FLOW_RATE] if name == self.measure else self._ways[name]
            if self._value(place, name, paths) is not ABSENT or self._finder.branches(item, paths[0]):
                return AllowedBlank.ANY
        return AllowedBlank.NULL if place.lane is not None or self._has_schema else AllowedBlank.NONE

    def _verdict(self, place: Place, row: Row) -> Verdict:
        if (
            not isinstance(place.objects[0], dict)
            and Role.VALUE not in row
            and (place.standard or not self._are_mapped)
        ):
            return Verdict.NO_OBJECT
        failed = [one for one in (*self._conditions, *self._error_flags) if not self._holds(one, place)]
        if not failed:
            return Verdict.STANDS
        return (
            Verdict.FAULTY
            if all(one in self._error_flags or quality.is_about_quality(one) for one in failed)
            else Verdict.RULED_OUT
        )

    def _holds(self, condition: Condition, place: Place) -> bool:
        value = self._inherited(place, condition.name)
        return condition.holds(None if value is ABSENT else value)

    def _label_lanes(self, places: list[Place], rows: list[Row]) -> None:
        """A lane goes by its label where that tells it from the item's others, and otherwise by its position."""
        path = self._rules.lane_field
        labels = [text_of(row.get(Role.LANE)) for row in rows]
        are_distinct = len(set(labels)) == len(labels)
        for place, row, label in zip(places, rows, labels, strict=True):
            if place.lane is None:
                continue
            if not label:
                row[Role.LANE] = place.lane + 1
            elif place.standard:
                row[Role.LANE] = standard_label(label, self.is_own, len(places))
            elif path:
                in_no_array = self._inherited(place._replace(indices=(), lane=None), path) is not ABSENT
                if len(place.indices) > 1 or (place.indices and in_no_array):
                    row[Role.LANE] = f"{place.lane}/{label}"
            elif (
                not (are_distinct and place.indices and place.lane < MAX_LANES) and lane_number(label) != WHOLE_STATION
            ):
                row[Role.LANE] = place.lane + 1

    def _own(self, place: Place, path: str, otherwise: Any = ABSENT, scale: int | None = None) -> Any:
        """Follow a path from the reading's own object."""
        out, path = outward(path)
        found = self._finder.find(place.objects[out], path, place.indices) if out < len(place.objects) else ABSENT
        if found is ABSENT:
            return otherwise
        if isinstance(found, dict):
            found = variable_scale(found)
        return self._finder.brief(found if scale is None else from_base64(found, scale))

    def _inherited(self, place: Place, path: str) -> Any:
        """Follow a path from the reading's own object, or else from the nearest around it that has it."""
        out, path = outward(path)
        indices = place.indices or (() if place.lane is None else (place.lane,))
        for item in place.objects[out:]:
            if (found := self._finder.find(item, path, indices)) is not ABSENT:
                return self._finder.brief(found)
        return ABSENT

    def _joined(self, place: Place, paths: list[str], between: str = "/") -> Any:
        """Join the parts of an id or a time. A part that is not text is returned alone, to be refused."""
        parts = [self._inherited(place, path) for path in paths]
        odd = [part for part in parts if type(part) not in (str, int)]
        if odd or len(parts) == 1:
            return (odd or parts)[0]
        texts = [str(part).strip() for part in parts]
        if between == " ":  # A database may give its dates a midnight.
            texts[0] = re.sub(r"[T ]00:00(:00(\.0+)?)?Z?$", "", texts[0])
        return between.join(texts) if any(texts) else ""

    def _time(self, place: Place) -> Any:
        return self._joined(place, self._time_paths, " ")


def standard_label(label: Any, is_own: bool, lanes: int) -> Any:
    """In our own form, the lane 0 is the whole station if it stands alone."""
    return "" if is_own and lanes == 1 and label in (0, "0") else label


def _key_text(key: bytes) -> Any:
    return key.decode() if len(key) <= 4 * LONGEST_TEXT else Brief("a long key")
