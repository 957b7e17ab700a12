"""Files that are read as messages are: XML, and JSON that needs paths."""

import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import from_json

from stream_tatsi.engine.readings import DecodedReading, Deliveries
from stream_tatsi.errors import InputError
from stream_tatsi.formats import packed
from stream_tatsi.formats.files.containers import lines
from stream_tatsi.formats.files.origin import Origin, note_time
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.messages.decoder import Decoder, Message, Rejection
from stream_tatsi.formats.messages.fields import Item
from stream_tatsi.formats.messages.framed.shapes import BadMessageError
from stream_tatsi.formats.xml import sites
from stream_tatsi.formats.xml.parser import Document, is_markup
from stream_tatsi.settings import Settings
from stream_tatsi.settings.types import each

MOST_READINGS = 5_000_000  # in one document
_AT_ONCE, _LOOKED_AT = 100_000, 200  # readings; and items, to tell how a file is to be read


def is_site_table(path: Path) -> bool:
    """One of DATEX II, with no measurements before it."""
    opening = packed.opening(path, path) if path.is_file() else b""
    return is_markup(opening) and sites.is_site_table(opening) and b"DataPublication" not in opening


class DocumentReader:
    def __init__(self, settings: Settings, site_tables: Iterable[Path] = ()) -> None:
        self._settings, self._site_tables = settings, site_tables

    @cached_property
    def _decoder(self) -> Decoder:
        """Not made for tables, whose times may have a pattern that messages' cannot."""
        decoder = Decoder(self._settings)
        for path in self._site_tables:
            decoder.splitter.load_sites(path)
        return decoder

    def prepare(self) -> Decoder:
        """So that what is wrong with the settings shows at once."""
        return self._decoder

    def read(self, path: Path, origin: Origin, summary: Summary) -> Iterator[Deliveries] | None:
        """None for a table. The readings' offsets are their lines, or 0. What cannot be read is in the summary."""
        may_be_json = re.match(rb"[\s\0\xef\xbb\xbf\xfe\xff]*[\[{]", opening := packed.opening(path, origin.name))
        if is_markup(opening):
            items: Iterator[tuple[int, Item]] | None = self._xml(path, origin)
        else:
            items = self._json(path, summary) if may_be_json else None
        if items is None:
            return None
        if self._settings.input.time_from_record:
            note_time(origin, summary)
        return self._readings(items, origin, summary)

    def _xml(self, path: Path, origin: Origin) -> Iterator[tuple[int, Item]]:
        with packed.limited(path, self._settings.files.max_document_bytes, origin.name) as read:
            document, wanted = Document(read), self._settings.input.readings_field
            try:
                yield from ((0, item) for item in self._decoder.splitter.in_xml(document))
            except BadMessageError:
                found = dict.fromkeys(re.findall(r"<(?:\w+:)?(\w[\w.-]{0,60})", document.head.decode(errors="replace")))
                problem = f"has no element {wanted!r}" if wanted else "is XML, but not DATEX II"
                raise InputError(
                    f"{problem}. Give --preset, or name the readings' element with --readings-field: see "
                    f"docs/sources.md. Its elements: {', '.join(islice(found, 20))}"
                ) from None

    def _json(self, path: Path, summary: Summary) -> Iterator[tuple[int, Item]] | None:
        encoding = lines.encoding_of(path, self._settings.files, summary)
        if not lines.is_json(lines.beginning(path, encoding)):
            return None
        bad: list[tuple[int, str]] = []
        items = self._json_items(lines.json_texts(path, encoding), bad)
        first = list(islice(items, _LOOKED_AT))
        return (
            self._reported(chain(first, items), bad, summary)
            if self._decoder.needs_paths(item for _, item in first)
            else None
        )

    def _json_items(self, texts: Iterable[tuple[int, str]], bad: list[tuple[int, str]]) -> Iterator[tuple[int, Item]]:
        has_items = False
        for line, text in texts:
            self._decoder.forget()
            try:
                parsed: Any = from_json(text, allow_inf_nan=True, cache_strings="keys")
                items, several = self._decoder.splitter.in_object(parsed)
            except (ValueError, BadMessageError) as error:
                bad.append((line, "not valid JSON" if isinstance(error, ValueError) else f"where {error.args[1]}"))
                if len(bad) > _LOOKED_AT and not has_items:
                    return
                continue
            has_items = True
            yield from ((0 if several and "\n" in text else line, item) for item in items)

    def _reported(
        self, items: Iterable[tuple[int, Item]], bad: list[tuple[int, str]], summary: Summary
    ) -> Iterator[tuple[int, Item]]:
        yield from items
        skipped = lines.Skipped(summary)
        for line, reason in bad:
            skipped.add(line, reason)

    def _readings(self, items: Iterable[tuple[int, Item]], origin: Origin, summary: Summary) -> Iterator[Deliveries]:
        rows, rejections, count, last = list[DecodedReading](), list[Rejection](), 0, 0
        time_path = " and ".join(each(self._settings.input.time_field))
        self._decoder.forget()
        for line, item in items:
            before = len(rows)
            self._decoder.read_item(Message(None, None, origin.time, line, False), 0, item, rows, rejections)
            count, last = count * (line == last) + len(rows) - before + len(rejections), line
            if count > MOST_READINGS:
                raise InputError(
                    f"{origin.name} has over {MOST_READINGS:,} readings in one document, which is the limit."
                )
            while rejections:
                _skip(rejections.pop(), time_path, summary)
            if len(rows) >= _AT_ONCE:
                yield Deliveries.of(rows)
                rows = []
        yield Deliveries.of(rows)


def _skip(rejection: Rejection, time_path: str, summary: Summary) -> None:
    """Under few reasons, though a detail may quote what it found."""
    detail = re.sub(r"^lane \d+: | \(and \d+ more lanes\)|^\d+ lanes; ", "", rejection.detail)
    detail = "the time does not fit input.time_format" if detail.startswith(("time data", "unconverted")) else detail
    if detail == f"there is no {time_path}":
        detail += " (see --time-column and --time-from-record)"
    is_new = f"where {detail}" not in summary.skipped
    reason = f"where {detail}" if not is_new or len(summary.skipped) < 30 else f"with the fault {rejection.reason}"
    places = np.full(rejection.readings, rejection.offset)
    summary.read += rejection.readings
    summary.skip(reason, summary.numbered(places) if rejection.offset else places)
