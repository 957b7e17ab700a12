"""Readings, estimates and dead letters as message bytes."""

import base64
import json
from collections.abc import Iterator
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stream_tatsi.engine.readings import Readings
from stream_tatsi.formats.messages.decoder import Rejection
from stream_tatsi.formats.messages.fields import MAX_LANES, OWN, REPLACE
from stream_tatsi.formats.messages.schemas import DeadLetter

if TYPE_CHECKING:  # a poller has no use for the model, which this brings along
    from stream_tatsi.engine.estimates import Estimates

KEPT_BYTES = 100_000  # of a rejected message; escaped, it still fits the broker's default limit

_quoted = lru_cache(maxsize=65_536)(json.dumps)


def output_messages(estimates: "Estimates") -> Iterator[tuple[bytes, bytes]]:
    """Keys and values. Formatted directly, which is several times quicker than through the model."""
    columns = {**estimates.columns(), "timestamp": np.datetime_as_string(estimates.timestamp)}
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    for sensor, moment, speed, source, method, lower, upper, gap, revision in rows:
        how = f'"{method}","lower":{lower},"upper":{upper}' if method else 'null,"lower":null,"upper":null'
        text = (
            f'{{"sensor_id":{_quoted(sensor)},"timestamp":"{moment}Z","speed":{speed},"source":"{source}",'
            f'"method":{how},"gap_slots":{gap},"revision":{revision}}}'
        )
        yield sensor.encode(), text.encode()


def reading_text(sensor: str, moment: str, speed: object) -> str:
    return f'{{"sensor_id":{_quoted(sensor)},"timestamp":"{moment}","speed":{speed}}}'


class InputText(NamedTuple):
    sensor: str
    text: str
    time: int
    readings: int


def input_texts(readings: Readings, marked: bool) -> Iterator[InputText]:
    """In our own form, and `marked` as such. Lanes or counts of one sensor and time go together, if they adjoin."""
    moments, which = np.unique(readings.times, return_inverse=True)
    stamps = np.datetime_as_string(moments.astype("datetime64[ms]"), timezone="UTC").tolist()
    stamps = [stamp.replace(".000Z", "Z") for stamp in stamps]
    ids, times, speeds, replaces = readings.ids, readings.times, readings.speeds.astype(str).tolist(), readings.replaces
    is_plain = (readings.lanes == 0) & (readings.counts == 1)
    joins = (ids[1:] == ids[:-1]) & (times[1:] == times[:-1]) & (replaces[1:] == replaces[:-1])
    joins &= ~(is_plain[1:] & is_plain[:-1]) | replaces[1:]
    firsts = np.flatnonzero(np.append(True, ~joins)[: len(ids)])
    parts = (
        zip(readings.lanes.tolist(), readings.counts.astype(str).tolist(), speeds, strict=True)
        if joins.any() or not is_plain.all()
        else ()
    )
    lanes = [f'{{"lane":{lane},"count":{count},"speed":{speed}}}' for lane, count, speed in parts]
    endings = [f"{mark}{f',{_quoted(OWN)}:1' * marked}}}" for mark in ("", f',"{REPLACE}":true')]
    columns = firsts, np.append(firsts, len(ids))[1:], *(one[firsts] for one in (ids, times, which, is_plain, replaces))
    for first, end, sensor, time, stamp, plain, replace in zip(*(one.tolist() for one in columns), strict=True):
        head = f'{{"sensor_id":{_quoted(sensor)},"timestamp":"{stamps[stamp]}",'
        if plain and end == first + 1:
            yield InputText(sensor, f'{head}"speed":{speeds[first]}{endings[replace]}', time, 1)
            continue
        for at in range(first, end, MAX_LANES):
            part = lanes[at : min(at + MAX_LANES, end)]
            yield InputText(sensor, f'{head}"lanes":[{",".join(part)}]{endings[replace]}', time, len(part))


def dead_letter(rejection: Rejection, topic: str, partition: int) -> bytes:
    letter = DeadLetter(
        reason=rejection.reason,
        detail=rejection.detail[:500],
        topic=topic,
        partition=partition,
        offset=rejection.offset,
        value=None,
    )
    if rejection.value is not None:
        kept, letter.truncated = rejection.value[:KEPT_BYTES], len(rejection.value) > KEPT_BYTES
        try:
            letter.value = kept.decode()
        except UnicodeDecodeError:
            letter.value, letter.encoding = base64.b64encode(kept).decode(), "base64"
    return letter.model_dump_json().encode()
