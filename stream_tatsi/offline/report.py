"""An evaluation as one self-contained HTML page."""

from datetime import datetime
from itertools import zip_longest
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.formats.measures import PLURALS
from stream_tatsi.offline.charts import Frame
from stream_tatsi.offline.evaluation import PRODUCT, Evaluation, Example
from stream_tatsi.offline.table import PATTERNS
from stream_tatsi.settings.types import show_duration


def _local(grid: SlotGrid, slot: int, pattern: str) -> str:
    return datetime.fromtimestamp(grid.start_of(slot) / 1000, grid.zone).strftime(pattern)


def _drawn(example: Example, grid: SlotGrid) -> dict[str, Any]:
    speed, lower, upper = np.where(example.hidden, example.values, np.nan)
    count = len(speed)
    frame = Frame(count, 0, 1.08 * float(np.nanmax([*upper, *example.truth])))
    every = max(grid.per_day // (12 if count < grid.per_day else 4), 1)
    marks = [at for at in range(count) if grid.place(example.first_slot + at)[1] % every == 0]
    return {
        "title": f"sensor {example.sensor}, {_local(grid, example.first_slot + count // 2, '%a %d %b %Y')}",
        "frame": frame,
        "labels": [(at, _local(grid, example.first_slot + at, "%H:%M")) for at in marks],
        "truth": frame.line(example.truth),
        "estimate": frame.line(speed),
        "band": frame.band(lower, upper),
    }


def _own_gaps(evaluation: Evaluation) -> list[dict[str, Any]]:
    """For each band of gap length, its share of the data's own missing cells, and the score on hidden ones."""
    lows, slot, total = list(evaluation.own_gaps), evaluation.feed.settings.time.slot, sum(evaluation.own_gaps.values())
    return [
        {
            "length": show_duration(low * slot)
            + (" or more" if end is None else f" to {show_duration((end - 1) * slot)}" * (end > low + 1)),
            "cells": evaluation.own_gaps[low],
            "share": evaluation.own_gaps[low] / total,
            "score": evaluation.by_gap.get(low),
        }
        for low, end in zip_longest(lows, lows[1:])
    ]


def render(evaluation: Evaluation, title: str) -> str:
    feed, bands = evaluation.feed, evaluation.by_gap
    grid, slot = feed.grid, feed.settings.time.slot
    methods = list(next(iter(evaluation.scores.values())).rmse)
    errors = {method: [score.rmse[method] for score in bands.values()] for method in methods}
    highest = max((max(series, default=0) for series in errors.values()), default=0)
    pages = Environment(loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined)
    return pages.get_template("report.html").render(
        title=title,
        evaluation=evaluation,
        product=PRODUCT,
        patterns=PATTERNS,
        methods=methods,
        unit=feed.settings.measure.unit,
        measure=feed.settings.measure,
        plural=PLURALS[feed.settings.input.chosen],
        slot=show_duration(slot),
        period=[_local(grid, at, "%d %b %Y") for at in (feed.slots[0], feed.slots[-1])],
        gap_labels=[(at, f"{low}" if low < 3 else f"{low}+") for at, low in enumerate(bands)],
        errors=errors,
        own_gaps=_own_gaps(evaluation),
        error_frame=Frame(len(bands), 0, 1.08 * highest + 0.01),
        coverage=[100 * score.coverage for score in bands.values()],
        coverage_frame=Frame(len(bands), min([50, *(score.coverage * 10 // 1 * 10 for score in bands.values())]), 100),
        examples={name: [_drawn(one, grid) for one in two] for name, two in evaluation.examples.items()},
    )


def as_text(evaluation: Evaluation) -> str:
    methods = list(next(iter(evaluation.scores.values())).rmse)
    has_totals = evaluation.feed.settings.measure.is_demand
    rows = [["hidden", "cells", *methods, "ratio", "coverage", *["total"] * has_totals]]
    for pattern, score in evaluation.scores.items():
        errors = [f"{score.rmse[method]:.2f} ({score.mae[method]:.2f})" for method in methods]
        rows.append([pattern, f"{score.cells:,}", *errors, f"{score.ratio:.3f}", f"{score.coverage:.0%}"])
        rows[-1] += [f"{score.bias:+.1%}"] * has_totals
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    kind, unit = "final" if evaluation.final else "live", evaluation.feed.settings.measure.unit
    own = ", ".join(f"{band['length']} {band['share']:.0%}" for band in _own_gaps(evaluation) if band["share"] >= 0.005)
    lines += [f"The data's own missing cells, by time since the last reading: {own}."] * bool(own)
    return "\n".join([f"RMSE (MAE) of {kind} values in {unit}; ratio is to the best simple method.", *lines])
