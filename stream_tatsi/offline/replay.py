"""History as input messages, in time order and at a chosen pace."""

import dataclasses
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.readings import CORRECTION, STANDSTILL, UNIT_STATED
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.formats.messages.fields import Fields
from stream_tatsi.formats.messages.own_form import InputText, input_texts
from stream_tatsi.formats.messages.paths import Finder
from stream_tatsi.numerics.arrays import Ints
from stream_tatsi.settings.measures import SPEED

_MAX_BYTES = 500_000  # An array is sent when it is this large, however few its readings.
_READINGS_AT_ONCE = 20_000


class Replayed(NamedTuple):
    """A message, with the time of its last reading."""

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
    """Make one reading of each cell, since a correction takes the place of its whole cell."""
    rows, slots, values = feed.cells()
    flags = np.bitwise_and.reduce(np.atleast_1d(feed.details.get("flags", 0))) & UNIT_STATED
    details = {"flags": np.where(values == 0, STANDSTILL, 0) | flags}
    if feed.settings.input.chosen != SPEED:
        details = {"flags": flags, "durations": feed.grid.slot_ms}
    return dataclasses.replace(feed, sensors=rows, times=feed.grid.starts_of(slots), values=values, details=details)


def _stretches(feeds: Sequence[Feed], size: int, replace: bool) -> Iterator[list[InputText]]:
    """Write all measures of some whole slots at a time."""
    rules = feeds[0].settings.input
    # A plain speed is marked as our own only for a daemon that expects another form.
    is_expected = Fields(rules, Finder()).are_standard and not rules.time_format and rules.time_marks != "end"
    unit = next((feed.settings.measure.unit for feed in feeds if feed.settings.input.chosen == SPEED), "")
    ends = [end for _, end in max(feeds, key=len).stretches(size)]
    ends[-1] = np.iinfo(np.int64).max
    for start, end in zip([np.iinfo(np.int64).min, *ends], ends, strict=False):
        by_measure = {}
        for feed in feeds:
            readings = feed.readings(slice(*feed.times.searchsorted([start, end])))
            flags = readings.flags | np.uint8(CORRECTION if replace else 0)
            by_measure[feed.settings.input.chosen] = dataclasses.replace(readings, flags=flags)
        yield list(input_texts(by_measure, unit, marked=not is_expected or len(rules.measures) > 1))


def messages(
    feeds: Sequence[Feed], homes: Mapping[str, int], batch: int = 1, replace: bool = False
) -> Iterator[Replayed]:
    """Write one source's measures together.

    `homes` has each sensor's partition. With `batch` over 1, a message is an array for one partition.
    """
    for items in _stretches(feeds, max(_READINGS_AT_ONCE, 20 * batch), replace):
        if batch > 1:
            yield from _arrays(items, homes, batch)
            continue
        for item in items:
            yield Replayed(homes[item.sensor], item.sensor.encode(), item.text.encode(), item.time, item.readings)


def _arrays(items: list[InputText], homes: Mapping[str, int], batch: int) -> Iterator[Replayed]:
    waiting: dict[int, list[InputText]] = {}
    sizes: dict[int, int] = {}
    for item in items:
        home = homes[item.sensor]
        waiting.setdefault(home, []).append(item)
        sizes[home] = sizes.get(home, 0) + len(item.text)
        if len(waiting[home]) >= batch or sizes[home] > _MAX_BYTES:
            del sizes[home]
            yield _array(home, waiting.pop(home), item.time)
    for home, left in waiting.items():
        yield _array(home, left, items[-1].time)


def _array(home: int, items: list[InputText], at: int) -> Replayed:
    text = f"[{','.join(item.text for item in items)}]"
    return Replayed(home, None, text.encode(), at, sum(item.readings for item in items))


def paced(
    stream: Iterator[Replayed],
    speed: float | None,
    sleep: Callable[[float], object] = time.sleep,
    clock: Callable[[], float] = time.monotonic,
) -> Iterator[Replayed]:
    """Let event time run at `speed` times real time. None is flat out."""
    origin = None
    for message in stream:
        if speed is not None:
            origin = origin or (clock(), message.time)
            early = (message.time - origin[1]) / 1000 / speed - (clock() - origin[0])
            if early > 0.002:
                sleep(early)
        yield message
