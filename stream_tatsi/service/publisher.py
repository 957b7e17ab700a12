"""Replaying a file into the input topic."""

import json
from collections.abc import Callable
from contextlib import closing
from datetime import datetime
from typing import Any

import numpy as np
from pydantic import BaseModel

from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.formats.messages.fields import OWN, REPLACE
from stream_tatsi.formats.messages.framed.shapes import NAMESPACE
from stream_tatsi.formats.messages.framed.wire import framing, known_id
from stream_tatsi.formats.messages.schemas import Corrections, Measurements, Reading, Readings
from stream_tatsi.numerics.arrays import Ints
from stream_tatsi.offline import replay
from stream_tatsi.service.codecs import input_subjects
from stream_tatsi.service.kafka import topics
from stream_tatsi.service.kafka.client import Cluster
from stream_tatsi.service.kafka.outbox import Outbox
from stream_tatsi.service.kafka.partitioning import partition_of
from stream_tatsi.service.liveness import Liveness
from stream_tatsi.service.remote.registry import SchemaRegistry
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import SPEED

_GIVE_UP_AFTER = 120.0  # seconds without a confirmation


def home_partitions(feed: Feed, partitions: int) -> Ints:
    if feed.groups is not None:
        return replay.partitions_by_group(feed.groups, partitions)
    return np.array([partition_of(sensor.encode(), partitions) for sensor in feed.ids])


def _subject(settings: Settings, registry: SchemaRegistry, several: bool) -> str:
    """No registry lets one of our two schemas follow the other, so only one can have the topic's own subject."""
    name, usual = settings.input.format, input_subjects(settings)[0]
    holds_batches = known_id(name, Readings, registry, usual) is not None
    if several == holds_batches:
        return usual
    if several and settings.registry.auto_register:
        framing(name, Reading, registry, usual)  # which is refused if the topic has a schema of someone else's
    return _own_subject(settings, Readings if several else Reading)


def _own_subject(settings: Settings, model: type[BaseModel]) -> str:
    return f"{input_subjects(settings)[0].removesuffix('-value')}-{NAMESPACE}.{model.__name__}"


def _in_lanes(item: dict[str, Any]) -> dict[str, Any]:
    whole = {name: item.pop(name) for name in ("sensor_id", "timestamp")} | {REPLACE: item.pop(REPLACE, False)}
    return whole | {"lanes": item.get("lanes") or [item | {"lane": 0}]}


def in_format(settings: Settings, several: bool, replace: bool = False) -> Callable[[bytes], bytes]:
    """Turns our JSON into the input topic's format."""
    if (name := settings.input.format) == "json":
        return lambda value: value
    registry, is_measured = SchemaRegistry(settings.registry), settings.input.wanted != [SPEED]
    if is_measured:
        write = framing(name, Measurements, registry, _own_subject(settings, Measurements))
    elif replace:
        write = framing(name, Corrections, registry, _own_subject(settings, Corrections))
    else:
        write = framing(name, Readings if several else Reading, registry, _subject(settings, registry, several))

    def typed(item: dict[str, Any]) -> dict[str, Any]:
        item.pop(OWN, None)  # the schema says as much
        return item | {"timestamp": datetime.fromisoformat(item["timestamp"])} if "timestamp" in item else item

    def convert(value: bytes) -> bytes:
        parsed = json.loads(value, object_hook=typed)
        if is_measured:
            return write({"readings": list(map(_in_lanes, parsed if several else [parsed]))})
        return write({"readings": parsed if several else [parsed]} if several or replace else parsed)

    return convert


def publish(
    feed: Feed, speed: float | None = None, batch: int = 1,
    progress: Callable[[float], None] = lambda share: None, liveness: Liveness | None = None, replace: bool = False,
) -> int:  # fmt: skip
    """Returns the number of readings sent, once the broker has confirmed them all."""
    settings, liveness, sent, shown = feed.settings.kafka, liveness or Liveness(), 0, 0
    cluster, topic = Cluster(settings), settings.input_topic
    with closing(cluster.admin()) as admin:
        found = topics.require(cluster, admin, settings, [], [topic], liveness.sleep)
    convert = in_format(feed.settings, batch > 1, replace)
    homes = home_partitions(feed, found[topic].partitions)
    with closing(Outbox(cluster.producer("replay"), _GIVE_UP_AFTER, lambda *_: liveness.beat())) as outbox:
        for message in replay.paced(replay.messages(feed, homes, batch, replace), speed, liveness.sleep):
            if liveness.stopping:
                break
            outbox.send(topic, message.key, convert(message.value), message.partition)
            sent += message.readings
            if speed is not None or sent - shown > 2000:
                progress((shown := sent) / len(feed))
        outbox.confirm()
    progress(sent / len(feed))
    return sent
