"""A table's cells as numbers, by the rule in `formats/numbers.py`. Typed columns are numbers already."""

from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_tatsi.errors import AmbiguousInputError
from stream_tatsi.formats.files.table import Table, mapped
from stream_tatsi.formats.numbers import BLANKS, DecimalMark, TwoWayNumberError, decimal_mark_of, number_in
from stream_tatsi.numerics.arrays import Array, Bools


class Numbers(NamedTuple):
    """A column of numbers, with NaN where a cell has none."""

    values: Array
    is_text: Bools  # Whether a cell has something that is neither a number nor a usual way to leave one out.


def numbers_in(cells: pl.Series, decimal_mark: DecimalMark | None = None) -> Numbers:
    """`cells` are typed numbers, or text without spaces around it."""
    values = cells.cast(pl.Float64, strict=False).to_numpy(writable=True)
    values[np.isinf(values)] = np.nan
    is_text = np.zeros(len(values), np.bool_)
    if cells.dtype != pl.String:
        return Numbers(values, is_text)

    # Polars has read the plain numbers as the rule does, unless a point may separate thousands.
    is_left = np.isnan(values) & (cells != "").to_numpy()
    if decimal_mark == ",":
        is_left |= cells.str.contains(".", literal=True).to_numpy()
    if is_left.any():
        left = cells.filter(is_left)
        values[is_left] = mapped(left, partial(number_in, decimal_mark=decimal_mark), pl.Float64).to_numpy()
        is_text[is_left] = np.isnan(values[is_left]) & ~left.str.to_lowercase().is_in(list(BLANKS)).to_numpy()
    return Numbers(values, is_text)


class CountReader:
    """Reads one table's counts, which may have marks between their thousands."""

    def __init__(self, table: Table, name: str, decimal_mark: DecimalMark | None) -> None:
        self._table = table
        self._name = name
        self._decimal_mark = decimal_mark

    def read(self, cells: pl.Series) -> Numbers:
        if self._decimal_mark is None and cells.dtype == pl.String:
            self._decimal_mark = self._mark_of(cells)
        return numbers_in(cells, self._decimal_mark)

    def _mark_of(self, cells: pl.Series) -> DecimalMark | None:
        try:
            return decimal_mark_of(cells.unique(maintain_order=True).to_list(), self._table.separator)
        except TwoWayNumberError as error:
            if self._table.decimal_mark is not None:
                return self._table.decimal_mark
            text = error.args[0]
            whole, mark, rest = text[:-4], text[-4], text[-3:]
            other = "," if mark == "." else "."
            raise AmbiguousInputError(
                f"Cannot tell whether {text} in {self._name!r} is {whole}{rest} vehicles, or has three decimals. "
                f"Give --decimal-mark '{other}' for the first, or --decimal-mark '{mark}' for the second."
            ) from None
