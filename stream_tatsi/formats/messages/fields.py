"""Where the fields of a reading lie in a parsed message."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from stream_tatsi.formats.conditions import Condition
from stream_tatsi.formats.messages.decimals import from_base64, variable_scale
from stream_tatsi.settings import InputSettings
from stream_tatsi.settings.types import each

ABSENT = object()
REPLACE = "replace"  # the field that marks a correction
_FEW_KEYS, _LONGEST_TEXT = 16, 4096  # the second is the most that `input.max_id_length` allows


def is_yes(value: Any) -> bool:
    """Databases and spreadsheets have their own ways of writing true."""
    return value in (1, "1", "true", "True", "TRUE")


@dataclass(frozen=True)
class Brief:
    """The beginning of a value that is neither text nor a usable number."""

    text: str

    def __str__(self) -> str:
        return self.text


class Finder:
    """Looks into one message at a time. A large part of it may be shared by all its readings, so each is read once."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, int], tuple[Any, Any]] = {}  # holds each part too, so that its id stays its own

    def forget(self) -> None:
        self._known = {}

    def find(self, item: Any, path: str, lane: int | None = None) -> Any:
        """Follow a dotted path, with `lane` for a star. A key that has dots wins, and letter case is a last resort."""
        if isinstance(item, dict) and path in item:
            return item[path]
        for within, step in enumerate(path.split(".")):
            step = str(lane) if step == "*" else step
            if isinstance(item, list) and step.isdecimal() and int(step) < len(item):
                item = item[int(step)]
            elif isinstance(item, dict):
                item = item[step] if step in item else self._in_any_case(item, step.lower())
            else:  # a record that is null has only null fields
                return None if item is None and within else ABSENT
        return item

    def brief(self, value: Any) -> Any:
        """A stand-in for a large value, which is refused or told apart just as that would be."""
        if type(value) is str:
            return value if len(value) <= _LONGEST_TEXT else value[:64] + "." * _LONGEST_TEXT
        if type(value) in (list, dict) or (type(value) is int and value.bit_length() > 1000):
            return self._once("brief", value, lambda: Brief(str(value)[:64]))
        return value

    def _in_any_case(self, item: dict[str, Any], name: str) -> Any:
        if len(item) <= _FEW_KEYS:
            return next((value for key, value in item.items() if len(key) == len(name) and key.lower() == name), ABSENT)
        return self._once("keys", item, lambda: {key.lower(): item[key] for key in reversed(item)}).get(name, ABSENT)

    def _once(self, what: str, part: Any, work: Callable[[], Any]) -> Any:
        if (known := self._known.get((what, id(part)))) is None:
            known = self._known[what, id(part)] = part, work()
        return known[1]


class Place(NamedTuple):
    """One reading within a message."""

    objects: tuple[Any, ...]  # its own, and then those around it, which may hold its id and time
    lane: int | None = None  # its position in an array of lanes
    standard: bool = False  # whether that array is our own `lanes`


class Fields(Finder):
    """Finds what the settings name, and gives it our own names."""

    def __init__(self, rules: InputSettings) -> None:
        super().__init__()
        self._rules, self._id_paths = rules, each(rules.sensor_field)
        self._conditions = [Condition.parse(text) for text in rules.valid_when]
        before, star, _ = f"{rules.speed_field}.".partition(".*.")
        self._lanes_path = before if star else None
        self.paths = {
            "sensor_id": " and ".join(self._id_paths),
            "timestamp": rules.time_field,
            "speed": rules.speed_field,
        }
        extras = (rules.count_field, rules.lane_field, rules.readings_field, rules.valid_when)
        renamed = any(name != path for name, path in self.paths.items())
        self.are_mapped = renamed or rules.sensor_from_key or rules.time_from_record
        self.are_standard = not (self.are_mapped or any(extras)) and rules.decimal_scale is None

    def lanes(self, item: Any) -> tuple[list[Any], bool]:
        """An item's array of lanes, which may be empty, and whether that is our own `lanes`."""
        if self._lanes_path and isinstance(lanes := self.find(item, self._lanes_path), list) and lanes:
            return lanes, False
        lanes = item.get("lanes") if isinstance(item, dict) else None
        is_own = isinstance(lanes, list) and self.find(item, self._rules.speed_field) in (ABSENT, None)
        return (lanes, True) if lanes and is_own else ([], False)

    def places(self, item: Any, around: Any, position: int) -> list[Place]:
        """One for each lane of an item. `around` is the object whose array it is in, at this position."""
        lanes, standard = self.lanes(item)
        if lanes:
            return [Place((lane,) * standard + (item, around), at, standard) for at, lane in enumerate(lanes)]
        if around is not None and all(self.find(item, p) is ABSENT for p in (self._rules.time_field, *self._id_paths)):
            return [Place((item, around), position)]
        return [Place((item, around))]

    def are_valid(self, place: Place) -> bool:
        found = ((condition, self._inherited(place, condition.name)) for condition in self._conditions)
        return all(condition.holds(None if value is ABSENT else value) for condition, value in found)

    def of(self, place: Place, key: bytes | None, record_ms: int) -> dict[str, Any]:
        """Those that are there. Raises UnicodeDecodeError for a key that is wanted and is not text."""
        rules, item = self._rules, place.objects[0]
        lane = self._inherited(place, rules.lane_field) if rules.lane_field else ABSENT
        fields = {
            "sensor_id": self._key_text(key or b"") if rules.sensor_from_key else self._id(place),
            "timestamp": record_ms / 1000 if rules.time_from_record else self._inherited(place, rules.time_field),
            "speed": self._own(place, rules.speed_field, "speed", rules.decimal_scale),
            "count": self._own(place, rules.count_field, "count"),
            "lane": self._own(place, None, "lane") if lane is ABSENT else lane,
        }
        if rules.sensor_from_key and rules.time_from_record and not isinstance(item, dict):
            fields["speed"] = self.brief(item)  # the whole value is the speed
        if place.lane is not None and fields["lane"] is ABSENT:
            fields["lane"] = place.lane + 1
        return {name: value for name, value in fields.items() if value is not ABSENT}

    def id_in_key(self, key: Any) -> bytes:
        """From a key with a schema: the key itself, its only field, or the fields that name the sensor."""
        if isinstance(key, dict):
            key = next(iter(key.values())) if len(key) == 1 else self._id(Place((key,)))
        return str(key).encode(errors="replace") if type(key) in (str, int) else b""

    def _key_text(self, key: bytes) -> Any:
        return key.decode() if len(key) <= 4 * _LONGEST_TEXT else Brief("a long key")

    def _own(self, place: Place, path: str | None, usual: str, scale: int | None = None) -> Any:
        found = self.find(place.objects[0], path, place.lane) if path else ABSENT
        found = self.find(place.objects[0], usual) if found is ABSENT and place.standard else found
        if isinstance(found, dict):
            found = variable_scale(found)
        return self.brief(found if scale is None else from_base64(found, scale))

    def _inherited(self, place: Place, path: str) -> Any:
        for item in place.objects:
            if (found := self.find(item, path, place.lane)) is not ABSENT:
                return self.brief(found)
        return ABSENT

    def _id(self, place: Place) -> Any:
        if len(self._id_paths) == 1:
            return self._inherited(place, self._id_paths[0])
        parts = [self._inherited(place, path) for path in self._id_paths]
        for part in parts:
            if type(part) not in (str, int):
                return part  # which is refused as a whole id would be
        texts = [str(part).strip() for part in parts]
        return "/".join(texts) if any(texts) else ""
