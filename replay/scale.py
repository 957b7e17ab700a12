"""A daemon with a full window of a large simulated city: memory, work and the delay of each slot.

The first days are put straight into the window. Then a day of slots goes through Apache Kafka, one after
another without the five-minute waits, while the daemon refits, surveys and checkpoints.
"""

import argparse
import time
from dataclasses import replace

import numpy as np
import psutil
from kafka import KafkaConsumer, TopicPartition

from replay.cluster import apache, rig_on
from replay.common import heading, peak_mib, row, seconds
from stream_tatsi.engine.core import Engine
from stream_tatsi.formats.checkpoint import Encoder
from stream_tatsi.offline.city import FIRST_DAY, simulate
from stream_tatsi.offline.live import run_through
from stream_tatsi.service.shards.recovery import first_state
from stream_tatsi.service.state.disk_store import DiskStore
from tests.support.rig import until

DAYS, SLOTS = 28, 288


def day_feed(city, day, settings):
    feed = replace(city, speeds=city.speeds[:, day, None], lost=city.lost[:, day, None]).feed(settings)
    return replace(feed, times=feed.times + day * 86_400_000)


def seed_state(city, settings):
    engine = Engine(settings)
    engine.window.today = FIRST_DAY.toordinal() + DAYS
    for day in range(DAYS - 1):
        block = engine.window.edit(FIRST_DAY.toordinal() + day, len(city.ids))
        block.speeds[:] = np.where(city.lost[:, day], np.nan, city.speeds[:, day]).T
    feed = day_feed(city, DAYS - 1, settings)
    engine.refits.born, engine.refits.last_start = feed.slots.start - DAYS * SLOTS, feed.slots.start
    engine._rows(city.ids)
    for _ in run_through(engine, feed, lambda share: None):
        pass
    DiskStore(settings.state.directory, "all").save(Encoder().encode(first_state(engine), {"sequence": 0}))


def measure(broker, sensors):
    city = simulate(sensors, DAYS + 1, SLOTS)
    with rig_on(broker, partitions=1) as rig:
        # A longer allowance and frequent checkpoints put many of the slots beside one or the other.
        rig.configure(model={"refit_allowance": "1h"}, state={"checkpoint_every": "10s"})
        seed_state(city, rig.settings)
        feed, daemon = day_feed(city, DAYS, rig.settings), rig.start().ready()
        del city
        rig.send({"sensor_id": "tick", "timestamp": int(feed.times[0]), "speed": 0})
        until(lambda: daemon.metric("checkpoint_duration_seconds_count") and not daemon.metric("refit_running"), 600, 1)
        ends, place = KafkaConsumer(bootstrap_servers=broker.address), TopicPartition(rig.output, 0)
        process, delays, refitting, page = psutil.Process(daemon.process.pid), [], 0, 0
        spent = -sum(process.cpu_times()[:2])
        for part, end in feed.stretches(1):
            rig.replay(feed.only(part), batch=500)
            refitting = refitting + 1 if daemon.metric("refit_running") else 0
            if refitting > 10:  # in real time, the refit would be long over
                until(lambda: not daemon.metric("refit_running"), 600, 0.5)
            before, started = daemon.metric("estimates_total"), time.perf_counter()
            rig.send({"sensor_id": "tick", "timestamp": end + 60_000, "speed": 0})
            total = until(lambda old=before: (now := daemon.metric("estimates_total")) > old and now, 600, 0.03)
            until(lambda count=total: ends.end_offsets([place])[place] >= count, 600, 0.01)
            delays.append(time.perf_counter() - started)
            if len(delays) % 48 == 0:
                page = max(page, seconds(lambda: [daemon.get(path) for path in ("api/status", "api/heatmap")]))
        until(lambda: not daemon.metric("refit_running"), 600, 0.5)
        spent += sum(process.cpu_times()[:2])
        written = daemon.metric("checkpoint_bytes_total", store="disk") / 2**20
        peak, count = peak_mib(process.pid), daemon.metric("checkpoint_duration_seconds_count")
        disk = sum(path.stat().st_size for path in (rig.folder / "state").rglob("*")) / 2**20
        ends.close()
        daemon.stop()
        heir = rig.start(state={"directory": rig.folder / "empty"}).ready()
        delay = "{:.2f}, {:.2f}, {:.2f}".format(*np.percentile(delays, [50, 99, 100]))
        row(
            f"{sensors:,}",
            round(peak),
            f"{spent:.1f}",
            delay,
            round(disk),
            f"{written:.0f} in {count:.0f}",
            f"{page:.2f}",
            f"{heir.metric('shard_load_duration_seconds_sum'):.1f}",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sensors", nargs="*", type=int, default=[1000, 10_000])
    sizes = parser.parse_args().sensors
    heading(
        "Sensors",
        "Peak MiB",
        "CPU s a day",
        "Slot delay, s: p50, p99, max",
        "Disk MiB",
        "Checkpoint MiB",
        "Status page, s",
        "Load from Kafka, s",
    )
    with apache() as broker:
        for sensors in sizes:
            measure(broker, sensors)


if __name__ == "__main__":
    main()
