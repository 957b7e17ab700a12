"""Looking at a cluster without changing it: are the topics there, and do its messages make sense?"""

import time
from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np

from stream_tatsi.engine import readings as parts
from stream_tatsi.engine.merging import occupancies
from stream_tatsi.engine.outcomes import Outcome, judge
from stream_tatsi.engine.readings import Deliveries, Readings
from stream_tatsi.engine.time.slots import MILLISECOND, show_ms
from stream_tatsi.errors import AmbiguousInputError
from stream_tatsi.formats.files import plausibility
from stream_tatsi.formats.messages.decoder import Decoder
from stream_tatsi.formats.messages.record import Record
from stream_tatsi.formats.messages.rejections import Message, Rejection
from stream_tatsi.service.kafka import topics
from stream_tatsi.service.kafka.interface import Kafka, Topic
from stream_tatsi.service.shards.usability import UNCLEAR_UNIT
from stream_tatsi.service.state.state_topic import state_topic_name
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import FLOW, OCCUPANCY, SPEED, with_unit

_ENOUGH_READINGS = 600_000  # in all partitions together
_MOST_MESSAGES = 100_000  # of one partition
_PATIENCE = 20.0  # seconds


class Inspected(NamedTuple):
    """A record, and how it would be read."""

    record: Record
    readings: Deliveries
    rejections: list[Rejection]


def find_topics(kafka: Kafka, settings: Settings) -> dict[str, Topic | None]:
    names = topics.own_topics(settings) + [state_topic_name(settings)] * settings.state.in_kafka
    with closing(kafka.admin()) as admin:
        return admin.describe(names)


def _latest_records(kafka: Kafka, topic: str, partitions: int, count: int) -> Iterator[list[Record]]:
    """Give about the newest `count` of each partition, in its own order. No group is joined."""
    if not partitions:
        return
    with closing(kafka.reader("check")) as reader:
        firsts, ends = reader.firsts(topic, range(partitions)), reader.ends(topic, range(partitions))
        reader.seek(topic, {partition: max(firsts[partition], end - count) for partition, end in ends.items()})
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline and any(reader.position(p) < end for p, end in ends.items()):
            yield list(reader.poll(0.2))


def latest_messages(kafka: Kafka, settings: Settings, decoder: Decoder, partitions: int, count: int) -> list[Inspected]:
    """Read about the newest `count` of each partition, one by one."""
    messages = []
    for records in _latest_records(kafka, settings.kafka.input_topic, partitions, count):
        for record in records:
            is_huge = len(record.value or b"") > settings.input.max_message_bytes
            found = decoder.decode([decoder.message_in(record)])
            messages.append(Inspected(record._replace(value=b"") if is_huge else record, *found))
    return messages


def recent_readings(
    kafka: Kafka, settings: Settings, decoder: Decoder, partitions: int, sample: list[Inspected]
) -> list[Deliveries]:
    """For each partition, read enough to judge the feed's timing by. The `sample` says how many a message has."""
    each = max(sum(len(message.readings) for message in sample) / max(len(sample), 1), 1)
    count = min(int(_ENOUGH_READINGS / each / partitions) + 1, _MOST_MESSAGES // partitions + 1)
    found: list[list[Deliveries]] = [[] for _ in range(partitions)]
    for records in _latest_records(kafka, settings.kafka.input_topic, partitions, count):
        by_partition: dict[int, list[Message]] = {}
        for record in records:
            by_partition.setdefault(record.partition, []).append(decoder.message_in(record))
        for partition, messages in by_partition.items():
            found[partition].append(decoder.read(messages).readings)
    return list(map(Deliveries.joined, found))


def check_meaning(readings: Readings, settings: Settings) -> None:
    """Stop if the latest readings can mean two things, as the commands for files would."""
    rules = settings.input
    usable = readings.pick(judge(readings, settings.measure) == Outcome.ACCEPTED)
    if rules.chosen == OCCUPANCY and occupancies.unit_of_unstated(usable) in occupancies.NOT_PERCENT:
        raise AmbiguousInputError(UNCLEAR_UNIT)
    if rules.chosen == FLOW:
        plausibility.check_for_totals(usable)
    if rules.chosen == FLOW and rules.flow_unit is None:
        doubt = plausibility.sign_of_rates(usable, plausibility.Guesses(False), settings.time.slot // MILLISECOND)
        if doubt is not None:
            raise AmbiguousInputError(f'{doubt}. Set flow_unit = "veh/h" or "vehicles" under [input].')


def described(reading: Readings, settings: Settings) -> str:
    """Say how one reading is understood."""
    measure = settings.measure
    outcome = judge(reading, measure)[0]
    unit = measure.unit if reading.are(parts.UNIT_STATED)[0] else measure.stated_unit
    if measure.name == FLOW and reading.are(parts.RATE)[0]:
        unit = "vehicles an hour"
    words = ["no reading" if outcome == Outcome.NO_READING else with_unit(f"{reading.values[0]:g}", unit)]
    if (lane := reading.lanes[0]) != parts.WHOLE_STATION:
        words.append(f"lane {0 if lane == parts.LANE_ZERO else lane}")
    if measure.name == SPEED and not np.isnan(reading.vehicles[0]):
        words.append(f"weight {reading.vehicles[0]:g}")
    if reading.durations[0] > 0:
        words.append(f"over {reading.durations[0] / 1000:g} s")
    if reading.estimated[0] and outcome != Outcome.NO_READING:
        words.append(f"{reading.estimated[0]}% estimated by the source")
    if reading.are(parts.INCONSISTENT)[0]:
        words.append("but flow and occupancy disagree")
    if reading.are(parts.CORRECTION)[0]:
        words.append("a correction")
    if outcome == Outcome.IMPLAUSIBLE:
        words.append("implausible")
    return f"sensor {reading.ids[0]!r} at {show_ms(reading.times[0])}: {', '.join(words)}"
