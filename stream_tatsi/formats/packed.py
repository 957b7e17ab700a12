"""A file's bytes, whether or not it is gzipped."""

import gzip
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, cast

from stream_tatsi.errors import CutShortError, InputError

SUFFIXES = {".csv", ".tsv", ".txt", ".gz", ".jsonl", ".ndjson", ".json", ".geojson", ".xml", ".parquet", ".xlsx",
            ".npy", ".npz", ".mat", ".h5", ".hdf5"}  # fmt: skip


@contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        for _ in range(2):  # some servers gzip a file that is gzipped already
            is_packed = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            if is_packed:
                file = cast(IO[bytes], stack.enter_context(gzip.GzipFile(fileobj=file, mode="rb")))
        yield file


@contextmanager
def limited(path: Path, most: int, name: object) -> Iterator[Callable[[int], bytes]]:
    """A function that reads it. An `InputError` within is put after the file's `name`."""

    def read(size: int) -> bytes:
        data = file.read(size)
        if file.tell() > most:
            raise InputError(f"holds over {most:,} bytes, which is the limit in files.max_document_bytes")
        return data

    try:
        with unpacked(path) as file:
            yield read
    except InputError as error:
        raise type(error)(f"{name} {error}.") from None
    except EOFError:
        raise CutShortError(f"{name} is cut short.") from None
    except (zlib.error, gzip.BadGzipFile):
        raise InputError(f"{name} is gzipped, but damaged.") from None


def opening(path: Path, name: object) -> bytes:
    with limited(path, 2**16, name) as read:
        return read(2**16)


def data_files(folder: Path) -> list[Path]:
    """In order of name, without those that are hidden or temporary."""
    inside = [file for file in sorted(folder.rglob("*")) if file.suffix.lower() in SUFFIXES and file.is_file()]
    return [file for file in inside if not any(part[0] in ".~" for part in file.relative_to(folder).parts)]
