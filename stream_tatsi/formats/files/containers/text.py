"""Delimited text and JSON Lines, in any usual encoding, plain or gzipped."""

import codecs
import csv
import gzip
import io
import json
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.containers.header import Top, find_top
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.files.table import Row, Table, fitted, positions, row_chunks, sample_size
from stream_tatsi.settings import FileSettings

MAX_LINE = 16 * 2**20
MAX_COLUMNS = 1_000_000
MAX_JSON_ARRAY = 256 * 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_JSON = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)  # ids stay as written


def _bytes(path: Path) -> IO[bytes] | gzip.GzipFile:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.GzipFile(path) if zipped else path.open("rb")


def _encoding(path: Path, settings: FileSettings, summary: Summary) -> str:
    with _bytes(path) as file:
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


def _lines(path: Path, encoding: str, longest: int = MAX_LINE) -> Iterator[str]:
    with io.TextIOWrapper(_bytes(path), encoding, newline="") as file:
        try:
            while line := file.readline(longest):
                if len(line) == longest:
                    raise InputError(f"{path} has a line of over {longest // 2**20} MiB, which is the limit.")
                yield line
        except UnicodeError:
            raise InputError(f"{path} is not {encoding} text. Name its encoding with --encoding.") from None


def open_text(path: Path, settings: FileSettings, given: list[str], summary: Summary) -> Table:
    encoding = _encoding(path, settings, summary)
    with io.TextIOWrapper(_bytes(path), encoding, errors="replace") as file:
        opening = file.read(4096).lstrip()
    if not opening:
        raise InputError(f"{path} is empty.")
    if re.match(r"<[?!]|<[\w:-]+[\s>].*(</|/>)", opening, re.S):
        raise InputError(f"{path} is XML or HTML, which cannot be read. Convert it to CSV or JSON Lines first.")
    if opening.startswith("{") or re.match(r"\[\s*\{", opening):
        return _open_json(path, encoding, opening[0] == "[", summary)
    return _open_delimited(path, encoding, settings, given, summary)


def _first_lines(path: Path, encoding: str) -> list[str]:
    lines, size = list[str](), 0
    for line in islice(_lines(path, encoding), 200):
        lines.append(line)
        if (size := size + len(line)) > 2**20 and len(lines) > 2:
            break
    return lines


class _Skipped:
    """Reports a line once, however often the file is gone through."""

    def __init__(self, summary: Summary) -> None:
        self._summary, self._last = summary, 0

    def add(self, line: int, reason: str) -> None:
        if line > self._last:
            self._summary.read, self._last = self._summary.read + 1, line
            self._summary.skip(reason, self._summary.numbered(np.array([line])))


def _open_delimited(path: Path, encoding: str, settings: FileSettings, given: list[str], summary: Summary) -> Table:
    first = _first_lines(path, encoding)
    chosen = {"tab": "\t", "space": " ", "\\t": "\t"}.get(settings.delimiter or "", settings.delimiter)
    if chosen and (len(chosen) != 1 or chosen in '"\r\n'):
        raise InputError("--delimiter must be one character, or the word tab or space.")
    trials: list[tuple[Top, str, list[list[str]]]] = []
    for mark in chosen or ",;\t| ":
        try:
            rows = list(csv.reader(first, delimiter=mark, skipinitialspace=True))
        except csv.Error:
            continue
        if mark != " " or chosen or all(top.score[0] < 1 for top, _, _ in trials):
            trials.append((find_top(rows, given), mark, rows))
    if not trials:
        raise InputError(f"{path} is not a table that can be read. See docs/files.md for the formats.")
    top, delimiter, rows = max(trials, key=lambda trial: trial[0].score)
    header = [name.strip() for name in rows[top.row]] if top.is_header else positions(max(map(len, rows[top.row :])))
    if (width := len(header)) > MAX_COLUMNS:
        raise InputError(f"{path} has {width:,} columns, and the limit is {MAX_COLUMNS:,}.")
    skipped = _Skipped(summary)

    def data() -> Iterator[Row]:
        reader = csv.reader(_lines(path, encoding), delimiter=delimiter, skipinitialspace=True)
        line = 0
        try:
            for _ in islice(reader, top.row + top.is_header):
                line = reader.line_num
            for row in reader:
                start, line = line + 1, reader.line_num
                if line > start + 20:
                    raise csv.Error("a quoted field runs on for many lines")
                if len(row) == width:
                    yield start, row
                elif len(row) > width and "".join(row[width:]).strip():
                    skipped.add(start, f"with more fields than the {'header' if top.is_header else 'first rows'}")
                elif row:
                    yield start, fitted(row, width)
        except csv.Error as error:
            raise InputError(f"{path}, after line {line}: {error}. Look for an unclosed quote.") from None

    filled = (row for _, row in data() if "".join(row).strip())
    sample = [[cell.strip().strip("\0") for cell in row] for row in islice(filled, sample_size(width))]
    return Table(header, sample, lambda groups: row_chunks(data(), width, groups), top.is_header)


def _flat(item: Any, prefix: str = "") -> dict[str, str]:
    """Nested fields under dotted names."""
    if not isinstance(item, dict | list):
        return {prefix[:-1]: item if isinstance(item, str) else "" if item is None else json.dumps(item)}
    flat: dict[str, str] = {}
    for key, value in item.items() if isinstance(item, dict) else enumerate(item):
        flat.update(_flat(value, f"{prefix}{key}."))
    return flat


def _open_json(path: Path, encoding: str, array: bool, summary: Summary) -> Table:
    def texts() -> Iterator[str]:
        lines = _lines(path, encoding, MAX_JSON_ARRAY if array else MAX_LINE)
        first = next(lines)
        if not array or first.rstrip().endswith("]"):
            yield first
            yield from lines
            return
        whole = io.StringIO(first)  # one array laid out over many lines
        whole.seek(0, io.SEEK_END)
        for line in lines:
            if whole.tell() + whole.write(line) > MAX_JSON_ARRAY:
                raise InputError(f"{path} is one JSON array of over 256 MiB. Save it as JSON Lines.")
        yield whole.getvalue()

    skipped = _Skipped(summary)

    def objects() -> Iterator[tuple[int, dict[str, str]]]:
        for line, text in enumerate(texts(), 1):
            try:
                parsed = _JSON.decode(text.rstrip().removesuffix(",")) if text.strip() else []
                items = [_flat(item) for item in (parsed if isinstance(parsed, list) else [parsed])]
            except (ValueError, RecursionError):
                items = []
                skipped.add(line, "not valid JSON")
            yield from ((line, item) for item in items)

    first = [item for _, item in islice(objects(), 5000)]
    header = list(dict.fromkeys(name for item in first for name in item))
    if not header:
        raise InputError(f"{path} is not JSON Lines, with one object on each line.")

    def data() -> Iterator[Row]:
        return ((line, [item.get(name, "") for name in header]) for line, item in objects())

    sample = [[item.get(name, "").strip() for name in header] for item in first[: sample_size(len(header))]]
    return Table(header, sample, lambda groups: row_chunks(data(), len(header), groups))
