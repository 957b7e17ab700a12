"""A text file's lines, in any usual encoding, plain or gzipped."""

import codecs
import io
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
from pydantic_core import from_json

from stream_tatsi.errors import CutShortError, InputError
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.packed import unpacked
from stream_tatsi.settings import FileSettings

MAX_LINE = 16 * 2**20
MAX_JSON = 256 * 2**20
_MOST_OBJECTS = 10_000_000  # and arrays, in one JSON document
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def encoding_of(path: Path, settings: FileSettings, summary: Summary) -> str:
    with unpacked(path) as file:
        block = file.read(2**20)
        if marked := next((name for mark, name in _MARKS.items() if block.startswith(mark)), None):
            return marked
        if settings.encoding:
            try:
                io.TextIOWrapper(io.BytesIO(), settings.encoding)
            except LookupError:
                raise InputError(f"--encoding {settings.encoding} is not known; try cp1252 or utf-8.") from None
            return settings.encoding
        if block[:400].count(0) > len(block[:400]) // 4:
            return "utf-16-le" if block[1:400:2].count(0) > block[:400:2].count(0) else "utf-16-be"
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = file.read(2**20)
        except UnicodeDecodeError:
            # Western text has its accents one or two at a time. Anything else would be a blind guess.
            if found := re.search(rb"[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]|[\x80-\xbf]{2}", block):
                shown = block[max(found.start() - 10, 0) : found.end() + 10]
                raise InputError(
                    f"{path} is not all UTF-8, near {shown!r}. Name its encoding with --encoding, such as cp1251."
                ) from None
            summary.note("The text is not UTF-8; read as Windows-1252 (--encoding names another).")
            return "cp1252"
    return "utf-8"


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


def json_texts(path: Path, encoding: str) -> Iterator[tuple[int, str]]:
    """Each document with its line: one on each, or one that is laid out over them all."""
    lines = ((line, text) for line, text in enumerate(lines_of(path, encoding, MAX_JSON), 1) if text.strip())
    line, first = next(lines)
    is_open = first.count("{") + first.count("[") > first.count("}") + first.count("]")
    if not (is_open and (first.lstrip()[0] == "[" or first.rstrip()[-1] in "{[,")):
        yield from (
            (line, _sized(text.rstrip().removesuffix(","), path)) for line, text in chain([(line, first)], lines)
        )
        return
    (whole := io.StringIO()).write(first)
    for _, text in lines:
        if whole.tell() + whole.write(text) > MAX_JSON:
            raise InputError(f"{path} is one JSON document of over 256 MiB. Save it as JSON Lines.")
    yield line, _sized(whole.getvalue(), path)


def not_json(path: Path, encoding: str) -> InputError:
    """For a file in which no document could be read."""
    try:
        from_json(next(json_texts(path, encoding))[1])
    except ValueError as error:
        is_cut = str(error).startswith("EOF")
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
