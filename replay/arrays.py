"""Readings for each CPU-second, beside a loop that only fetches and parses them. The daemon starts with no history."""

import argparse
import statistics
import time

import psutil
from kafka import KafkaConsumer, TopicPartition
from pydantic_core import from_json

from replay import detectors
from replay.cluster import apache, rig_on
from replay.common import heading, row
from stream_tatsi.offline.city import simulate
from tests.support.rig import until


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


def daemon_loop(rig, readings, name):
    daemon = rig.start(kafka={"group_id": name}, state={"directory": rig.folder / name}).ready()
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
    options = parser.parse_args()
    city = simulate(options.sensors, -(-options.hours // 24))
    with apache() as broker, rig_on(broker, partitions=1) as rig:
        readings, _ = detectors.send(rig, detectors.messages(city, range(12 * options.hours)))
        runs = [(bare_loop(rig, readings), daemon_loop(rig, readings, f"run-{n}")) for n in range(options.runs)]
    heading("Readings", "Bare loop, a CPU-second", "Daemon, a CPU-second", "Ratio")
    for bare, daemon in runs:
        row(f"{readings:,}", f"{readings / bare:,.0f}", f"{readings / daemon:,.0f}", f"{bare / daemon:.2f}")
    print(f"\nThe median ratio is {statistics.median(bare / daemon for bare, daemon in runs):.2f}.")


if __name__ == "__main__":
    main()
