"""With nothing missing, the published total is the true one, whatever the periods, lanes, slots, repeats and order."""

import json
from collections import Counter
from random import Random

import polars as pl
import pytest

from stream_tatsi import impute
from stream_tatsi.formats.files.reader import read_feed
from tests.simulation.test_disorder import TODAY
from tests.simulation.world import INPUT, World
from tests.support.data import MONDAY, stamp

HOUR = 3600
SPAN = 12 * HOUR
SLOTS = ["1m", "5m", "10m", "15m", "30m", "1h"]
PERIODS = [30, 60, 120, 300, 600, 900, 1200, HOUR]


def lane_rows(random, sensor, lane, period, is_stated, start=0, end=SPAN):
    """A lane carries 300 to 900 vehicles an hour."""
    for seconds in range(start, end, period):
        flow = round(random.uniform(300, 900) * period / HOUR)
        duration = period if is_stated else None
        yield {"sensor_id": sensor, "timestamp": stamp(seconds), "lane": lane, "flow": flow, "duration": duration}


def counted(random):
    """Return the rows of some sensors, each with the second at which it is sent, and each sensor's true total."""
    rows, totals = [], Counter()
    for sensor in "abc":
        for lane in random.choice([[None], [1], [1, 2], [0, 1, 2], ["left", "right"]]):
            period, is_stated = random.choice(PERIODS), random.random() < 0.5
            for number, row in enumerate(lane_rows(random, sensor, lane, period, is_stated)):
                totals[sensor] += row["flow"]
                for _ in range(2 if random.random() < 0.05 else 1):
                    delay = random.uniform(0, HOUR) if random.random() < 0.1 else 0
                    rows.append(((number + 1) * period + delay, row))
    return rows, totals


def near(totals):
    """Each value is published to three decimals."""
    return {sensor: pytest.approx(total, abs=0.4) for sensor, total in totals.items()}


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_the_total_of_a_file_is_the_true_one(seed, live):
    random = Random(seed)
    rows, totals = counted(random)
    random.shuffle(rows)
    frame = pl.DataFrame([row | {"lane": str(row["lane"] if row["lane"] is not None else "")} for _, row in rows])
    filled = impute(frame, measure="flow", slot=random.choice(SLOTS), live=live)
    assert dict(filled.group_by("sensor_id").agg(pl.col("flow").sum()).rows()) == near(totals)
    assert set(filled["source"]) == {"observed"}


def flow_world(slot):
    time = {"slot": slot, "grace": "30s"}
    return World(partitions=1, time=time, input={"measure": "flow"}, output={"include_observed": True})


def send(world, rows, until=None):
    """Send the rows in their order. Other sensors then take time on to `until`, so that every revision is made."""
    rows = list(rows)
    if until is not None:
        later = range(until, until + 3 * HOUR, 300)
        rows += [{"sensor_id": f"x{n}", "timestamp": stamp(at), "flow": 9 + at % 7} for at in later for n in range(9)]
    for first in range(0, len(rows), 20):
        message = [
            {name: value for name, value in row.items() if value is not None} for row in rows[first : first + 20]
        ]
        world.cluster.append(INPUT, 0, None, json.dumps(message).encode(), 1000 * int(MONDAY + TODAY))
    world.run(30)


def standing(world, start=0, end=SPAN):
    """The highest revision of each cell of our own sensors."""
    values = sorted(world.messages(), key=lambda value: value["revision"])
    return {
        (value["sensor_id"], value["timestamp"]): value
        for value in values
        if stamp(start) <= value["timestamp"] < stamp(end) and value["sensor_id"][0] != "x"
    }


def totals_in(cells):
    totals = Counter()
    for (sensor, _), value in cells.items():
        totals[sensor] += value["flow"]
    return dict(totals)


@pytest.mark.parametrize("seed", range(12))
def test_the_total_that_the_daemon_publishes_is_the_true_one(seed):
    random = Random(seed)
    rows, totals = counted(random)
    rows.sort(key=lambda sent: sent[0])
    with flow_world(random.choice(SLOTS)) as world:
        world.machine().start()
        send(world, [row for _, row in rows], until=SPAN + HOUR)
        assert totals_in(standing(world)) == near(totals)


def three_lanes(start, end, period=300):
    """The lanes carry 50, 30 and 20 vehicles in five minutes, and a few more or less."""
    return [
        {"sensor_id": "a", "timestamp": stamp(at), "lane": lane, "flow": (flow + at // period % 3 - 1) * period // 300}
        for at in range(start, end, period)
        for lane, flow in enumerate((50, 30, 20), 1)
    ]


def total_of(rows):
    return {"a": pytest.approx(sum(row["flow"] for row in rows), abs=0.4)}


def test_a_history_of_station_totals_is_not_added_to_the_lanes_that_overlap_it(tmp_path):
    totals = pl.DataFrame(three_lanes(0, 8 * HOUR)).group_by("sensor_id", "timestamp").agg(pl.col("flow").sum())
    totals.write_csv(tmp_path / "history.csv")
    with flow_world("5m") as world:
        world.machine().start(read_feed([tmp_path / "history.csv"], world.settings))
        send(world, three_lanes(6 * HOUR, SPAN), until=SPAN)
        cells = standing(world)
        assert totals_in(standing(world, 8 * HOUR)) == total_of(three_lanes(8 * HOUR, SPAN))
        assert all(97 <= value["flow"] <= 103 and value["observed"] == 1 for value in cells.values())
