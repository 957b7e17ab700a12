"""The columns of a table's first rows, and what each looks like."""

import difflib
import math
import re
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from stream_tatsi.engine.time.slots import DAY_MS
from stream_tatsi.errors import InputError
from stream_tatsi.formats import names
from stream_tatsi.formats.conditions import Condition
from stream_tatsi.formats.files.table import Table
from stream_tatsi.formats.numbers import BLANKS, number_in
from stream_tatsi.formats.times import TimeParser, TwoWayTimeError, Written, evident_order
from stream_tatsi.numerics.arrays import Array
from stream_tatsi.settings.measures import Measure
from stream_tatsi.settings.types import each

_PARSER = TimeParser(in_table=True)
_DAYS_THAT_CAN_BE = 50_000  # A date is no later than this many days after 1970.
_LOOKED_AT = 200  # different cells, for questions about how they are written
_EPOCH = r"(?:[6-9]\d{8}|[1-4]\d{9})(?:\d{3}){0,3}(?:\.\d+)?"  # 1989 to 2128, in seconds to nanoseconds
# Spreadsheets keep a bare time of day on a day in 1899 or 1904.
_CLOCK = r"(?:(?:1899|1900|1904)-\d\d-\d\d )?\d{1,2}(?::\d\d|\.\d\d(?!\d|\.\d{4})|\s*[aApP]\.?[mM]).{0,16}"


def written_time(cell: str) -> Written | None:
    """Read a cell that has a date which could exist. A number counts only if its digits spell a date."""
    if not re.search(r"\d\W+\w+\W+\d|^\d{8}(?:\d{4}|\d{6}|\D.*)?$|^[A-Za-z]{3}", cell[:128]):
        return None
    try:
        written = _PARSER.parse(cell)
        written = _PARSER.with_date(written, evident_order(written.two_way_date or "") or "dmy")
    except TwoWayTimeError:
        return Written(1)  # It is a time, and a later step asks what it means.
    except (ValueError, OverflowError):
        return None
    return (
        written
        if 0 <= written.ms < _DAYS_THAT_CAN_BE * DAY_MS and not (cell.isdigit() and written.offset == 0)
        else None
    )


def listed(columns: Iterable["Column | str"], last: str = ", ") -> str:
    texts = [repr(column if isinstance(column, str) else column.name)[:60] for column in columns]
    texts = texts if len(texts) <= 20 else [*texts[:20], "..."]
    return last.join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


class Column:
    def __init__(self, at: int, name: str, cells: Sequence[str]) -> None:
        self.at, self.name, self.cells = at, name, cells

    @cached_property
    def values(self) -> list[str]:
        """Each once, without those that mean "missing"."""
        return [cell for cell in dict.fromkeys(self.cells) if cell.lower() not in BLANKS]

    @cached_property
    def numbers(self) -> Array:
        """For each row; NaN where there is none."""
        known = {cell: number_in(cell) for cell in self.values}
        return np.array([known.get(cell, math.nan) for cell in self.cells])

    @cached_property
    def codes(self) -> Array:
        """For each row, a number that stands for its cell."""
        known: dict[str, int] = {}
        return np.array([known.setdefault(cell, len(known)) for cell in self.cells], np.int64)

    @cached_property
    def is_numeric(self) -> bool:
        return bool(np.isfinite(self.numbers).sum() >= 0.8 * self._filled)

    @cached_property
    def is_whole(self) -> bool:
        """Small whole numbers, as the parts of a time are."""
        whole = (self.numbers % 1 == 0) & (self.numbers >= 0) & (self.numbers < 1e6)
        return bool(whole.sum() > 0.9 * self._filled) and not self.is_clock

    @cached_property
    def highest(self) -> float:
        """But for a stray, such as a row of totals."""
        return float(np.nanquantile(self.numbers, 0.98, method="lower"))

    @cached_property
    def _filled(self) -> int:
        return sum(cell.lower() not in BLANKS for cell in self.cells)

    @cached_property
    def is_clock(self) -> bool:
        """Times of day, without dates."""
        dated = r"\d[-/]\w+[-/]\d|\d\.\d+\.\d{2,4}(?!\.)\b.*\d"
        cells = self.values[:_LOOKED_AT]
        bare = [c for c in cells if re.fullmatch(_CLOCK, c) and (c[4:5] == "-" or not re.search(dated, c))]
        return 2 * len(bare) > len(cells)

    @cached_property
    def is_dated(self) -> bool:
        cells = self.values[:_LOOKED_AT]
        return 2 * sum(bool(written_time(cell)) for cell in cells) > len(cells) or self._is_epoch()

    @cached_property
    def is_date_only(self) -> bool:
        parts = [found for cell in self.values[:_LOOKED_AT] if (found := written_time(cell))]
        return bool(parts) and not any(found.ms % DAY_MS for found in parts)

    def could_be(self, measure: Measure) -> bool:
        positive = self.numbers[self.numbers > 0]
        if not self.is_numeric or not len(positive):
            return False
        return bool((np.median(positive) >= 5 or measure.is_demand) and np.mean(positive > measure.highest_rate) < 0.1)

    def _is_epoch(self) -> bool:
        cells = self.values[:_LOOKED_AT]
        return sum(bool(re.fullmatch(_EPOCH, cell)) for cell in cells) > 0.9 * len(cells)


