"""An evaluation as one self-contained HTML page."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.formats.atomic import replacing
from stream_tatsi.offline.evaluation.charts import Frame
from stream_tatsi.offline.evaluation.forecasts import CLEAR, FREE_FLOW, JAM
from stream_tatsi.offline.evaluation.scores import PRODUCT, Evaluation, Example, ratio_of
from stream_tatsi.offline.evaluation.tables import own_gaps, show_range
from stream_tatsi.offline.evaluation.verdict import HOLDS, standing_of, verdict_of
from stream_tatsi.settings.measures import PLURALS
from stream_tatsi.settings.types import show_duration


def _local(grid: SlotGrid, slot: int, pattern: str) -> str:
    return datetime.fromtimestamp(grid.start_of(slot) / 1000, grid.zone).strftime(pattern)


def _drawn(example: Example, grid: SlotGrid) -> dict[str, Any]:
    speed, lower, upper = np.where(example.hidden, example.values, np.nan)
    count = len(speed)
    frame = Frame(count, 0, 1.08 * max(float(np.nanmax([*upper, *example.truth])), 0.1))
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


def render(evaluation: Evaluation, files: Sequence[str]) -> str:
    feed, bands, measure = evaluation.feed, evaluation.by_gap, evaluation.feed.settings.measure
    errors = {method: [score.rmse[method] for score in bands.values()] for method in evaluation.methods}
    highest = max((max(series, default=0) for series in errors.values()), default=0)
    pages = Environment(loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined)
    pages.globals |= {"ratio_of": ratio_of, "standing_of": standing_of, "show_range": show_range}
    return pages.get_template("report.html").render(
        files=files,
        evaluation=evaluation,
        verdict=verdict_of(evaluation),
        summary=feed.summary,
        product=PRODUCT,
        holds=HOLDS,
        jams={"free": FREE_FLOW, "jam": JAM, "clear": CLEAR},
        measure=measure,
        plural=PLURALS[measure.name],
        zone=None if feed.is_unzoned else feed.settings.time.zone.key,
        slot=show_duration(feed.settings.time.slot),
        period=[_local(feed.grid, at, "%d %b %Y") for at in (feed.slots[0], feed.slots[-1])],
        gap_labels=[(at, show_duration(low * feed.settings.time.slot)) for at, low in enumerate(bands)],
        errors=errors,
        own_gaps=own_gaps(evaluation),
        error_frame=Frame(len(bands), 0, 1.08 * highest + 0.01),
        coverage=[100 * score.coverage for score in bands.values()],
        coverage_frame=Frame(len(bands), min([50, *(score.coverage * 10 // 1 * 10 for score in bands.values())]), 100),
        examples={name: [_drawn(one, feed.grid) for one in two] for name, two in evaluation.examples.items()},
    )


def write_report(evaluation: Evaluation, files: Sequence[str], target: Path) -> None:
    with replacing(target) as file:
        file.write(render(evaluation, files).encode(errors="replace"))
