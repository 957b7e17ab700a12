"""The rows that have been read, as compact columns, until all files are in."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stream_tatsi.engine.readings import USUAL_DETAILS, Readings
from stream_tatsi.numerics.arrays import Array
from stream_tatsi.numerics.memory import give_back

Columns = dict[str, Any]  # Each is an array, or one value that holds for every row.

# Beside the fields of `Readings`, a row has these. Its id is a code in `sensors`.
_OWN_TYPES: dict[str, type] = {
    "sensors": np.int32,
    "lines": np.uint32,
    "dates": np.int32,  # See `Stamps`.
    "offsets": np.int16,
    "mark_ends": np.bool_,
}
_TYPES = Readings.TYPES | _OWN_TYPES
_USUAL = USUAL_DETAILS | {"mark_ends": False}


def _compact(column: Any) -> Any:
    """Return one value in place of a column that has no other."""
    if not np.ndim(column) or not len(column):
        return column
    first = column[0]
    is_uniform = np.isnan(column).all() if first != first else (column == first).all()
    return first if is_uniform else column


def picked(columns: Mapping[str, Any], which: Array | slice) -> Columns:
    return {name: column[which] if np.ndim(column) else column for name, column in columns.items()}


class Rows:
    """Columns by name. One that is the same in every row takes no memory."""

    def __init__(self, size: int, columns: Columns) -> None:
        self.size = size
        self._columns: Columns = {}
        for name, column in (_USUAL | columns).items():
            self[name] = column

    def __getitem__(self, name: str) -> Array:
        """Return a column, which must not be changed."""
        column = self._columns[name]
        return np.asarray(column) if np.ndim(column) else np.broadcast_to(column, self.size)

    def __setitem__(self, name: str, column: Any) -> None:
        self._columns[name] = _compact(np.asarray(column, _TYPES[name])[()])

    def details(self) -> Columns:
        """Return the less usual fields of `Readings`."""
        return {name: self._columns[name] for name in USUAL_DETAILS}

    def keep(self, which: Array) -> None:
        """Keep some rows, by a mask or by their places. One column is done at a time, to save memory."""
        self.size = int(np.count_nonzero(which)) if which.dtype == np.bool_ else len(which)
        for name, column in self._columns.items():
            if np.ndim(column):
                self._columns[name] = column[which]

    @classmethod
    def joined(cls, parts: list["Rows"]) -> "Rows":
        """Put rows end to end. The parts are emptied on the way."""
        whole = cls(sum(part.size for part in parts), {})
        for name in list(parts[0]._columns):  # noqa: SLF001
            columns = [part._columns.pop(name) for part in parts]  # noqa: SLF001
            if not any(map(np.ndim, columns)) and not np.ndim(_compact(np.array(columns))):
                whole[name] = columns[0]
            else:
                sizes = (part.size for part in parts)
                whole[name] = np.concatenate(list(map(np.broadcast_to, columns, sizes)))
            del columns
            give_back()
        return whole
