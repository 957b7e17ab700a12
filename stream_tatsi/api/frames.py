"""The file commands for data frames: a frame in, and the same kind of frame out."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar, cast

import polars as pl

from stream_tatsi.api import shapes
from stream_tatsi.api.conversion import as_polars, like
from stream_tatsi.errors import InputError, SettingsError
from stream_tatsi.formats.files.columns.layout import Layout
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.formats.files.reader import read_frame
from stream_tatsi.formats.files.register import Source, registered
from stream_tatsi.formats.files.writer import PAGE_SUFFIXES, as_frame, check_target
from stream_tatsi.formats.settings_file import over
from stream_tatsi.formats.validation import RULED_OUT, STANDS_FOR_NONE, without_value
from stream_tatsi.offline.final import final_values
from stream_tatsi.offline.health import check_up, sensors_table, spells_table
from stream_tatsi.offline.live import live_forecasts, live_values
from stream_tatsi.settings import Settings

Frame = TypeVar("Frame")
Ahead = str | timedelta | Sequence[str | timedelta] | None

_PROSE = "and|or|if|says|is|with|to|for|in|as|the|once|finds|needs|must|has|names|gives|may|can|does|of"
_FLAG = re.compile(rf"""(?<![\w-])--([a-z]+(?:-[a-z]+)*)(?: (?!(?:{_PROSE})\b)('[^']*'|\w[\w/]*(?:,\w+)*))?""")


def as_arguments(text: str) -> str:
    """A message for the command line, for Python.

    >>> as_arguments("Name it with --speed-column, or give --measure flow or --sensor-pattern '^a' (see --slot).")
    "Name it with speed_column=, or give measure='flow' or sensor_pattern='^a' (see slot=)."
    """
    return _FLAG.sub(
        lambda flag: f"{flag[1].replace('-', '_')}=" + f"""'{(flag[2] or "").strip("'")}'""" * bool(flag[2]), text
    )


@contextmanager
def _in_python() -> Iterator[None]:
    try:
        yield
    except (InputError, SettingsError) as error:
        error.args = (as_arguments(str(error)),)
        raise


def source_of(table: Any) -> Source | None:
    """From a frame or a path."""
    return None if table is None else Path(table) if isinstance(table, str | PathLike) else as_polars(table)


def _read(
    frame: Any, settings: Settings | None, sensors: Any, notices: Any, options: dict[str, Any]
) -> tuple[Feed, pl.DataFrame, Layout]:
    table, allow_unknown = as_polars(frame), options.pop("allow_unknown", False)
    feed, layout = read_frame(table, over(settings, options))
    feed = registered(
        shapes.with_empty_rows(feed, table, layout), source_of(sensors), source_of(notices), allow_unknown
    )
    return feed, table, layout


def _warn_of_losses(feed: Feed) -> None:
    """Say which rows were left out, other than those that have no value or that the program has ruled out."""
    summary = feed.summary
    expected = RULED_OUT, STANDS_FOR_NONE, without_value(summary.measure)
    skipped = [summary.skipped_as(reason) for reason in summary.skipped if reason not in expected]
    losses = [f"Some rows were skipped: {'; '.join(skipped)}."] if skipped else []
    for loss in losses + summary.left_out():
        warnings.warn(as_arguments(loss), stacklevel=3)


def _as_given(
    result: pl.DataFrame, feed: Feed, given: pl.DataFrame, layout: Layout, keep_columns: bool
) -> pl.DataFrame:
    if keep_columns:
        return shapes.with_own_columns(result, feed, given, layout)
    return shapes.with_own_ids(result, given, layout)


def _in_zone(table: pl.DataFrame, feed: Feed) -> pl.DataFrame:
    return feed.on_own_clock(
        table.with_columns(pl.selectors.datetime().dt.convert_time_zone(feed.settings.time.zone.key))
    )


def impute(
    frame: Frame, *, live: bool = False, settings: Settings | None = None, sensors: Any = None, notices: Any = None,
    keep_columns: bool = False, **options: Any,
) -> Frame:  # fmt: skip
    """Fill the gaps in a pandas or Polars frame. `options` are the flags of `stream-tatsi impute`.

    A long frame gives a row for each sensor and slot, with the output message's fields; with `keep_columns`, its ids,
    times and speeds keep their own names and types. A wide one gives a column of speeds for each sensor. Rows that
    are left out get a warning. `sensors` and `notices` are frames or paths.

    >>> speeds = pl.DataFrame({"time": ["2024-05-06 08:00", "2024-05-06 08:05"], "a": [52, 50], "b": [30, None]})
    >>> impute(speeds, live=True)["b"].to_list()
    [30.0, 30.0]
    """
    with _in_python():
        feed, table, layout = _read(frame, settings, sensors, notices, options)
        parts, measure = (live_values if live else final_values)(feed), feed.settings.measure
        filled = _in_zone(pl.concat(as_frame(batch, ids, feed.grid, measure) for batch, ids in parts), feed)
    _warn_of_losses(feed)
    if layout.sensors:
        return cast(Frame, like(frame, shapes.widened(filled, feed, table, layout), wide=True))
    return cast(Frame, like(frame, _as_given(filled, feed, table, layout, keep_columns)))


def forecast(
    frame: Frame, ahead: Ahead = None, *, last: bool = False, settings: Settings | None = None, sensors: Any = None,
    notices: Any = None, keep_columns: bool = False, **options: Any,
) -> Frame:  # fmt: skip
    """The forecasts that the daemon would have made, or only those from the `last` slot, with the message's fields.

    `ahead` is such as "15m" or ["15m", "60m"]. The other arguments are those of `impute`.
    """
    with _in_python():
        feed, table, layout = _read(frame, settings, sensors, notices, options | {"ahead": ahead})
        if not feed.settings.forecast.ahead:
            raise InputError('Say how far ahead, such as ahead="15m".')
        made = _in_zone(pl.concat(part.to_polars() for part in live_forecasts(feed, last=last)), feed)
    _warn_of_losses(feed)
    return cast(Frame, like(frame, _as_given(made, feed, table, layout, keep_columns)))


def health(
    frame: Frame, *, spells: bool = False, settings: Settings | None = None, sensors: Any = None, notices: Any = None,
    keep_columns: bool = False, **options: Any,
) -> Frame:  # fmt: skip
    """Each sensor's status at the end, since when, and the evidence; or with `spells`, each time that it was not ok.

    The other arguments are those of `impute`.
    """
    with _in_python():
        feed, table, layout = _read(frame, settings, sensors, notices, options)
        found = _in_zone((spells_table if spells else sensors_table)(check_up(feed)), feed)
    _warn_of_losses(feed)
    return cast(Frame, like(frame, _as_given(found, feed, table, layout, keep_columns)))


def evaluate(
    frame: Frame, *, ahead: Ahead = None, final: bool = False, seed: int = 1, report: str | PathLike[str] | None = None,
    settings: Settings | None = None, sensors: Any = None, notices: Any = None, **options: Any,
) -> Frame:  # fmt: skip
    """Score estimates beside simple methods, with a row for each kind of gap; or with `ahead`, forecasts.

    `report` names a file for the page that `stream-tatsi evaluate` writes. The other arguments are those of `impute`.
    """
    from stream_tatsi.offline.evaluation import forecasts, gaps, tables
    from stream_tatsi.offline.evaluation.report import write_report

    with _in_python():
        if ahead and final:
            raise InputError("Forecasts have no hindsight. Give --ahead or --final, and not both.")
        if report is not None:
            check_target(Path(report), [], PAGE_SUFFIXES)
        feed, *_ = _read(frame, settings, sensors, notices, options | {"ahead": ahead})
        evaluation = forecasts.evaluate_forecasts(feed) if ahead else gaps.evaluate(feed, seed, final)
    _warn_of_losses(feed)
    if report is not None:
        write_report(evaluation, ["a data frame"], Path(report))
    return cast(Frame, like(frame, tables.as_table(evaluation)))
