"""What every tabular format is reduced to: a header, a sample of rows, and chunks of text cells."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import polars as pl

from stream_tatsi.numerics.arrays import Array

MISSING = ["", "na", "n/a", "nan", "null", "none", "nil", "missing", "-", "--", "–", "—", "?", ".",  # noqa: RUF001
           "#n/a", "#na", "<na>", "n.a.", "\\n", "#value!", "#div/0!", "#null!", "inf", "-inf", "infinity"]  # fmt: skip
CHUNK_CELLS = 600_000
_SAMPLE_CELLS, _MOST_SAMPLE_ROWS = 200_000, 20_000

Groups = list[list[int]]  # of columns
Chunks = Iterator[tuple[list[pl.Series], Array]]  # each group's columns end to end, and each row's line
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    header: list[str]  # the columns' positions from 1, where the file has none
    sample: list[list[str]]  # the first rows, as wide as the header
    chunks: Callable[[Groups], Chunks]
    has_header: bool = True


def sample_size(width: int) -> int:
    """Rows enough to see several times and several sensors, whichever the file is sorted by."""
    return min(max(_SAMPLE_CELLS // max(width, 1), 4), _MOST_SAMPLE_ROWS)


def positions(width: int) -> list[str]:
    return [str(number) for number in range(1, width + 1)]


def fitted(row: list[str], width: int) -> list[str]:
    return [cell.strip() for cell in row[:width]] + [""] * (width - len(row))


def row_chunks(rows: Iterable[Row], width: int, groups: Groups) -> Chunks:
    """Rows exist as Python objects only a chunk at a time."""
    rows = iter(rows)
    while part := list(islice(rows, max(CHUNK_CELLS // 4 // width, 1))):
        columns = [pl.Series([row[at] for at in group for _, row in part], dtype=pl.String) for group in groups]
        yield columns, np.array([line for line, _ in part], np.int64)


def frame_rows(frame: pl.DataFrame, count: int) -> list[list[str]]:
    columns = [as_text(column).to_list() for column in frame.head(count)]
    return [[cell.strip() for cell in row] for row in zip(*columns, strict=True)]


def frame_table(frame: pl.LazyFrame, first_line: int = 1) -> Table:
    header = frame.collect_schema().names()

    def chunks(groups: Groups) -> Chunks:
        wanted = [at for group in groups for at in group]
        columns = frame.select(pl.nth(at).alias(str(n)) for n, at in enumerate(wanted))
        size, rows = max(CHUNK_CELLS // len(wanted), 64), frame.select(pl.len()).collect().item()
        for start in range(0, rows, size):
            texts = map(as_text, part := columns.slice(start, size).collect())
            yield [pl.concat(islice(texts, len(group))) for group in groups], first_line + start + np.arange(len(part))

    sample = frame_rows(frame.head(count := sample_size(len(header))).collect(), count)
    return Table(header, [row for row in sample if any(row)], chunks)


def as_text(column: pl.Series) -> pl.Series:
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Duration, pl.Object):
        return pl.repeat("?", len(column), eager=True)
    text = column.cast(pl.String).fill_null("")
    return text.str.strip_suffix(".0") if column.dtype.is_float() else text
