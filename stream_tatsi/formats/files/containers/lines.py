"""A text file's lines, in any usual encoding, compressed or not."""

import codecs
import io
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer
import numpy as np

from stream_tatsi.errors import CutShortError, InputError
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.json_text import is_cut_short, parse_json
from stream_tatsi.formats.packed import unpacked
from stream_tatsi.settings import FileSettings

MAX_LINE = 16 * 2**20
MAX_JSON = 256 * 2**20
_MOST_OBJECTS = 10_000_000  # and arrays, in one JSON document
NOT_JSON = "not valid JSON"

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]  # These are recognised, in this order.
_WIDE_WITHOUT_MARK = ["utf_16_le", "utf_16_be"]  # Any bytes are valid in these, but a table in them has NULs.
_BLOCK_BYTES = 2**20


def encoding_of(path: Path, settings: FileSettings, summary: Summary) -> str:
    """Return the encoding that the user names, or else the one that the file's first bytes beyond ASCII fit."""
    if settings.encoding:
        try:
            io.TextIOWrapper(io.BytesIO(), settings.encoding)
        except LookupError:
            raise InputError(f"--encoding {settings.encoding} is not known; try cp1252 or utf-8.") from None
        return "utf-8-sig" if codecs.lookup(settings.encoding).name == "utf-8" else settings.encoding
    with unpacked(path) as file:
        while (block := file.read(_BLOCK_BYTES)).isascii() and block:
            pass
        if b"\0" not in block[:4]:
            block += file.readline(MAX_LINE)  # The block must not end within a character.
    possible = _ENCODINGS + (_WIDE_WITHOUT_MARK if b"\0" in block[:4] else [])
    matches = charset_normalizer.from_bytes(block, cp_isolation=possible)
    found = next((name for name in possible if any(name in one.could_be_from_charset for one in matches)), None)
    if found is None:
        raise InputError(f"{path} is not UTF-8 or Windows-1252. Name its encoding with --encoding, such as cp1251.")
    if found == "cp1252":
        summary.note("The text is not UTF-8; read as Windows-1252 (--encoding names another).")
    return "utf-8-sig" if found == "utf_8" else found


def lines_of(path: Path, encoding: str, longest: int = MAX_LINE) -> Iterator[str]:
    with unpacked(path) as data, io.TextIOWrapper(data, encoding, newline="") as file:
        try:
            while line := file.readline(longest):
                if len(line) == longest:
                    raise InputError(f"{path} has a line of over {longest // 2**20} MiB, which is the limit.")
                yield line
        except UnicodeError:
            raise InputError(f"{path} is not {encoding} text. Name its encoding with --encoding.") from None


def beginning(path: Path, encoding: str) -> str:
    with unpacked(path) as data, io.TextIOWrapper(data, encoding, errors="replace") as file:
        return file.read(4096).lstrip()


def is_json(beginning: str) -> bool:
    return bool(re.match(r"\{|\[\s*[{\]]|\[$", beginning))


def _sized(text: str, path: Path) -> str:
    if len(text) > _MOST_OBJECTS and text.count("{") + text.count("[") > _MOST_OBJECTS:
        raise InputError(f"{path} has over {_MOST_OBJECTS:,} objects in one JSON document. Save it as JSON Lines.")
    return text


class JsonDocument(NamedTuple):
    line: int
    text: str

    def parsed(self) -> Any:
        """Raises ValueError if it is not JSON."""
        return parse_json(self.text)


def json_documents(path: Path, encoding: str) -> Iterator[JsonDocument]:
    """Give the document on each line, or the one that is laid out over them all."""
    lines = ((line, text) for line, text in enumerate(lines_of(path, encoding, MAX_JSON), 1) if text.strip())
    line, first = next(lines)
    is_open = first.count("{") + first.count("[") > first.count("}") + first.count("]")
    if not (is_open and (first.lstrip()[0] == "[" or first.rstrip()[-1] in "{[,")):
        for number, text in chain([(line, first)], lines):
            yield JsonDocument(number, _sized(text.rstrip().removesuffix(","), path))
        return
    (whole := io.StringIO()).write(first)
    for _, text in lines:
        if whole.tell() + whole.write(text) > MAX_JSON:
            raise InputError(f"{path} is one JSON document of over 256 MiB. Save it as JSON Lines.")
    yield JsonDocument(line, _sized(whole.getvalue(), path))


def not_json(path: Path, encoding: str) -> InputError:
    """For a file in which no document could be read."""
    try:
        next(json_documents(path, encoding)).parsed()
    except ValueError as error:
        is_cut = is_cut_short(error)
        return CutShortError(f"{path} is cut short.") if is_cut else InputError(f"{path} is not JSON: {error}.")
    return InputError(f"{path} holds no rows.")


class Skipped:
    """Reports a line once, however often the file is gone through."""

    def __init__(self, summary: Summary) -> None:
        self._summary, self._last = summary, 0

    def add(self, line: int, reason: str) -> None:
        if line > self._last:
            self._summary.read, self._last = self._summary.read + 1, line
            self._summary.skip(reason, self._summary.numbered(np.array([line])))
