"""A simulated city's sensors as detectors that report every 30 seconds, in arrays of 500."""

import numpy as np
import polars as pl

from stream_tatsi.offline.city import FIRST_DAY

SLOTS, REPORTS, ARRAY = 288, 10, 500  # a day, a slot, a message
SLOT_MS, LOST = 300_000, 0.05
EPOCH = np.datetime64(FIRST_DAY, "ms")


def slot_start(slot):
    """In milliseconds, for a slot counted from the city's first."""
    return int(EPOCH.astype(np.int64)) + slot * SLOT_MS


def rounds(city, slot, reports=REPORTS):
    """Each round's sensors, time and speeds. Some are lost, besides the slots that the city loses."""
    day, position = divmod(slot, SLOTS)
    random, speeds = np.random.default_rng(slot), city.speeds[:, day, position]
    for report in range(reports):
        rows = np.flatnonzero(~city.lost[:, day, position] & (random.random(len(speeds)) >= LOST * (reports > 1)))
        noisy = np.maximum(speeds[rows] + random.normal(0, 2 * (reports > 1), len(rows)), 1)
        yield rows, slot_start(slot) + report * SLOT_MS // reports, noisy.round(1)


def messages(city, slots, reports=REPORTS):
    """Each message's bytes, and the readings in it."""
    ids = pl.Series(city.ids)
    for slot in slots:
        for rows, time, speeds in rounds(city, slot, reports):
            frame = pl.DataFrame({"sensor_id": ids.gather(rows), "timestamp": f"{np.datetime64(time // 1000, 's')}Z"})
            lines = frame.with_columns(speed=speeds).write_ndjson().encode().splitlines()
            for start in range(0, len(lines), ARRAY):
                yield b"[" + b",".join(part := lines[start : start + ARRAY]) + b"]", len(part)


def send(rig, messages):
    """Returns how many readings and bytes there were."""
    readings = size = 0
    for number, (value, count) in enumerate(messages, 1):
        sending = rig.producer.send(rig.input, value, partition=0)
        readings, size = readings + count, size + len(value)
        if number % 1000 == 0:
            sending.get(60)
    sending.get(60)
    return readings, size
