import json

import jsonschema
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_tatsi.formats.messages.decoder import Decoder
from stream_tatsi.formats.messages.encoder import dead_letter
from stream_tatsi.formats.messages.rejections import MAX_REJECTIONS
from stream_tatsi.formats.messages.schemas import json_schema
from stream_tatsi.settings import Settings
from tests.support import messages

MOMENT = 1_543_238_584_000
GOOD = {"sensor_id": "129", "timestamp": "2018-11-26T08:23:04-05:00", "speed": 41.6}
PLAIN = Decoder(Settings())
JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text() | st.sampled_from(list(GOOD.values())),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from([*GOOD, "0", "x"]), inner, max_size=4),
    max_leaves=8,
)


def decode(message, decoder=PLAIN, key=None, record_ms=0):
    readings, rejections = messages.decode(decoder, message, key, record_ms, offset=7)
    return [reading[:3] for reading in readings], rejections


def mapped(**rules):
    return Decoder(Settings(input=rules, time={"timezone": "America/New_York"}))


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"timestamp": MOMENT},
        {"timestamp": MOMENT / 1000},
        {"timestamp": str(MOMENT)},
        {"sensor_id": 129},
        {"timestamp": "2018-11-26t13:23:04z"},
        {"timestamp": "2018-11-26 08:23:04"},
        {"timestamp": "20181126082304"},
        {"timestamp": "Mon, 26 Nov 2018 13:23:04 GMT"},
        {"speed": "41.6"},
        {"speed": " 41,6"},
        {"other": [1]},
    ],
)
def test_usual_forms_are_the_same_reading(change):
    assert decode(GOOD | change, mapped()) == ([("129", MOMENT, 41.6)], [])
    jsonschema.validate([GOOD | change], json_schema("input"))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"speed": True}, "bad_speed"),
        ({"speed": None}, "bad_speed"),
        ({"speed": "nan"}, "bad_speed"),
        ({"speed": "1e999"}, "bad_speed"),
        ({"speed": 10**400}, "bad_speed"),
        ({"speed": "1_0"}, "bad_speed"),
        ({"timestamp": False}, "bad_timestamp"),
        ({"timestamp": 1e300}, "bad_timestamp"),
        ({"timestamp": "2018-02-30T00:00:00Z"}, "bad_timestamp"),
        ({"timestamp": "01/02/2018 10:00"}, "bad_timestamp"),
        ({"sensor_id": " "}, "bad_sensor_id"),
        ({"sensor_id": True}, "bad_sensor_id"),
        ({"sensor_id": 1.5}, "bad_sensor_id"),
    ],
)
def test_a_bad_item_costs_only_itself(change, reason):
    readings, (rejection,) = decode([GOOD, GOOD | change, GOOD])
    assert len(readings) == 2 and (rejection.reason, rejection.offset) == (reason, 7)
    assert rejection.detail.startswith("item 1: ")


def test_fields_are_found_by_path_key_and_record_time():
    nested = mapped(
        readings_field="result.rows",
        sensor_field="link.id",
        speed_field="lanes.1.v",
        time_field="At",
        date_order="mdy",
        valid_when=["meta.status=0"],
    )
    row = {"link": {"id": "007"}, "lanes": [{}, {"v": "30"}], "at": "11/26/2018 08:23:04 AM", "meta": {"status": "0"}}
    rows = [row, row | {"meta": {"status": -101}, "lanes": None}]
    assert decode({"result": {"rows": rows}}, nested) == ([("007", MOMENT, 30), ("007", MOMENT, -1)], [])
    bare = mapped(sensor_from_key=True, time_from_record=True)
    assert (
        decode(b"41.5", bare, b"007", MOMENT)
        == decode({"speed": 41.5}, bare, b"007", MOMENT)
        == ([("007", MOMENT, 41.5)], [])
    )
    assert decode({"speed": 4}, bare, None, MOMENT)[1][0].reason == "bad_sensor_id"


def test_the_records_time_settles_the_repeated_hour():
    first, message = 1_541_309_400_000, GOOD | {"timestamp": "2018-11-04T01:30:00"}
    sent = (first + 5000, first + 3_605_000, first + 10**10)
    assert [decode(message, mapped(), record_ms=at)[0][0][1] - first for at in sent] == [0, 3_600_000, 0]


def test_an_array_of_rubbish_makes_a_bounded_number_of_letters_that_count_it_all():
    _, rejections = decode([1] * 50_000)
    assert len(rejections) == MAX_REJECTIONS + 1 and sum(entry.readings for entry in rejections) == 50_000


@pytest.mark.parametrize("value", [b"\x00" * 3_000_000, b"\xff" * 3_000_000])
def test_a_dead_letter_fits_the_brokers_limit(value):
    letter = dead_letter(decode(value)[1][0], "topic", 0)
    assert len(letter) < 1_000_000 and json.loads(letter)["truncated"]


