"""Looking at a cluster without changing it: are the topics there, and do its messages make sense?"""

import time
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from kafka import TopicPartition

from stream_tatsi.engine.time.clock import Reading
from stream_tatsi.formats.messages.decoder import Decoder, Rejection
from stream_tatsi.service import topics
from stream_tatsi.service.cluster import Cluster
from stream_tatsi.service.state_topic import state_topic_name
from stream_tatsi.settings import Settings


def find_topics(cluster: Cluster, settings: Settings) -> dict[str, int | None]:
    names = topics.own_topics(settings.kafka) + [state_topic_name(settings)] * settings.state.in_kafka
    with closing(cluster.admin()) as admin:
        return {name: topics.partition_count(admin, name) for name in names}


def latest_messages(
    cluster: Cluster, settings: Settings, partitions: int, count: int
) -> Iterator[tuple[Any, list[Reading], list[Rejection]]]:
    """The newest `count` records, each with how it would be read. No group is joined."""
    places = [TopicPartition(settings.kafka.input_topic, number) for number in range(partitions)]
    records = []
    with closing(cluster.consumer("check")) as consumer:
        consumer.assign(places)
        firsts, ends = consumer.beginning_offsets(places), consumer.end_offsets(places)
        for place in places:  # twice as far back, since transaction markers take offsets too
            consumer.seek(place, max(firsts[place], ends[place] - 2 * count))
        deadline = time.monotonic() + 10
        while time.monotonic() < deadline and any(consumer.position(place) < ends[place] for place in places):
            records += [record for batch in consumer.poll(200).values() for record in batch]
    decoder = Decoder(settings)
    for record in sorted(records, key=lambda record: (record.timestamp, record.offset))[-count:]:
        readings: list[Reading] = []
        rejections: list[Rejection] = []
        decoder.decode(record.value, record.key, record.timestamp, record.offset, readings, rejections)
        yield record, readings, rejections
