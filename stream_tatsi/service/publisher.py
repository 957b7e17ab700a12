"""Replaying a file into the input topic."""

import json
from collections.abc import Callable, Sequence
from contextlib import closing
from datetime import datetime
from functools import cache
from typing import Any

import numpy as np
from pydantic import BaseModel

from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.formats.messages.fields import OWN
from stream_tatsi.formats.messages.framed.shapes import NAMESPACE, Write
from stream_tatsi.formats.messages.framed.wire import framing, known_id
from stream_tatsi.formats.messages.schemas import Corrections, Lane, Measurement, Measurements, Reading, Readings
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
_SHOWN_EVERY = 2000  # readings


def home_partitions(feed: Feed, partitions: int) -> Ints:
    """Return the partition of each of a feed's sensors."""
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
    """Write a reading as a `Measurement`, in which a whole station is the lane 0."""
    whole = {name: item.pop(name) for name in Measurement.model_fields if name in item}
    return {"lanes": [item | {"lane": 0}], "replace": False} | whole


def _typed(item: dict[str, Any]) -> dict[str, Any]:
    item.pop(OWN, None)  # The schema says as much.
    return item | {"timestamp": datetime.fromisoformat(item["timestamp"])} if "timestamp" in item else item


def _is_plain(item: dict[str, Any]) -> bool:
    """Tell whether the schemas for speeds alone can hold all that a reading says."""
    lanes = item.get("lanes", [])
    has_all_of_lanes = all(lane.keys() == Lane.model_fields.keys() for lane in lanes)
    return item.keys() <= {*Reading.model_fields, "replace"} and has_all_of_lanes and not (lanes and "replace" in item)


def in_format(settings: Settings, several: bool, replace: bool = False) -> Callable[[bytes], bytes]:
    """Return a function that turns our JSON into the input topic's format. It registers a schema when it needs it."""
    name = settings.input.format
    if name == "json":
        return lambda value: value
    registry = SchemaRegistry(settings.registry)

    @cache
    def writer(model: type[BaseModel]) -> Write:
        is_usual = model in (Reading, Readings)
        return framing(
            name, model, registry, _subject(settings, registry, several) if is_usual else _own_subject(settings, model)
        )

    def convert(value: bytes) -> bytes:
        parsed = json.loads(value, object_hook=_typed)
        items = parsed if several else [parsed]
        if settings.input.wanted != [SPEED] or not all(map(_is_plain, items)):
            return writer(Measurements)({"readings": list(map(_in_lanes, items))})
        if replace or several:
            return writer(Corrections if replace else Readings)({"readings": items})
        return writer(Reading)(parsed)

    return convert


def publish(
    feeds: Sequence[Feed],
    speed: float | None = None,
    batch: int = 1,
    progress: Callable[[float], None] = lambda share: None,
    liveness: Liveness | None = None,
    replace: bool = False,
) -> int:
    """Send one source's measures. Return the number of readings, once the broker has confirmed them all."""
    settings = feeds[0].settings
    liveness = liveness or Liveness()
    cluster = Cluster(settings.kafka)
    topic = settings.kafka.input_topic
    with closing(cluster.admin()) as admin:
        partitions = topics.require(cluster, admin, settings.kafka, [], [topic], liveness.sleep)[topic].partitions
    convert = in_format(settings, batch > 1, replace)
    homes: dict[str, int] = {}
    for feed in feeds:
        homes.update(zip(feed.ids.tolist(), home_partitions(feed, partitions).tolist(), strict=True))

    total = sum(map(len, feeds))
    sent = shown = 0
    with closing(Outbox(cluster.producer("replay"), _GIVE_UP_AFTER, lambda *_: liveness.beat())) as outbox:
        for message in replay.paced(replay.messages(feeds, homes, batch, replace), speed, liveness.sleep):
            if liveness.stopping:
                break
            outbox.send(topic, message.key, convert(message.value), message.partition)
            sent += message.readings
            if speed is not None or sent - shown > _SHOWN_EVERY:
                shown = sent
                progress(sent / total)
        outbox.confirm()
    progress(sent / total)
    return sent
