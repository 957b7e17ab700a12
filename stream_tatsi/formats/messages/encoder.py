"""Readings, estimates and dead letters as message bytes."""

import base64
import json
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from stream_tatsi.engine.estimates import Estimates
from stream_tatsi.formats.messages.decoder import Rejection
from stream_tatsi.formats.messages.schemas import DeadLetter

KEPT_BYTES = 100_000  # of a rejected message; escaped, it still fits the broker's default limit

_quoted = lru_cache(maxsize=65_536)(json.dumps)


def output_messages(estimates: Estimates) -> Iterator[tuple[bytes, bytes]]:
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


def correction_text(sensor: str, moment: str, speed: object) -> str:
    return reading_text(sensor, moment, speed)[:-1] + ',"replace":true}'


def lanes_text(sensor: str, moment: str, lanes: Iterable[tuple[int, object, object]]) -> str:
    """From each lane's number, count and speed."""
    parts = ",".join(f'{{"lane":{lane},"count":{count},"speed":{speed}}}' for lane, count, speed in lanes)
    return f'{{"sensor_id":{_quoted(sensor)},"timestamp":"{moment}","lanes":[{parts}]}}'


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
