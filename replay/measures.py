"""What three measures cost beside one: the daemon's CPU time and peak memory on the same topic."""

import argparse
import tempfile
from contextlib import closing
from pathlib import Path

import psutil

from replay.cluster import apache
from replay.common import heading, peak_mib, row
from replay.large import PATIENCE
from stream_tatsi.offline.city import simulate
from stream_tatsi.service.warmup import exercise
from stream_tatsi.settings import each_measure
from stream_tatsi.settings.measures import NAMES
from tests.support.rig import Rig, until


def cost(rig, measures, readings):
    name = f"{rig.name}-{len(measures)}"
    # A replay of three lasts three times as long. Live, each measure is saved and scraped as often as one alone is.
    state = {"directory": rig.folder / name, "checkpoint_every": f"{60 * len(measures)}s"}
    daemon = rig.start(input={"measures": measures}, kafka={"group_id": name}, state=state).ready()
    until(lambda: daemon.metric("readings_total") >= readings * len(measures), PATIENCE, 2 * len(measures))
    until(lambda: daemon.metric("waiting_readings") <= 2 * daemon.metric("sensors"), PATIENCE, 1)
    spent = sum(psutil.Process(daemon.process.pid).cpu_times()[:2]), peak_mib(daemon.process.pid)
    assert daemon.metric("estimates_total") > readings * len(measures) / 20 and daemon.stop() == 0
    return spent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensors", type=int, default=10_000)
    parser.add_argument("--days", type=int, default=2)
    options = parser.parse_args()
    city = simulate(options.sensors, options.days)
    with apache() as broker, tempfile.TemporaryDirectory() as folder, closing(Rig(broker, Path(folder))) as rig:
        kafka = {"create_topics": True, "session_timeout": "45s"}
        rig.configure(time={"slot": "5m"}, input={"measures": NAMES}, kafka=kafka)
        exercise(rig.settings)
        readings = rig.replay([city.feed(one) for one in each_measure(rig.settings).values()], batch=500)
        one, three = (cost(rig, measures, readings // 3) for measures in (NAMES[:1], NAMES))
        heading("", "Speed", "Three measures", "Ratio")
        for what, alone, together in zip(("CPU s", "Peak MiB"), one, three, strict=True):
            row(what, f"{alone:,.0f}", f"{together:,.0f}", f"{together / alone:.2f}")


if __name__ == "__main__":
    main()
