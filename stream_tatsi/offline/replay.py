"""History as input messages, in time order and at a chosen pace."""

import time
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from stream_tatsi.arrays import Ints
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.formats.messages.encoder import reading_text

_MAX_BYTES = 500_000
_CHUNK = 20_000


class Message(NamedTuple):
    partition: int
    key: bytes | None
    value: bytes
    time: int
    readings: int


def partitions_by_group(groups: list[str], partitions: int) -> Ints:
    """Values that are all partition numbers stand for themselves. Others are dealt out by hash."""
    if all(group.isdecimal() and int(group) < partitions for group in groups):
        return np.array([int(group) for group in groups])
    return np.array([zlib.crc32(group.encode()) % partitions for group in groups])


def messages(feed: Feed, homes: Ints, batch: int = 1) -> Iterator[Message]:
    """`homes` is each sensor's partition. With `batch` over 1, a message is an array for one partition."""
    for part, _ in feed.stretches(max(_CHUNK, 20 * batch)):
        readings = feed.readings(part)
        ids, times, speeds = readings.ids, readings.times, readings.speeds
        stamps = np.char.replace(np.datetime_as_string(times.astype("datetime64[ms]"), timezone="UTC"), ".000Z", "Z")
        texts = map(reading_text, ids, stamps.tolist(), speeds.astype(str).tolist())
        rows = zip(homes[feed.sensors[part]].tolist(), ids, texts, times.tolist(), strict=True)
        if batch == 1:
            yield from (Message(home, sensor.encode(), text.encode(), at, 1) for home, sensor, text, at in rows)
            continue
        waiting: dict[int, list[str]] = {}
        sizes: dict[int, int] = {}
        for home, _, text, at in rows:
            waiting.setdefault(home, []).append(text)
            sizes[home] = sizes.get(home, 0) + len(text)
            if len(waiting[home]) >= batch or sizes[home] > _MAX_BYTES:
                del sizes[home]
                yield _array(home, waiting.pop(home), at)
        yield from (_array(home, texts_left, int(times[-1])) for home, texts_left in waiting.items())


def _array(partition: int, texts: list[str], at: int) -> Message:
    return Message(partition, None, f"[{','.join(texts)}]".encode(), at, len(texts))


def paced(
    stream: Iterator[Message], speed: float | None, sleep: Callable[[float], object] = time.sleep,
    clock: Callable[[], float] = time.monotonic,
) -> Iterator[Message]:  # fmt: skip
    """Event time runs at `speed` times real time; None is flat out."""
    origin = None
    for message in stream:
        if speed is not None:
            origin = origin or (clock(), message.time)
            if (early := (message.time - origin[1]) / 1000 / speed - (clock() - origin[0])) > 0.002:
                sleep(early)
        yield message
