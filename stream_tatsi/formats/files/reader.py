"""The one way in for data files and frames: each goes to the reader for its kind, and all come together as a `Feed`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import product
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from pydantic import ValidationError

from stream_tatsi.engine.merging import occupancies
from stream_tatsi.engine.readings import FAULTY, UNIT_STATED, UNKNOWN_DURATION, UNKNOWN_DURATION_TO_END, Readings
from stream_tatsi.engine.time.slots import DAY_MS, LATEST_MS, MILLISECOND, SlotGrid
from stream_tatsi.errors import AmbiguousInputError, InputError
from stream_tatsi.formats import names, zones
from stream_tatsi.formats.files import periods, plausibility, timeline
from stream_tatsi.formats.files.columns.layout import Layout, LayoutFinder, id_in_name
from stream_tatsi.formats.files.columns.sample import Sample
from stream_tatsi.formats.files.columns.when import parse_start
from stream_tatsi.formats.files.containers.kinds import TENSOR_KINDS, explained, files_in, kind_of, open_table
from stream_tatsi.formats.files.containers.matrix import as_tensor, is_matrix
from stream_tatsi.formats.files.containers.pandas_hdf5 import open_frame
from stream_tatsi.formats.files.containers.tensors import Tensor, open_tensor
from stream_tatsi.formats.files.documents import DocumentReader, is_site_table
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.formats.files.gatherer import Gatherer
from stream_tatsi.formats.files.origin import Origin, origin_of
from stream_tatsi.formats.files.rows import Rows
from stream_tatsi.formats.files.stamps import COMPLETE, LOCAL
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.files.table import CHUNK_CELLS, Table, frame_table
from stream_tatsi.formats.files.tables import TableReader, source_of
from stream_tatsi.formats.messages.decoder import Decoded
from stream_tatsi.formats.source import Source, given_columns, given_fields
from stream_tatsi.formats.validation import Reported, periods_of, validate
from stream_tatsi.numerics.arrays import Bools, Ints
from stream_tatsi.settings import Settings, changed
from stream_tatsi.settings.measures import FLOW, OCCUPANCY, SPEED
from stream_tatsi.settings.types import show_duration
from stream_tatsi.settings.units import speed_unit_in

FRAME = "the frame"
OUT_OF_RANGE = "dated before 1970 or after 2199"
NEEDS_ZONE = "The times have no offset from UTC, and a live feed must know their zone. Give --timezone."
_FEW_ROWS_SHARE = 0.01
_MINUTES_TAKEN_FOR_SECONDS = 60


class NothingLeftError(InputError):
    """No row gave a reading."""


class _ReadAgainError(Exception):
    """The data has shown a setting that the rows so far were read without."""

    def __init__(self, settings: Settings, note: str) -> None:
        self.settings = settings
        self.note = note


class FeedReader:
    """Reads files one after another, and then places their rows in time.

    If it may `adapt`, a slot, zone or unit that the user has not set is taken from the data. Otherwise the readings are
    for a daemon. With `named_only`, values that nothing names are not taken for the measure at hand.
    """

    def __init__(
        self,
        settings: Settings,
        summary: Summary,
        adapt: bool,
        named_only: bool = False,
        group_column: str | None = None,
    ) -> None:
        summary.measure = settings.input.chosen
        self._summary = summary
        self._adapt = adapt
        self._named_only = named_only
        self._group_column = group_column
        self._gatherer = Gatherer(settings, summary)
        self._described = Source.of(settings)  # What the user has said, before any file has.
        self._written_zone: str | None = None
        self._offsets: set[tuple[int, int]] = set()
        self._has_bare_durations = False
        self.units: set[str] = set()  # Those that the speeds state, with "" for none.
        self.layouts: dict[tuple[str, ...], Layout] = {}
        self.guesses = plausibility.Guesses(
            adapt and "slot" not in settings.time.model_fields_set, implausible=self._gatherer.implausible
        )

    @property
    def settings(self) -> Settings:
        return self._gatherer.settings

    def _suggest(self, section: str, key: str, value: Any, why: str) -> None:
        """Use what the data says, unless the user has said otherwise."""
        held = getattr(getattr(self.settings, section), key)
        try:
            updated = changed(self.settings, **{section: {key: value}})
        except ValidationError:
            raise InputError(f"The {key} {value!r}, {why}, cannot be used. Give --{key}.") from None
        value = getattr(getattr(updated, section), key)
        shown = show_duration(value) if isinstance(value, timedelta) else value
        is_unset = "slot" not in self.settings.time.model_fields_set if key == "slot" else held is None
        if self._adapt and is_unset:
            self._gatherer.settings = updated
            self._summary.note(f"Using the {key} {shown}, {why} (see --{key}).")
        elif key == "timezone" and held not in (None, value):
            self._summary.note(f"Keeping the {key} {held} from the settings, not {shown}, {why}.")

    def _note_units(self, units: set[str], why: str) -> None:
        """The first unit that is stated becomes the feed's, and any other is converted to it."""
        self.units |= units
        for unit in sorted(units - {""}):
            self._suggest("input", "unit", "mph" if unit == "mph" else "km/h", why)
            if unit != (wanted := self.settings.measure.unit):
                self._summary.note(f"Speeds in {unit} were converted to {wanted} (see --unit).")

    def _source(self) -> Source:
        return replace(self._described, measure=self.settings.measure)

    def add(self, path: Path, documents: DocumentReader) -> None:
        self._summary.begin(path.name)
        origin = origin_of(path, self.settings)
        parts = documents.read(path, origin, self._summary)
        if parts is None:
            self.add_file(path, origin)
            return
        if self._group_column is not None:
            raise InputError(f"{path} is not a table, so it has no column for --partition-by.")
        for decoded in parts:
            self.add_decoded(decoded, origin)

    def add_decoded(self, decoded: Decoded, origin: Origin) -> None:
        """Add a part of a document, whose speeds are in the unit that the settings had when its reader was made."""
        converted_to = self.settings.measure.unit
        self._note_units(decoded.units, "as the readings say")
        if self.settings.measure.unit != converted_to:
            raise _ReadAgainError(self.settings, self._summary.notes[-1])
        if self.settings.input.chosen == FLOW and not self._described.flow_unit:
            self._guess_rates((given_fields(self.settings) | given_columns(self.settings)).get(FLOW, [""])[0])

        readings = decoded.readings
        self._offsets |= decoded.offsets
        is_unzoned = decoded.is_unzoned | (origin.is_unzoned and self.settings.input.time_from_record)
        columns = {name: getattr(readings, name) for name in Readings.TYPES}
        columns["sensors"] = np.array(list(map(self._gatherer.code, columns.pop("ids").tolist())), np.int32)
        columns["lines"] = np.where(readings.offsets, self._summary.numbered(readings.offsets), 0)
        self._gatherer.add(
            columns | {"dates": COMPLETE, "offsets": np.where(is_unzoned, LOCAL, 0)}, decoded.reasons, {}
        )

    def add_file(self, path: Path, origin: Origin) -> None:
        kind = kind_of(path)
        files = self.settings.files
        if kind in TENSOR_KINDS:
            frame = open_frame(path, files.variable) if kind == "hdf5" else None
            self._add_tensor(path, frame or open_tensor(path, kind, self.settings))
            return
        given = [*given_columns(self.settings).values(), *given_fields(self.settings).values()]
        table = open_table(path, kind, files, [name for names in given for name in names], self._summary)
        if is_matrix(table, self.settings):
            self._add_tensor(path, as_tensor(path, table, self.settings, self._summary))
        else:
            self._add_table(origin.name, table, origin)

    def add_frame(self, frame: pl.DataFrame) -> Layout:
        self._summary.begin(FRAME)
        if frame.is_empty():
            raise InputError("The frame is empty.")
        layout = self._add_table(FRAME, frame_table(frame.lazy()))
        zone = getattr(frame.dtypes[layout.when.columns[0]], "time_zone", None)
        if zone and zone != "UTC":
            self._suggest("time", "timezone", zone, "as the frame says")
        return layout

    def _add_table(self, name: str, table: Table, origin: Origin | None = None) -> Layout:
        sample = Sample(name, table)
        files = self.settings.files
        measure = self.settings.input.chosen
        # Files with one header are read alike, so that an id does not depend on what a file happens to hold.
        header = tuple(table.header)
        layout = self.layouts.get(header) or LayoutFinder(sample, self.settings, self._summary, origin).find()
        if layout.sensor and table.has_header and not layout.when.rolls_over and layout.when.fixed is None:
            self.layouts[header] = layout
        value_name = table.header[layout.values[0]]
        self._check_named(name, names.mentions(measure, value_name) or (layout.values_are_named and not layout.sensors))
        self.guesses.speeds |= not layout.values_are_named

        source = source_of(table, layout, self._described)
        self._note_header(source, value_name)
        if measure == SPEED:
            stated = [] if layout.details.unit is None else sample.columns[layout.details.unit].values
            self._note_units(
                {speed_unit_in(text) or "" for text in stated} or {source.speed_unit or ""}, "as the table says"
            )
        if layout.details.duration is not None:
            self._has_bare_durations |= names.seconds_in_unit(table.header[layout.details.duration]) is None

        own_id = None if layout.sensor or layout.sensors else id_in_name(name, self.settings)
        if own_id is not None and not (files.sensor_id or files.sensor_pattern):
            self.guesses.named_after_files.add(own_id)
        group = None if self._group_column is None else sample.named(self._group_column, "--partition-by").at
        del sample
        TableReader(table, layout, replace(source, measure=self.settings.measure), self._gatherer).read(own_id, group)
        return layout

    def _note_header(self, source: Source, value_name: str) -> None:
        if source.time_marks != self._described.time_marks:
            self._summary.note("Each time marks the end of its period, as the header says (see --time-marks).")
        if self.settings.input.chosen == FLOW and source.flow_unit is None:
            self._guess_rates(value_name)
        elif self.settings.input.chosen == FLOW and self._described.flow_unit is None:
            self._summary.note(f"Flows are rates, as the header {value_name!r} says (see --flow-unit).")

    def _guess_rates(self, name: str) -> None:
        if names.suggests_rate(name) and not names.hourly_factor(name):
            self.guesses.rate_name = name

    def _check_named(self, source: object, is_named: bool) -> None:
        if self._named_only and not is_named:
            raise InputError(f"Nothing in {source} is called {self.settings.input.chosen}.")

    def _add_tensor(self, path: Path, tensor: Tensor) -> None:
        measure = self.settings.input.chosen
        self._check_named(path, names.is_a(measure, tensor.name))
        if self._group_column is not None:
            raise InputError(f"{path} is a tensor, so it has no column for --partition-by.")
        if "timezone" in tensor.described:
            self._written_zone = tensor.described["timezone"]
            self._suggest("time", "timezone", self._written_zone, "as the file says")
        unit = speed_unit_in(tensor.described.get("unit", ""))
        if "unit" in tensor.described and unit is None and measure == SPEED:
            raise InputError(f"The unit {tensor.described['unit']!r} of {path} is not km/h, mph or m/s.")
        if measure == SPEED:
            self._note_units({unit or self._described.speed_unit or ""}, "as the file says")
        self.guesses.speeds |= unit is None
        source = replace(self._source(), speed_unit=unit or self._described.speed_unit)

        times, duration = (tensor.times, UNKNOWN_DURATION) if tensor.times is not None else self._steps(path, tensor)
        codes = np.array([self._gatherer.code(sensor) for sensor in tensor.ids], np.int32)
        size = CHUNK_CELLS // len(codes) + 1
        for day, first in product(range(tensor.speeds.shape[1]), range(0, len(times), size)):
            values = tensor.speeds[:, day, first : first + size].T.astype(np.float32)
            slots, sensors = np.nonzero(~np.isnan(values))
            validated = validate(Reported(values[slots, sensors].astype(np.float64)), source)
            columns: dict[str, Any] = validated.columns() | {
                "sensors": codes[sensors],
                "lines": np.zeros(len(slots), np.uint32),
                "times": times[first + slots] + day * DAY_MS,
            }
            columns |= {"dates": COMPLETE, "offsets": 0 if tensor.in_utc else LOCAL}
            columns |= {"durations": UNKNOWN_DURATION if measure == SPEED else duration}
            self._gatherer.add(columns | {"mark_ends": source.time_marks == "end"}, validated.reasons, {})

    def _steps(self, path: Path, tensor: Tensor) -> tuple[Ints, int]:
        """Return the times of a tensor's first day on the local clock, and the step between them."""
        if tensor.slot_seconds is not None:
            self._suggest("time", "slot", f"{tensor.slot_seconds}s", "as the tensor has it")
        elif "slot" not in self.settings.time.model_fields_set:
            raise InputError(f"{path} does not say how long its steps are. Give --slot, such as --slot 5m.")
        if tensor.start is None:
            raise InputError(f"{path} does not say when it begins. Give --start, such as --start 2016-08-01.")
        step = 1000 * tensor.slot_seconds if tensor.slot_seconds else self.settings.time.slot // MILLISECOND
        return parse_start(tensor.start, self.settings) + step * np.arange(tensor.speeds.shape[2]), step

    def _drop(self, rows: Rows, which: Bools, reason: str) -> None:
        if which.any():
            self._summary.skip(reason, np.sort(rows["lines"][which & (rows["flags"] & FAULTY == 0)]))
            rows.keep(~which)
        if (rows["flags"] & FAULTY).all():
            raise self._nothing_left()

    def _drop_strays(self, rows: Rows, which: Bools, reason: str) -> None:
        if which.any():
            times = dict(zip(rows["sensors"][which].tolist(), rows["times"][which].tolist(), strict=True))
            codes = self._gatherer.codes.items()
            self._summary.strays |= {sensor: times[code] for sensor, code in codes if code in times}
        self._drop(rows, which, reason)

    def _nothing_left(self) -> InputError:
        summary = self._summary
        return NothingLeftError("\n".join(["There are no usable readings.", *summary.notes, *summary.lines()]))

    def _dated_rows(self, made_at: int | None = None) -> tuple[Rows, bool]:
        """Return the rows with the starts and durations that they state, and whether their zone is unknown."""
        rows = self._gatherer.finish()
        if rows is None:
            raise self._nothing_left()
        times = np.array(rows["times"])
        exist = self._gatherer.stamps.resolve(rows["dates"], times)
        rows["times"] = times
        self._drop(rows, ~exist, "with a date that does not exist")
        self._drop_strays(rows, (rows["times"] < -DAY_MS) | (rows["times"] >= LATEST_MS), OUT_OF_RANGE)

        zone = self._written_zone or self.settings.time.timezone
        is_unzoned = zone is None and self._keeps_local_clock(rows)
        if zone and not self._written_zone and (rows["offsets"] == LOCAL).any():
            self._summary.note(f"Times without an offset are in {zone} (see --timezone).")
        unplaced = timeline.to_utc(rows, ZoneInfo(zone or "UTC"), self._summary, made_at)
        self._drop(rows, unplaced.are_skipped, "at a time that the clock skipped")
        unclear = unplaced.are_unclear[~unplaced.are_skipped]
        self._drop(
            rows, unclear, "in an hour that the clock repeated, in a file whose order does not tell its passes apart"
        )
        self._drop_strays(rows, rows["times"] < 0, OUT_OF_RANGE)
        return rows, is_unzoned

    def _keeps_local_clock(self, rows: Rows) -> bool:
        """Tell whether the times of a file without a zone are local. A few that are unlike the rest are skipped."""
        is_local = rows["offsets"] == LOCAL
        share = is_local.mean()
        if share <= _FEW_ROWS_SHARE:
            self._drop(rows, is_local, "without an offset, unlike the rest (see --timezone)")
            return False
        if not self._adapt:
            raise AmbiguousInputError(NEEDS_ZONE)
        if share < 1 - _FEW_ROWS_SHARE:
            raise AmbiguousInputError(
                "Some times have an offset from UTC and some have none. Give --timezone for those."
            )
        self._drop(rows, ~is_local, "with an offset, unlike the rest (see --timezone)")
        self._summary.note("The times have no offset, and are kept as they are (see --timezone).")
        self._gatherer.settings = changed(self.settings, time={"timezone": "UTC"})
        return True

    def _follow_offsets(self, rows: Rows) -> None:
        """Where no zone is given, days and slots follow the offsets that the times were written with."""
        offsets = self._offsets | timeline.written_offsets(rows)
        if self._adapt and self.settings.time.timezone is None and any(offset for _, offset in offsets):
            by_day = {(time // DAY_MS, offset): (time, offset) for time, offset in sorted(offsets, reverse=True)}
            commonest = max(by_day.values(), key=lambda one: sum(other == one[1] for _, other in by_day))
            if zone := zones.zone_with(by_day.values()) or zones.zone_with([commonest]):
                self._suggest("time", "timezone", zone, "which fits the times' offsets")

    def _apply_interval(self, rows: Rows) -> None:
        """Give the settings' period to the rows that state none, and move times that mark an end."""
        own = self.settings.files.interval
        interval = self._described.interval if own is None else own // MILLISECOND
        slot_ms = self.settings.time.slot // MILLISECOND
        if interval is not None or rows["mark_ends"].any():
            found = periods_of(rows["times"], rows["durations"], rows["mark_ends"], interval, slot_ms, False)
            rows["times"], rows["durations"] = found

    def snapshot(self, made_at: int) -> Readings:
        """Return the readings of a live source at one moment. The daemon finds the periods that they do not state."""
        try:
            rows, _ = self._dated_rows(made_at)
        except NothingLeftError:
            return Readings.joined([])
        self._apply_interval(rows)
        ids = np.array(list(self._gatherer.codes), object)[rows["sensors"]]
        return Readings.of(ids, np.array(rows["times"]), np.array(rows["values"]), **rows.details())

    def finish(self) -> Feed:
        self._check_units()
        rows, is_unzoned = self._dated_rows()
        self._follow_offsets(rows)
        _sort(rows)
        step = timeline.usual_step(rows["sensors"], rows["times"]) or timeline.usual_length(rows["durations"])
        if step:
            self._suggest("time", "slot", step, "which is how often the sensors report")
        if not self.settings.files.keep_strays:
            are_strays = np.ones(rows.size, np.bool_)
            are_strays[timeline.main_span(rows["times"], self.settings.time.slot // MILLISECOND)] = False
            self._drop_strays(rows, are_strays, "far in time from the rest (see --keep-strays)")
        rows = self._with_periods(rows, step or self.settings.time.slot)
        if self.settings.input.chosen == OCCUPANCY:
            self._settle_occupancy_unit(rows)
        feed = self._as_feed(rows, is_unzoned)
        del rows
        plausibility.check(feed, self.guesses)
        return feed

    def _check_units(self) -> None:
        if self._described.speed_unit is not None:
            return
        stated = sorted(self.units - {""})
        if "" in self.units and len(stated) > 1:
            raise AmbiguousInputError(
                f"Some speeds are in {' and '.join(stated)}, and some state no unit. Give --unit for those."
            )

    def _with_periods(self, rows: Rows, step: timedelta) -> Rows:
        measure = self.settings.input.chosen
        step_ms = step // MILLISECOND
        if measure != SPEED:
            self._check_interval(rows, step)
        if self._has_bare_durations:
            self._read_minutes(rows, step_ms)
        if measure == FLOW:
            periods.mark_vehicles(rows, self._summary)
        self._apply_interval(rows)
        if measure == FLOW and self.settings.files.absent_rows == "zero":
            rows["durations"] = np.where(rows["durations"] == UNKNOWN_DURATION, step_ms, rows["durations"])
        if measure != SPEED or (rows["durations"] == UNKNOWN_DURATION_TO_END).any():
            periods.give_periods(rows, step_ms)
        if measure == FLOW and self.settings.files.absent_rows == "zero":
            grid = SlotGrid(self.settings.time)
            rows = periods.with_zeros(rows, int(np.median(rows["durations"])) or grid.slot_ms, grid.origin)
        if measure == SPEED:
            rows["durations"] = UNKNOWN_DURATION
        _sort(rows)
        return rows

    def _check_interval(self, rows: Rows, step: timedelta) -> None:
        """A daemon's `input.interval` describes its live feed, and a history may well be of longer periods."""
        interval = self.settings.input.interval
        if not interval or self.settings.files.interval is not None or (rows["durations"] >= 0).all():
            return
        if step > max(2 * interval, timedelta(minutes=1)) and self.settings.files.absent_rows is None:
            remedy = "Correct --interval" if self._adapt else "Set files.interval to the period that these rows cover"
            raise AmbiguousInputError(
                f"The sensors report every {show_duration(step)}, but each reading is said to cover "
                f"{show_duration(interval)}. {remedy}. If they are samples, give --absent-rows missing."
            )

    def _read_minutes(self, rows: Rows, step_ms: int) -> None:
        """A duration is in seconds, unless that many minutes are just the time between readings."""
        stated = rows["durations"][rows["durations"] > 0]
        if len(stated) and np.median(stated) * _MINUTES_TAKEN_FOR_SECONDS == step_ms:
            self._summary.note("The durations are in minutes, as the times show.")
            longer = rows["durations"].astype(np.int64) * _MINUTES_TAKEN_FOR_SECONDS
            rows["durations"] = np.where(rows["durations"] > 0, np.minimum(longer, DAY_MS), rows["durations"])

    def _settle_occupancy_unit(self, rows: Rows) -> None:
        is_unstated = rows["flags"] & UNIT_STATED == 0
        flows = occupancies.hourly_flows(rows["vehicles"], rows["durations"], rows["flags"])
        unit = occupancies.unit_of(rows["values"][is_unstated], flows[is_unstated])
        if unit == "unclear":
            raise AmbiguousInputError(occupancies.UNIT_DOUBT)
        if unit == "fraction":
            settings = changed(self.settings, input={"occupancy_unit": unit})
            raise _ReadAgainError(
                settings, "Occupancies are fractions, as the flows beside them show (see --occupancy-unit)."
            )
        rows["flags"] = rows["flags"] | UNIT_STATED

    def _as_feed(self, rows: Rows, is_unzoned: bool) -> Feed:
        """Number the sensors that have readings in order of id."""
        codes = self._gatherer.codes
        is_used = np.bincount(rows["sensors"][rows["flags"] & FAULTY == 0], minlength=len(codes)) > 0
        if not (has_sensor := is_used[rows["sensors"]]).all():
            rows.keep(has_sensor)
        self._summary.unread = sorted(sensor for sensor, code in codes.items() if not is_used[code])
        ids = sorted(sensor for sensor, code in codes.items() if is_used[code])
        numbers = np.zeros(len(codes), np.int32)
        numbers[[codes[sensor] for sensor in ids]] = np.arange(len(ids))
        groups = [self._gatherer.groups.get(codes[sensor], "") for sensor in ids] if self._group_column else None
        times, values = (np.require(rows[name], requirements=["C", "W"]) for name in ("times", "values"))
        return Feed(
            np.array(ids, object),
            numbers[rows["sensors"]],
            times,
            values,
            self.settings,
            self._summary,
            groups,
            rows.details(),
            is_unzoned=is_unzoned,
        )


def _sort(rows: Rows) -> None:
    times = rows["times"]
    if (times[1:] < times[:-1]).any():
        rows.keep(np.argsort(times, kind="stable"))


def _until_settled(read: Callable[[Settings, Summary], Feed], settings: Settings, several_files: bool) -> Feed:
    """Read, and read again if the data shows a setting too late for the rows before it."""
    notes: list[str] = []
    while True:
        try:
            return read(settings, Summary(several_files, notes=list(notes)))
        except _ReadAgainError as again:
            shown = {key: getattr(again.settings.input, key) for key in ("unit", "occupancy_unit")}
            settings = changed(settings, input=shown)
            notes.append(again.note)


def read_feed(
    paths: Sequence[Path],
    settings: Settings,
    *,
    group_column: str | None = None,
    adapt: bool = True,
    named_only: bool = False,
) -> Feed:
    """Read every usable reading of the measure at hand in these files and folders: see `FeedReader`."""
    files = files_in(paths)
    site_tables = [path for path in files if is_site_table(path)]
    files = [path for path in files if path not in site_tables] or files

    def read(settings: Settings, summary: Summary) -> Feed:
        reader = FeedReader(settings, summary, adapt, named_only, group_column)
        documents = DocumentReader(settings, site_tables)
        unit = settings.measure.unit
        for path in files:
            if reader.settings.measure.unit != unit:  # A table has shown the feed's unit.
                unit = reader.settings.measure.unit
                documents = DocumentReader(reader.settings, site_tables)
            with explained(path):
                reader.add(path, documents)
        if not adapt and settings.input.unit is None and reader.units - {"", "km/h"}:
            stated = sorted(reader.units - {"", "km/h"})[0]
            raise AmbiguousInputError(
                f"The history is in {stated}, and nothing says what the live feed is in. Give --unit."
            )
        return reader.finish()

    return _until_settled(read, settings, len(files) > 1)


def read_frame(frame: pl.DataFrame, settings: Settings) -> tuple[Feed, Layout]:
    """Read a frame as `read_feed` reads files, and also tell how it is laid out."""
    layouts = []

    def read(settings: Settings, summary: Summary) -> Feed:
        reader = FeedReader(settings, summary, adapt=True)
        layouts.append(reader.add_frame(frame))
        return reader.finish()

    return _until_settled(read, settings, False), layouts[-1]
