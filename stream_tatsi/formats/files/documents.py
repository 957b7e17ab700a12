"""The reader for documents, which are read as messages are: XML, and JSON that needs paths."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from stream_tatsi.errors import InputError
from stream_tatsi.formats import packed
from stream_tatsi.formats.files.containers import lines
from stream_tatsi.formats.files.origin import Origin, note_time
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.messages.decoder import Decoded, Decoder
from stream_tatsi.formats.messages.framed.shapes import BadMessageError
from stream_tatsi.formats.messages.rejections import Fault, Message
from stream_tatsi.formats.xml import sites
from stream_tatsi.formats.xml.parser import Document, is_markup
from stream_tatsi.settings import Settings
from stream_tatsi.settings.types import each

MOST_READINGS = 5_000_000  # One document may have this many.
_ITEMS_AT_ONCE = 5000
_ITEMS_LOOKED_AT = 200  # This many tell whether a JSON file is a table.
_MOST_REASONS = 30

Lined = tuple[int, Any]  # An item, after its line or 0.


def is_site_table(path: Path) -> bool:
    """Tell whether a file is a site table of DATEX II, with no measurements before it."""
    opening = packed.opening(path, path) if path.is_file() else b""
    return is_markup(opening) and sites.is_site_table(opening) and b"DataPublication" not in opening


class DocumentReader:
    """Reads one source's documents."""

    def __init__(self, settings: Settings, site_tables: Iterable[Path] = ()) -> None:
        self._settings = settings
        self._decoder = Decoder(settings, is_live=False)
        for path in site_tables:
            self._decoder.splitter.load_sites(path)

    def read(self, path: Path, origin: Origin, summary: Summary) -> Iterator[Decoded] | None:
        """Return None for a table. The readings' offsets are their lines, or 0. The summary has what was skipped."""
        opening = packed.opening(path, origin.name)
        if is_markup(opening):
            items: Iterator[Lined] | None = self._xml(path, origin)
        elif re.match(rb"[\s\0\xef\xbb\xbf\xfe\xff]*[\[{]", opening):
            items = self._json(path, summary)
        else:
            items = None
        if items is None:
            return None
        if self._settings.input.time_from_record:
            note_time(origin, summary)
        return self._decoded(items, origin, summary)

    def _xml(self, path: Path, origin: Origin) -> Iterator[Lined]:
        with packed.limited(path, self._settings.files.max_document_bytes, origin.name) as read:
            document = Document(read)
            try:
                yield from ((0, item) for item in self._decoder.splitter.in_xml(document))
            except BadMessageError:
                wanted = self._settings.input.readings_field
                problem = f"has no element {wanted!r}" if wanted else "is XML, but not DATEX II"
                found = dict.fromkeys(re.findall(r"<(?:\w+:)?(\w[\w.-]{0,60})", document.head.decode(errors="replace")))
                raise InputError(
                    f"{problem}. Give --preset, or name the readings' element with --readings-field: see "
                    f"docs/sources.md. Its elements: {', '.join(islice(found, 20))}"
                ) from None

    def _json(self, path: Path, summary: Summary) -> Iterator[Lined] | None:
        encoding = lines.encoding_of(path, self._settings.files, summary)
        if not lines.is_json(lines.beginning(path, encoding)):
            return None
        bad_lines: list[tuple[int, str]] = []
        items = self._json_items(path, encoding, bad_lines)
        first = list(islice(items, _ITEMS_LOOKED_AT))
        if not self._decoder.needs_paths(item for _, item in first):
            return None

        def all_items() -> Iterator[Lined]:
            yield from chain(first, items)
            skipped = lines.Skipped(summary)
            for line, reason in bad_lines:
                skipped.add(line, reason)

        return all_items()

    def _json_items(self, path: Path, encoding: str, bad_lines: list[tuple[int, str]]) -> Iterator[Lined]:
        has_items = False
        for document in lines.json_documents(path, encoding):
            try:
                items, several = self._decoder.splitter.in_object(document.parsed())
            except (ValueError, BadMessageError) as error:
                bad_lines.append(
                    (document.line, lines.NOT_JSON if isinstance(error, ValueError) else f"where {error.args[1]}")
                )
                if len(bad_lines) > _ITEMS_LOOKED_AT and not has_items:
                    return
                continue
            has_items = True
            line = 0 if several and "\n" in document.text else document.line
            yield from ((line, item) for item in items)

    def _decoded(self, items: Iterator[Lined], origin: Origin, summary: Summary) -> Iterator[Decoded]:
        in_document = 0
        last_line = None
        while part := list(islice(items, _ITEMS_AT_ONCE)):
            decoded = self._decoder.read(
                [Message(None, None, origin.time, line, [item], False, None) for line, item in part]
            )
            for fault in decoded.faults:
                self._skip(fault, part[fault.item][0], summary)
            is_one_document = part[0][0] == part[-1][0]
            in_document = in_document if is_one_document and part[0][0] == last_line else 0
            in_document += len(decoded.readings) + len(decoded.faults)
            last_line = part[-1][0]
            if in_document > MOST_READINGS:
                raise InputError(
                    f"{origin.name} has over {MOST_READINGS:,} readings in one document, which is the limit."
                )
            yield decoded

    def _skip(self, fault: Fault, line: int, summary: Summary) -> None:
        """Count a fault under one of few reasons, though its detail may quote what it found."""
        detail = re.sub(r"^\d+ lanes; ", "", fault.detail)
        if detail.startswith(("time data", "unconverted")):
            detail = "the time does not fit input.time_format"
        elif detail == f"there is no {' and '.join(each(self._settings.input.time_field))}":
            detail += " (see --time-column and --time-from-record)"
        reason = f"where {detail}"
        if reason not in summary.skipped and len(summary.skipped) >= _MOST_REASONS:
            reason = f"with the fault {fault.reason}"
        places = np.full(fault.readings, line)
        summary.read += fault.readings
        summary.skip(reason, summary.numbered(places) if line else places)
