"""Delimited text."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from stream_tatsi.errors import InputError
from stream_tatsi.formats import packed
from stream_tatsi.formats.files.containers.header import Top, find_top
from stream_tatsi.formats.files.containers.json_rows import open_json
from stream_tatsi.formats.files.containers.lines import Skipped, beginning, encoding_of, is_json, lines_of
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.files.table import Row, Table, fitted, positions, row_chunks, sample_size
from stream_tatsi.formats.xml.parser import is_markup
from stream_tatsi.settings import FileSettings

MAX_COLUMNS = 1_000_000


def open_text(path: Path, settings: FileSettings, given: list[str], summary: Summary) -> Table:
    if is_markup(packed.opening(path, path)):
        raise InputError(f"{path} is XML or HTML, where a table is needed. Convert it to CSV first.")
    encoding = encoding_of(path, settings, summary)
    if not (opening := beginning(path, encoding)):
        raise InputError(f"{path} is empty.")
    if opening.count("\0") > len(opening) // 4:
        raise InputError(f"{path} seems to be UTF-16 with no byte-order mark. Give --encoding utf-16-le or utf-16-be.")
    if re.match(r"(?:(?:```|//|/\*|#).*\n\s*)+[\[{]\s*[\"{]", opening):
        raise InputError(f"{path} is JSON under a comment or a code fence. Remove that.")
    if is_json(opening):
        return open_json(path, encoding, given, summary)
    return _open_delimited(path, encoding, settings, given, summary)


def _first_lines(path: Path, encoding: str) -> list[str]:
    lines, size = list[str](), 0
    for line in islice(lines_of(path, encoding), 200):
        lines.append(line)
        if (size := size + len(line)) > 2**20 and len(lines) > 2:
            break
    return lines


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
    skipped = Skipped(summary)

    def data() -> Iterator[Row]:
        reader = csv.reader(lines_of(path, encoding), delimiter=delimiter, skipinitialspace=True)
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
    return Table(header, sample, lambda groups: row_chunks(data(), width, groups), top.is_header, delimiter)
