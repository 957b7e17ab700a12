"""The daemon's rate on Apache Kafka beside a bare kafka-python loop, and whether its values are `impute`'s."""

import argparse
import time

from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from replay.cluster import apache, rig_on
from replay.common import heading, load_feed, row
from stream_tatsi.offline.live import live_values
from stream_tatsi.settings.types import show_duration
from tests.support.rig import undisturbed, until


def bare_loop(rig, consumed, produced):
    """Seconds to consume and produce as many messages, with the daemon's own batching and no work."""
    consumer = KafkaConsumer(bootstrap_servers=rig.broker.address, auto_offset_reset="earliest", max_poll_records=5000,
                             metrics_enabled=False)  # fmt: skip
    producer = KafkaProducer(
        bootstrap_servers=rig.broker.address, linger_ms=10, batch_size=2**17, metrics_enabled=False
    )
    consumer.assign([TopicPartition(rig.input, n) for n in range(rig.partitions)])
    started, read, sent = time.perf_counter(), 0, 0
    while read < consumed:
        for records in consumer.poll(100).values():
            for record in records:
                read += 1
                if sent < read * produced // consumed:
                    producer.send(rig.rejected, record.value * 2, record.key)  # as long as an estimate
                    sent += 1
    producer.flush()
    taken = time.perf_counter() - started
    consumer.close()
    producer.close()
    return taken


def measure(broker, feed, batch, **kafka):
    with rig_on(broker) as rig:
        clock = {"slot": show_duration(feed.settings.time.slot), "timezone": feed.settings.time.timezone}
        rig.configure(kafka=kafka, time=clock, input={"unit": feed.settings.input.unit})
        rig.replay(feed, batch=batch)
        rig.finish(feed)
        started = time.perf_counter()
        wanted = undisturbed(feed, rig.settings)
        alone, daemon = time.perf_counter() - started, rig.start().ready()
        started = time.perf_counter()
        until(lambda: daemon.metric("estimates_total") >= len(wanted), 900, 0.25)
        taken = time.perf_counter() - started
        rig.expect(wanted)
        assert daemon.metric("readings_total", outcome="accepted") == len(feed) == daemon.metric("readings_total") - 3
        daemon.stop()
        return taken, alone, wanted, bare_loop(rig, len(feed), len(wanted)) if batch == 1 else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tensor", nargs="?", default="nyc_28d")
    parser.add_argument("--runs", type=int, default=3, help="with a reading per message; the median one is shown")
    options = parser.parse_args()
    feed = load_feed(options.tensor)
    with apache() as broker:
        runs = sorted((measure(broker, feed, 1) for _ in range(options.runs)), key=lambda run: run[3] / run[0])
        (single, _, values, bare), (arrays, alone, _, _) = runs[len(runs) // 2], measure(broker, feed, 500)
        once = measure(broker, feed, 500, delivery="exactly_once")[0]
    heading("What", "Readings a second", "Ratio")
    row("Bare loop", f"{len(feed) / bare:,.0f}", "")
    row("Daemon, a reading per message", f"{len(feed) / single:,.0f}", f"{bare / single:.2f} of the bare loop")
    row("Daemon, arrays of 500", f"{len(feed) / arrays:,.0f}", f"{single / arrays:.2f}x single messages")
    row("The same, exactly once", f"{len(feed) / once:,.0f}", f"{arrays / once:.2f} of at least once")
    row("The engine alone, with no Kafka", f"{len(feed) / alone:,.0f}", f"{single / alone:.2f}x single messages")
    print("\nThe ratios to the bare loop were", ", ".join(f"{run[3] / run[0]:.2f}" for run in runs))
    live = {
        (value.sensor_id, f"{value.timestamp:%Y-%m-%dT%H:%M:%SZ}", 0): (value.speed, value.lower, value.upper)
        for batch, ids in live_values(feed)
        for value in batch.pick(batch.methods > 0).named(ids, feed.grid, feed.settings.measure)
    }
    assert live == {key: (v["speed"], v["lower"], v["upper"]) for key, v in values.items() if not key[2]}
    print(f"\nAll {len(live):,} first values equal those of impute --live; all {len(feed):,} readings were counted.")


if __name__ == "__main__":
    main()
