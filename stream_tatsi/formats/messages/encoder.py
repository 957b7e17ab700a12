"""Estimates, forecasts and dead letters as message bytes."""

import base64
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from stream_tatsi.formats.messages.own_form import quoted
from stream_tatsi.formats.messages.rejections import Rejection
from stream_tatsi.formats.messages.schemas import DeadLetter
from stream_tatsi.numerics.arrays import Array

if TYPE_CHECKING:  # a poller has no use for the model, which this brings along
    from stream_tatsi.engine.output.estimates import Estimates
    from stream_tatsi.engine.output.forecasts import Forecasts

KEPT_BYTES = 100_000  # of a rejected message; escaped, it still fits the broker's default limit


def _rows(table: "Estimates | Forecasts") -> Iterator[Any]:
    """With times as text. Sensors share their times, so each is formatted once."""

    def listed(column: Array) -> Any:
        if column.dtype.kind != "M":
            return column.tolist()
        distinct, which = np.unique(column, return_inverse=True)
        return np.datetime_as_string(distinct, timezone="UTC").astype(object)[which].tolist()

    return zip(*map(listed, table.columns().values()), strict=True)


def output_values(estimates: "Estimates") -> Iterator[bytes]:
    """Formatted directly, which is several times quicker than through the model."""
    name = list(estimates.columns())[2]
    for sensor, moment, value, source, method, lower, upper, gap, revision, *share in _rows(estimates):
        how = f'"{method}","lower":{lower},"upper":{upper}' if method else 'null,"lower":null,"upper":null'
        ending = f',"observed":{share[0]}' if share else ""
        yield (
            f'{{"sensor_id":{quoted(sensor)},"timestamp":"{moment}","{name}":{value},"source":"{source}",'
            f'"method":{how},"gap_slots":{gap},"revision":{revision}{ending}}}'
        ).encode()


def forecast_values(forecasts: "Forecasts") -> Iterator[bytes]:
    for sensor, issued, moment, value, lower, upper in _rows(forecasts):
        yield (
            f'{{"sensor_id":{quoted(sensor)},"issued":"{issued}","timestamp":"{moment}",'
            f'"{forecasts.measure}":{value},"lower":{lower},"upper":{upper}}}'
        ).encode()


def cell_keys(table: "Estimates | Forecasts") -> Iterator[bytes]:
    moments = np.datetime_as_string(table.timestamp, timezone="UTC").tolist()
    return (f"{sensor}/{moment}".encode() for sensor, moment in zip(table.sensor_id.tolist(), moments, strict=True))


def reading_text(sensor: str, moment: str, measure: str, value: object) -> str:
    return f'{{"sensor_id":{quoted(sensor)},"timestamp":"{moment}","{measure}":{value}}}'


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
