"""Messages and readings, one at a time."""

import json
from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.readings import Deliveries
from stream_tatsi.formats.messages.record import Record


class Row(NamedTuple):
    """One row of `Deliveries`, with its fields in the same order."""

    sensor: str
    time: int
    value: float
    vehicles: float
    lane: int
    duration: int
    estimated: int
    flags: int
    offset: int
    record_time: int


def rows_in(deliveries):
    """List the readings, with their values as they were written."""
    columns = deliveries.columns() | {"values": deliveries.values.astype(str).astype(float)}
    return list(map(Row, *(column.tolist() for column in columns.values())))


def decode(decoder, message, key=None, record_ms=0, offset=0):
    """Return a message's rows and its rejections. A message that is not bytes is written as JSON."""
    value = message if isinstance(message, bytes) else json.dumps(message).encode()
    readings, rejections = decoder.decode([decoder.message_in(Record(0, offset, record_ms, key, value))])
    return rows_in(readings), rejections


class Speed(NamedTuple):
    sensor: str
    time: int
    speed: float
    record_time: int


def delivered(speeds):
    """Make columns of plain speeds."""
    ids, times, values, record_times = ([row[at] for row in speeds] for at in range(len(Speed._fields)))
    return Deliveries.of(np.array(ids, object), times, values, offsets=0, record_times=record_times)
