"""Readings, estimates, forecasts and dead letters as message bytes."""

import base64
import json
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stream_tatsi.engine.readings import Readings, are_inconsistent, are_rates
from stream_tatsi.formats.messages.decoder import Rejection
from stream_tatsi.formats.messages.fields import CONTRADICTS, FLOW_RATE, MAX_LANES, OWN, REPLACE
from stream_tatsi.formats.messages.schemas import DeadLetter
from stream_tatsi.numerics.arrays import Array, Ints
from stream_tatsi.settings.measures import NAMES, SPEED

if TYPE_CHECKING:  # a poller has no use for the model, which this brings along
    from stream_tatsi.engine.output.estimates import Estimates
    from stream_tatsi.engine.output.forecasts import Forecasts

KEPT_BYTES = 100_000  # of a rejected message; escaped, it still fits the broker's default limit

_FLAT = {*NAMES, FLOW_RATE, "count"}  # what may stand outside `lanes`

_quoted = lru_cache(maxsize=65_536)(json.dumps)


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
            f'{{"sensor_id":{_quoted(sensor)},"timestamp":"{moment}","{name}":{value},"source":"{source}",'
            f'"method":{how},"gap_slots":{gap},"revision":{revision}{ending}}}'
        ).encode()


def forecast_values(forecasts: "Forecasts") -> Iterator[bytes]:
    for sensor, issued, moment, value, lower, upper in _rows(forecasts):
        yield (
            f'{{"sensor_id":{_quoted(sensor)},"issued":"{issued}","timestamp":"{moment}",'
            f'"{forecasts.measure}":{value},"lower":{lower},"upper":{upper}}}'
        ).encode()


def cell_keys(table: "Estimates | Forecasts") -> Iterator[bytes]:
    moments = np.datetime_as_string(table.timestamp, timezone="UTC").tolist()
    return (f"{sensor}/{moment}".encode() for sensor, moment in zip(table.sensor_id.tolist(), moments, strict=True))


def reading_text(sensor: str, moment: str, measure: str, value: object) -> str:
    return f'{{"sensor_id":{_quoted(sensor)},"timestamp":"{moment}","{measure}":{value}}}'


class InputText(NamedTuple):
    sensor: str
    text: str
    time: int
    readings: int


def _stamps(moments: Ints) -> list[str]:
    stamps = np.datetime_as_string(moments.astype("datetime64[ms]"), timezone="UTC").tolist()
    return [stamp.replace(".000Z", "Z") for stamp in stamps]


def input_texts(readings: Readings, marked: bool) -> Iterator[InputText]:
    """In our own form, and `marked` as such. Lanes or counts of one sensor and time go together, if they adjoin."""
    moments, which = np.unique(readings.times, return_inverse=True)
    stamps = _stamps(moments)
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


def measured_texts(readings: Readings, measures: Array) -> Iterator[InputText]:
    """As `input_texts`, in order of time, with a lane's values together. `measures` are places in `NAMES`."""
    items = dict[tuple[int, bool, str], dict[tuple[int, int], dict[str, object]]]()
    seen, sizes = Counter[object](), Counter[object]()
    columns = readings.times, readings.replaces, readings.ids, readings.lanes, measures, readings.counts
    for (time, replace, sensor, lane, measure, count), value in zip(
        zip(*(column.tolist() for column in columns), strict=True), readings.speeds.astype(str).tolist(), strict=True
    ):
        sizes[key := (time, replace, sensor)] += 1
        seen[key, lane, measure] += 1  # a second value for a lane is a lane of its own, with the same number
        fields = items.setdefault(key, {}).setdefault((lane, seen[key, lane, measure]), {})
        if NAMES[measure] == SPEED:
            fields |= {"count": np.float32(count), SPEED: value}
        else:
            fields[FLOW_RATE if are_rates(count) else NAMES[measure]] = value
            if are_inconsistent(count):
                fields[CONTRADICTS + NAMES[measure]] = "true"
    stamps = dict(zip((moments := np.unique(readings.times)).tolist(), _stamps(moments), strict=True))
    for key, lanes in sorted(items.items(), key=lambda item: item[0][:2]):
        (time, replace, sensor), fields = key, lanes.get((0, 1), {})
        if len(lanes) == 1 and fields.get("count", 1) == 1 and fields and fields.keys() <= _FLAT:
            bodies = [_members({name: value for name, value in fields.items() if name != "count"})]
        else:
            parts = [f'{{"lane":{lane},{_members(fields)}}}' for (lane, _), fields in lanes.items()]
            bodies = [f'"lanes":[{",".join(parts[at : at + MAX_LANES])}]' for at in range(0, len(parts), MAX_LANES)]
        head, tail = f'{{"sensor_id":{_quoted(sensor)},"timestamp":"{stamps[time]}",', f',"{REPLACE}":true' * replace
        for at, body in enumerate(bodies):
            yield InputText(sensor, f'{head}{body}{tail},"{OWN}":1}}', time, sizes[key] * (not at))


def _members(fields: dict[str, object]) -> str:
    return ",".join(f'"{name}":{value!s}' for name, value in fields.items())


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
