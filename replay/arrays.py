"""Readings for each CPU-second, beside a loop that only fetches and parses them. The daemon starts with no history."""

import argparse
import statistics
import time
from contextlib import nullcontext

import psutil
from kafka import KafkaConsumer, TopicPartition
from pydantic_core import from_json

from replay import detectors
from replay.cluster import apache, rig_on
from replay.common import checked_out, heading, row
from stream_tatsi.offline.city import simulate
from tests.support.rig import ROOT, until


def bare_loop(rig, readings):
    consumer = KafkaConsumer(bootstrap_servers=rig.broker.address, auto_offset_reset="earliest", metrics_enabled=False)
    consumer.assign([TopicPartition(rig.input, 0)])
    started = time.process_time()
    while readings > 0:
        for records in consumer.poll(100).values():
            readings -= sum(len(from_json(record.value)) for record in records)
    spent = time.process_time() - started
    consumer.close()
    return spent


def daemon_loop(rig, readings, name, tree):
    daemon = rig.start(options={"cwd": tree}, kafka={"group_id": name}, state={"directory": rig.folder / name}).ready()
    process = psutil.Process(daemon.process.pid)
    spent, counted = -sum(process.cpu_times()[:2]), daemon.metric("readings_total")
    until(lambda: daemon.metric("readings_total") >= readings and not daemon.metric("refit_running"), 900, 1)
    spent += sum(process.cpu_times()[:2])
    assert daemon.metric("readings_total", outcome="accepted") == readings
    daemon.stop()
    return spent * readings / (readings - counted)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensors", type=int, default=3000)
    parser.add_argument("--hours", type=int, default=24)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--beside", metavar="COMMIT", help="also run that commit's daemon, in turns with this one")
    options = parser.parse_args()
    city, runs = simulate(options.sensors, -(-options.hours // 24)), []
    other = checked_out(options.beside) if options.beside else nullcontext()
    with apache() as broker, rig_on(broker, partitions=1) as rig, other as earlier:
        del rig.sections["kafka"]["forecast_topic"]  # unused here, and an earlier commit may not know it
        readings, _ = detectors.send(rig, detectors.messages(city, range(12 * options.hours)))
        for run in range(options.runs):
            daemons = [
                daemon_loop(rig, readings, f"run-{run}-{n}", tree) for n, tree in enumerate([ROOT, earlier]) if tree
            ]
            runs.append([*daemons, bare_loop(rig, readings)])
    peers = [options.beside] * bool(options.beside) + ["the bare loop"]
    heading("Readings a CPU-second", *(f"Of {peer}" for peer in peers))
    for ours, *theirs in runs:
        row(f"{readings / ours:,.0f}", *(f"{seconds / ours:.2f}" for seconds in theirs))
    row("Median", *(f"{statistics.median(run[n + 1] / run[0] for run in runs):.2f}" for n in range(len(peers))))


if __name__ == "__main__":
    main()
