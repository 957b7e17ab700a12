"""A daemon with a full window of a large simulated city: memory, work and the delay of each slot.

A day of readings, one every 30 seconds from each sensor, goes through Apache Kafka while the daemon refits and
checkpoints. Then the daemon stops for an hour, and a member with an empty disk takes over and catches up.
"""

import argparse
import subprocess
import sys
import time

import numpy as np
import psutil

from replay import detectors
from replay.cluster import apache
from replay.common import checked_out, heading, peak_mib, row, seconds
from replay.detectors import REPORTS, SLOTS
from replay.large import DAYS, PATIENCE, running
from tests.support.rig import until


def take_over(run, slot):
    """Seconds to load, seconds to catch up, and the peak memory."""
    readings, _ = detectors.send(run.rig, detectors.messages(run.city, range(slot, slot + 12)))
    heir = run.rig.start(state={"directory": run.rig.folder / "empty"})
    until(lambda: heir.metric("shard_load_duration_seconds_count"), PATIENCE, 0.1)
    started = time.perf_counter()
    until(lambda: heir.metric("readings_total", outcome="accepted") >= readings, PATIENCE, 0.1)
    until(lambda: heir.shards()["all"]["waiting_readings"] <= 1.5 * readings / 12, PATIENCE, 0.1)
    return heir.metric("shard_load_duration_seconds_sum"), time.perf_counter() - started, peak_mib(heir.process.pid)


def measure(broker, sensors):
    # Frequent checkpoints put many of the slots beside one.
    with running(broker, sensors, REPORTS, "10s") as (run, first):
        daemon, delays, page = run.daemon, [], 0
        process = psutil.Process(daemon.process.pid)
        spent = -sum(process.cpu_times()[:2])
        for slot in range(first, first + SLOTS):
            delays.append(run.close_slot(slot))
            if slot % 48 == 0:
                page = max(page, seconds(lambda: [daemon.get(path) for path in ("api/status", "api/heatmap")]))
        run.settle()
        spent, peak = spent + sum(process.cpu_times()[:2]), peak_mib(process.pid)
        assert not daemon.metric("refits_total", result="failed")
        daemon.stop()
        disk = sum(path.stat().st_size for path in (run.rig.folder / "state").rglob("*")) / 2**20
        load, catch_up, heirs_peak = take_over(run, first + SLOTS)
        peak, window = max(peak, heirs_peak), sensors * DAYS * SLOTS * 4 / 2**20
        delay = "{:.2f}, {:.2f}, {:.2f}".format(*np.percentile(delays, [50, 99, 100]))
        row(f"{sensors:,}", f"{peak:,.0f}", f"{peak / window:.1f}", f"{spent:.0f}", delay, f"{disk:,.0f}",
            f"{page:.2f}", f"{load:.1f}", f"{catch_up:.1f}")  # fmt: skip


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sensors", nargs="*", type=int, default=[1000, 4000, 10_000, 40_000])
    parser.add_argument("--beside", metavar="COMMIT", help="then run that commit's own experiment for 10,000 sensors")
    options = parser.parse_args()
    heading("Sensors", "Peak MiB", "Over the window", "CPU s a day", "Slot delay, s: p50, p99, max", "Disk MiB",
            "Status page, s", "Load from Kafka, s", "Catching up an hour, s")  # fmt: skip
    with apache() as broker:
        for sensors in options.sensors:
            measure(broker, sensors)
    if options.beside:
        with checked_out(options.beside) as folder:
            subprocess.run([sys.executable, "-m", "replay.scale", "10000"], cwd=folder, check=True)


if __name__ == "__main__":
    main()
