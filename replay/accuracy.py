"""Live and final error beside the simple methods, what each part contributes, and what small shards cost."""

import argparse
from contextlib import ExitStack
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage

from replay.common import SCORED_SETS, heading, load_feed, row
from stream_tatsi.model.correction.corrector import Corrector
from stream_tatsi.model.network import analogs, components, context, profiles
from stream_tatsi.model.network.kriging import Estimate, Kriging
from stream_tatsi.offline import baselines
from stream_tatsi.offline.evaluation import evaluate
from stream_tatsi.offline.live import live_values
from stream_tatsi.offline.table import PATTERNS, SpeedTable
from stream_tatsi.service.kafka.partitioning import partition_of
from stream_tatsi.settings import changed


def _no_kriging(self, signals):
    sensors = len(self.neighbours)
    return Estimate(np.zeros(sensors, np.float32), np.ones(sensors, np.float32))


def _no_analogs(*arguments):
    arguments[-1].mean[:], arguments[-1].deviation[:] = 0, 1


def _describe_without_tatsi(*arguments, describe=context.describe):
    rows, memory = describe(*arguments)
    rows[:, context.TATSI] = rows[:, context.BASE]
    return rows, memory


KRIGING, ANALOGS = (Kriging, "estimate", _no_kriging), (analogs, "look_up", _no_analogs)
COMPONENTS = (components, "project", lambda *arguments: arguments[-1].fill(0))
WITHOUT = {
    "nothing": [],
    "TATSI (the profile alone as base)": [
        (profiles, "TATSI_SHARE", 0.0),
        (context, "describe", _describe_without_tatsi),
    ],
    "the profile (TATSI alone as base)": [(profiles, "TATSI_SHARE", 1.0)],
    "kriging": [KRIGING],
    "analogs": [ANALOGS],
    "principal components": [COMPONENTS],
    "all three uses of other sensors": [KRIGING, ANALOGS, COMPONENTS],
    "the trained corrector": [(Corrector, "trained", lambda self, *_: self)],
}


def ratio(table, pattern, shards=None, **model):
    """Live RMSE over the better simple method's."""
    hidden = table.hide(pattern, seed=1)
    feed, shown = table.without(hidden), np.where(hidden, np.nan, table.speeds)
    feed = replace(feed, settings=changed(feed.settings, model=model))
    shards = np.zeros(len(feed.ids), int) if shards is None else shards
    ours = table.gather(part for n in np.unique(shards) for part in live_values(feed.only(shards[feed.sensors] == n)))
    guesses = [ours[0], baselines.last_value(shown), baselines.typical_day(shown, table.days, table.positions)]
    scored = hidden & np.isfinite(table.speeds + sum(guesses))
    scored[:, : scored.shape[1] // 2] = False
    errors = [np.sqrt(np.mean((guess - table.speeds)[scored] ** 2)) for guess in guesses]
    return errors[0] / min(errors[1:])


def by_pattern(ratio_of, tables):
    ratios = np.log([[ratio_of(table, pattern) for pattern in PATTERNS] for table in tables])
    return *np.exp(ratios.mean(axis=0)).tolist(), float(np.exp(ratios.mean()))


def together(table, count):
    """Stands in for districts, since the data has no map: sensors are clustered on the warm-up half."""
    half = slice(len(table.days) // 2)
    usual = baselines.typical_day(table.speeds[:, half], table.days[half], table.positions[half], hindsight=True)
    residuals = np.nan_to_num(table.speeds[:, half] - usual) + np.random.default_rng(0).normal(0, 1e-3, usual.shape)
    order = leaves_list(linkage(residuals, "average", "correlation"))
    return np.argsort(order) * count // len(order)


def hashed(table, count):
    return np.array([partition_of(sensor.encode(), count) for sensor in table.feed.ids])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["live", "final", "parts", "shards"])
    parser.add_argument("sets", nargs="*", default=SCORED_SETS)
    args = parser.parse_args()
    tables = [SpeedTable.of(load_feed(name)) for name in args.sets]
    if args.what == "parts":
        heading("Without", *PATTERNS, "All")
        for name, patches in WITHOUT.items():
            with ExitStack() as stack:
                for replacement in patches:
                    stack.enter_context(patch.object(*replacement))
                row(name, *by_pattern(ratio, tables))
        row("any correction (TATSI as it is)", *by_pattern(lambda *case: ratio(*case, correction=False), tables))
    elif args.what == "shards":
        heading("Shards", *PATTERNS, "All")
        for count, deal in [(1, hashed), (4, together), (4, hashed)]:
            scores = by_pattern(lambda table, pattern, n=count, f=deal: ratio(table, pattern, f(table, n)), tables)
            row(f"{count}, {deal.__name__}" if count > 1 else 1, *scores)
    else:
        near = "Last value" if args.what == "live" else "Interpolation"
        heading("Data", "Hidden", "stream-tatsi", "TATSI alone", near, "Typical day", "Ratio", "Coverage")
        ratios = []
        for name, table in zip(args.sets, tables, strict=True):
            for pattern, score in evaluate(table.feed, final=args.what == "final").scores.items():
                ratios.append(score.ratio)
                row(
                    name,
                    pattern,
                    *(f"{error:.2f}" for error in score.rmse.values()),
                    score.ratio,
                    f"{score.coverage:.0%}",
                )
        print(f"\nGeometric mean ratio: {np.exp(np.mean(np.log(ratios))):.3f}")


if __name__ == "__main__":
    main()
