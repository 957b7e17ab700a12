"""`stream_tatsi.plot`: one sensor with its gaps and intervals."""

from datetime import datetime
from typing import Any

import numpy as np
import polars as pl

from stream_tatsi.api.columns import label_of
from stream_tatsi.api.conversion import as_polars
from stream_tatsi.engine.output.columns import Columns
from stream_tatsi.settings.types import show_duration

_READING, _ESTIMATE = "#1c2430", "#0b63ce"
_SHOWN = 5  # ids, in an error

Moment = datetime | str | None


def _one_sensor(result: Any, sensor: Any) -> tuple[pl.DataFrame, str, str]:
    """Its rows, with the time first and the value second; the value's name; and its id."""
    table = result.to_polars() if isinstance(result, Columns) else as_polars(result)
    if not {"lower", "upper"} <= set(table.columns):
        raise ValueError("give what impute or forecast returned for a long frame, or what an Imputer did")
    # Whatever they are called: the ids' columns, the time of issue for a forecast, the time and the value.
    *parts, time, value = table.columns[: table.columns.index("source" if "source" in table.columns else "lower")]
    ids = table.select(pl.concat_str([one for one in parts if one != "issued"], separator="/")).to_series()
    wanted = ids[0] if sensor is None and ids.n_unique() == 1 else label_of(sensor)
    if not len(own := table.filter(ids == wanted)):
        raise ValueError(f"name one of the sensors, such as {', '.join(map(repr, ids.unique().sort()[:_SHOWN]))}")
    if own[time].dtype == pl.String:
        own = own.with_columns(pl.col(time).str.to_datetime(time_zone="UTC"))
    rows = own.select(pl.col(time).alias("at"), pl.col(value).alias("value"), pl.exclude(time, value))
    return rows, value, str(wanted)


def _draw(axes: Any, own: pl.DataFrame, label: str, colour: Any) -> None:
    """Lines break where a slot is missing, and a lone estimate still shows its interval."""
    times = own["at"].dt.replace_time_zone(None).to_numpy()
    step = np.diff(np.unique(times)).min() if len(np.unique(times)) > 1 else np.timedelta64(1, "m")
    is_read = own["lower"].is_null().to_numpy()
    for which, name, ink in ((is_read, "reading", _READING), (~is_read, label, colour)):
        if which.any():
            ends = np.flatnonzero(np.diff(times[which]) > step) + 1
            at = np.insert(times[which], ends, times[which][ends])
            value, lower, upper = (
                np.insert(own[one].to_numpy().astype(float)[which], ends, np.nan) for one in ("value", "lower", "upper")
            )
            (line,) = axes.plot(
                at, value, ".-", color=ink, linewidth=1, markersize=2 if name == "reading" else 4, label=name
            )
            if name != "reading":
                edges = np.column_stack([at - step / 2, at + step / 2]).ravel()
                band = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0, "label": "90% interval"}
                axes.fill_between(edges, lower.repeat(2), upper.repeat(2), **band)


def plot(result: Any, sensor: Any = None, start: Moment = None, end: Moment = None, *, ax: Any = None) -> Any:
    """Draw one sensor's readings and estimates, or its forecasts, with their intervals. Returns Matplotlib's axes.

    `result` is what `impute` or `forecast` gave for a long frame, or what an `Imputer` did. `start` and `end` are
    times on its own clock. Give the axes as `ax` to draw more on them.
    """
    try:
        from matplotlib import dates, pyplot
    except ImportError:
        raise ImportError('Plotting needs an extra. Run: pip install "stream-tatsi[plot]"') from None

    own, measure, name = _one_sensor(result, sensor)
    clock, zone = pl.col("at").dt.replace_time_zone(None), getattr(own["at"].dtype, "time_zone", None)
    first, last = (
        np.datetime64(one, "us").item() if one else other for one, other in ((start, datetime.min), (end, datetime.max))
    )
    if not len(own := own.filter(clock.is_between(first, last, "left"))):
        raise ValueError(f"{name!r} has no values in that time")
    axes = ax or pyplot.subplots(figsize=(10, 3.5), layout="constrained")[1]
    if "issued" in own.columns:
        slot = own["at"].unique().sort().diff().min()
        for (lead,), part in own.sort("at").group_by(
            clock - pl.col("issued").dt.replace_time_zone(None), maintain_order=True
        ):
            _draw(
                axes,
                part,
                f"forecast, {show_duration(lead + slot)} ahead" if slot and len(part) > 1 else "forecast",
                None,
            )
    else:
        latest = own.sort("at", "revision").unique("at", keep="last", maintain_order=True)
        _draw(axes, latest, "estimate", _ESTIMATE)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    axes.set_title(name, parse_math=False)
    axes.set_ylabel(measure, parse_math=False)
    axes.set(xlabel=zone or "", ylim=(0, None))
    handles, labels = axes.get_legend_handles_labels()
    axes.legend((once := dict(zip(labels, handles, strict=True))).values(), once.keys(), loc="lower left", ncols=4)
    return axes
