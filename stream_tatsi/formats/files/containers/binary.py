"""Parquet and xlsx."""

from dataclasses import replace
from pathlib import Path

import fastexcel
import polars as pl

from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.containers.header import find_top
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.files.table import Table, frame_rows, frame_table, positions


def open_parquet(path: Path) -> Table:
    return frame_table(pl.scan_parquet(path, glob=False))


def open_workbook(path: Path, sheet: str | None, given: list[str], summary: Summary) -> Table:
    book = fastexcel.read_excel(path)
    if sheet is not None and sheet not in book.sheet_names:
        raise InputError(f"{path} has no sheet {sheet!r}. Its sheets: {', '.join(book.sheet_names)}.")
    tables = {}
    for name in book.sheet_names if sheet is None else [sheet]:
        frame = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
        if (top := find_top(frame_rows(frame, 200), given)).score[0] > 0:
            tables[name] = frame, top
    found = {name: (frame, top) for name, (frame, top) in tables.items() if top.score[1] > 0} or tables
    if len(found) != 1:
        names = ", ".join(found or book.sheet_names)
        problem = "several sheets that look like readings" if found else "no sheet with a header and readings"
        raise InputError(f"{path} has {problem} ({names}). Choose one with --sheet.")
    name, (frame, top) = found.popitem()
    if len(book.sheet_names) > 1:
        summary.note(f"Read the sheet {name!r}.")
    header = frame_rows(frame[top.row :], 1)[0] if top.is_header else positions(frame.width)
    first = top.row + top.is_header
    return replace(frame_table(frame[first:].lazy(), first + 1), header=header, has_header=top.is_header)
