"""The one way in for data files."""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, timedelta
from pathlib import Path
from typing import Any

import fastexcel
import numpy as np
import polars as pl
from pydantic import ValidationError

from stream_tatsi.engine.time.slots import LATEST_MS, MILLISECOND, to_ms
from stream_tatsi.errors import InputError
from stream_tatsi.formats.files import names, timeline
from stream_tatsi.formats.files.binary import open_parquet, open_workbook
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.formats.files.layout import find_column, find_layout
from stream_tatsi.formats.files.rows import Gatherer, Rows
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.files.tensors import Tensor, first_moment, open_tensor
from stream_tatsi.formats.files.text import open_text
from stream_tatsi.formats.time_text import DAY_MS
from stream_tatsi.settings import Settings, changed, show_duration

_SUFFIXES = {
    ".csv",
    ".tsv",
    ".txt",
    ".gz",
    ".jsonl",
    ".ndjson",
    ".json",
    ".parquet",
    ".xlsx",
    ".npy",
    ".npz",
    ".mat",
}
_SIGNATURES = {
    b"PAR1": "parquet",
    b"\x93NUMPY": "npy",
    b"MATLAB 7.3": "hdf5",
    b"MATLAB": "mat",
    b"\x89HDF": "hdf5",
    b"\xd0\xcf\x11\xe0": "workbook",
}
TENSOR_KINDS = ("npy", "npz", "mat", "hdf5")
_LIBRARY_ERRORS = (OSError, EOFError, ValueError, TypeError, zlib.error, zipfile.BadZipFile,
                   pl.exceptions.PolarsError, fastexcel.FastExcelError)  # fmt: skip


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turns the many ways in which libraries refuse a file into one message."""
    try:
        yield
    except InputError:
        raise
    except _LIBRARY_ERRORS as error:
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


def _files(paths: Sequence[Path]) -> list[Path]:
    found = []
    for path in paths:
        if path.is_dir():
            inside = [file for file in sorted(path.rglob("*")) if file.suffix.lower() in _SUFFIXES]
            visible = [file for file in inside if not any(p[0] in ".~" for p in file.relative_to(path).parts)]
            if not visible:
                raise InputError(f"{path} holds no data files ({', '.join(sorted(_SUFFIXES))}).")
            found += [file for file in visible if file.is_file()]
        elif path.is_file():
            found.append(path)
        else:
            raise InputError(f"{path} is not a file or a folder." if path.exists() else f"{path} does not exist.")
    return found


class _Reader:
    def __init__(self, settings: Settings, group_column: str | None, adapt: bool, several: bool) -> None:
        self._group_column, self._adapt = group_column, adapt
        self._summary = Summary(several)
        self._gatherer = Gatherer(settings, self._summary)
        self._written_zone: str | None = None

    @property
    def settings(self) -> Settings:
        return self._gatherer.settings

    def _suggest(self, section: str, key: str, value: Any, why: str) -> None:
        """Use what the data says, unless the user has said otherwise."""
        current = getattr(self.settings, section)
        held = getattr(current, key)
        try:
            updated = changed(self.settings, **{section: {key: value}})
        except ValidationError:
            raise InputError(f"The {key} {value!r}, {why}, cannot be used. Give --{key}.") from None
        value = getattr(getattr(updated, section), key)
        shown = show_duration(value) if isinstance(value, timedelta) else value
        if self._adapt and key not in current.model_fields_set:
            self._gatherer.settings = updated
            self._summary.note(f"Using the {key} {shown}, {why} (see --{key}).")
        elif value != held and key == "unit" and not self._adapt:
            raise InputError(f'The history is in {value}, but input.unit is "{held}". Speeds are not converted.')
        elif value != held and key != "slot":
            self._summary.note(f"Keeping the {key} {held} from the settings, not {shown}, {why}.")

    def add(self, path: Path) -> None:
        self._summary.begin(path)
        kind, files = kind_of(path), self.settings.files
        if kind in TENSOR_KINDS:
            self._add_tensor(path, open_tensor(path, kind, self.settings))
            return
        given = [name for name in (files.sensor_column, files.time_column, files.speed_column) if name]
        if kind == "parquet":
            table = open_parquet(path)
        elif kind == "workbook":
            table = open_workbook(path, files.sheet, given, self._summary)
        else:
            table = open_text(path, files, given, self._summary)
        layout = find_layout(path, table, self.settings, self._summary)
        if unit := names.unit_in(table.header[layout.speeds[0][0]]):
            self._suggest("input", "unit", unit, "as the header says")
        group = None if self._group_column is None else find_column(path, table, self._group_column)
        self._gatherer.add_table(table, layout, group)

    def _add_tensor(self, path: Path, tensor: Tensor) -> None:
        if self._group_column is not None:
            raise InputError(f"{path} is a tensor, so it has no column for --partition-by.")
        for section, key in (("input", "unit"), ("time", "timezone")):
            if key in tensor.described:
                self._suggest(section, key, tensor.described[key], "as the file says")
        self._written_zone = tensor.described.get("timezone", self._written_zone)
        if tensor.slot_seconds is not None:
            self._suggest("time", "slot", f"{tensor.slot_seconds}s", "as the tensor has it")
        elif "slot" not in self.settings.time.model_fields_set:
            raise InputError(f"{path} does not say how long its steps are. Give --slot, such as --slot 5m.")
        step = 1000 * tensor.slot_seconds if tensor.slot_seconds else self.settings.time.slot // MILLISECOND
        start = to_ms(first_moment(path, tensor, self.settings).replace(tzinfo=UTC))
        codes = np.array([self._gatherer.code(sensor) for sensor in tensor.ids], np.int32)
        for day in range(tensor.speeds.shape[1]):
            speeds = tensor.speeds[:, day].T.astype(np.float32)
            slot, sensor = np.nonzero(~np.isnan(speeds))
            zeros = np.zeros(len(slot), np.int32)
            times = start + day * DAY_MS + slot * step
            self._gatherer.add(Rows(codes[sensor], zeros, times, zeros == 0, speeds[slot, sensor], zeros), {})

    def _drop(self, rows: Rows, which: Any, reason: str) -> None:
        if which.any():
            self._summary.skip(reason, np.sort(rows.lines[which]))
            rows.keep(~which)
        if not len(rows.lines):
            raise self._nothing_left()

    def _nothing_left(self) -> InputError:
        return InputError("\n".join(["There are no usable readings.", *self._summary.notes, *self._summary.lines()]))

    def finish(self) -> Feed:
        rows = self._gatherer.finish()
        if rows is None:
            raise self._nothing_left()
        self._drop(rows, ~self._gatherer.stamps.resolve(rows.dates, rows.times), "with a date that does not exist")
        self._drop(rows, (rows.times < -DAY_MS) | (rows.times >= LATEST_MS), "dated before 1970 or after 2199")
        if rows.local.any():
            zone = self._written_zone or self.settings.time.timezone
            if not self._written_zone:
                self._summary.note(f"Times without an offset are in {zone} (see --timezone).")
            self._drop(rows, timeline.localise(rows, zone, self._summary), "at a time that the clock skipped")
        self._drop(rows, rows.times < 0, "dated before 1970 or after 2199")
        if (rows.times[1:] < rows.times[:-1]).any():
            rows.keep(np.argsort(rows.times, kind="stable"))
        if step := timeline.usual_step(rows.sensors, rows.times):
            self._suggest("time", "slot", step, "which is how often the sensors report")
        if not self.settings.files.keep_strays:
            strays = np.ones(len(rows.times), np.bool_)
            strays[timeline.main_span(rows.times, self.settings.time.slot // MILLISECOND)] = False
            self._drop(rows, strays, "far in time from the rest (see --keep-strays)")

        codes = self._gatherer.codes
        used = np.bincount(rows.sensors, minlength=len(codes)) > 0
        ids = sorted(sensor for sensor, code in codes.items() if used[code])
        renumber = np.zeros(len(codes), np.int32)
        renumber[[codes[sensor] for sensor in ids]] = np.arange(len(ids))
        groups = [self._gatherer.groups.get(codes[sensor], "") for sensor in ids] if self._group_column else None
        columns = (renumber[rows.sensors], rows.times, rows.speeds)
        return Feed(np.array(ids, object), *columns, self.settings, self._summary, groups)


def read_feed(
    paths: Sequence[Path], settings: Settings, *, group_column: str | None = None, adapt: bool = True
) -> Feed:
    """Every usable reading in these files and folders.

    With `adapt`, a slot, zone or unit that the user has not set is taken from the data.
    """
    files = _files(paths)
    reader = _Reader(settings, group_column, adapt, len(files) > 1)
    for path in files:
        with explained(path):
            reader.add(path)
    return reader.finish()
