"""How often sound sensors are flagged and their readings replaced, and how well two-day faults are found."""

import argparse
from dataclasses import replace

import numpy as np

from replay.common import heading, load_feed, row
from stream_tatsi.engine.views.health import SensorStatus
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.offline.health import check_up
from stream_tatsi.offline.live import live_values
from stream_tatsi.offline.table import SpeedTable
from stream_tatsi.settings import changed

SETS = ["nyc_28d", "nyc_18_links", "guangzhou_7d", "guangzhou_15d", "san_diego_14d", "aarhus_21d"]
HOUR, DAY = 3_600_000, 86_400_000
FAULTS = {
    "noisy": lambda speeds, ten, random: np.maximum(speeds + random.normal(0, 1.5 * ten, len(speeds)), 1),
    "flickering": lambda speeds, ten, random: speeds.mean() * random.choice([0.7, 1.1], len(speeds)),
    "stuck": lambda speeds, ten, random: speeds[0],
    "dithering": lambda speeds, ten, random: np.floor(speeds[0]) + random.integers(2, size=len(speeds)),
    "low": lambda speeds, ten, random: 0.62 * speeds,
    "zero": lambda speeds, ten, random: 0,
}


def with_speeds(feed, speeds, **input_settings):
    settings = changed(feed.settings, input=input_settings)
    return replace(feed, values=speeds.astype(np.float32), summary=Summary(), settings=settings)


def spoiled(feed, kinds, each, seed=1, days=2):
    """The feed with `each` sensors given each fault, and for every such sensor its fault, start and readings."""
    random, speeds, cases = np.random.default_rng(seed), feed.values.copy(), []
    first, last, sensors = feed.times[0], feed.times[-1], iter(random.permutation(len(feed.ids)).tolist())
    for kind in kinds:
        while sum(case[1] == kind for case in cases) < each:
            sensor, start = next(sensors), random.integers((first + last) // 2, last - days * DAY - HOUR)
            own = np.flatnonzero((feed.sensors == sensor) & (feed.times >= start) & (feed.times < start + days * DAY))
            if len(own) > days * feed.grid.per_day // 3:
                speeds[own] = FAULTS[kind](speeds[own], feed.settings.measure.ten, random)
                cases.append((feed.ids[sensor], kind, int(feed.times[own[0]]), own))
    return with_speeds(feed, speeds, zero_is_standstill="zero" in kinds), cases


def replaced(feed):
    """For each reading, whether its cell was published as an estimate."""
    table = SpeedTable.of(feed)
    return ~np.isnan(table.gather(live_values(feed))[1])[feed.sensors, table.columns]


def flagged_days(feed):
    """The share of sensor-days that some spell of a fault touches."""
    grid, days = feed.grid, set()
    for finding, found, until in check_up(feed).spells:
        if finding.status != SensorStatus.SILENT:
            first, last = (grid.day_of(grid.slot_of(time - 1)) for time in (found, until or int(feed.times[-1])))
            days |= {(finding.sensor_id, day) for day in range(first, last + 1)}
    return len(days) / len(feed.ids) / (len(feed.slots) / grid.per_day)


def hours_to_report(feed, cases):
    spells = [spell for spell in check_up(feed).spells if spell.finding.status == SensorStatus.SHIFTED]
    return [
        min(
            ((s.found - start) / HOUR for s in spells if s.finding.sensor_id == sensor and s.found > start),
            default=np.inf,
        )
        for sensor, _, start, _ in cases
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=SETS)
    sound = ["Sensor-days flagged", "Replaced: as it is", "capped", "closed roads"]
    heading(
        "Data", *sound, "Kept out: noisy", "flickering", "stuck", "dithering", "38% low, reported in 6 h", "in 12 h"
    )
    for name in parser.parse_args().sets:
        feed = load_feed(name)
        each = max(len(feed.ids) // 20, 2)
        capped = with_speeds(feed, np.minimum(feed.values, np.quantile(feed.values, 0.6).round()))
        shares = [
            flagged_days(feed),
            *(replaced(one).mean() for one in (feed, capped, spoiled(feed, ["zero"], each)[0])),
        ]
        faulty, cases = spoiled(feed, kinds := ["noisy", "flickering", "stuck", "dithering"], each)
        out = replaced(faulty)
        kept_out = [out[np.concatenate([own for _, fault, _, own in cases if fault == kind])].mean() for kind in kinds]
        hours = np.array(hours_to_report(*spoiled(feed, ["low"], 2 * each)))
        reported = [f"{(hours <= limit).sum()} of {len(hours)}" for limit in (6, 12)]
        row(name, *(f"{share:.2%}" for share in shares), *(f"{share:.0%}" for share in kept_out), *reported)


if __name__ == "__main__":
    main()