class Sample:
    """`source` is what messages call the table."""

    def __init__(self, source: str, table: Table, rows: list[list[str]] | None = None) -> None:
        rows = rows or table.sample
        self.source, self.table, self.rows = source, table, len(rows)
        cells = zip(*rows, strict=True) if rows else [()] * len(table.header)
        self.columns = [Column(at, name, own) for at, (name, own) in enumerate(zip(table.header, cells, strict=True))]

    def with_name(self, name: str) -> list[Column]:
        found, key = [column for column in self.columns if column.name == name.strip()], names.plain(name)
        return found or [column for column in self.columns if key and names.plain(column.name) == key]

    def named(self, name: str, flag: str) -> Column:
        found = self.with_name(name)
        if not found and name.strip().isdecimal() and 0 < int(name[:9]) <= len(self.columns):
            return self.columns[int(name) - 1]
        if len(found) > 1:
            raise InputError(f"{self.source} has {len(found)} columns called {name!r} ({flag}). Give its number.")
        if not found:
            close = difflib.get_close_matches(name, self.table.header[:1000], n=1) if self.table.has_header else None
            hint = f"Did you mean {close[0]!r}?" if close else self.shown
            raise InputError(f"{self.source} has no column {name!r} ({flag}). {hint}")
        return found[0]

    def where(self, checks: list[tuple[int, Condition]]) -> "Sample":
        """Of the rows that meet these conditions, if any do."""
        rows = self.table.sample
        for at, condition in checks:
            passing = {cell for cell in set(self.columns[at].cells) if condition.holds(cell)}
            rows = [row for row in rows if row[at] in passing]
        return Sample(self.source, self.table, rows) if checks else self

    def given(self, role: str, wanted: str | list[str] | None) -> list[Column]:
        return [self.named(name, f"--{role}-column") for name in each(wanted)]

    def called(self, role: str) -> list[Column]:
        return [self.columns[at] for at in names.matches(role, self.table.header)]

    def only(self, role: str, found: list[Column]) -> list[Column]:
        if len(found) > 1:
            raise InputError(
                f"{self.source} has several likely {role} columns: {listed(found)}. Choose with --{role}-column."
            )
        return found

    def ask(self, role: str, extra: str = "") -> InputError:
        return InputError(
            f"Cannot tell which column of {self.source} holds the {role}. Name it with --{role}-column{extra}. "
            f"{self.shown}"
        )

    @property
    def shown(self) -> str:
        if self.table.has_header:
            return f"Its header: {listed(self.columns)}."
        first = [cell for row in self.table.sample[:1] for cell in row[:14]]
        return (
            f"It has no header, so give columns by their numbers from 1 to {len(self.columns)}, or a --preset such as "
            f"pems-raw or pems-5min. Its first row: {listed(first)}."
        )

    def distinct(self, columns: Iterable[Column]) -> int:
        """How many different rows there are, in these columns."""
        return len(set(zip(*(column.cells for column in columns), strict=True))) or min(self.rows, 1)
