"""Where the fields of a reading lie in a parsed message."""

import re
from typing import Any, NamedTuple

from stream_tatsi.formats.conditions import OFF, Condition
from stream_tatsi.formats.measures import PARTNERS, missing_values
from stream_tatsi.formats.messages.decimals import from_base64, variable_scale
from stream_tatsi.formats.messages.paths import ABSENT, LONGEST_TEXT, Brief, Finder, Indices, names_in, outward
from stream_tatsi.formats.xml.objects import XmlObject
from stream_tatsi.settings import InputSettings
from stream_tatsi.settings.measures import FLOW, NAMES, SPEED
from stream_tatsi.settings.types import each

REPLACE = "replace"  # the field that marks a correction
OWN = "stream_tatsi"  # and the one that marks a reading in our own form, whatever the settings say of others
# Only in that form: vehicles an hour; and before a measure's name, a lane's flag that its other measures contradict it.
FLOW_RATE, CONTRADICTS = "flow_rate", "inconsistent_"
MAX_LANES = 1000  # of one item


def paths_of(measure: str, rules: InputSettings, is_own: bool = False) -> list[str]:
    """Where it may be. The first that is there counts."""
    if measure != FLOW:
        return [getattr(rules, f"{measure}_field")]
    return each(rules.flow_field or rules.count_field) or [FLOW, FLOW_RATE if is_own else "count"]


def is_yes(value: Any) -> bool:
    """Databases and spreadsheets have their own ways of writing true."""
    return value.strip().lower() in ("1", "true", "t", "yes", "y") if isinstance(value, str) else bool(value == 1)


class Item(NamedTuple):
    """One sensor's reading or lanes; or one lane, if the id and time are further out."""

    value: Any
    outers: tuple[Any, ...] = ()  # the objects around it, from the nearest
    positions: tuple[int, ...] = ()  # its number among the items of each


class Place(NamedTuple):
    """One reading within a message."""

    objects: tuple[Any, ...]  # its own, and then those around it, which may hold its id and time
    lane: int | None = None  # its position among the lanes
    indices: Indices = ()  # that lead to it
    standard: bool = False  # whether it is in our own `lanes`


