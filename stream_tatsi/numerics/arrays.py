"""Array types and small helpers that every layer shares."""

from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_tatsi.errors import DamagedCheckpointError

Array = NDArray[Any]
Floats = NDArray[np.float32]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Record = Any  # a row of a structured array. Kernels reach its fields as attributes, and Python by key.

# Saved state: nested dicts and lists whose leaves are arrays or JSON values.
State = dict[str, Any]

NEVER = np.iinfo(np.int64).min // 2  # the slot of something that has not happened; safe to subtract from


def resized(array: Array, size: int, fill: float, axis: int = 0) -> Array:
    """A copy with `size` entries along `axis`, cut short or padded with `fill`."""
    shape = list(array.shape)
    shape[axis] = size
    result = np.full(shape, fill, array.dtype) if fill else np.zeros(shape, array.dtype)  # zeros take no memory yet
    common = (*[slice(None)] * (axis % array.ndim), slice(min(size, array.shape[axis])))
    result[common] = array[common]
    return result


def frozen(array: Array) -> Array:
    """Mark an array as shared: whoever wants to change it must copy it first."""
    array.flags.writeable = False
    return array


def thawed(array: Array) -> Array:
    return array if array.flags.writeable else array.copy()


def shaped(name: str, value: Any, dtype: type, *shape: int | None) -> Array:
    """A stored array, once it is known to fit. Kernels check no index, so a wrong shape would corrupt memory.

    None in `shape` allows any size.
    """
    if not isinstance(value, np.ndarray):
        raise DamagedCheckpointError(f"{name} is not an array")
    fits = value.ndim == len(shape) and all(want in (None, size) for want, size in zip(shape, value.shape, strict=True))
    if value.dtype != dtype or not fits:
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise DamagedCheckpointError(f"{name} is {value.dtype}{list(value.shape)}, not {np.dtype(dtype)}[{wanted}]")
    return value


def columns_of(table: Array) -> State:
    """A structured array as it is stored: field by field, so that a later release can add some."""
    return {name: np.ascontiguousarray(table[name]) for name in table.dtype.names or ()}


def table_of(owner: str, columns: State, dtype: np.dtype[Any], *shape: int) -> Array:
    """Fields that were not stored are 0."""
    table = np.zeros(shape, dtype)
    for name, column in columns.items():
        table[name] = shaped(f"{owner} {name}", column, dtype[name].base.type, *shape, *dtype[name].shape)
    return table


def check_indices(name: str, indices: Array, lowest: int, end: int) -> None:
    if indices.size and not lowest <= indices.min() <= indices.max() < end:
        raise DamagedCheckpointError(f"{name} points outside its table")


def state_of(record: Any) -> State:
    """A dataclass's fields, not copied."""
    return {field.name: getattr(record, field.name) for field in fields(record)}


def freeze_fields(record: Any) -> None:
    for value in state_of(record).values():
        if isinstance(value, np.ndarray):
            frozen(value)
