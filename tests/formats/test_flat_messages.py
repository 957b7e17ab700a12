"""Flat JSON objects are decoded a column at a time. That must give what following each path does."""

import json

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_tatsi.engine.readings import Deliveries
from stream_tatsi.formats.messages.decoder import Decoder
from stream_tatsi.formats.messages.flat import FlatObject
from stream_tatsi.formats.messages.record import Record
from stream_tatsi.formats.messages.rejections import MAX_REJECTIONS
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
EXTRAS |= {"duration": NUMBERS | ODD, "unit": st.sampled_from(["mph", "?"]), "valid": st.booleans(), "lane": NUMBERS}
SPOILED = st.fixed_dictionaries({}, optional={name: kind | ODD | st.floats() for name, kind in SOUND.items()} | EXTRAS)
ITEMS = st.builds(lambda sound, spoiled: sound | spoiled, st.fixed_dictionaries(SOUND), st.just({}) | SPOILED)
TEXTS = (ITEMS | st.lists(ITEMS | SPOILED, max_size=4) | st.lists(ITEMS | ODD, max_size=3)).map(json.dumps)
RAW = st.sampled_from([None, b"", b"[{", b"\xef\xbb\xbf{}", b'{"sensor_id":1,"timestamp":1,"speed":1,"x":"\xff"}'])


def decoders(rules):
    chosen = Settings(input=rules, time={"timezone": "America/New_York"})
    by_paths = Decoder(chosen)
    by_paths._shape_of = lambda *arguments, **options: None
    return by_paths, Decoder(chosen)


def assert_same(values, by_paths, usual):
    """The first decoder gets one message at a time, and the other all at once."""
    records = [Record(0, offset, SECOND_PASS, None, value) for offset, value in enumerate(values)]
    singly = [by_paths.decode([by_paths.message_in(record)]) for record in records]
    wanted = Deliveries.joined([readings for readings, _ in singly])
    for earlier in ([], records[:1]):
        usual.decode(list(map(usual.message_in, earlier)))  # It expects the next messages to be like these.
        found, rejections = usual.decode(list(map(usual.message_in, records)))
        assert rejections == [one for _, rejected in singly for one in rejected]
        for name, kind in Deliveries.TYPES.items():
            assert getattr(found, name).dtype == kind
            np.testing.assert_array_equal(getattr(found, name), getattr(wanted, name), name)


@settings(max_examples=150)
@given(st.lists(TEXTS.map(str.encode) | RAW, max_size=4), st.sampled_from([decoders(rules) for rules in RULES]))
def test_columns_hold_what_the_paths_find(values, pair):
    assert_same(values, *pair)


def test_no_damage_to_a_message_makes_the_two_decoders_differ():
    random, pair = np.random.default_rng(0), decoders(RULES[1])
    item = '{"sensor_id": "a\\"b","timestamp":1543238584.5,"speed":-0.25, "x":"é","y":null,"n":10,"l":1,"speed":4}'
    pieces = [bytes([byte]) for byte in b'{}[]",:\\-.09e \n\0\xff'] + [b"", b"1" * 14, b"true", b"\\ud800", b"NaN"]
    values = []
    for sound in [item.encode(), f"[{item},{item}]".encode()] * 500:
        for at in random.integers(len(sound), size=random.integers(3)):
            sound = sound[:at] + pieces[random.integers(len(pieces))] + sound[at + random.integers(2) :]
        values.append(sound)
    assert_same(values, *pair)


def test_no_path_is_followed_in_sound_flat_messages(monkeypatch):
    by_paths, usual = decoders({})
    monkeypatch.setattr(usual, "_follow", None)
    items = [{"sensor_id": "ü", "timestamp": "2018-11-26T13:23:04Z", "speed": 1 / 3, "note": None}] * 2
    assert_same([json.dumps(items, indent=1).encode(), json.dumps(items[0]).encode()], by_paths, usual)


def test_messages_like_the_last_are_parsed_as_structs_in_whatever_order_their_keys_come():
    by_paths, usual = decoders({})
    items = [{"sensor_id": "a", "timestamp": 1e9, "speed": 5}, {"speed": "?", "timestamp": 1e9, "sensor_id": "b"}]
    assert_same([json.dumps(items[:1]).encode(), json.dumps(items).encode()], by_paths, usual)
    assert isinstance(usual.message_in(Record(0, 0, 0, None, json.dumps(items).encode())).items[1], FlatObject)


def test_more_distinct_values_than_are_remembered_are_all_read():
    items = [{"sensor_id": f"s{n}", "timestamp": str(10**9 + n), "speed": str(n)} for n in range(20_000)]
    assert_same([json.dumps(items[n : n + 2000]).encode() for n in range(0, len(items), 2000)], *decoders({}))


def test_long_arrays_keep_their_order_and_their_own_faults():
    items = [{"sensor_id": n, "timestamp": 1e9 + n, "speed": 50 if n % 2 else "?"} for n in range(3 * MAX_REJECTIONS)]
    assert_same([json.dumps(items).encode()] * 3, *decoders({}))