class Fields:
    """Finds what the settings name, and gives it our own names. The value is called `speed`, whatever it measures."""

    def __init__(self, rules: InputSettings, finder: Finder, is_own: bool = False) -> None:
        self._rules, self._finder, self.measure, self.is_own = rules, finder, rules.chosen, is_own
        self._ways = {name: paths_of(name, rules, is_own) for name in NAMES}
        self._value_path = self._ways[self.measure][0]
        listed = NAMES if is_own else rules.measures * (self.measure in rules.measures)
        self._others = [name for name in listed if name != self.measure]
        self._id_paths, self._time_paths = each(rules.sensor_field), each(rules.time_field)
        self.conditions = [Condition.parse(text) for text in rules.valid_when]
        self.conditions += [Condition.among(name, OFF) for name in each(rules.error_field)]
        self._missing = Condition.among("speed", words) if (words := missing_values(rules)) else None
        self.paths = {
            "sensor_id": " and ".join(self._id_paths),
            "timestamp": " and ".join(self._time_paths),
            "speed": self._value_path,
            "count": rules.count_field or "count",
        }
        extras = (rules.count_field, rules.lane_field, rules.readings_field, self.conditions, self._missing)
        renamed = (
            any(name != self.paths[name] for name in ("sensor_id", "timestamp")) or self._value_path != self.measure
        )
        self.are_mapped = renamed or rules.sensor_from_key or rules.time_from_record
        self.are_standard = not (self.are_mapped or any(extras)) and rules.decimal_scale is None

    @property
    def names(self) -> set[str]:
        """All the keys that it may look at, in lower case."""
        rules, conditions = self._rules, [condition.name for condition in self.conditions]
        paths = [
            *self._id_paths,
            *self._time_paths,
            *self._ways[self.measure],
            *(path for name in [*self._others, *each(PARTNERS.get(self.measure))] for path in self._ways[name]),
            rules.count_field,
            rules.lane_field,
            *conditions,
        ]
        return {REPLACE}.union(*(names_in(path) for path in [*paths, rules.readings_field] if path))

    def lanes(self, item: Any) -> tuple[list[Any], bool]:
        """The indices of an item's lanes, which may be none; or our own `lanes`, and True."""
        if ways := self._finder.branches(item, self._value_path):
            return ways, False
        lanes = item.get("lanes") if isinstance(item, dict) else None
        is_own = isinstance(lanes, list) and self._finder.find(item, self._value_path) in (ABSENT, None)
        return (lanes, True) if lanes and is_own else ([], False)

    def places(self, item: Item) -> list[Place]:
        """One for each lane."""
        objects, (lanes, standard), position = (item.value, *item.outers), self.lanes(item.value), self._position(item)
        first = MAX_LANES * (position or 0)
        if standard:
            return [Place((lane, *objects), first + at, (), True) for at, lane in enumerate(lanes)]
        return [Place(objects, first + at, indices) for at, indices in enumerate(lanes)] or [Place(objects, position)]

    def _position(self, item: Item) -> int | None:
        """Among the items that share its id and time. None if either is its own."""
        paths = [outward(path) for path in (*self._time_paths, *self._id_paths)] if item.outers else []
        for out, around in enumerate((item.value, *item.outers) if paths else ()):
            if any(out >= least and self._finder.find(around, path) is not ABSENT for least, path in paths):
                return item.positions[out - 1] if out else None
        return item.positions[0] if item.outers else None

    def found_in(self, item: Item) -> int:
        """How many of id, time and speed it has."""
        return len(self.paths.keys() - {"count"} & self.of(self.places(item)[0], b"", 0).keys())

    def is_no_reading(self, place: Place, speed: Any) -> bool:
        """By the settings' conditions and words for none. So is a blank in XML, or beside another measure."""
        is_blank = speed is ABSENT or speed is None or speed == ""
        if is_blank and (isinstance(place.objects[0], XmlObject) or self._has_another_measure(place)):
            return True
        if self._missing and self._missing.holds(None if is_blank else speed):
            return True
        found = ((condition, self._inherited(place, condition.name)) for condition in self.conditions)
        return not all(condition.holds(None if value is ABSENT else value) for condition, value in found)

    def of(self, place: Place, key: bytes | None, record_ms: int) -> dict[str, Any]:
        """Those that are there. Raises UnicodeDecodeError for a key that is wanted and is not text."""
        rules, item = self._rules, place.objects[0]
        fields = {
            "sensor_id": self._key_text(key or b"") if rules.sensor_from_key else self._id(place),
            "timestamp": record_ms / 1000 if rules.time_from_record else self._time(place),
            "speed": self._value(place, self.measure),
            "count": self._own(place, rules.count_field, "count") if self.measure == SPEED else self._partner(place),
            "lane": self._lane(place),
        }
        if rules.sensor_from_key and rules.time_from_record and not isinstance(item, dict):
            fields["speed"] = self._finder.brief(item)  # the whole value is the speed
        return {name: value for name, value in fields.items() if value is not ABSENT}

    def _value(self, place: Place, measure: str) -> Any:
        scale = self._rules.decimal_scale if measure == SPEED else None
        found = self._own(place, (paths := self._ways[measure])[0], measure, scale)
        if measure == FLOW and (found is ABSENT or (found is None and self.is_own)):
            other = self._own(place, paths[-1], FLOW_RATE if self.is_own else "count")
            return found if other is ABSENT else other
        return found

    def _partner(self, place: Place) -> Any:
        """Unless one of the two is a lane's and the other the whole road's."""
        partner = PARTNERS[self.measure]
        is_alike = self._finder.find(place.objects[0], self._ways[partner][0]) is ABSENT or not place.indices
        return self._value(place, partner) if is_alike else ABSENT

    def _has_another_measure(self, place: Place) -> bool:
        return any(
            self._value(place, name) is not ABSENT or self._finder.branches(place.objects[0], self._ways[name][0])
            for name in self._others
        )

    def id_in_key(self, key: Any) -> bytes:
        """From a key with a schema: the key itself, its only field, or the fields that name the sensor."""
        if isinstance(key, dict):
            key = next(iter(key.values())) if len(key) == 1 else self._id(Place((key,)))
        return str(key).encode(errors="replace") if type(key) in (str, int) else b""

    def _key_text(self, key: bytes) -> Any:
        return key.decode() if len(key) <= 4 * LONGEST_TEXT else Brief("a long key")

    def _own(self, place: Place, path: str | None, usual: str, scale: int | None = None) -> Any:
        found = ABSENT
        if path:
            out, path = outward(path)
            found = self._finder.find(place.objects[out], path, place.indices) if out < len(place.objects) else ABSENT
        found = self._finder.find(place.objects[0], usual) if found is ABSENT and place.standard else found
        if isinstance(found, dict):
            found = variable_scale(found)
        return self._finder.brief(found if scale is None else from_base64(found, scale))

    def _inherited(self, place: Place, path: str) -> Any:
        out, path = outward(path)
        indices = place.indices or (() if place.lane is None else (place.lane,))
        for item in place.objects[out:]:
            if (found := self._finder.find(item, path, indices)) is not ABSENT:
                return self._finder.brief(found)
        return ABSENT

    def _lane(self, place: Place) -> Any:
        path = self._rules.lane_field
        label = self._inherited(place, path) if path else ABSENT
        label = self._own(place, None, "lane") if label is ABSENT else label
        if label is ABSENT or label is None:
            return label if place.lane is None else place.lane + 1
        # A label stands for several unless it lies in the one array that there is.
        is_own = (
            len(place.indices) == 1 and self._inherited(place._replace(indices=(), lane=None), path or "lane") is ABSENT
        )
        return label if is_own or not place.indices else f"{place.lane}/{label}"

    def _parts(self, place: Place, paths: list[str]) -> tuple[list[str], Any]:
        """As text; or the one that is not, which is refused as a whole field would be."""
        parts = [self._inherited(place, path) for path in paths]
        odd = [part for part in parts if type(part) not in (str, int)]
        return ([], odd[0]) if odd else ([str(part).strip() for part in parts], "")

    def _id(self, place: Place) -> Any:
        if len(self._id_paths) == 1:
            return self._inherited(place, self._id_paths[0])
        texts, odd = self._parts(place, self._id_paths)
        return "/".join(texts) if any(texts) else odd

    def _time(self, place: Place) -> Any:
        if len(self._time_paths) == 1:
            return self._inherited(place, self._time_paths[0])
        texts, odd = self._parts(place, self._time_paths)
        # A database may give its dates a midnight.
        return " ".join([re.sub(r"[T ]00:00(:00(\.0+)?)?Z?$", "", texts[0]), *texts[1:]]) if texts else odd
