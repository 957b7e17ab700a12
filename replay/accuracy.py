"""Error on easy and hard gaps, live and final; what each part contributes; and what small shards cost."""

import argparse
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage

from replay.common import SCORED_SETS, heading, load_feed, row
from replay.gaps import HARD, hide
from stream_tatsi.model.correction.corrector import Corrector
from stream_tatsi.model.correction.jam_losses import JamLosses
from stream_tatsi.model.correction.pace import Pace
from stream_tatsi.model.network import analogs, context, slot_factor
from stream_tatsi.model.network.kriging import Kriging, Prediction
from stream_tatsi.offline import baselines
from stream_tatsi.offline.city import simulate
from stream_tatsi.offline.evaluation.gaps import evaluate
from stream_tatsi.offline.final import final_values
from stream_tatsi.offline.live import live_values
from stream_tatsi.offline.table import PATTERNS, SpeedTable
from stream_tatsi.service.kafka.partitioning import partition_of
from stream_tatsi.settings import changed, measures


def _no_kriging(self, signals):
    sensors = len(self.neighbours)
    return Prediction(np.zeros(sensors, np.float32), np.ones(sensors, np.float32))


def _no_analogs(*arguments):
    arguments[-1].mean[:], arguments[-1].deviation[:] = 0, 1


def _describe_without_tatsi(*arguments, describe=context.describe):
    rows, memory = describe(*arguments)
    rows[:, context.TATSI] = rows[:, context.BASE]
    return rows, memory


def _describe_without_news(*arguments, describe=context.describe):
    rows, memory = describe(*arguments)
    rows[:, context.NEWS_AGE] = 0
    return rows, memory


KRIGING, ANALOGS = (Kriging, "estimate", _no_kriging), (analogs, "look_up", _no_analogs)
SLOT_FACTOR = (slot_factor, "solve", lambda *arguments: arguments[-1].fill(0))
WITHOUT = {
    "nothing": [],
    "TATSI altogether": [
        SLOT_FACTOR,
        (measures, "OF_SPEED", measures.OF_SPEED._replace(tatsi_share=0.0)),
        (context, "describe", _describe_without_tatsi),
    ],
    "the profile (TATSI alone as base)": [(measures, "OF_SPEED", measures.OF_SPEED._replace(tatsi_share=1.0))],
    "kriging": [KRIGING],
    "analogs": [ANALOGS],
    "the solved slot factor": [SLOT_FACTOR],
    "all three uses of other sensors": [KRIGING, ANALOGS, SLOT_FACTOR],
    "the rule for blackouts": [(context, "describe", _describe_without_news)],
    "the rule for slow feeds": [(Pace, "add", lambda *_: None)],
    "the rule for losses in jams": [(JamLosses, "add", lambda *_: None)],
    "the trained corrector": [(Corrector, "trained", lambda self, *_: self)],
}


