"""Looking at a cluster without changing it: are the topics there, and do its messages make sense?"""

import time
from contextlib import closing
from typing import NamedTuple

from stream_tatsi.engine.readings import DecodedReading
from stream_tatsi.formats.messages.decoder import Decoder, Rejection
from stream_tatsi.formats.messages.record import Record
from stream_tatsi.service.kafka import topics
from stream_tatsi.service.kafka.interface import Kafka, Topic
from stream_tatsi.service.state.state_topic import state_topic_name
from stream_tatsi.settings import Settings

_ENOUGH_READINGS = 600_000  # in all partitions together
_MOST_MESSAGES = 100_000  # of one partition
_PATIENCE = 20.0  # seconds


class Inspected(NamedTuple):
    """A record, and how it would be read."""

    record: Record
    readings: list[DecodedReading]
    rejections: list[Rejection]


def find_topics(kafka: Kafka, settings: Settings) -> dict[str, Topic | None]:
    names = topics.own_topics(settings) + [state_topic_name(settings)] * settings.state.in_kafka
    with closing(kafka.admin()) as admin:
        return admin.describe(names)


def latest_messages(kafka: Kafka, settings: Settings, decoder: Decoder, partitions: int, count: int) -> list[Inspected]:
    """About the newest `count` of each partition, in its own order. No group is joined."""
    topic, messages = settings.kafka.input_topic, list[Inspected]()
    if not partitions:
        return messages
    with closing(kafka.reader("check")) as reader:
        firsts, ends = reader.firsts(topic, range(partitions)), reader.ends(topic, range(partitions))
        reader.seek(topic, {partition: max(firsts[partition], end - count) for partition, end in ends.items()})
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline and any(reader.position(p) < end for p, end in ends.items()):
            for record in reader.poll(0.2):
                is_huge = len(record.value or b"") > settings.input.max_message_bytes
                messages.append(message := Inspected(record._replace(value=b"") if is_huge else record, [], []))
                decoder.decode(record.value, record.key, record.timestamp, record.offset, *message[1:])
    return messages


def recent_readings(
    kafka: Kafka, settings: Settings, decoder: Decoder, partitions: int, sample: list[Inspected]
) -> list[list[DecodedReading]]:
    """For each partition, enough to judge the feed's timing by. The `sample` says how many a message has."""
    each = max(sum(len(message.readings) for message in sample) / max(len(sample), 1), 1)
    count = min(int(_ENOUGH_READINGS / each / partitions) + 1, _MOST_MESSAGES // partitions + 1)
    found: list[list[DecodedReading]] = [[] for _ in range(partitions)]
    for message in latest_messages(kafka, settings, decoder, partitions, count):
        found[message.record.partition] += message.readings
    return found
