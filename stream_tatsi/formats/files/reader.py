"""The one way in for data files."""

from collections.abc import Callable, Sequence
from datetime import UTC, timedelta
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from pydantic import ValidationError

from stream_tatsi.engine.readings import Readings
from stream_tatsi.engine.time.slots import LATEST_MS, MILLISECOND, to_ms
from stream_tatsi.errors import InputError
from stream_tatsi.formats.files import names, plausibility, timeline
from stream_tatsi.formats.files.columns.layout import Layout, LayoutFinder, id_in_name
from stream_tatsi.formats.files.columns.sample import Sample
from stream_tatsi.formats.files.columns.when import parse_start
from stream_tatsi.formats.files.containers.kinds import TENSOR_KINDS, explained, files_in, kind_of, open_table
from stream_tatsi.formats.files.containers.matrix import as_tensor, is_matrix
from stream_tatsi.formats.files.containers.pandas_hdf5 import open_frame
from stream_tatsi.formats.files.containers.tensors import Tensor, open_tensor
from stream_tatsi.formats.files.documents import DocumentReader, is_site_table
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.formats.files.origin import Origin, origin_of
from stream_tatsi.formats.files.rows import Gatherer, Rows
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.files.table import CHUNK_CELLS, Table, frame_table
from stream_tatsi.formats.measures import seem_fractions
from stream_tatsi.formats.source import field_names
from stream_tatsi.formats.time_text import DAY_MS
from stream_tatsi.numerics.arrays import Ints
from stream_tatsi.settings import Settings, changed
from stream_tatsi.settings.measures import OCCUPANCY, SPEED
from stream_tatsi.settings.types import each, show_duration

_FRAME = "the frame"
_LAYOUTS_KEPT = 10


class _NothingLeftError(InputError):
    pass


