"""Finding data files, and telling what kind each is."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import fastexcel
import polars as pl

from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.containers.binary import open_parquet, open_workbook
from stream_tatsi.formats.files.containers.text import open_text
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.files.table import Table
from stream_tatsi.formats.packed import SUFFIXES, data_files, is_damage
from stream_tatsi.settings import FileSettings

_SIGNATURES = {
    b"PAR1": "parquet",
    b"\x93NUMPY": "npy",
    b"MATLAB 7.3": "hdf5",
    b"MATLAB": "mat",
    b"\x89HDF": "hdf5",
    b"\xd0\xcf\x11\xe0": "workbook",
}
TENSOR_KINDS = ("npy", "npz", "mat", "hdf5")
_LIBRARY_ERRORS = (OSError, EOFError, ValueError, TypeError, KeyError, zipfile.BadZipFile,
                   pl.exceptions.PolarsError, fastexcel.FastExcelError)  # fmt: skip


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turns the many ways in which libraries refuse a file into one message."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if not isinstance(error, _LIBRARY_ERRORS) and not is_damage(error):
            raise
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError(f"Cannot read {path}: {cause}. Is the file whole, and what its name says?") from error


def kind_of(path: Path) -> str:
    """By content, since names lie."""
    with path.open("rb") as file:
        opening = file.read(16)
    if opening.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if all(member.endswith(".npy") for member in members):
            return "npz"
        if not any(member.startswith("xl/") for member in members):
            raise InputError(f"{path} is a zip archive. Unpack it, and give the folder.")
        return "workbook"
    return next((kind for start, kind in _SIGNATURES.items() if opening.startswith(start)), "text")


def open_table(path: Path, kind: str, files: FileSettings, given: list[str], summary: Summary) -> Table:
    """`given` are names that its header is expected to have."""
    if kind == "parquet":
        return open_parquet(path)
    if kind == "workbook":
        return open_workbook(path, files.sheet, given, summary)
    return open_text(path, files, given, summary)


def sheets_in(path: Path) -> list[str]:
    """List a workbook's sheets. Any other file has none."""
    with explained(path):
        return fastexcel.read_excel(path).sheet_names if path.is_file() and kind_of(path) == "workbook" else []


def files_in(paths: Sequence[Path]) -> list[Path]:
    found = []
    for path in paths:
        if path.is_dir():
            if not (inside := data_files(path)):
                raise InputError(f"{path} holds no data files ({', '.join(sorted(SUFFIXES))}).")
            found += inside
        elif path.is_file():
            found.append(path)
        else:
            raise InputError(f"{path} is not a file or a folder." if path.exists() else f"{path} does not exist.")
    return found
