"""Many JSON messages to columns of readings at once.

Most readings are flat objects with sound fields, and those are converted a column at a time. Anything else goes to the
`Decoder`, which defines what every message means and says what is wrong with it.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import msgspec
import numpy as np

from stream_tatsi.arrays import Array, Bools, Ints
from stream_tatsi.engine.readings import Deliveries, Reading, as_counts, as_speeds
from stream_tatsi.engine.time.times import numbers_ms
from stream_tatsi.formats.messages.decoder import Decoder, Message, Rejection, lane_of, number_in
from stream_tatsi.formats.messages.framed.shapes import BadMessageError
from stream_tatsi.setting_types import each
from stream_tatsi.settings import InputSettings

_ITEMS_AT_ONCE = 4096  # so that parsed objects are still in the processor's cache when they are read
_LONGEST_REMEMBERED = 256
_NUMBER, _LABEL = str | float | None, str | int | None
_KINDS = {"sensor": _LABEL, "time": _NUMBER, "speed": _NUMBER, "count": _NUMBER, "lane": _LABEL}


class Sent(Protocol):
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None


class _Memo(dict[Any, Any]):
    """What `convert` gives for a text or a whole number. Indexing it costs a third of a call to an `lru_cache`."""

    def __init__(self, convert: Callable[[Any], Any], most: int) -> None:
        self._convert, self._most = convert, most

    def __missing__(self, key: str | int | None) -> Any:
        if len(self) >= self._most:
            self.clear()
        value = self._convert(key)
        if len(str(key)) <= _LONGEST_REMEMBERED:
            self[key] = value
        return value

    def column(self, values: list[Any], kind: type) -> Array:
        return np.fromiter(map(self.__getitem__, values), kind, len(values))


def _numbers(values: list[Any], texts: _Memo, convert: Callable[[Array], Array] = np.asarray) -> Array:
    """NaN for a null, and for a text that `texts` cannot read. `convert` is for the numbers alone."""
    kinds = set(map(type, values))
    if str not in kinds:
        return convert(np.fromiter(values, np.float64, len(values)))
    if kinds == {str}:
        return texts.column(values, np.float64)
    numbers = convert(np.array([None if type(value) is str else value for value in values], np.float64))
    numbers[[type(value) is str for value in values]] = [texts[value] for value in values if type(value) is str]
    return numbers


def _text_number(text: str) -> float:
    return math.nan if (number := number_in(text)) is None else number


def _names(rules: InputSettings) -> dict[str, str]:
    names = each(rules.sensor_field)[0], rules.time_field, rules.speed_field, rules.count_field, rules.lane_field
    return {field: name for field, name in zip(_KINDS, names, strict=True) if name}


class ColumnarDecoder:
    """Gives what the `Decoder` would give, message by message, several times as fast."""

    def __init__(self, decoder: Decoder, rules: InputSettings, most_sensors: int) -> None:
        self._decoder, self._longest, self._names = decoder, rules.max_message_bytes, _names(rules)
        fields: list[Any] = [(field, _KINDS[field], None) for field in self._names]
        item: Any = msgspec.defstruct("Item", fields, rename=self._names, gc=False)
        self._parse, self._blank = msgspec.json.Decoder(item | list[item]).decode, item()
        self._ids = _Memo(lambda raw: None if raw is None else decoder.sensor_id(raw), 2 * most_sensors + 1000)
        self._lanes = _Memo(lambda raw: math.nan if raw is None else lane_of(raw), 4096)
        self._times, self._texts = _Memo(decoder.sole_moment, 4096), _Memo(_text_number, 65_536)

    @staticmethod
    def suits(rules: InputSettings) -> bool:
        """Whether a reading may be one flat object."""
        names = list(_names(rules).values())
        plain = len(set(names)) == len(names) and all(name.isprintable() and not {*name} & {*'."\\'} for name in names)
        elsewhere = rules.readings_field or rules.sensor_from_key or rules.time_from_record or rules.valid_when
        return rules.format == "json" and len(each(rules.sensor_field)) == 1 and plain and not elsewhere

    def decode(self, records: Iterable[Sent], rejections: list[Rejection]) -> Deliveries:
        """The readings in order. What is wrong is added to `rejections`, also in order."""
        parts = []
        items: list[Any] = []
        sources: list[Sent] = []
        sizes: list[int] = []
        for record in records:
            value = record.value or b""
            try:
                # As text, because the parser would not check the encoding of fields that it skips.
                parsed = self._parse(value.decode()) if len(value) <= self._longest else self._blank
            except (ValueError, RecursionError):
                parsed = self._blank
            if type(parsed) is list:
                items += parsed
                sizes.append(len(parsed))
            else:
                items.append(parsed)
                sizes.append(1)
            sources.append(record)
            if len(items) >= _ITEMS_AT_ONCE:
                parts.append(self._convert(items, sources, np.array(sizes), rejections))
                items, sources, sizes = [], [], []
        if items:
            parts.append(self._convert(items, sources, np.array(sizes), rejections))
        return Deliveries.joined(parts)

    def _convert(
        self, items: list[Any], sources: Sequence[Sent], sizes: Ints, rejections: list[Rejection]
    ) -> Deliveries:
        offsets = np.array([record.offset for record in sources]).repeat(sizes)
        record_times = np.array([record.timestamp for record in sources]).clip(0, 2**52).repeat(sizes)
        columns, plain = self._columns(items)
        readings = Deliveries(*columns, offsets, record_times)
        if plain.all():
            return readings
        rows: list[Reading] = []
        places: list[int] = []  # for each row, the item that it came from
        starts = (sizes.cumsum() - sizes).tolist()
        odd: dict[int, list[int]] = {}
        for at, owner in zip(np.flatnonzero(~plain).tolist(), np.arange(len(sizes)).repeat(sizes)[~plain], strict=True):
            odd.setdefault(owner, []).append(at - starts[owner])
        for owner, positions in odd.items():
            record, start = sources[owner], starts[owner]
            try:
                found, several = self._decoder.items_in(record.value)
            except BadMessageError as error:
                rejections.append(Rejection(error.args[0], error.args[1], record.offset, record.value))
                plain[start : start + sizes[owner]] = False
                continue
            message = Message(record.value, record.key, record.timestamp, record.offset, several)
            is_whole = items[start] is self._blank
            for at in range(len(found)) if is_whole else positions:
                self._decoder.read_item(message, at, found[at], rows, rejections)
                places += [start if is_whole else start + at] * (len(rows) - len(places))
            rejections += message.unreported()
        order = np.argsort(np.concatenate([np.flatnonzero(plain), places]), kind="stable")
        return Deliveries.joined([readings.pick(plain), Deliveries.of(rows)]).pick(order)

    def _columns(self, items: list[Any]) -> tuple[tuple[Array, Array, Array, Array, Array], Bools]:
        """The fields of `Readings`, and for which of the items they hold."""
        ids = self._ids.column([item.sensor for item in items], object)
        times = _numbers([item.time for item in items], self._times, numbers_ms)
        speeds = _numbers([item.speed for item in items], self._texts)
        counts, lanes = np.ones(len(items)), np.zeros(len(items))
        if "count" in self._names:
            counts = _numbers([item.count for item in items], self._texts)
        if "lane" in self._names:
            lanes = self._lanes.column([item.lane for item in items], np.float64)
        plain = ids.astype(np.bool_) & np.isfinite(speeds) & np.isfinite(times + lanes) & (np.abs(counts) < 1e18)
        speeds[counts <= 0] = -1
        times, lanes = np.where(plain, times, 0).clip(-(2.0**52), 2.0**52), np.where(plain, lanes, 0)
        return (ids, times.astype(np.int64), as_speeds(speeds), as_counts(counts), lanes.astype(np.uint16)), plain
