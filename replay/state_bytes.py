"""Bytes written to the state topic in a day, over the bytes of input at one reading a slot.

As at real pace, a checkpoint follows every slot, and refits and uploads end before the next slot does.
"""

import argparse
import time

from replay.cluster import apache
from replay.common import heading, row
from replay.detectors import SLOTS
from replay.large import PATIENCE, running
from tests.support.rig import until


def measure(broker, sensors):
    with running(broker, sensors, 1, "200ms") as (run, first):
        daemon, run.input_bytes = run.daemon, 0
        totals = [daemon.metric("checkpoint_bytes_total", store="topic")]
        for slot in range(first, first + SLOTS):
            run.close_slot(slot)
            run.settle()
            until(lambda: not daemon.shards()["all"]["checkpoint_age_seconds"], PATIENCE)
            totals.append(daemon.metric("checkpoint_bytes_total", store="topic"))
        time.sleep(5)
        written = daemon.metric("checkpoint_bytes_total", store="topic") - totals[0]
        row(f"{sensors:,}", f"{run.input_bytes / 2**20:.0f}", f"{written / 2**20:.0f}", len(set(totals)) - 1,
            f"{written / run.input_bytes:.1f}")  # fmt: skip


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sensors", nargs="*", type=int, default=[10_000])
    sizes = parser.parse_args().sensors
    heading("Sensors", "Input, MiB", "State topic, MiB", "Uploads", "Ratio")
    with apache() as broker:
        for sensors in sizes:
            measure(broker, sensors)


if __name__ == "__main__":
    main()
