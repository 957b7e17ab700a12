"""A file's bytes, whether or not it is compressed."""

import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from xopen import xopen

from stream_tatsi.errors import CutShortError, InputError

COMPRESSED = {".gz", ".bz2", ".xz", ".zst"}
SUFFIXES = COMPRESSED | {".csv", ".tsv", ".txt", ".jsonl", ".ndjson", ".json", ".geojson", ".xml", ".parquet", ".xlsx"}
SUFFIXES |= {".npy", ".npz", ".mat", ".h5", ".hdf5"}
_OPENING_BYTES = 2**16


@contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    """Open a file by its content, since names lie. Some servers compress a file that is compressed already."""
    with (
        os.fdopen(os.open(path, os.O_RDONLY), "rb") as nameless,
        xopen(nameless, "rb", threads=0) as once,
        xopen(once, "rb", threads=0) as twice,
    ):
        yield twice


@contextmanager
def limited(path: Path, most: int, name: object) -> Iterator[Callable[[int], bytes]]:
    """Give a function that reads the file. An `InputError` within is put after the file's `name`."""
    total = 0

    def read(size: int) -> bytes:
        nonlocal total
        data = file.read(size)
        total += len(data)
        if total > most:
            raise InputError(f"holds over {most:,} bytes, which is the limit in files.max_document_bytes")
        return data

    try:
        with unpacked(path) as file:
            yield read
    except InputError as error:
        raise type(error)(f"{name} {error}.") from None
    except EOFError:
        raise CutShortError(f"{name} is cut short.") from None
    except Exception as error:
        if is_damage(error):
            raise InputError(f"{name} is compressed, but damaged.") from None
        raise


def is_damage(error: Exception) -> bool:
    """Tell whether a decompressor has refused its input. Each has an error of its own, or an OSError with no number."""
    is_refusal = isinstance(error, OSError) and error.errno is None
    from_library = re.search("isal|zlib_ng|zstd", type(error).__module__)
    return is_refusal or isinstance(error, zlib.error | lzma.LZMAError) or bool(from_library)


def opening(path: Path, name: object) -> bytes:
    with limited(path, _OPENING_BYTES, name) as read:
        return read(_OPENING_BYTES)


def data_files(folder: Path) -> list[Path]:
    """List a folder's data files in order of name, without those that are hidden or temporary."""
    inside = [file for file in sorted(folder.rglob("*")) if file.suffix.lower() in SUFFIXES and file.is_file()]
    return [file for file in inside if not any(part[0] in ".~" for part in file.relative_to(folder).parts)]
