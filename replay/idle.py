"""What a daemon and its standby cost at real pace, and how soon the daemon publishes."""

import argparse
import json
import statistics
import time
from contextlib import nullcontext
from datetime import datetime

import psutil

from replay.cluster import apache, rig_on
from replay.common import checked_out, heading, row
from stream_tatsi.service.kafka.partitioning import partition_of
from tests.support.rig import ROOT

_WARM_UP, _SLOT, _GRACE = 45, 30, 5  # seconds


def cpu_seconds(daemon):
    return sum(psutil.Process(daemon.process.pid).cpu_times()[:2])


def measure(broker, tree, sensors, seconds):
    """Each sensor reports once a slot, at its own moment, but for a tenth of the time."""
    with rig_on(broker, partitions=3) as rig:
        del rig.sections["kafka"]["forecast_topic"]  # unused here, and an earlier commit may not know it
        sections = {"time": {"slot": f"{_SLOT}s", "grace": f"{_GRACE}s"}, "kafka": {"session_timeout": "10s"}}
        states = ({"directory": rig.folder / name, "checkpoint_every": "60s"} for name in "ab")
        daemons = [rig.start(options={"cwd": tree}, state=state, **sections).ready() for state in states]
        began, before, latest, closings = time.time(), None, [0.0] * rig.partitions, {}
        for n in range((_WARM_UP + seconds) * sensors // _SLOT):
            time.sleep(max(began + n * _SLOT / sensors - time.time(), 0))
            if before is None and time.time() >= began + _WARM_UP:
                before = [cpu_seconds(daemon) for daemon in daemons]
            if (n + n // sensors) % 10:
                sensor, now = f"s{n % sensors}", time.time()
                latest[partition := partition_of(sensor.encode(), rig.partitions)] = now
                rig.send({"sensor_id": sensor, "timestamp": now, "speed": 50 + n % 7}, partition=partition)
                closings.setdefault((min(latest) - _GRACE) // _SLOT - 1, now)
        shares = [(cpu_seconds(daemon) - spent) / seconds for daemon, spent in zip(daemons, before, strict=True)]
        published = {}
        for record in rig.records(rig.output):
            if (value := json.loads(record.value))["revision"] == 0:
                published[datetime.fromisoformat(value["timestamp"]).timestamp() // _SLOT] = record.timestamp / 1000
    return *shares, statistics.median(at - closings[slot] for slot, at in published.items() if slot in closings)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensors", type=int, default=60)
    parser.add_argument("--seconds", type=int, default=180)
    parser.add_argument("--beside", metavar="COMMIT", help="also run that commit's daemon")
    options = parser.parse_args()
    with apache() as broker, checked_out(options.beside) if options.beside else nullcontext() as earlier:
        heading("Daemon", "Of a core, active", "Of a core, standby", "From a slot's closing to its estimates")
        for name, tree in [("This one", ROOT), (options.beside, earlier)][: 1 + bool(earlier)]:
            active, standby, delay = measure(broker, tree, options.sensors, options.seconds)
            row(name, f"{active:.1%}", f"{standby:.1%}", f"{delay * 1000:.0f} ms")


if __name__ == "__main__":
    main()
