"""A table of nothing but speeds, whose axes the user has stated."""

from pathlib import Path

import numpy as np

from stream_tatsi.errors import InputError
from stream_tatsi.formats import names
from stream_tatsi.formats.files.cells import CountReader, numbers_in
from stream_tatsi.formats.files.containers.tensors import Tensor, arranged, axes_of, check_size
from stream_tatsi.formats.files.summary import Summary, not_a_number
from stream_tatsi.formats.files.table import Table, as_text
from stream_tatsi.formats.numbers import BLANKS, number_in
from stream_tatsi.numerics.arrays import Array
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import FLOW

_NO_SPEED_ABOVE = 1000


def is_matrix(table: Table, settings: Settings) -> bool:
    """The axes may have been meant for other files, so a table with times of its own stays a table."""
    named = names.matches(names.TIME, table.header[:50]) or names.matches(settings.input.chosen, table.header[:50])
    cells = [cell for row in [table.header, *table.sample[:5]] for cell in row[:50] if not cell.isdecimal()]
    return (settings.files.axes or "").count(",") == 1 and not named and not any(map(names.looks_like_time, cells))


def _are_labels(cells: list[str]) -> bool:
    """Words, numbers that count up, or whole numbers that differ and are mostly too large for speeds."""
    cells = cells[1:] if cells[0] == "" else cells
    numbers = np.array(list(map(number_in, cells)))
    words = [
        cell for cell, number in zip(cells, numbers, strict=True) if np.isnan(number) and cell.lower() not in BLANKS
    ]
    if 2 * len(words) > len(cells):
        return True
    if len(set(cells)) < len(cells) or not cells or (numbers % 1 != 0).any():
        return False
    counting = len(cells) > (2 if numbers[0] in (0, 1) else 5) and bool((np.diff(numbers) == 1).all())
    return counting or bool(np.median(numbers) > _NO_SPEED_ABOVE / 4)


def as_tensor(path: Path, table: Table, settings: Settings, summary: Summary) -> Tensor:
    axes = axes_of(path, (len(table.sample), len(table.header)), settings.files.axes or "")
    rows = table.sample if not table.has_header else [table.header, *table.sample]
    if len(rows) < 2 and table.has_header:
        raise InputError(f"{path} has no rows of speeds.")
    top = table.has_header or _are_labels(rows[0])
    side = len(rows) > top + 1 and _are_labels([row[0] for row in rows[top:]])
    width, parts, firsts = len(table.header) - side, list[Array](), list[str]()
    read = (
        CountReader(table, path.name, settings.input.decimal_mark).read if settings.input.chosen == FLOW else numbers_in
    )
    for (first, cells), lines in table.chunks([[0], list(range(side, side + width))]):
        numbers, wrong = read(cells if cells.dtype.is_numeric() else as_text(cells))
        summary.read += int(wrong.sum())
        summary.skip(not_a_number(settings.input.chosen), summary.numbered(np.tile(lines, width)[wrong]))
        parts.append(numbers.astype(np.float32).reshape(width, -1).T)
        firsts += as_text(first).to_list()
        check_size(path, (len(firsts), width))
    skipped = top and not table.has_header
    speeds, firsts = np.concatenate(parts)[skipped:], firsts[skipped:]
    for wanted, what in ((top, "row"), (side, "column")):
        if wanted:
            summary.note(f"The first {what} of the matrix holds labels, not speeds.")
    labels = (firsts if side else None) if axes[0] == "sensor" else (rows[0][side:] if top else None)
    if labels and len(named := [label for label in labels if label]) > len(set(named)):
        raise InputError(f"{path} has several sensors of one name. Is --axes right?")
    return arranged(path, speeds, axes, settings, ids=labels)
