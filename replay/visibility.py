"""How soon after its slot closes a read-committed consumer sees the last estimate, under each kind of delivery."""

import json
import time

import numpy as np
from kafka import KafkaConsumer, TopicPartition

from replay.cluster import apache, rig_on
from replay.common import heading, row
from tests.support.data import MONDAY

SENSORS, SLOTS, SLOT_SECONDS = 200, 40, 300


def delays(broker, delivery):
    with rig_on(broker, partitions=1) as rig:
        rig.start(kafka={"delivery": delivery}).ready()
        consumer = KafkaConsumer(
            bootstrap_servers=broker.address, isolation_level="read_committed", auto_offset_reset="earliest"
        )
        consumer.assign([TopicPartition(rig.output, 0)])
        for slot in range(SLOTS):
            start = MONDAY + slot * SLOT_SECONDS
            heard = [n for n in range(SENSORS) if not slot or (n + slot) % 10]
            rig.send([{"sensor_id": n, "timestamp": start, "speed": 50 + (n + slot) % 7} for n in heard])
            time.sleep(0.3 + slot % 5 / 10)  # so that slots do not close in step with commits
            started, awaited = time.perf_counter(), SENSORS - len(heard)
            rig.send({"sensor_id": "tick", "timestamp": start + SLOT_SECONDS + 60, "speed": 0})
            while awaited:
                assert time.perf_counter() < started + 60
                records = [record for batch in consumer.poll(100).values() for record in batch]
                awaited -= sum(json.loads(record.value)["revision"] == 0 for record in records)
            if slot > 4:  # the first wait for the feed's start to be settled
                yield time.perf_counter() - started
        consumer.close()


def main():
    heading("Delivery", "Median, s", "Longest, s")
    with apache() as broker:
        for delivery in ("at_least_once", "exactly_once"):
            row(delivery, *(f"{value:.2f}" for value in np.percentile(list(delays(broker, delivery)), [50, 100])))


if __name__ == "__main__":
    main()
