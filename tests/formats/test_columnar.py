import json
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_tatsi.engine.readings import Deliveries
from stream_tatsi.formats.messages.columnar import ColumnarDecoder
from stream_tatsi.formats.messages.decoder import MAX_REJECTIONS, Decoder
from stream_tatsi.settings import Settings

RULES = [{}, {"count_field": "n", "lane_field": "l"}, {"speed_field": "n", "max_message_bytes": 300}]
RULES += [{"measure": "flow", "occupancy_field": "n"}, {"measure": "occupancy", "occupancy_field": "speed"}]
RULES += [
    {"measure": "flow", "flow_field": "n", "flow_unit": "veh/h", "occupancy_field": "speed", "measures": "speed,flow"}
]
REPEATED_HOUR, SECOND_PASS = "2018-11-04 01:30:00", 1_541_313_000_000
ODD = st.sampled_from([None, True, [], {}, "", " ", "x" * 300, "1e999", 10**400, -1, 0, 1e18, 2**70])
NUMBERS = st.integers(0, 200) | st.floats(0, 200) | st.sampled_from(["41,6", " 7"])
TIMES = st.sampled_from(["2018-11-26T13:23:04Z", REPEATED_HOUR, "1543238584", 1_543_238_584, 1_543_238_584.0005, 1e12])
SOUND = {"sensor_id": st.sampled_from(["a", " a ", "ü", 1, "1"]), "timestamp": TIMES, "speed": NUMBERS, "n": NUMBERS}
SOUND |= {"l": st.sampled_from([1, "2", "left"])}
EXTRAS = {"Speed": NUMBERS, "N": NUMBERS, "lanes": st.just([{"speed": 5}, {"speed": "?"}, {"speed": 6, "count": 2}])}
EXTRAS |= {"replace": st.sampled_from([True, False, 1, 1.0, 0, "true", "no", None, [True]])}
EXTRAS |= {"flow": NUMBERS | ODD, "count": NUMBERS | ODD, "stream_tatsi": st.just(1)}
SPOILED = st.fixed_dictionaries({}, optional={name: kind | ODD | st.floats() for name, kind in SOUND.items()} | EXTRAS)
ITEMS = st.builds(lambda sound, spoiled: sound | spoiled, st.fixed_dictionaries(SOUND), st.just({}) | SPOILED)
TEXTS = (ITEMS | st.lists(ITEMS | SPOILED, max_size=4) | st.lists(ITEMS | ODD, max_size=3)).map(json.dumps)
RAW = st.sampled_from([None, b"", b"[{", b"\xef\xbb\xbf{}", b'{"sensor_id":1,"timestamp":1,"speed":1,"x":"\xff"}'])


def decoders(rules):
    chosen = Settings(input=rules, time={"timezone": "America/New_York"})
    assert ColumnarDecoder.suits(chosen.input)
    return Decoder(chosen), ColumnarDecoder(Decoder(chosen), chosen.input, 10)


def assert_same(values, plain, columnar):
    records = [SimpleNamespace(value=v, key=None, timestamp=SECOND_PASS, offset=n) for n, v in enumerate(values)]
    rows, wanted, rejections = [], [], []
    for record in records:
        plain.decode(record.value, None, record.timestamp, record.offset, rows, wanted)
    found = columnar.decode(records, rejections)
    assert rejections == wanted
    for name, kind in Deliveries.TYPES.items():
        assert getattr(found, name).dtype == kind
        np.testing.assert_array_equal(getattr(found, name), getattr(Deliveries.of(rows), name), name)


@settings(max_examples=150)
@given(st.lists(TEXTS.map(str.encode) | RAW, max_size=4), st.sampled_from([decoders(rules) for rules in RULES]))
def test_columns_hold_what_the_plain_decoder_finds(values, pair):
    assert_same(values, *pair)


def test_no_damage_to_a_message_makes_the_two_decoders_differ():
    random, pair = np.random.default_rng(0), decoders(RULES[1])
    item = '{"sensor_id": "a\\"b","timestamp":1543238584.5,"speed":-0.25, "x":"é","y":null,"n":10,"l":1,"speed":4}'
    pieces = [bytes([byte]) for byte in b'{}[]",:\\-.09e \n\0\xff'] + [b"", b"1" * 14, b"true", b"\\ud800", b"NaN"]
    values = []
    for sound in [item.encode(), f"[{item},{item}]".encode()] * 3000:
        for at in random.integers(len(sound), size=random.integers(3)):
            sound = sound[:at] + pieces[random.integers(len(pieces))] + sound[at + random.integers(2) :]
        values.append(sound)
    assert_same(values, *pair)


def test_the_shortest_items_fit_the_scanners_tables():
    assert_same([b"[" + b'{"":},' * 50_000 + b'{"":}]', b"[" + b'{"":0},' * 1500 + b"{}]"], *decoders({}))


def test_sound_messages_never_reach_the_plain_decoder(monkeypatch):
    plain, columnar = decoders({})
    monkeypatch.setattr(columnar._decoder, "items_in", None)
    items = [{"sensor_id": "ü", "timestamp": "2018-11-26T13:23:04Z", "speed": 1 / 3, "note": None}] * 2
    assert_same([json.dumps(items, indent=1).encode(), json.dumps(items[0]).encode()], plain, columnar)


def test_more_distinct_values_than_are_remembered_are_all_read():
    items = [{"sensor_id": f"s{n}", "timestamp": str(10**9 + n), "speed": str(n)} for n in range(20_000)]
    assert_same([json.dumps(items[n : n + 2000]).encode() for n in range(0, len(items), 2000)], *decoders({}))


def test_long_arrays_keep_their_order_and_their_own_faults():
    items = [{"sensor_id": n, "timestamp": 1e9 + n, "speed": 50 if n % 2 else "?"} for n in range(3 * MAX_REJECTIONS)]
    assert_same([json.dumps(items).encode()] * 3, *decoders({}))


@pytest.mark.parametrize(
    "rules",
    [{"sensor_field": ["a", "b"]}, {"speed_field": "a.b"}, {"time_field": "speed"}, {"valid_when": ["a=1"]}],
)
def test_other_layouts_are_left_to_the_plain_decoder(rules):
    assert not ColumnarDecoder.suits(Settings(input=rules).input)
