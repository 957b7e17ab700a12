"""Many JSON messages to columns of readings at once.

Most readings are flat objects with sound fields, and those are converted a column at a time. Anything else goes to the
`Decoder`, which defines what every message means and says what is wrong with it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic_core import from_json

from stream_tatsi.engine.readings import DecodedReading, Deliveries, as_counts, as_speeds, unweighted
from stream_tatsi.engine.time.times import epoch_ms, numbers_ms
from stream_tatsi.formats.measures import PARTNERS, missing_values
from stream_tatsi.formats.messages.decoder import Decoder, Message, Rejection, lane_of, parser_of
from stream_tatsi.formats.messages.fields import OWN, REPLACE, is_yes, paths_of
from stream_tatsi.formats.messages.framed.shapes import BadMessageError
from stream_tatsi.formats.messages.record import Record
from stream_tatsi.formats.messages.scanner import NO_TOKEN, Found, Keys, TokenTable, scan
from stream_tatsi.numerics.arrays import Array, Bools
from stream_tatsi.settings import InputSettings
from stream_tatsi.settings.measures import FLOW, SPEED
from stream_tatsi.settings.types import each

_SHORTEST_ITEM = len('{"":},')  # that the scanner may take for one
# Beside a flow or an occupancy, `_COUNT` is the other of the two. `_SPARE` is a flow under its second name.
_SENSOR, _TIME, _SPEED, _COUNT, _LANE, _REPLACE, _SPARE = range(7)


def _wanted(rules: InputSettings) -> list[str | None]:
    partner, value = PARTNERS.get(rules.chosen), paths_of(rules.chosen, rules)[0]
    count, spare = (paths_of(partner, rules)[0], paths_of(FLOW, rules)[1:]) if partner else (rules.count_field, [])
    return [*each(rules.sensor_field), *each(rules.time_field), value, count, rules.lane_field, REPLACE, *spare]


def _keys(wanted: list[str | None]) -> Keys:
    names = np.array([(name or "").encode() + b"." for name in wanted])
    lengths = np.array([len(name.encode()) if name else 2**62 for name in wanted])
    are_numbers = np.array([field in (_TIME, _SPEED, _COUNT, _SPARE) for field in range(len(wanted))] + [False])
    return Keys(names.view(np.uint8).reshape(len(names), -1), lengths, are_numbers)


class ColumnarDecoder:
    """Gives what the `Decoder` would give, message by message, many times as fast."""

    def __init__(self, decoder: Decoder, rules: InputSettings, most_sensors: int) -> None:
        self._decoder, self._rules, self._keys = decoder, rules, _keys(_wanted(rules))
        # The settings do not apply to our own form, so where they say anything, only the decoder may read that.
        converts = rules.chosen != SPEED and (rules.flow_unit, rules.occupancy_unit) != ("vehicles", "percent")
        self._minds_own = converts or _wanted(rules) != _wanted(
            InputSettings(measure=rules.measure, measures=rules.measures)
        )
        self._most_tokens = 2 * most_sensors + 50_000
        self._forget()

    @staticmethod
    def suits(rules: InputSettings) -> bool:
        """Whether a reading may be one flat object."""
        names, parts = list(filter(None, _wanted(rules))), len(each(rules.sensor_field) + each(rules.time_field))
        is_flat = parts == 2 and not rules.error_field and not missing_values(rules)
        is_flat = is_flat and len(set(names)) == len(names) and "." not in "".join(names)
        elsewhere = rules.readings_field or rules.sensor_from_key or rules.time_from_record or rules.valid_when
        return rules.format == "json" and is_flat and not elsewhere and rules.decimal_scale is None

    def decode(self, records: Sequence[Record], rejections: list[Rejection]) -> Deliveries:
        """The readings in order. What is wrong is added to `rejections`, also in order."""
        longest = self._rules.max_message_bytes
        values = [value if (value := record.value) and len(value) <= longest else b"" for record in records]
        found = self._scan([value * (OWN.encode() not in value) for value in values] if self._minds_own else values)
        offsets = np.array([record.offset for record in records], np.int64).repeat(found.sizes)
        record_times = np.array([record.timestamp for record in records], np.int64).clip(0, 2**52).repeat(found.sizes)
        columns, plain = self._columns(found)
        readings = Deliveries(*columns, offsets, record_times)
        if plain.all():
            return readings
        rows: list[DecodedReading] = []
        places: list[int] = []  # for each row, the item that it came from
        starts, owners = (found.sizes.cumsum() - found.sizes).tolist(), np.arange(len(records)).repeat(found.sizes)
        odd: dict[int, list[int]] = {}
        for at, owner in zip(np.flatnonzero(~plain).tolist(), owners[~plain].tolist(), strict=True):
            odd.setdefault(owner, []).append(at - starts[owner])
        for owner, positions in odd.items():
            record, start, is_whole = records[owner], starts[owner], bool(found.given_up[owner])
            try:
                items, several = self._decoder.items_in(record.value)
            except BadMessageError as error:
                rejections.append(Rejection(error.args[0], error.args[1], record.offset, record.value))
                plain[start : start + found.sizes[owner]] = False
                continue
            message = Message(record.value, record.key, record.timestamp, record.offset, several)
            for at in range(len(items)) if is_whole else positions:
                self._decoder.read_item(message, at, items[at], rows, rejections)
                places += [start if is_whole else start + at] * (len(rows) - len(places))
            rejections += message.unreported()
        order = np.argsort(np.concatenate([np.flatnonzero(plain), places]), kind="stable")
        return Deliveries.joined([readings.pick(plain), Deliveries.of(rows)]).pick(order)

    def _forget(self) -> None:
        self._tokens = TokenTable.empty(self._most_tokens)
        # What each token means. The last entry is for NO_TOKEN.
        self._ids = np.full(self._most_tokens + 1, None, object)
        self._meanings = np.full(self._most_tokens + 1, math.nan)

    def _scan(self, values: list[bytes]) -> Found:
        if self._tokens.is_nearly_full:
            self._forget()
        data, tokens = np.frombuffer(b"\0".join([*values, b""]), np.uint8), self._tokens
        ends, known = np.cumsum([len(value) + 1 for value in values], dtype=np.int64) - 1, int(tokens.used[0])
        shape = len(data) // _SHORTEST_ITEM + 2 * len(values), len(self._keys.are_numbers)
        room = Found(np.empty(shape), np.empty(shape, np.int32), np.empty_like(ends), np.empty(len(ends), np.bool_))
        items = scan(data, ends, self._keys, tokens, room)
        for token in range(known, tokens.used[0]):
            self._learn(token)
        if tokens.are_broken[known : tokens.used[0]].any():
            items = scan(data, ends, self._keys, tokens, room)
        return room._replace(numbers=room.numbers[:items], tokens=room.tokens[:items])

    def _learn(self, token: int) -> None:
        field = self._tokens.fields[token]
        try:
            value = from_json(self._tokens.text(token), allow_inf_nan=True)
        except ValueError:
            self._tokens.are_broken[token] = True
            return
        if field == _SENSOR and type(value) in (str, int):
            self._ids[token] = self._decoder.sensor_id(value)
            self._meanings[token] = math.nan if self._ids[token] is None else 0
        elif _SENSOR < field < len(self._keys.lengths):
            self._meanings[token] = self._meaning(field, value)

    def _meaning(self, field: int, value: Any) -> float:
        """NaN for whatever the `Decoder` should look at."""
        if field == _REPLACE:
            return is_yes(value)
        if field == _LANE:
            return lane_of(value) if type(value) in (str, int) else math.nan
        if type(value) is str:
            if field == _TIME and self._rules.time_format and value.endswith("Z"):
                return math.nan  # it may be in our own form, to which the pattern does not apply
            measure = {_SPEED: self._rules.chosen, _COUNT: PARTNERS.get(self._rules.chosen, FLOW)}.get(field, FLOW)
            number = self._decoder.moments.sole(value) if field == _TIME else parser_of(measure)(value)
            return math.nan if number is None else number
        if type(value) not in (int, float) or not abs(value) < (1e19 if field == _TIME else 1e15):
            return math.nan
        return epoch_ms(float(value)) if field == _TIME else float(value)

    def _columns(self, found: Found) -> tuple[tuple[Array, Array, Array, Array, Array, Bools], Bools]:
        """The fields of `Readings`, and for which of the items they hold."""

        def column(field: int) -> Array:
            tokens, numbers = found.tokens[:, field], found.numbers[:, field]
            if not (are_numbers := tokens == NO_TOKEN).any():
                return self._meanings.take(tokens)
            numbers = numbers_ms(numbers) if field == _TIME else numbers.copy()
            return numbers if are_numbers.all() else np.where(are_numbers, numbers, self._meanings.take(tokens))

        def measured(field: int, measure: str | None) -> Array:
            if measure != FLOW or len(self._keys.lengths) <= _SPARE:
                return column(field)
            is_absent = (found.tokens[:, field] == NO_TOKEN) & np.isnan(found.numbers[:, field])
            return np.where(is_absent, column(_SPARE), column(field))

        times, speeds = column(_TIME), measured(_SPEED, self._rules.chosen)
        counts, lanes = unweighted(len(times))
        plain = np.isfinite(self._meanings.take(sensors := found.tokens[:, _SENSOR]) + times) & np.isfinite(speeds)
        if partner := PARTNERS.get(self._rules.chosen):
            speeds, notes = self._decoder.converter.convert(speeds, measured(_COUNT, partner))
            counts = as_counts(notes)
        elif self._rules.count_field:
            plain &= np.abs(vehicles := column(_COUNT)) < 1e18
            speeds[vehicles <= 0], counts = -1, as_counts(vehicles)
        if self._rules.lane_field:
            plain &= np.isfinite(labels := column(_LANE))
            lanes = np.where(plain, labels, 0).astype(np.uint16)
        times = np.where(plain, times, 0).clip(-(2.0**52), 2.0**52).astype(np.int64)
        replaces = self._meanings.take(found.tokens[:, _REPLACE]) == 1
        return (self._ids.take(sensors), times, as_speeds(speeds), counts, lanes, replaces), plain
