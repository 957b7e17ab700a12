"""History as input messages, in time order and at a chosen pace."""

import dataclasses
import time
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.formats.messages.encoder import InputText, input_texts, measured_texts
from stream_tatsi.formats.messages.fields import Fields
from stream_tatsi.formats.messages.paths import Finder
from stream_tatsi.numerics.arrays import Ints

_MAX_BYTES = 500_000
_CHUNK = 20_000


class Replayed(NamedTuple):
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


def by_cell(feed: Feed) -> Feed:
    """With one reading for each cell, since each correction takes the place of its whole cell."""
    rows, slots, speeds = feed.cells()
    return dataclasses.replace(
        feed, sensors=rows, times=feed.grid.starts_of(slots), speeds=speeds, counts=None, lanes=None
    )


def _texts(feed: Feed, replace: bool) -> Iterator[InputText]:
    """Marked as our own only for a daemon that expects another form."""
    if feed.measures is not None:
        (readings := feed.readings(slice(None))).replaces[:] = replace
        return measured_texts(readings, feed.measures)
    weighted = feed.counts is not None or feed.lanes is not None
    readings = (feed.only(np.lexsort((feed.sensors, feed.times))) if weighted else feed).readings(slice(None))
    readings.replaces[:], rules = replace, feed.settings.input
    return input_texts(readings, marked=bool(rules.time_format) or not Fields(rules, Finder()).are_standard)


def messages(feed: Feed, homes: Ints, batch: int = 1, replace: bool = False) -> Iterator[Replayed]:
    """`homes` is each sensor's partition. With `batch` over 1, a message is an array for one partition."""
    home_of = dict(zip(feed.ids.tolist(), homes.tolist(), strict=True))
    for part, _ in feed.stretches(max(_CHUNK, 20 * batch)):
        items = _texts(feed.only(part), replace)
        if batch == 1:
            yield from (
                Replayed(home_of[sensor], sensor.encode(), text.encode(), at, n) for sensor, text, at, n in items
            )
            continue
        waiting: dict[int, list[InputText]] = {}
        sizes: dict[int, int] = {}
        for item in items:
            home = home_of[item.sensor]
            waiting.setdefault(home, []).append(item)
            sizes[home] = sizes.get(home, 0) + len(item.text)
            if len(waiting[home]) >= batch or sizes[home] > _MAX_BYTES:
                del sizes[home]
                yield _array(home, waiting.pop(home), item.time)
        yield from (_array(home, left, int(feed.times[part.stop - 1])) for home, left in waiting.items())


def _array(home: int, items: list[InputText], at: int) -> Replayed:
    text = f"[{','.join(item.text for item in items)}]"
    return Replayed(home, None, text.encode(), at, sum(item.readings for item in items))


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