class _Reader:
    what = "history"  # is being read, if the settings may not adapt to it

    def __init__(
        self, settings: Settings, group_column: str | None, adapt: bool, summary: Summary, named_only: bool = False
    ) -> None:
        """With `named_only`, values that nothing names are not taken for this measure."""
        self._named_only, summary.measure = named_only, settings.input.chosen
        self._group_column, self._adapt, self._summary = group_column, adapt, summary
        self._gatherer = Gatherer(settings, self._summary)
        self._written_zone: str | None = None
        self.layouts: dict[tuple[str, ...], Layout] = {}
        self._guesses = plausibility.Guesses(slot=adapt and "slot" not in settings.time.model_fields_set)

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
            raise InputError(f'The {self.what} is in {value}, but input.unit is "{held}". Speeds are not converted.')
        elif value != held and key != "slot":
            self._summary.note(f"Keeping the {key} {held} from the settings, not {shown}, {why}.")

    def add(self, path: Path, documents: DocumentReader) -> None:
        self._summary.begin(path.name)
        if (parts := documents.read(path, origin := origin_of(path, self.settings), self._summary)) is None:
            return self.add_file(path, origin)
        if self._group_column is not None:
            raise InputError(f"{path} is not a table, so it has no column for --partition-by.")
        for readings in parts:
            self._gatherer.add_readings(readings)
        return None

    def add_file(self, path: Path, origin: Origin) -> None:
        kind, files = kind_of(path), self.settings.files
        if kind in TENSOR_KINDS:
            frame = open_frame(path, files.variable) if kind == "hdf5" else None
            self._add_tensor(path, frame or open_tensor(path, kind, self.settings))
            return
        columns = files.sensor_column, files.time_column, files.speed_column, files.flow_column, files.occupancy_column
        given = [name for names in columns for name in each(names)]
        given += [name for names in field_names(self.settings).values() for name in names]
        table = open_table(path, kind, files, given, self._summary)
        if is_matrix(table, self.settings):
            self._add_tensor(path, as_tensor(path, table, self.settings, self._summary))
        else:
            self.add_table(origin.name, table, origin)

    def add_frame(self, frame: pl.DataFrame) -> Layout:
        self._summary.begin(_FRAME)
        if frame.is_empty():
            raise InputError("The frame is empty.")
        layout = self.add_table(_FRAME, frame_table(frame.lazy()))
        zone = getattr(frame.dtypes[layout.when.columns[0]], "time_zone", None)
        if zone and zone != "UTC":
            self._suggest("time", "timezone", zone, "as the frame says")
        return layout

    def add_table(self, source: str, table: Table, origin: Origin | None = None) -> Layout:
        sample, header = Sample(source, table), tuple(table.header)
        # Files with one header are read alike, so that an id does not depend on what a file happens to hold.
        layout = self.layouts.get(header) or LayoutFinder(sample, self.settings, self._summary, origin).find()
        if layout.sensor and table.has_header and not layout.when.rolls_over and layout.when.fixed is None:
            self.layouts[header] = layout
        self._guesses.speeds |= not layout.speeds_are_named
        name, measure = table.header[layout.speeds[0]], self.settings.input.chosen
        self._check_named(source, names.mentions(measure, name) or (layout.speeds_are_named and not layout.sensors))
        if (unit := names.unit_in(name) if measure == SPEED else None) == "m/s":
            self._summary.warn(f"{name!r} seems to be in m/s, which --unit does not offer. Convert it to km/h first.")
        elif unit:
            self._suggest("input", "unit", unit, "as the header says")
        own_id = None if layout.sensor or layout.sensors else id_in_name(source, self.settings)
        if own_id is not None and not (self.settings.files.sensor_id or self.settings.files.sensor_pattern):
            self._guesses.named_after_files.add(own_id)
        if len(layout.sensors) == 1 and not (self.settings.files.sensor_id or self.settings.files.sensor_pattern):
            self._guesses.lone_columns[layout.sensors[0]] += not self.settings.files.layout
        group = None if self._group_column is None else sample.named(self._group_column, "--partition-by").at
        del sample
        self._gatherer.add_table(table, layout, own_id, group)
        return layout

    def _check_named(self, source: object, is_named: bool) -> None:
        if self._named_only and not is_named:
            raise InputError(f"Nothing in {source} is called {self.settings.input.chosen}.")

    def _add_tensor(self, path: Path, tensor: Tensor) -> None:
        self._check_named(path, names.is_a(self.settings.input.chosen, tensor.name))
        if self._group_column is not None:
            raise InputError(f"{path} is a tensor, so it has no column for --partition-by.")
        for section, key in (("input", "unit"), ("time", "timezone")):
            if key in tensor.described:
                self._suggest(section, key, tensor.described[key], "as the file says")
        self._written_zone = tensor.described.get("timezone", self._written_zone)
        self._guesses.speeds |= "unit" not in tensor.described
        times = self._steps(path, tensor) if tensor.times is None else tensor.times
        codes = np.array([self._gatherer.code(sensor) for sensor in tensor.ids], np.int32)
        size = CHUNK_CELLS // len(codes) + 1
        for day, first in product(range(tensor.speeds.shape[1]), range(0, len(times), size)):
            speeds = tensor.speeds[:, day, first : first + size].T.astype(np.float32)
            slot, sensor = np.nonzero(~np.isnan(speeds))
            zeros, moments = np.zeros(len(slot), np.int32), times[first + slot] + day * DAY_MS
            local = np.full(len(slot), not tensor.in_utc)
            rows = Rows(codes[sensor], zeros, moments, local, speeds[slot, sensor], zeros)
            self._gatherer.convert(rows, rows.speeds)
            self._gatherer.add(rows, {})

    def _steps(self, path: Path, tensor: Tensor) -> Ints:
        """The times of a tensor's first day, on the local clock."""
        if tensor.slot_seconds is not None:
            self._suggest("time", "slot", f"{tensor.slot_seconds}s", "as the tensor has it")
        elif "slot" not in self.settings.time.model_fields_set:
            raise InputError(f"{path} does not say how long its steps are. Give --slot, such as --slot 5m.")
        if tensor.start is None:
            raise InputError(f"{path} does not say when it begins. Give --start, such as --start 2016-08-01.")
        step = 1000 * tensor.slot_seconds if tensor.slot_seconds else self.settings.time.slot // MILLISECOND
        start = to_ms(parse_start(tensor.start, self.settings).replace(tzinfo=UTC))
        return start + step * np.arange(tensor.speeds.shape[2])

    def _drop(self, rows: Rows, which: Any, reason: str) -> None:
        if which.any():
            self._summary.skip(reason, np.sort(rows.lines[which]))
            rows.keep(~which)
        if not len(rows.lines):
            raise self._nothing_left()

    def _drop_strays(self, rows: Rows, which: Any, reason: str) -> None:
        if which.any():
            times = dict(zip(rows.sensors[which].tolist(), rows.times[which].tolist(), strict=True))
            codes = self._gatherer.codes.items()
            self._summary.strays |= {sensor: times[code] for sensor, code in codes if code in times}
        self._drop(rows, which, reason)

    def _nothing_left(self) -> InputError:
        return _NothingLeftError(
            "\n".join(["There are no usable readings.", *self._summary.notes, *self._summary.lines()])
        )

    def _dated_rows(self, made_at: int | None = None) -> Rows:
        rows = self._gatherer.finish()
        if rows is None:
            raise self._nothing_left()
        self._drop(rows, ~self._gatherer.stamps.resolve(rows.dates, rows.times), "with a date that does not exist")
        self._drop_strays(rows, (rows.times < -DAY_MS) | (rows.times >= LATEST_MS), "dated before 1970 or after 2199")
        if rows.local.any():
            zone = self._written_zone or self.settings.time.timezone
            if not self._written_zone:
                self._summary.note(f"Times without an offset are in {zone} (see --timezone).")
            self._drop(rows, timeline.localise(rows, zone, self._summary, made_at), "at a time that the clock skipped")
        self._drop_strays(rows, rows.times < 0, "dated before 1970 or after 2199")
        return rows

    def snapshot(self, made_at: int) -> Readings:
        try:
            rows = self._dated_rows(made_at)
        except _NothingLeftError:
            return Readings.joined([])
        ids = np.array(list(self._gatherer.codes), object)
        return Feed(
            ids, rows.sensors, rows.times, rows.speeds, self.settings, counts=rows.counts, lanes=rows.lanes
        ).readings(slice(None))

    def finish(self) -> Feed:
        rows = self._dated_rows()
        if (rows.times[1:] < rows.times[:-1]).any():
            rows.keep(np.argsort(rows.times, kind="stable"))
        if step := timeline.usual_step(rows.sensors, rows.times):
            self._suggest("time", "slot", step, "which is how often the sensors report")
        interval = self.settings.input.interval
        if step and interval and self.settings.input.chosen != SPEED and step > max(2 * interval, timedelta(minutes=1)):
            self._summary.warn(
                f"The sensors report every {show_duration(step)}, but input.interval is {show_duration(interval)}, so "
                "most of each slot counts as missing. Give the --interval that holds for this file."
            )
        if not self.settings.files.keep_strays:
            strays = np.ones(len(rows.times), np.bool_)
            strays[timeline.main_span(rows.times, self.settings.time.slot // MILLISECOND)] = False
            self._drop_strays(rows, strays, "far in time from the rest (see --keep-strays)")

        codes = self._gatherer.codes
        used = np.bincount(rows.sensors, minlength=len(codes)) > 0
        ids = sorted(sensor for sensor, code in codes.items() if used[code])
        renumber = np.zeros(len(codes), np.int32)
        renumber[[codes[sensor] for sensor in ids]] = np.arange(len(ids))
        groups = [self._gatherer.groups.get(codes[sensor], "") for sensor in ids] if self._group_column else None
        columns = (renumber[rows.sensors], rows.times, rows.speeds)
        feed = Feed(np.array(ids, object), *columns, self.settings, self._summary, groups, rows.counts, rows.lanes)
        del rows
        self._summary.unread = sorted(sensor for sensor, code in codes.items() if not used[code])
        plausibility.check(feed, self._guesses)
        return feed


def _in_percent(read: Callable[[Settings], Feed], settings: Settings) -> Feed:
    """Occupancies are read again if they turn out to be fractions."""
    feed, rules = read(settings), settings.input
    if rules.chosen != OCCUPANCY or "occupancy_unit" in rules.model_fields_set or not seem_fractions(feed.speeds):
        return feed
    feed = read(changed(settings, input={"occupancy_unit": "fraction"}))
    feed.summary.warn("No occupancy is over 1, so they were read as fractions. Say which with --occupancy-unit.")
    return feed


def read_feed(
    paths: Sequence[Path], settings: Settings, *, group_column: str | None = None, adapt: bool = True,
    named_only: bool = False,
) -> Feed:  # fmt: skip
    """Every usable reading in these files and folders, of the measure at hand.

    With `adapt`, a slot, zone or unit that the user has not set is taken from the data.
    """
    files = files_in(paths)
    if tables := [path for path in files if is_site_table(path)]:
        files = [path for path in files if path not in tables] or files

    def read(settings: Settings) -> Feed:
        documents = DocumentReader(settings, tables)
        reader = _Reader(settings, group_column, adapt, Summary(len(files) > 1), named_only)
        for path in files:
            with explained(path):
                reader.add(path, documents)
        return reader.finish()

    return _in_percent(read, settings)


def read_frame(frame: pl.DataFrame, settings: Settings) -> tuple[Feed, Layout]:
    """As `read_feed`, and how the frame is laid out."""
    layouts = []

    def read(settings: Settings) -> Feed:
        reader = _Reader(settings, None, adapt=True, summary=Summary())
        layouts.append(reader.add_frame(frame))
        return reader.finish()

    return _in_percent(read, settings), layouts[-1]


class TableSnapshots:
    """What has been found out about a source's columns holds for as long as its header stays."""

    def __init__(self, settings: Settings, named_only: bool) -> None:
        self._settings, self._named_only, self._layouts = settings, named_only, dict[tuple[str, ...], Layout]()

    def read(self, path: Path, origin: Origin, summary: Summary) -> Readings:
        reader = _Reader(self._settings, None, False, summary, self._named_only)
        reader.what, reader.layouts = "source", dict(list(self._layouts.items())[-_LAYOUTS_KEPT:])
        with explained(path):
            reader.add_file(path, origin)
        if len(readings := reader.snapshot(origin.time)):
            self._layouts = reader.layouts
        return readings
