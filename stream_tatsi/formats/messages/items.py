"""A message's bytes, or a document, to the items that hold its readings."""

import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from stream_tatsi.errors import InputError, SettingsError
from stream_tatsi.formats import packed
from stream_tatsi.formats.conditions import Condition
from stream_tatsi.formats.decimals import in_envelope
from stream_tatsi.formats.json_text import parse_json
from stream_tatsi.formats.messages.fields import OWN, Item, paths_of
from stream_tatsi.formats.messages.framed.shapes import BadMessageError
from stream_tatsi.formats.messages.framed.wire import Unframer, is_framed
from stream_tatsi.formats.messages.paths import ABSENT, Finder
from stream_tatsi.formats.messages.record import Unreadable
from stream_tatsi.formats.xml import datex, sites
from stream_tatsi.formats.xml.objects import XmlObject, as_object
from stream_tatsi.formats.xml.parser import Document, is_markup
from stream_tatsi.settings import Settings

_MOST_OUTERS = 16
_FRAMED = 'the message begins with a schema\'s id. Set input.format to "avro", "protobuf" or "json_schema"'


def is_own(item: Any) -> bool:
    return type(item) is dict and OWN in item


def is_geojson(parsed: Any) -> bool:
    return type(parsed) is dict and parsed.get("type") == "FeatureCollection" and type(parsed.get("features")) is list


class Splitter:
    """`names` are the keys that anyone will look at. Its methods raise `BadMessageError`."""

    def __init__(self, settings: Settings, finder: Finder, names: set[str], unframer: Unframer | None) -> None:
        self._rules, self._finder, self._names, self._unframer = settings.input, finder, names, unframer
        self._value_path = paths_of(settings.input.chosen, settings.input)[0]
        self._sites, self._most_bytes = sites.SiteTable(), settings.files.max_document_bytes
        if settings.input.site_table:
            self.load_sites(settings.input.site_table)

    def load_sites(self, path: Path) -> None:
        """From a DATEX II site table, over any that are known."""
        try:
            with packed.limited(path, self._most_bytes, f"The site table {path}") as read:
                if not self._sites.add_all(Document(read)):
                    raise InputError("lists no DATEX II measurement site")
        except OSError as error:
            raise SettingsError(f"Cannot read the site table {path}: {error.strerror}.") from None

    def in_message(self, value: bytes | None) -> tuple[Iterable[Any], bool]:
        """Return a message's items, and whether they came as an array. One with objects around it is an `Item`."""
        may_be_xml = self._unframer is None and value and value[0] not in b"{["
        if value and may_be_xml and len(value) <= self._rules.max_message_bytes and is_markup(value):
            return self._in_xml_message(value), True
        parsed = self.parsed(value)
        if self._unframer is not None and self._unframer.is_own(value or b""):
            listed = parsed if isinstance(parsed, list) else [parsed]
            parsed = [one | {OWN: 1} if type(one) is dict else one for one in listed]
            return parsed, len(parsed) > 1
        return self.in_object(parsed)

    def parsed(self, value: bytes | None) -> Any:
        if value is None:
            raise BadMessageError("tombstone", "the message has no value")
        if isinstance(value, Unreadable):
            raise BadMessageError("unreadable_batch", value.why)
        if len(value) > self._rules.max_message_bytes:
            limit = self._rules.max_message_bytes
            raise BadMessageError("too_large", f"it is over input.max_message_bytes, which is {limit}")
        if self._unframer is not None:
            return self._unwrapped(self._unframer.value(value), self._unframer.is_own(value))
        try:
            return in_envelope(parse_json(value))
        except RecursionError:
            raise BadMessageError("bad_json", "it is nested too deeply") from None
        except ValueError as error:
            is_text = value.decode(errors="ignore").encode() == value
            raise BadMessageError(
                "bad_json" if is_text else "bad_utf8", _FRAMED if is_framed(value) else str(error)
            ) from None

    def _unwrapped(self, parsed: Any, is_ours: bool) -> Any:
        """Protobuf has no bare arrays, so a record whose one field is an array of readings stands for that array."""
        if isinstance(parsed, dict) and len(parsed) == 1 and (is_ours or not self._rules.readings_field):
            ((name, inner),) = parsed.items()
            if isinstance(inner, list) and (is_ours or name not in ("lanes", self._value_path.partition(".")[0])):
                return inner
        return parsed

    def in_object(self, parsed: Any) -> tuple[Iterable[Any], bool]:
        path, listed = self._rules.readings_field, parsed if isinstance(parsed, list) else [parsed]
        if is_geojson(parsed) and path in (None, "features"):
            return _numbered((_with_properties(one), (parsed,)) for one in parsed["features"]), True
        if not path or any(map(is_own, listed[:1])):
            return listed, listed is parsed
        if listed is parsed and next(self._finder.ends(parsed, path), None):
            listed = [parsed]  # the path begins with a place in the array
        inner = [list(self._finder.ends(one, path)) for one in listed]
        if not any(inner):
            raise BadMessageError("missing_field", f"there is no {path}")
        ends = [end for one, found in zip(listed, inner, strict=True) for end in found or [(one, (one,))]]
        return _numbered(ends), len(ends) > 1 or isinstance(ends[0][0], list)

    def in_xml(self, document: Document) -> Iterator[Any]:
        """Raises `InputError` as well."""
        if not (path := self._rules.readings_field) and datex.is_datex(document.head):
            if any(Condition.parse(text).name not in ("sensor_id", "speed") for text in self._rules.valid_when):
                raise InputError("is DATEX II, for which valid_when can name only sensor_id and speed")
            for item in datex.readings(document, self._sites.channels, self._rules.chosen):
                yield item | {"unit": "km/h", OWN: 1}
            return
        whole = as_object(document, self._names)
        ends = list(self._anywhere(whole, path, ())) if path else [(root, ()) for root in whole.values()]
        if not path and ends and self._finder.find(ends[0][0], self._value_path) is ABSENT:
            raise BadMessageError("missing_field", f"there is no {self._value_path}, and no input.readings_field")
        if not ends:
            raise BadMessageError("missing_field", f"there is no {path or self._value_path}")
        yield from _numbered(ends)

    def _in_xml_message(self, value: bytes) -> Iterator[Any]:
        try:
            yield from self.in_xml(Document(io.BytesIO(value).read))
        except InputError as error:
            raise BadMessageError("bad_xml", f"the message {error}") from None

    def _anywhere(self, part: Any, path: str, outers: tuple[Any, ...]) -> Iterator[tuple[Any, tuple[Any, ...]]]:
        """In XML the path may begin at any depth."""
        if not isinstance(part, XmlObject):
            return
        if ends := list(self._finder.ends(part, path, outers)):
            yield from ends
            return
        outers = (part, *outers[:_MOST_OUTERS])
        for inner in part.values():
            for one in inner if isinstance(inner, list) else [inner]:
                yield from self._anywhere(one, path, outers)


def _with_properties(feature: Any) -> Any:
    has_them = type(feature) is dict and type(feature.get("properties")) is dict
    return feature["properties"] | feature if has_them else feature


def _numbered(ends: Iterable[tuple[Any, tuple[Any, ...]]]) -> Iterator[Item]:
    firsts, number = dict[int, int](), 0  # of each object around the items
    for found, outers in ends:
        outers = outers[:_MOST_OUTERS]
        starts = [firsts.setdefault(id(one), number) for one in outers]
        for value in found if isinstance(found, list) else [found]:
            yield Item(value, outers, tuple(number - start for start in starts))
            number += 1
