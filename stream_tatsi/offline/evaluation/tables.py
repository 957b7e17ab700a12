"""An evaluation as text and as a frame."""

import textwrap
from itertools import zip_longest
from typing import Any

import numpy as np
import polars as pl

from stream_tatsi.offline.evaluation.scores import Evaluation, Ratio, Score, ratio_of
from stream_tatsi.offline.evaluation.verdict import standing_of, verdict_of
from stream_tatsi.settings.measures import UNNAMED_UNIT
from stream_tatsi.settings.types import show_duration


def show_range(ratio: Ratio) -> str:
    return "" if np.isnan(ratio.low) else f"{ratio.low:.2f} to {ratio.high:.2f}"


def own_gaps(evaluation: Evaluation) -> list[dict[str, Any]]:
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


def _aligned(evaluation: Evaluation, title: str, scores: dict[str, Score], **more: list[str]) -> list[str]:
    rows = [[title, "cells", *evaluation.methods, "ratio", "coverage", *more, "ratio's range"]]
    for at, (name, score) in enumerate(scores.items()):
        errors = [f"{score.rmse[method]:.2f} ({score.mae[method]:.2f})" for method in evaluation.methods]
        rows.append([name, f"{score.cells:,}", *errors, f"{score.ratio:.3f}", f"{score.coverage:.0%}"])
        rows[-1] += [*(column[at] for column in more.values()), show_range(ratio_of([score])) or "unknown"]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]


def as_text(evaluation: Evaluation) -> str:
    measure, scores, is_forecast = evaluation.feed.settings.measure, evaluation.scores, evaluation.kind == "forecast"
    totals = {"total": [f"{score.bias:+.1%}" for score in scores.values()]} if measure.is_demand else {}
    scored = "forecasts" if is_forecast else f"{evaluation.kind} values"
    lines = [f"RMSE (MAE) of {scored} in {measure.stated_unit or UNNAMED_UNIT}; ratio is to the best simple method."]
    lines += _aligned(evaluation, "ahead" if is_forecast else "hidden", scores, **totals)
    if turns := {", ".join(key): turn for key, turn in evaluation.turns.items()}:
        foreseen = [f"{turn.foreseen:.0%}" for turn in turns.values()]
        lines += ["", *_aligned(evaluation, "when", {key: one.score for key, one in turns.items()}, foreseen=foreseen)]
    own = ", ".join(f"{band['length']} {band['share']:.0%}" for band in own_gaps(evaluation) if band["share"] >= 0.005)
    lines += [f"The data's own missing cells, by time since the last reading: {own}."] * bool(own)
    return "\n".join(lines)


def verdict_text(evaluation: Evaluation) -> str:
    verdict = verdict_of(evaluation)
    points = (textwrap.fill(f"- {subject}: {text}", 110, subsequent_indent="  ") for subject, text in verdict.points)
    return "\n".join([textwrap.fill(verdict.headline, 110), *points])


def as_table(evaluation: Evaluation) -> pl.DataFrame:
    """A row for each kind of gap; or for each horizon, and for each again where a jam begins or ends."""
    cases: list[tuple[dict[str, Any], Score]] = [({"hidden": name}, one) for name, one in evaluation.scores.items()]
    if evaluation.kind == "forecast":
        cases = [({"ahead": name, "when": "always", "foreseen": None}, one) for name, one in evaluation.scores.items()]
        cases += [
            ({"ahead": name, "when": case, "foreseen": turn.foreseen}, turn.score)
            for (name, case), turn in evaluation.turns.items()
        ]
    rows = []
    for case, score in cases:
        ratio, errors = ratio_of([score]), {"rmse": score.rmse, "mae": score.mae}
        row = case | {"verdict": standing_of(ratio).value, "ratio": ratio.value, "ratio_low": ratio.low}
        row |= {"ratio_high": ratio.high, "coverage": score.coverage, "cells": score.cells, "days": score.days}
        row |= {"bias": score.bias, "best_simple": score.best_simple}
        for kind, own in errors.items():
            row |= {f"{kind}_{name.lower().replace(' ', '_').replace('-', '_')}": error for name, error in own.items()}
        rows.append(row)
    return pl.DataFrame(rows).fill_nan(None)
