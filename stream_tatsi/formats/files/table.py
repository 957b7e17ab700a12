"""What every tabular format is reduced to: a header, a sample of rows as text, and chunks of columns."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import polars as pl

from stream_tatsi.formats.numbers import DecimalMark
from stream_tatsi.numerics.arrays import Array

CHUNK_CELLS = 600_000
_SAMPLE_CELLS = 200_000
_MOST_SAMPLE_ROWS = 20_000

Groups = list[list[int]]  # Groups of columns, by their positions.
Chunks = Iterator[tuple[list[pl.Series], Array]]  # Each group's columns end to end, and each row's line.
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """A table of any format. Where the format has numbers and times of its own, its chunks keep those types."""

    header: list[str]  # Where the file has none, these are the columns' positions from 1.
    sample: list[list[str]]  # The first rows, as wide as the header.
    chunks: Callable[[Groups], Chunks]
    has_header: bool = True
    separator: str | None = None  # Between the fields of a text file.
    decimal_mark: DecimalMark | None = None  # Of a format that has numbers, for where they have been turned into text.


def sample_size(width: int) -> int:
    """Choose enough rows to see several times and several sensors, whichever the file is sorted by."""
    return min(max(_SAMPLE_CELLS // max(width, 1), 4), _MOST_SAMPLE_ROWS)


def positions(width: int) -> list[str]:
    return [str(number) for number in range(1, width + 1)]


def fitted(row: list[str], width: int) -> list[str]:
    return [cell.strip() for cell in row[:width]] + [""] * (width - len(row))


def rows_at_once(width: int) -> int:
    """Rows exist as Python objects only so many at a time."""
    return max(CHUNK_CELLS // 4 // width, 1)


def row_chunks(rows: Iterable[Row], width: int, groups: Groups) -> Chunks:
    rows = iter(rows)
    while part := list(islice(rows, rows_at_once(width))):
        columns = [pl.Series([row[at] for at in group for _, row in part], dtype=pl.String) for group in groups]
        yield columns, np.array([line for line, _ in part], np.int64)


def frame_rows(frame: pl.DataFrame, count: int) -> list[list[str]]:
    columns = [as_text(column).to_list() for column in frame.head(count)]
    return [list(row) for row in zip(*columns, strict=True)]


def frame_table(frame: pl.LazyFrame, first_line: int = 1) -> Table:
    header = frame.collect_schema().names()

    def chunks(groups: Groups) -> Chunks:
        wanted = [at for group in groups for at in group]
        selected = frame.select(pl.nth(at).alias(str(number)) for number, at in enumerate(wanted))
        size = max(CHUNK_CELLS // len(wanted), 64)
        for start in range(0, frame.select(pl.len()).collect().item(), size):
            part = selected.slice(start, size).collect()
            columns = iter(part)
            joined = [_end_to_end(list(islice(columns, len(group)))) for group in groups]
            yield joined, first_line + start + np.arange(len(part))

    count = sample_size(len(header))
    sample = frame_rows(frame.head(count).collect(), count)
    return Table(header, [row for row in sample if any(row)], chunks, decimal_mark=".")


def _end_to_end(columns: list[pl.Series]) -> pl.Series:
    if len(columns) == 1:
        return columns[0]
    if all(column.dtype.is_numeric() or column.dtype == pl.Null for column in columns):
        return pl.concat(column.cast(pl.Float64) for column in columns)
    return pl.concat(map(as_text, columns))


def as_text(column: pl.Series) -> pl.Series:
    """Write any column's cells as a text file would have them, without spaces around them."""
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
        return pl.repeat("?", len(column), eager=True)
    if column.dtype == pl.Duration:
        column = column.dt.total_seconds()
    text = column.cast(pl.String).fill_null("")
    if column.dtype.is_float():
        return text.str.strip_suffix(".0")
    return text if column.dtype.is_integer() else text.str.strip_chars().str.strip_chars("\0")


def mapped(column: pl.Series, function: Callable[[str], object], dtype: type[pl.DataType]) -> pl.Series:
    """Apply a Python function once to each different text in a column."""
    distinct = column.drop_nulls().unique(maintain_order=True)
    if distinct.is_empty():
        return pl.repeat(None, len(column), dtype=dtype, eager=True)
    values = pl.Series([function(value) for value in distinct.to_list()], dtype=dtype)
    return column.replace_strict(distinct, values, default=None, return_dtype=dtype)
