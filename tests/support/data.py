"""Readings for tests: made up, or real ones from a folder beside the checkout."""

import os
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

REAL = Path(os.environ.get("TRAFFIC_DATA", Path(__file__).parents[3] / "shared" / "data"))
MONDAY = datetime(2024, 4, 15, tzinfo=UTC).timestamp()  # the simulated city's first day


def real(name):
    if not (REAL / name).exists():
        pytest.skip(f"real data is absent: {name} (set TRAFFIC_DATA)")
    return REAL / name


def reading(sensor, seconds, speed=50.0):
    return {"sensor_id": sensor, "timestamp": MONDAY + seconds, "speed": speed}


def stamp(seconds):
    return datetime.fromtimestamp(MONDAY + seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def write_csv(feed, path):
    ids, times, speeds = feed.ids[feed.sensors], feed.times, feed.values
    stamps = np.datetime_as_string(times.astype("datetime64[ms]"), "s", "UTC")
    rows = (
        f"{sensor},{moment},{speed}\n" for sensor, moment, speed in zip(ids, stamps, speeds.astype(str), strict=True)
    )
    path.write_text("sensor_id,timestamp,speed\n" + "".join(rows))
    return path