def scored(table, pattern, shards=None, values=live_values, **model):
    """RMSE, the best simple live method's, and coverage."""
    hidden = hide(table, pattern, seed=1)
    feed, shown = table.without(hidden), np.where(hidden, np.nan, table.speeds)
    feed = replace(feed, settings=changed(feed.settings, model=model))
    shards = np.zeros(len(feed.ids), int) if shards is None else shards
    ours = table.gather(part for n in np.unique(shards) for part in values(feed.only(shards[feed.sensors] == n)))
    typical = baselines.typical_day(shown, table.days, table.positions)
    guesses = [ours[0], baselines.last_value(shown), typical, baselines.fading(shown, typical, feed.grid.per_day)]
    cells = hidden & np.isfinite(table.speeds + sum(guesses))
    cells[:, : cells.shape[1] // 2] = False
    errors = [float(np.sqrt(np.mean((guess - table.speeds)[cells] ** 2))) for guess in guesses]
    return errors[0], min(errors[1:]), ((ours[1] <= table.speeds) & (table.speeds <= ours[2]))[cells].mean()


def ratio(*case, **model):
    ours, simple, _ = scored(*case, **model)
    return ours / simple


def by_pattern(ratio_of, tables, patterns):
    ratios = np.log([[ratio_of(table, pattern) for pattern in patterns] for table in tables])
    return *np.exp(ratios.mean(axis=0)).tolist(), float(np.exp(ratios.mean()))


def coarser(feed, minutes):
    return SpeedTable.of(replace(feed, settings=changed(feed.settings, time={"slot": f"{minutes}m"})))


def together(table, count):
    """Stands in for districts, since the data has no map: sensors are clustered on the warm-up half."""
    half = slice(len(table.days) // 2)
    usual = baselines.typical_day(table.speeds[:, half], table.days[half], table.positions[half], hindsight=True)
    residuals = np.nan_to_num(table.speeds[:, half] - usual) + np.random.default_rng(0).normal(0, 1e-3, usual.shape)
    order = leaves_list(linkage(residuals, "average", "correlation"))
    return np.argsort(order) * count // len(order)


def hashed(table, count):
    return np.array([partition_of(sensor.encode(), count) for sensor in table.feed.ids])


def parts(tables):
    patterns = ("points", "outages", "blackout", "sparse", "slow", "slower", "jams")
    heading("Without", *patterns, "All")
    for name, patches in WITHOUT.items():
        with ExitStack() as stack:
            for replacement in patches:
                stack.enter_context(patch.object(*replacement))
            row(name, *by_pattern(ratio, tables.values(), patterns))
    alone = by_pattern(lambda *case: ratio(*case, correction=False), tables.values(), patterns)
    row("any correction (TATSI as it is)", *alone)


def shards(tables):
    patterns = ("points", "outages", "days")
    heading("Shards", *patterns, "All")
    for count, deal in [(1, hashed), (4, together), (4, hashed)]:
        scores = by_pattern(lambda t, p, n=count, f=deal: ratio(t, p, f(t, n)), tables.values(), patterns)
        row(f"{count}, {deal.__name__}" if count > 1 else 1, *scores)


def hard(tables):
    heading("Hidden", *tables)
    ratios = []
    for pattern in ("blackout", *HARD):
        scores = [scored(table, pattern) for table in tables.values()]
        ratios += [ours / simple for ours, simple, _ in scores]
        row(pattern, *(f"{ours / simple:.3f} ({coverage:.0%})" for ours, simple, coverage in scores))
    print(f"\nGeometric mean ratio: {np.exp(np.mean(np.log(ratios))):.3f}")


def slots(tables):
    """Hindsight's error over that of live values."""
    heading("Data", "Slot", *PATTERNS)
    cases = [("simulated", simulate(32, 5, 1440, seed=1).feed(), 1)]
    cases += [(name, table.feed, minutes) for name, table in tables.items() for minutes in (20, 60)]
    for name, feed, minutes in cases:
        table = coarser(feed, minutes)
        row(name, f"{minutes}m", *(scored(table, p, values=final_values)[0] / scored(table, p)[0] for p in PATTERNS))


def as_evaluated(tables, final):
    simple = ["Interpolation", "Typical day"] if final else ["Last value", "Typical day", "Fading"]
    heading("Data", "Hidden", "stream-tatsi", "TATSI alone", *simple, "Ratio", "Coverage")
    ratios = []
    for name, table in tables.items():
        for pattern, score in evaluate(table.feed, final=final).scores.items():
            ratios.append(score.ratio)
            row(name, pattern, *(f"{error:.2f}" for error in score.rmse.values()), score.ratio, f"{score.coverage:.0%}")
    print(f"\nGeometric mean ratio: {np.exp(np.mean(np.log(ratios))):.3f}")


def main():
    experiments = {"live": partial(as_evaluated, final=False), "final": partial(as_evaluated, final=True)}
    experiments |= {experiment.__name__: experiment for experiment in (hard, slots, parts, shards)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=experiments)
    parser.add_argument("sets", nargs="*", default=SCORED_SETS)
    args = parser.parse_args()
    experiments[args.what]({name: SpeedTable.of(load_feed(name)) for name in args.sets})


if __name__ == "__main__":
    main()
