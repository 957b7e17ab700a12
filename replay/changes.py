"""Live values on a network that changes: new sensors, roadworks, new ids, and stations that never report."""

import argparse
from dataclasses import replace

import numpy as np

from replay.common import heading, load_feed, locate, row
from stream_tatsi.engine.register.entries import Action, Notice, Register
from stream_tatsi.formats.files.register import read_stations
from stream_tatsi.offline.baselines import last_value, latest_reading
from stream_tatsi.offline.live import live_values
from stream_tatsi.offline.table import SpeedTable

SETS = ["nyc_28d", "san_diego_14d", "guangzhou_15d"]


def values(table, speeds, register=None):
    """For the table's feed with these speeds[sensor, slot]."""
    slots, sensors = np.nonzero(~np.isnan(speeds.T))
    times = table.feed.grid.starts_of(table.feed.slots.start + slots)
    feed = replace(
        table.feed, sensors=sensors, times=times, values=speeds[sensors, slots], register=register or Register()
    )
    return table.gather(live_values(feed))


def score(found, truth, rival, cells):
    speed, lower, upper, truth, rival = (one[cells & ~np.isnan(truth + rival)] for one in (*found, truth, rival))
    ratio = np.sqrt(np.mean((speed - truth) ** 2) / np.mean((rival - truth) ** 2))
    return f"{ratio:.2f}, {np.mean((lower <= truth) & (truth <= upper)):.0%}"


def changing(name, of_equal_length):
    feed, random = load_feed(name), np.random.default_rng(1)
    grid, day = feed.grid, feed.grid.per_day
    table = SpeedTable.of(feed.only(feed.times < grid.start_of(feed.slots.start + 14 * day)))
    sensors, slots = table.speeds.shape
    group, hidden = random.integers(4, size=(sensors, 1)), table.hide("outages", 1) | table.hide("outages", 2)
    age = np.arange(slots) - random.integers(7 * day, 8 * day, (sensors, 1))  # slots since each one's event
    ends = np.full((sensors, 1), 3 * day) if of_equal_length else random.integers(-day, 4 * day, (sensors, 1))
    works = (group == 1) & (age >= -2 * day) & (age < ends)
    truth = np.where((group == 0) & (age < 0), np.float32(np.nan), table.speeds * np.where(works, np.float32(0.6), 1))
    shown = np.where(hidden, np.nan, truth)

    def time(sensor, its_age):
        return grid.start_of(feed.slots.start + int(its_age - age[sensor, 0]))

    notices = [
        Notice(feed.ids[n], Action.WORKS, time(n, -2 * day), time(n, ends[n, 0])) for n in np.flatnonzero(group == 1)
    ]
    untold, told = values(table, shown), values(table, shown, Register({}, {one.key: one for one in notices}))
    last, calm = last_value(shown), values(table, np.where(hidden, np.nan, table.speeds))[0]
    after = hidden & (group == 1) & (age >= ends)
    heard_since = np.take_along_axis(age, latest_reading(shown).clip(0), 1) >= ends
    return [
        score(untold, truth, last, hidden & (group == 0) & (age < 2 * day)),
        score(untold, truth, last, hidden & works & (age < -day)),
        *(
            score(found, truth, calm, cells)
            for found, cells in ((untold, after), (untold, after & heard_since), (told, after))
        ),
    ]


def never_reported(name, listed):
    """One station in eight, in each of its turns. The rival is the mean of the two nearest on its road."""
    table = SpeedTable.of(feed := load_feed(name))
    stations = read_stations(locate(listed), feed.settings, [])
    places = np.array([stations[sensor][2:4] for sensor in feed.ids])
    places[:, 1] *= np.cos(np.radians(places[:, 0].mean()))
    roads = np.array([stations[sensor].road for sensor in feed.ids])
    found, rival = np.empty((3, *table.speeds.shape)), np.empty(table.speeds.shape)
    turns = np.random.default_rng(1).permutation(len(roads)) % 8
    for absent in turns == np.arange(8)[:, None]:
        found[:, absent] = values(table, np.where(absent[:, None], np.nan, table.speeds), Register(stations))[:, absent]
        apart = np.linalg.norm(places[absent, None] - places, axis=2) + 1000 * (absent | (roads[absent, None] != roads))
        rival[absent] = last_value(table.speeds)[apart.argsort(axis=1)[:, :2]].mean(axis=1)
    return score(found, table.speeds, rival, table.days >= table.days[0] + 7)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=SETS)
    parser.add_argument("--listed", nargs=2, metavar=("SET", "LIST"), help="also score stations that never report")
    args = parser.parse_args()
    heading(
        "Data", "Works last", "New sensor", "Works begin", "Works end", "and it has reported since", "Works end, told"
    )
    for name in args.sets:
        row(name, "5 days", *changing(name, of_equal_length=True))
        row(name, "1 to 6 days", *changing(name, of_equal_length=False))
    if args.listed:
        print(f"\nNever reported: {never_reported(*args.listed)}")


if __name__ == "__main__":
    main()