@given(
    st.binary()
    | JSON
    | st.fixed_dictionaries(dict.fromkeys(GOOD, JSON))
    | st.from_regex(
        r"[0-9]{1,4}[-/. ][0-9a-z]{1,3}[-/. ][0-9]{1,4}[ T][0-9:.]{1,9}(pm|Z|[+-][0-9]{1,4})?", fullmatch=True
    ).map(lambda text: GOOD | {"timestamp": text}),
    st.sampled_from([PLAIN, mapped(speed_field="speed.0", sensor_from_key=True, valid_when=["x=1"], date_order="dmy")]),
    st.none() | st.binary(max_size=3),
)
def test_anything_at_all_is_either_read_or_rejected(message, decoder, key):
    readings, rejections = decode(message, decoder, key)
    if not isinstance(message, bytes):
        assert len(readings) + len(rejections) == (len(message) if isinstance(message, list) else 1)
    assert all(
        sensor.encode() and isinstance(moment, int) and abs(speed) < float("inf") for sensor, moment, speed in readings
    )
    assert all(json.loads(dead_letter(rejection, "t", 0))["reason"] for rejection in rejections)


WHO = {"sensor_id": "7", "timestamp": MOMENT}
LANES = [{"speed": 40, "count": 2}, {"speed": 60, "count": "3"}, {"speed": 60, "count": 3}]
LANE_FORMS = {
    "our own": ({}, WHO | {"lanes": LANES}),
    "a star": ({"speed_field": "ways.*.speed", "count_field": "ways.*.count"}, WHO | {"ways": LANES}),
    "arrays side by side": ({"speed_field": "v.*", "count_field": "n.*"}, WHO | {"v": [40, 60, 60], "n": [2, 3, 3]}),
    "an envelope": ({"readings_field": "ways", "count_field": "count"}, WHO | {"ways": LANES}),
    "envelopes": ({"readings_field": "ways", "count_field": "count"}, [WHO | {"ways": LANES}]),
    "rows": (
        {"count_field": "count", "lane_field": "way"},
        [WHO | lane | {"way": n} for n, lane in enumerate(LANES, 1)],
    ),
}


def weighed(message, **rules):
    readings, rejections = messages.decode(mapped(**rules), message)
    return [one[:5] for one in readings], rejections


@pytest.mark.parametrize("form", LANE_FORMS)
def test_lanes_in_any_form_are_the_same_readings(form):
    rules, message = LANE_FORMS[form]
    assert weighed(message, **rules) == ([("7", MOMENT, *lane) for lane in ((40, 2, 1), (60, 3, 2), (60, 3, 3))], [])


def test_a_lane_without_vehicles_is_no_reading_and_a_bad_lane_costs_only_itself():
    lanes = [{"speed": "n/a", "count": 0}, {"speed": None}, {"speed": 50, "count": "many"}, 5, {"speed": 50}]
    readings, rejections = weighed(WHO | {"lanes": lanes})
    assert [reading[2] for reading in readings] == [-1, -1, 50]
    assert [(one.reason, one.detail[:7]) for one in rejections] == [
        ("bad_count", "lane 3:"),
        ("not_an_object", "lane 4:"),
    ]


def test_a_count_and_a_lane_beside_a_speed_are_used_unasked():
    assert weighed(WHO | {"speed": 50, "count": 4, "lane": 2}) == ([("7", MOMENT, 50, 4, 2)], [])
    assert weighed(WHO | {"speed": 50, "count": 0})[0][0][2] == -1
    assert weighed(WHO | {"speed": 50, "count": 0}, ignore_counts=True)[0][0][2] == 50


def test_an_id_in_several_fields_is_joined():
    message = {"road": {"name": "A1"}, "km": 12, "timestamp": MOMENT, "speed": 50}
    assert weighed(message, sensor_field=["road.name", "km"])[0][0][0] == "A1/12"
    assert weighed(message, sensor_field=["road", "km"])[1][0].reason == "bad_sensor_id"
    assert weighed(message, sensor_field=["km", "way"])[1][0].reason == "missing_field"


@given(JSON, JSON, st.sampled_from(list(LANE_FORMS.values())))
def test_no_lanes_can_make_the_decoder_fail(lanes, count, form):
    message = WHO | {
        "lanes": [lanes, {"speed": 5, "count": count, "lane": lanes}],
        "ways": lanes,
        "v": lanes,
        "n": count,
    }
    readings, _ = weighed(message, **form[0])
    assert all(not vehicles < 0 and not vehicles >= 1e18 and 0 <= lane < 2**16 for *_, vehicles, lane in readings)


@pytest.mark.parametrize(("rules", "message"), [({"valid_when": "a=1"}, [5]), ({"readings_field": "a"}, {"a": [5]})])
def test_an_item_that_is_no_object_is_called_so(rules, message):
    assert [one.reason for one in weighed(message, **rules)[1]] == ["not_an_object"]
