"""History as input messages, in time order and at a chosen pace."""

import dataclasses
import time
import zlib
from collections.abc import Callable, Iterator
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np

from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.formats.messages.encoder import correction_text, lanes_text, reading_text
from stream_tatsi.numerics.arrays import Ints

_MAX_BYTES = 500_000
_CHUNK = 20_000
_MOST_LANES = 1000


class Replayed(NamedTuple):
    partition: int
    key: bytes | None
    value: bytes
    time: int
    readings: int


class _Item(NamedTuple):
    partition: int
    sensor: str
    text: str
    time: int
    readings: int


def partitions_by_group(groups: list[str], partitions: int) -> Ints:
    """Values that are all partition numbers stand for themselves. Others are dealt out by hash."""
    if all(group.isdecimal() and int(group) < partitions for group in groups):
        return np.array([int(group) for group in groups])
    return np.array([zlib.crc32(group.encode()) % partitions for group in groups])


def by_cell(feed: Feed) -> Feed:
    """With one reading for each cell, since each correction takes the place of its whole cell."""
    merged = (feed.merged(part) for part, _ in feed.stretches(1_000_000))
    rows, slots, speeds = map(np.concatenate, zip(*(cells[:3] for cells in merged), strict=True))
    return dataclasses.replace(
        feed, sensors=rows, times=feed.grid.starts_of(slots), speeds=speeds, counts=None, lanes=None
    )


def _items(feed: Feed, homes: Ints, replace: bool) -> Iterator[_Item]:
    """A feed with counts or lanes gives one for each sensor and time, in the form with `lanes`."""
    weighted = feed.counts is not None or feed.lanes is not None
    feed = feed.only(np.lexsort((feed.sensors, feed.times))) if weighted else feed
    readings = feed.readings(slice(None))
    stamps = np.datetime_as_string(readings.times.astype("datetime64[ms]"), timezone="UTC")
    moments, speeds = np.char.replace(stamps, ".000Z", "Z").tolist(), readings.speeds.astype(str).tolist()
    ids, times, partitions = readings.ids.tolist(), readings.times.tolist(), homes[feed.sensors].tolist()
    if not weighted:
        texts = map(correction_text if replace else reading_text, ids, moments, speeds)
        yield from map(_Item, partitions, ids, texts, times, repeat(1))
        return
    lanes = list(zip(readings.lanes.tolist(), readings.counts.astype(str).tolist(), speeds, strict=True))
    news = np.flatnonzero((np.diff(feed.times) != 0) | (np.diff(feed.sensors) != 0)) + 1
    for first, end in pairwise([0, *news.tolist(), len(lanes)]):
        for at in range(first, end, _MOST_LANES):
            part = lanes[at : min(at + _MOST_LANES, end)]
            yield _Item(partitions[at], ids[at], lanes_text(ids[at], moments[at], part), times[at], len(part))


def messages(feed: Feed, homes: Ints, batch: int = 1, replace: bool = False) -> Iterator[Replayed]:
    """`homes` is each sensor's partition. With `batch` over 1, a message is an array for one partition."""
    for part, _ in feed.stretches(max(_CHUNK, 20 * batch)):
        items = _items(feed.only(part), homes, replace)
        if batch == 1:
            yield from (Replayed(home, sensor.encode(), text.encode(), at, n) for home, sensor, text, at, n in items)
            continue
        waiting: dict[int, list[_Item]] = {}
        sizes: dict[int, int] = {}
        for item in items:
            home = item.partition
            waiting.setdefault(home, []).append(item)
            sizes[home] = sizes.get(home, 0) + len(item.text)
            if len(waiting[home]) >= batch or sizes[home] > _MAX_BYTES:
                del sizes[home]
                yield _array(waiting.pop(home), item.time)
        yield from (_array(left, int(feed.times[part.stop - 1])) for left in waiting.values())


def _array(items: list[_Item], at: int) -> Replayed:
    text = f"[{','.join(item.text for item in items)}]"
    return Replayed(items[0].partition, None, text.encode(), at, sum(item.readings for item in items))


def paced(
    stream: Iterator[Replayed], speed: float | None, sleep: Callable[[float], object] = time.sleep,
    clock: Callable[[], float] = time.monotonic,
) -> Iterator[Replayed]:  # fmt: skip
    """Event time runs at `speed` times real time; None is flat out."""
    origin = None
    for message in stream:
        if speed is not None:
            origin = origin or (clock(), message.time)
            if (early := (message.time - origin[1]) / 1000 / speed - (clock() - origin[0])) > 0.002:
                sleep(early)
        yield message
