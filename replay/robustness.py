"""Error on clean hidden cells when 2% of readings are garbage and 5% of sensors stick for a day."""

import argparse
from dataclasses import replace

import numpy as np

from replay.common import SCORED_SETS, heading, load_feed, row
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.offline.live import live_values
from stream_tatsi.offline.table import SpeedTable


def corrupted(table, hidden, seed, ceiling=None):
    """The spoiled feed, and the cells in which sensors were stuck.

    Garbage is uniform up to `ceiling`; by default the plausible limit, so that no range check catches it.
    """
    random, feed = np.random.default_rng(seed), table.feed
    (sensors, slots), day = table.speeds.shape, feed.grid.per_day
    speeds, stuck = feed.values.copy(), np.zeros((sensors, slots), bool)
    garbage = random.random(len(speeds)) < 0.02
    speeds[garbage] = random.uniform(0.5, ceiling or feed.settings.measure.highest, garbage.sum())
    for sensor in random.choice(sensors, max(round(0.05 * sensors), 1), replace=False):
        start = random.integers(slots // 2, slots - day)
        stuck[sensor, start : start + day] = True
        own = (feed.sensors == sensor) & stuck[feed.sensors, table.columns]
        speeds[own] = feed.values[own][:1]
    return replace(table, feed=replace(feed, values=speeds, summary=Summary())).without(hidden), stuck


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=SCORED_SETS)
    heading(
        "Data",
        "Hidden",
        "Screened when clean",
        "Rise, garbage up to the limit",
        "Rise, garbage in the feed's own range",
    )
    for name in parser.parse_args().sets:
        table = SpeedTable.of(load_feed(name))
        for pattern in ("points", "outages", "days"):
            hidden = table.hide(pattern, seed=1)
            clean = table.without(hidden)
            (wild, stuck), (sly, _) = (corrupted(table, hidden, 1, top) for top in (None, table.feed.values.max()))
            scored = hidden & ~stuck & (table.days >= np.median(table.days))
            errors = [
                np.sqrt(np.nanmean((table.gather(live_values(feed))[0] - table.speeds)[scored] ** 2))
                for feed in (clean, wild, sly)
            ]
            share = clean.summary.screened.total() / len(clean)
            row(name, pattern, f"{share:.3%}", *(f"{error / errors[0] - 1:+.1%}" for error in errors[1:]))


if __name__ == "__main__":
    main()
