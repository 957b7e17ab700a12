"""Arrays that are seldom read, kept compressed."""

import math

import numpy as np
import zstandard

from stream_tatsi.errors import DamagedCheckpointError
from stream_tatsi.numerics.arrays import Array, frozen, shaped


def packed(array: Array) -> Array:
    return frozen(np.frombuffer(zstandard.compress(array.data, level=1), np.uint8).copy())


def is_packed(array: Array) -> bool:
    return getattr(array, "dtype", None) == np.uint8


def unpacked(name: str, array: Array, dtype: type, *shape: int) -> Array:
    """The array, whether it was packed or not, once it is known to fit. One that was is read-only."""
    if not is_packed(array):
        return shaped(name, array, dtype, *shape)
    return decompressed(name, array, dtype, *shape)


def decompressed(name: str, array: Array, dtype: type, *shape: int) -> Array:
    """Unpack an array that is known to be packed. The result is read-only."""
    data = shaped(name, array, np.uint8, None).data
    try:
        if zstandard.frame_content_size(data) == np.dtype(dtype).itemsize * math.prod(shape):
            plain = zstandard.ZstdDecompressor().decompress(data, allow_extra_data=False)
            return np.frombuffer(plain, dtype).reshape(shape)
    except zstandard.ZstdError:
        pass
    raise DamagedCheckpointError(f"{name} do not unpack to the right size")
